"""The command as a process: its streams, Ctrl-C and its exit. Nothing here touches a library user."""

import atexit
import io
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, TextIO, TypeVar

from epidsl import own_process
from epidsl.interrupts import asked_to_finish
from epidsl.output.documents import document, json_text
from epidsl.output.files import WRITING

# As a shell reports the signals: 128 + SIGINT and 128 + SIGPIPE.
INTERRUPTED, PIPE_CLOSED = 130, 141
_CANNOT_WRITE = 2
_ERASE_PROGRESS = "\r\x1b[2K\x1b[?25h"

_replying, _may_finish = threading.Event(), threading.Event()
_Result = TypeVar("_Result")
_json_stream: TextIO | None = None


class OutputError(Exception):
    """Stdout takes no more, so there is nowhere to send a reply."""


def prepare(*, as_json: bool) -> None:
    own_process.claim()
    for variable, value in own_process.ONE_THREAD.items():
        os.environ.setdefault(variable, value)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the caller
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    if as_json:
        _reserve_stdout()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        _watch_for_interrupt(sys.stdout if as_json else None)


def write(text: str, stream: TextIO) -> None:
    """Write `text`, if there is any, as whole lines."""
    if not text:
        return
    if stream is sys.stderr:
        with suppress(OSError):  # a lost warning is no reason to lose the result
            print(text, file=stream, flush=True)
        return
    _replying.set()
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        raise OutputError(error.strerror) from error


def best_so_far(run: Callable[[], _Result], has_answer: Callable[[_Result], bool]) -> _Result:
    """Return the result of a run that the first Ctrl-C cuts short. Without an answer, the process ends."""
    _may_finish.set()
    try:
        result = run()
    except Exception:
        if asked_to_finish.is_set():  # as when a calibration's solves were refused
            _stop()
        raise
    finally:
        _may_finish.clear()
    if asked_to_finish.is_set() and not has_answer(result):
        _stop()
    return result


def finish(command: Callable[[], int]) -> NoReturn:
    final: list[int] = []
    # Registered first, so it runs after every other handler. It only skips taking sympy's objects apart.
    atexit.register(lambda: final and os._exit(*final))
    try:
        status = command()
        status = INTERRUPTED if asked_to_finish.is_set() else status
    except OutputError as error:
        status = PIPE_CLOSED if isinstance(error.__cause__, BrokenPipeError) else _CANNOT_WRITE
        if status != PIPE_CLOSED:
            write(f"epidsl: error: cannot write to stdout: {error}", sys.stderr)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # Python flushes again as it exits, and would complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    final.append(status)
    sys.exit(status)


def _reserve_stdout() -> None:
    """Keep stdout for the JSON object: compiled solvers that print to its descriptor now reach stderr."""
    descriptor = sys.stdout.fileno()
    sys.stdout = os.fdopen(os.dup(descriptor), "w")
    os.dup2(sys.stderr.fileno(), descriptor)


def _watch_for_interrupt(json_stream: TextIO | None) -> None:
    """Python runs a signal's handler only between bytecodes, so a long compiled call would not see Ctrl-C.

    The wake-up descriptor is written at once, and a thread that waits on it ends the process, or first asks a
    solve to finish.
    """
    global _json_stream
    _json_stream, (receiver, sender) = json_stream, socket.socketpair()
    sender.setblocking(False)

    def stop_on_interrupt() -> None:
        with receiver, sender:
            while True:
                if receiver.recv(1)[0] != signal.SIGINT:
                    continue
                if asked_to_finish.is_set() or not _may_finish.is_set():
                    _stop()
                _say("checking the best answer so far; Ctrl-C again stops at once")
                asked_to_finish.set()

    signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=stop_on_interrupt, daemon=True).start()


def _stop() -> NoReturn:
    with WRITING:
        _say("interrupted")
        if _json_stream and not _replying.is_set():
            with suppress(OSError):
                os.write(_json_stream.fileno(), f"{json_text(document('interrupted'))}\n".encode())
        os._exit(INTERRUPTED)


def _say(message: str) -> None:
    """Write straight to stderr's descriptor, since the main thread may hold or have swapped the stream."""
    with suppress(OSError):
        os.write(2, f"{_ERASE_PROGRESS if os.isatty(2) else ''}epidsl: {message}\n".encode())
