"""A limit on the time that a symbolic step may take."""

import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

from epidsl.interrupts import is_in_handler

Result = TypeVar("Result")

_CALLS_BETWEEN_LOOKS = 500  # reading the clock costs more than a call


class _Interruption(BaseException):
    """This is not an Exception, so that no handler inside sympy swallows it."""


def run_within(seconds: float, work: Callable[[], Result]) -> Result:
    """Return `work()`, or raise TimeoutError once it has used `seconds` of this thread's processor time.

    Processor time makes the outcome nearly independent of the machine's load. The clock is read from a
    trace function, which unlike a signal works on any thread and platform, and leaves nothing running.
    """
    deadline = time.thread_time() + seconds
    calls_left = 0

    def watch(frame: FrameType, event: str, argument: object) -> None:
        nonlocal calls_left
        calls_left -= 1
        if calls_left < 0:
            if time.thread_time() < deadline:
                calls_left = _CALLS_BETWEEN_LOOKS
            elif _can_interrupt(frame):
                raise _Interruption

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        return work()
    except _Interruption:
        raise TimeoutError(f"not finished in {seconds:g} s") from None
    except RecursionError:  # sympy recurses, and a formula that is written out may be of any depth
        raise TimeoutError("nested too deeply to be finished") from None
    finally:
        sys.settrace(previous)


def _can_interrupt(frame: FrameType) -> bool:
    """Return whether an exception may be raised in a frame.

    Python ignores one in a finaliser or a closing generator, and a signal handler is the user's own code.
    """
    code = frame.f_code
    is_callback = (
        code.co_name == "__del__" or "importlib" in code.co_filename or "weakref" in code.co_filename
    )
    return not (is_callback or code.co_flags & inspect.CO_GENERATOR or is_in_handler(frame))
