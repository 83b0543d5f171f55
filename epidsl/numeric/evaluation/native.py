"""Calling CasADi's solvers without letting them print or swallow Ctrl-C."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from types import FrameType

_interrupts: list[int] = []


def _note_interrupt(number: int, frame: FrameType | None) -> None:
    _interrupts.append(number)
    raise KeyboardInterrupt


def _on_main_thread() -> bool:
    """The streams and signal handlers are global, so other threads must leave them alone."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """CasADi drops a KeyboardInterrupt, or makes a failure of it. The end of any such block raises it."""
    with ExitStack() as stack:
        if _on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(_interrupts.clear)
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGINT, _note_interrupt)
        try:
            yield
        finally:
            if _interrupts and _on_main_thread():
                raise KeyboardInterrupt from None


@contextmanager
def quiet_native_code() -> Iterator[None]:
    """CasADi writes through Python's streams."""
    with keeping_interrupts(), ExitStack() as stack:
        if _on_main_thread():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield
