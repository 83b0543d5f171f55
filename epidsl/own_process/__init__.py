"""These shortcuts speed up a process that is epidsl's own: the command, or a worker of a sweep.

They change the state of the interpreter, so the library never takes them in a user's process.
"""

import dataclasses
import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any

from epidsl.own_process import deferred_numpy, deferred_sympy

# The matrices are small and sparse: more threads only spin, and starting them costs time.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # as in malloc.h

is_claimed = False
_collections = count()


def claim() -> None:
    """Take the shortcuts, which pay most before anything heavy is imported."""
    global is_claimed
    if is_claimed:
        return
    is_claimed = True
    gc.set_threshold(200_000)  # at Python's default, collections take a fifth of the time of importing
    deferred_sympy.install()
    deferred_numpy.install()
    _defer_dataclass_methods()
    _keep_freed_memory()


def collect_garbage() -> None:
    """Free the arrays that the last solve left in cycles. What the first one built is passed over."""
    if is_claimed:
        (gc.freeze if next(_collections) < 2 else gc.collect)()


def _keep_freed_memory() -> None:
    """Stop glibc from returning memory that the next iteration asks for again, a page fault at a time."""
    if sys.platform == "linux":
        import ctypes

        with suppress(AttributeError, OSError):
            for setting, size in ((_TRIM_THRESHOLD, 2**28), (_MMAP_THRESHOLD, 2**25), (_TOP_PAD, 2**23)):
                ctypes.CDLL(None).mallopt(setting, size)


def _defer_dataclass_methods() -> None:
    """Compile our dataclasses' methods on their first call. Before Python 3.13, each takes 0.1 ms."""
    create: Callable[..., Any] | None = getattr(dataclasses, "_create_fn", None)

    def deferred(name: str, *parts: Any, **named: Any) -> Any:
        assert create
        if not (named.get("globals") or {}).get("__name__", "").startswith("epidsl."):
            return create(name, *parts, **named)
        compiled = cache(lambda: create(name, *parts, **named))

        def method(self: object, /, *arguments: Any, **keywords: Any) -> Any:
            if vars(type(self)).get(name) is method:
                setattr(type(self), name, compiled())
            return compiled()(self, *arguments, **keywords)

        method.__name__ = name
        return method

    if create:
        vars(dataclasses)["_create_fn"] = deferred
