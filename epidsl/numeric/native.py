"""Calling CasADi's solvers without letting them print or swallow Ctrl-C."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from types import FrameType


@contextmanager
def quiet_native_code() -> Iterator[None]:
    """CasADi writes through Python's streams, and turns a KeyboardInterrupt into a solver failure."""
    interrupted = False

    def note_interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    with ExitStack() as stack:
        # The streams and signal handlers are global, so other threads must leave them alone.
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                signal.signal(signal.SIGINT, note_interrupt)
                stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        try:
            yield
        finally:
            if interrupted:
                raise KeyboardInterrupt from None
