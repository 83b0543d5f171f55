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
from typing import NoReturn, TextIO

from epidsl import own_process
from epidsl.output.documents import document, json_text
from epidsl.output.files import WRITING

# As a shell reports the signals: 128 + SIGINT and 128 + SIGPIPE.
INTERRUPTED, PIPE_CLOSED = 130, 141
_CANNOT_WRITE = 2
_ERASE_PROGRESS = "\r\x1b[2K\x1b[?25h"

_replying = threading.Event()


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


def finish(command: Callable[[], int]) -> NoReturn:
    final: list[int] = []
    # Registered first, so it runs after every other handler. It only skips taking sympy's objects apart.
    atexit.register(lambda: final and os._exit(*final))
    try:
        status = command()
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

    The wake-up descriptor is written at once, and a thread that waits on it ends the process.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def stop_on_interrupt() -> None:
        with receiver, sender:
            while receiver.recv(1)[0] != signal.SIGINT:
                pass
            with WRITING:
                with suppress(OSError):
                    erase = _ERASE_PROGRESS if os.isatty(2) else ""
                    os.write(2, f"{erase}epidsl: interrupted\n".encode())
                    if json_stream and not _replying.is_set():
                        os.write(json_stream.fileno(), f"{json_text(document('interrupted'))}\n".encode())
                os._exit(INTERRUPTED)

    signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=stop_on_interrupt, daemon=True).start()
