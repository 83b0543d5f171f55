"""Worker processes on this machine, which compute one point after another.

They are started afresh and spoken to over pipes. `multiprocessing` would either fork a process that has
threads, or run the user's script again. A worker ends when its pipe closes, so none outlives its sweep.
This module imports nothing heavy, since a cluster's scheduler has to load it too.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Generator
from contextlib import suppress
from typing import IO, Any, NoReturn, TypeVar

from epidsl import own_process
from epidsl.studies.sweeps.runs import Runs

_Item = TypeVar("_Item")

# Ctrl-C reaches every process of the terminal. The sweep answers it, and its workers follow.
_PROGRAM = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); import {__name__} as w; w.serve()"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ATTEMPTS = 2
_LENGTH_BYTES = 8


class Crash(Exception):
    """A worker died on a point, and so did the next one that tried it."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """A process for one job, started on first use and again if it dies. It takes and gives pickles."""

    def __init__(self, job: bytes) -> None:
        self._job = job
        self._process: subprocess.Popen[bytes] | None = None
        self._log: IO[bytes] | None = None
        self._is_closed = False
        self._lock = threading.Lock()

    def compute(self, point: bytes) -> bytes:
        for _ in range(_ATTEMPTS):
            with self._lock:
                if self._is_closed:
                    raise Crash("the sweep was stopped")
                messages = [point] if self._process else [self._job, point]
                self._process = process = self._process or self._start()
            assert process.stdin and process.stdout
            with suppress(OSError, EOFError, ValueError):  # ValueError: another thread closed the pipes
                for message in messages:
                    _send(process.stdin, message)
                return _receive(process.stdout)
            ending = self._stop()
        raise Crash(f"the worker process {ending}, and so did the one before it on this point")

    def close(self) -> None:
        self._is_closed = True
        self._stop()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**_ONE_THREAD, **os.environ, "PYTHONPATH": paths},
        )

    def _stop(self) -> str:
        """How the process ended, in words."""
        with self._lock:
            process, log, self._process, self._log = self._process, self._log, None, None
        if process is None or log is None:
            return "was stopped"
        if not self._is_closed:
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
        process.kill()
        with suppress(OSError), process, log:
            log.seek(0)
            last_words = log.read()[-300:].decode(errors="replace").strip().rpartition("\n")[2]
        if process.returncode < 0:
            return f"died ({signal.strsignal(-process.returncode)})"
        return f"ended with status {process.returncode}" + (f" ({last_words})" if last_words else "")


def run_locally(job: bytes, runs: Runs[_Item], count: int) -> Generator[tuple[_Item, Any]]:
    """Each item with its result, as soon as one of `count` workers has it, or with a lost `Result`."""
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


def serve() -> NoReturn:
    """The worker's side: a job comes first, then points."""
    own_process.claim()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what solvers print must not mix with the replies
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        # On a stream of its own: Python aborts at exit if a thread still holds sys.stdin.
        with suppress(EOFError, OSError), open(0, "rb", closefd=False) as requests:
            while True:
                messages.put(_receive(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    runner = pickle.loads(messages.get()).runner()
    while True:
        _send(replies, pickle.dumps(runner.result(pickle.loads(messages.get()))))


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(_LENGTH_BYTES) + message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    head = pipe.read(_LENGTH_BYTES)
    length = int.from_bytes(head)
    if len(head) < _LENGTH_BYTES or len(message := pipe.read(length)) < length:
        raise EOFError
    return message
