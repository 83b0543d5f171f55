"""A sweep on Dask: each thread of the cluster is a lane that is sent one point of its run at a time.

A task hands its point to a process of its own, as a local sweep does. That process keeps what it has built
from one task to the next, and a solver that crashes takes no Dask worker with it.
"""

import asyncio
import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from epidsl.model.diagnostics import Diagnostic, ModelError, Source, refusal
from epidsl.studies.sweeps.runs import Runs
from epidsl.studies.sweeps.workers import Crash, Worker

if TYPE_CHECKING:
    from epidsl.studies.sweeps.points import Point
    from epidsl.studies.sweeps.results import Result

Lane = tuple[str, int]  # a worker's address, and one of its threads

SECONDS_TO_CONNECT = 10
DEFAULT_WORKER_WAIT = 60.0  # seconds: enough for workers that were started along with the sweep
_SECONDS_BETWEEN_COUNTS = 1.0
_IDLE_SECONDS = 30
_SOURCE = Source("--scheduler")
_LOST = "the connection to the scheduler was lost"
_SAME_RELEASE = "install the same release of epidsl on the scheduler and on every worker"

# On a Dask worker: the processes that wait for their lane's next point, each with the timer that ends it.
_idle: dict[str, tuple[Worker, threading.Timer]] = {}


class ClusterLost(ModelError):
    """The scheduler went away, or has no workers. Nothing is wrong with the sweep itself."""

    @classmethod
    def because(cls, message: str, hint: str = "") -> "ClusterLost":
        return cls([Diagnostic(message, _SOURCE, hint)])


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        hint = 'install epidsl with its extra, as in pip install ".[cluster]"'
        raise refusal("a scheduler needs Dask, which is not installed", _SOURCE, hint) from error
    with _dask_silenced():
        try:
            client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except Exception as error:
            hint = "give the address that `dask scheduler` printed, in the form tcp://HOST:PORT"
            raise refusal(f"cannot reach a Dask scheduler at '{address}': {error}", _SOURCE, hint) from error
        try:
            yield client
        finally:
            with suppress(Exception):  # the scheduler may be gone by now
                client.close(timeout=2)


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Keep Dask from logging a traceback for what is reported here as an error."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] == "distributed"]
    levels = {log: log.level for log in map(logging.getLogger, names)}  # some have a level of their own
    for log in levels:
        log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def run_on_cluster(
    client: Any,
    job: bytes,
    version: str,
    runs: "Runs[Point]",
    note: Callable[[str], None],
    worker_wait: float = DEFAULT_WORKER_WAIT,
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
                if counted > staffed + worker_wait:
                    raise ClusterLost.because(
                        f"the scheduler has had no worker for {worker_wait:g} seconds",
                        "start some with `dask worker ADDRESS`, or wait longer with --worker-wait",
                    )
            busy = {lane for lane, _ in running.values()}
            # A cluster that scales itself starts workers only once a task is waiting.
            for lane in lanes or [("", 0)]:
                if lane not in busy and (point := runs.next_for(lane)) is not None:
                    task = f"{name}/{lane}", version, job, pickle.dumps(point)
                    place = {"workers": [lane[0]], "allow_other_workers": True} if lanes else {}
                    with _needing_the_scheduler():
                        future = client.submit(_compute, *task, key=f"{name}-{len(runs)}", **place)
                        future.add_done_callback(lambda _: some_done.set())
                    running[future] = lane, point
            some_done.wait(_SECONDS_BETWEEN_COUNTS)  # distributed.wait works with the default client only
            some_done.clear()
            for future in [future for future in running if future.done()]:
                if (result := _result(future)) is not None:
                    yield running.pop(future)[1], result
    finally:
        if client.status == "running":
            with suppress(Exception, asyncio.CancelledError):  # idle processes also end by themselves
                client.cancel(list(running))
                client.run(_release, name, on_error="ignore")


def _lanes(client: Any) -> list[Lane]:
    with _needing_the_scheduler():
        threads = client.nthreads()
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
    except (distributed.CancelledError, asyncio.CancelledError, OSError) as error:
        raise ClusterLost.because(_LOST) from error
    except Exception as error:
        if future.status != "error":  # so it was not the task that raised this
            raise ClusterLost.because(_LOST) from error
        cause = str(error).strip().partition("\n")[0]
        raise refusal(f"the cluster cannot run this sweep: {cause}", _SOURCE, _SAME_RELEASE) from error


@contextmanager
def _needing_the_scheduler() -> Iterator[None]:
    """Report any failure as a lost connection, for which Dask has no one kind of exception."""
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        raise ClusterLost.because(_LOST) from error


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
