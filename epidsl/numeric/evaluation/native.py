"""CasADi's solvers are called so that they neither print nor swallow a signal handler's exception."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

from epidsl.interrupts import on_main_thread, raise_if_interrupted


@contextmanager
def quiet_native_code() -> Iterator[None]:
    """Silence CasADi, which writes through Python's streams."""
    with ExitStack() as stack:
        stack.callback(raise_if_interrupted)
        if on_main_thread():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield
