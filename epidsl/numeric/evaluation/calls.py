"""Calling CasADi functions on numpy arrays, at many points and with little overhead."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.tape import Tape

_LARGEST_BATCH = 128  # spreads the cost of a call, and is still quick to set up
_MANY_POINTS = 300  # from here on a tape pays even for one call
_MANY_POINTS_IF_REPEATED = 150  # numpy's overhead on an operation is then less than CasADi's on all points
_LONG = 2000  # instructions: recording more than these takes as long as CasADi does on as many points
_MOST_KEPT = 300  # batches and tapes, so that a long sweep does not fill the memory
_Kept = TypeVar("_Kept")


def bound_call(
    function: ca.Function, count: int, inputs: Sequence[Array], outputs: Sequence[Array]
) -> Callable[[], object]:
    """Return a call that evaluates at `count` points, in place.

    The arrays are contiguous, and hold one point after another.

    Going through DM costs far more than the evaluation itself.
    """
    buffer, run = (function if count == 1 else function.map(count)).buffer()
    for bind, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
        for i, array in enumerate(arrays):
            bind(i, array.data)
    run.needs = buffer, inputs, outputs  # CasADi keeps only their addresses
    return run


def bound_with_settings(
    function: ca.Function, count: int, settings: Array, inputs: Sequence[Array], outputs: Sequence[Array]
) -> Callable[[], object]:
    """Return a `bound_call` whose second input never changes: one vector, or a column for each point."""
    if count >= _MANY_POINTS_IF_REPEATED and settings.ndim == 1 and (tape := _tape(function, (1,))):
        rows = (row for array in (*inputs, *outputs) for row in array.reshape(count, -1).T)
        return tape.bound(count, settings, rows)
    repeated = np.empty((count, len(settings)))
    repeated[:] = settings.T
    return bound_call(function, count, [inputs[0], repeated, *inputs[1:]], outputs)


def call_at_columns(function: ca.Function, *inputs: Array | float) -> list[Array]:
    """Evaluate `function`, whose outputs are dense, at each column; a vector input serves every column."""
    given = [np.asarray(value, float) for value in inputs]
    widths = [value.shape[1] if value.ndim == 2 else -1 for value in given]
    count = max(widths)
    if count >= _MANY_POINTS and (count >= _LONG or not _is_long(function)):
        shared = tuple([i for i, width in enumerate(widths) if width < count])
        if tape := _tape(function, shared):
            return tape.at_columns(count, given)
    # Mapping over a great many points is slow to set up, and so is each new number of points.
    size = min(_LARGEST_BATCH, count if 0 < count < 3 else -(-max(count, 1) // 16) * 16)
    batch = _RECENT.kept(function, size, lambda: _Batch(function, size))
    if count <= size:
        return batch.at_columns(count, given)
    parts = [
        batch.at_columns(
            min(size, count - first),
            [
                value[:, first : first + size] if n == count else value
                for value, n in zip(given, widths, strict=True)
            ],
        )
        for first in range(0, count, size)
    ]
    return [np.concatenate(output, axis=1) for output in zip(*parts, strict=True)]


def _is_long(function: ca.Function) -> bool:
    return _RECENT.kept(
        function, "length", lambda: not function.is_a("SXFunction") or function.n_instructions() > _LONG
    )


def _tape(function: ca.Function, shared: tuple[int, ...]) -> Tape | None:
    tape = _RECENT.kept(
        function, shared, lambda: Tape(function, shared) if function.is_a("SXFunction") else None
    )
    return tape if tape and tape.is_complete else None


class _Batch:
    """This is a function with arrays of its own for a fixed number of points."""

    def __init__(self, function: ca.Function, count: int) -> None:
        self.inputs = [np.zeros((count, function.nnz_in(i))) for i in range(function.n_in())]
        self.outputs = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
        self.run = bound_call(function, count, self.inputs, self.outputs)

    def at_columns(self, used: int, given: Sequence[Array]) -> list[Array]:
        for slot, value in zip(self.inputs, given, strict=True):
            slot[:used] = value.T
        self.run()
        return [slot[:used].T.copy() for slot in self.outputs]


class _Recent(threading.local):
    """This keeps what was built lately for each function.

    That is held on to, so its id is never another's.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[ca.Function, Any]] = {}

    def kept(self, function: ca.Function, use: Hashable, build: Callable[[], _Kept]) -> _Kept:
        key = id(function), use
        entry = self._known[key] = self._known.pop(key) if key in self._known else (function, build())
        if len(self._known) > _MOST_KEPT:
            del self._known[next(iter(self._known))]
        return entry[1]


_RECENT = _Recent()
