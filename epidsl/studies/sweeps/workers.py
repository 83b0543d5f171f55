"""Worker processes on this machine compute one point after another.

loky starts them, since `multiprocessing` would either fork a process that has threads, or run the user's
script again. Its executor is not used: that cannot keep a run of neighbours on one worker, loses every point
in flight to one crash, and outlives a sweep that is killed. Here a worker ends when its connection closes.
This module imports nothing heavy, since a cluster's scheduler has to load it too.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe, current_process, resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn, TypeVar

from epidsl import own_process
from epidsl.studies.sweeps.runs import Runs

_Item = TypeVar("_Item")

_ATTEMPTS = 2  # one death may be the system's doing, and a second is the point's
_SECONDS_TO_END = 1  # a worker that has hung up gets this long to end with a status of its own
_SAFE_PATH = "PYTHONSAFEPATH"

# Starting a process also collects the exit status of others, so no thread may be waiting for one then.
_CHILDREN = threading.Lock()


class Crash(Exception):
    """A worker died on a point, and so did the next one that tried it."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """A process for one job is started on first use, and again if it dies. It takes and gives pickles."""

    def __init__(self, job: bytes) -> None:
        self._job = job
        self._running: tuple[BaseProcess, Connection] | None = None
        self._is_closed = False
        self._lock = threading.Lock()

    def compute(self, point: bytes) -> bytes:
        for _ in range(_ATTEMPTS):
            with self._lock:
                if self._is_closed:
                    raise Crash("the sweep was stopped")
                messages = [point] if self._running else [self._job, point]
                self._running = self._running or _start()
                connection = self._running[1]
            reply: bytes | str = ""
            with suppress(OSError, EOFError):
                for message in messages:
                    connection.send_bytes(message)
                reply = connection.recv()
            if isinstance(reply, bytes):
                return reply
            ending = self._stop() + (f" ({reply})" if reply else "")
        raise Crash(f"the worker process {ending}, and so did the one before it on this point")

    def close(self) -> None:
        self._is_closed = True
        self._stop()

    def _stop(self) -> str:
        """End the process, and return how it ended, in words."""
        with self._lock:
            running, self._running = self._running, None
        if running is None:
            return "was stopped"
        # The connection closes with its last reference, as another thread may still be reading it.
        process = running[0]
        with _CHILDREN:
            process.join(0 if self._is_closed else _SECONDS_TO_END)
            if process.pid and process.is_alive():
                with suppress(OSError):
                    os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
                process.join()
        if (status := process.exitcode or 0) < 0:
            return f"died ({signal.strsignal(-status)})"
        return f"ended with status {status}"


def run_locally(job: bytes, runs: Runs[_Item], count: int) -> Generator[tuple[_Item, Any]]:
    """Yield each item with its result as soon as one of `count` workers has it, or with a lost `Result`."""
    from epidsl.studies.sweeps.results import Result

    total = len(runs)
    finished: queue.SimpleQueue[tuple[_Item, Any] | Exception] = queue.SimpleQueue()
    workers = [Worker(job) for _ in range(count)]
    stopping = threading.Event()

    def drive(worker: Worker) -> None:
        try:
            while not stopping.is_set() and (item := runs.next_for(worker)) is not None:
                try:
                    finished.put((item, pickle.loads(worker.compute(pickle.dumps(item)))))
                except Crash as crash:
                    finished.put((item, Result.lost(str(crash))))
        except Exception as error:
            finished.put(error)

    try:
        for worker in workers:
            threading.Thread(target=drive, args=(worker,), daemon=True).start()
        for _ in range(total):
            if isinstance(answer := finished.get(), Exception):
                raise answer
            yield answer
    finally:
        stopping.set()
        for worker in workers:
            worker.close()


def _start() -> tuple[BaseProcess, Connection]:
    from loky.backend import get_context

    ours, theirs = Pipe()
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    variables = {**own_process.ONE_THREAD, **os.environ, "PYTHONPATH": paths, _SAFE_PATH: "1"}
    process = get_context("loky").Process(target=_serve, args=(theirs,), daemon=True, env=variables)
    with theirs, _CHILDREN, _with_safe_path(), _allowing_children(), _holding_back_ctrl_c():
        process.start()
    return process, ours


@contextmanager
def _with_safe_path() -> Iterator[None]:
    """Keep new processes from importing a file such as `random.py` from the working folder.

    loky also starts two resource trackers, which can be told so only through our own environment.
    """
    before = os.environ.get(_SAFE_PATH)
    os.environ[_SAFE_PATH] = "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ[_SAFE_PATH]
        else:
            os.environ[_SAFE_PATH] = before


@contextmanager
def _allowing_children() -> Iterator[None]:
    """Let a daemon, such as a Dask worker, start a child. The ban is against orphans, and we leave none."""
    parent = current_process()
    is_daemon, parent.daemon = parent.daemon, False
    try:
        yield
    finally:
        parent.daemon = is_daemon


@contextmanager
def _holding_back_ctrl_c() -> Iterator[None]:
    """Block SIGINT on this thread. A child inherits that, and so prints no traceback while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # loky would start it, which lifts the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(connection: Connection) -> NoReturn:
    """Work as a worker: a job comes first, then points. A reply is a pickle, or last words as text."""
    # Ctrl-C reaches every process of the terminal. The sweep answers it, and its workers follow.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    own_process.claim()
    for stream in (1, 2):  # what solvers print is no part of the sweep's output
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                messages.put(connection.recv_bytes())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        runner = pickle.loads(messages.get()).runner()
        while True:
            connection.send(pickle.dumps(runner.result(pickle.loads(messages.get()))))
    except Exception as error:
        connection.send(f"{type(error).__name__}: {error}".partition("\n")[0])
    finally:
        os._exit(1)
