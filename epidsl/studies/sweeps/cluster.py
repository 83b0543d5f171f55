"""A sweep on Dask: each thread of the cluster is a lane that is sent one point of its run at a time.

A task hands its point to a process of its own, as a local sweep does. That process keeps what it has built
from one task to the next, and a solver that crashes takes no Dask worker with it.
"""

import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from epidsl.model.diagnostics import ModelError, Source, refusal
from epidsl.studies.sweeps.runs import Runs
from epidsl.studies.sweeps.workers import Crash, Worker

if TYPE_CHECKING:
    from epidsl.studies.sweeps.points import Point
    from epidsl.studies.sweeps.results import Result

Lane = tuple[str, int]  # a worker's address, and one of its threads

SECONDS_TO_CONNECT = 10
SECONDS_WITHOUT_WORKERS = 60
_SECONDS_BETWEEN_COUNTS = 1.0
_IDLE_SECONDS = 30
_SOURCE = Source("--scheduler")
_SAME_RELEASE = "install the same release of epidsl on the scheduler and on every worker"

# On a Dask worker: the processes that wait for their lane's next point, each with the timer that ends it.
_idle: dict[str, tuple[Worker, threading.Timer]] = {}


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        hint = 'install epidsl with its extra, as in pip install ".[cluster]"'
        raise refusal("a scheduler needs Dask, which is not installed", _SOURCE, hint) from error
    # Dask logs a traceback for what is reported here as an error.
    log = logging.getLogger("distributed")
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except Exception as error:
            hint = "give the address that `dask scheduler` printed, in the form tcp://HOST:PORT"
            raise refusal(f"cannot reach a Dask scheduler at '{address}': {error}", _SOURCE, hint) from error
        try:
            yield client
        finally:
            with suppress(OSError):  # the scheduler may be gone by now
                client.close(timeout=2)
    finally:
        log.setLevel(level)


def run_on_cluster(
    client: Any, job: bytes, version: str, runs: "Runs[Point]", note: Callable[[str], None]
) -> "Generator[tuple[Point, Result]]":
    """Each point with its result, as they come. Workers may join and leave on the way."""
    name = f"epidsl-{os.urandom(8).hex()}"
    running: dict[Any, tuple[Lane, Point]] = {}
    lanes: list[Lane] = []
    some_done = threading.Event()
    counted, staffed = -float("inf"), time.monotonic()
    try:
        while running or len(runs):
            if time.monotonic() > counted + _SECONDS_BETWEEN_COUNTS:
                lanes, counted = _lanes(client), time.monotonic()
                staffed = counted if lanes else staffed
            if not lanes:
                note("waiting for a worker")
                if counted > staffed + SECONDS_WITHOUT_WORKERS:
                    message = f"the scheduler has had no worker for {SECONDS_WITHOUT_WORKERS} seconds"
                    raise refusal(message, _SOURCE, "start some with `dask worker ADDRESS`, and run again")
            busy = {lane for lane, _ in running.values()}
            # A cluster that scales itself starts workers only once a task is waiting.
            for lane in lanes or [("", 0)]:
                if lane not in busy and (point := runs.next_for(lane)) is not None:
                    future = client.submit(
                        _compute,
                        *(f"{name}/{lane}", version, job, pickle.dumps(point)),
                        key=f"{name}-{len(runs)}",
                        **({"workers": [lane[0]], "allow_other_workers": True} if lanes else {}),
                    )
                    future.add_done_callback(lambda _: some_done.set())
                    running[future] = lane, point
            some_done.wait(_SECONDS_BETWEEN_COUNTS)  # distributed.wait works with the default client only
            some_done.clear()
            for future in [future for future in running if future.done()]:
                if (result := _result(future)) is not None:
                    yield running.pop(future)[1], result
    finally:
        if client.status == "running":
            with suppress(Exception):  # idle processes also end by themselves
                client.cancel(list(running))
                client.run(_release, name, on_error="ignore")


def _lanes(client: Any) -> list[Lane]:
    try:
        threads = client.nthreads()
    except Exception as error:
        raise _disconnected() from error
    return [(address, thread) for address, count in threads.items() for thread in range(count)]


def _result(future: Any) -> "Result | None":
    """None if the worker died with the result, which Dask then computes again."""
    import distributed

    from epidsl.studies.sweeps.results import Result

    try:
        return pickle.loads(future.result(timeout=_SECONDS_BETWEEN_COUNTS))
    except TimeoutError:
        return None
    except Crash as crash:
        return Result.lost(str(crash))
    except distributed.KilledWorker:
        return Result.lost("every Dask worker that took this point died")
    except (distributed.CancelledError, OSError) as error:
        raise _disconnected() from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise refusal(f"the cluster cannot run this sweep: {cause}", _SOURCE, _SAME_RELEASE) from error


def _disconnected() -> ModelError:
    hint = "run the sweep again once it is back; with a checkpoint, no finished point is lost"
    return refusal("the connection to the scheduler was lost", _SOURCE, hint)


def _compute(lane: str, version: str, job: bytes, point: bytes) -> bytes:
    """The task. The job holds the whole model with its data, so no file is read."""
    if (installed := import_module("epidsl").__version__) != version:
        raise RuntimeError(f"a worker has epidsl {installed}, and the sweep comes from {version}")
    worker, timer = _idle.pop(lane, None) or (Worker(job), None)
    if timer:
        timer.cancel()
    try:
        return worker.compute(point)
    finally:
        _release(lane)
        timer = threading.Timer(_IDLE_SECONDS, _release, [lane])
        timer.daemon = True
        _idle[lane] = worker, timer
        timer.start()


def _release(prefix: str) -> None:
    """Ends the idle processes of a lane, or of a whole sweep."""
    for lane in list(_idle):
        if lane.startswith(prefix) and (entry := _idle.pop(lane, None)):
            entry[1].cancel()
            entry[0].close()
