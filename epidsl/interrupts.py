"""An exception that a signal handler raises reaches the caller, whatever code it happened to interrupt.

CasADi drops such an exception or makes a failure of it, and an `except` meant for other errors may catch it.
"""

import signal
import threading
from collections.abc import Callable
from functools import wraps
from types import FrameType
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SIGNALS = tuple(signal.valid_signals())

# The command sets this on Ctrl-C, and a solve then ends as at a time limit. The library never sets it.
asked_to_finish = threading.Event()


class _Unwinding(BaseException):
    """Carries a handler's exception past every `except Exception`, up to the outermost call."""


class _Watched:
    """Stands for one of the caller's handlers, and records what it raises."""

    is_active = False
    raised: BaseException | None = None

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if not _Watched.is_active or isinstance(error, _Unwinding):
                raise
            _Watched.raised = error
            raise_if_interrupted()
        if _Watched.is_active:
            _watch_handlers()  # it may have set another


def on_main_thread() -> bool:
    """Return whether this thread may change the streams and signal handlers, which are global."""
    return threading.current_thread() is threading.main_thread()


def raise_if_interrupted() -> None:
    """Stop the work if a handler has raised an exception, which may have been dropped since."""
    if (error := _Watched.raised) is not None and on_main_thread():
        raise _Unwinding if isinstance(error, Exception) else error


def is_in_handler(frame: FrameType | None) -> bool:
    """Return whether a frame runs on behalf of a signal handler."""
    while frame and frame.f_code is not _Watched.__call__.__code__:
        frame = frame.f_back
    return frame is not None


def keeping_interrupts(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function end with any exception that a signal handler raised while it ran."""

    # All in one frame: a context manager has moments of its own at which a signal could come.
    @wraps(function)
    def watched(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if _Watched.is_active or not on_main_thread():
            try:
                return function(*arguments, **keywords)
            finally:
                raise_if_interrupted()
        try:
            _Watched.is_active = True
            _watch_handlers()
            result = function(*arguments, **keywords)
        except BaseException:
            if _Watched.raised is None:
                raise
        finally:
            _Watched.is_active = False
            error, _Watched.raised = _Watched.raised, None
            try:
                _restore_handlers()
            except BaseException:  # a signal came halfway
                _restore_handlers()
                raise
        if error is not None:
            raise error
        return result

    return watched


def _watch_handlers() -> None:
    for number in _SIGNALS:
        if callable(handler := signal.getsignal(number)) and not isinstance(handler, _Watched):
            signal.signal(number, _Watched(handler))


def _restore_handlers() -> None:
    for number in _SIGNALS:
        if isinstance(watched := signal.getsignal(number), _Watched):
            signal.signal(number, watched.handler)
