"""CasADi expressions on arrays that broadcast, so that what many elements share is computed once."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.evaluation.tape import Tape

_FEW = 160  # points, up to which CasADi's own loop is quicker than numpy's overhead


class Vectorised:
    """This is a function from scalar symbols to scalar expressions.

    A result broadcasts to the inputs' shape.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._function = ca.Function("terms", [column(inputs)], [column(outputs)], {"cse": True})
        self._count = len(outputs)
        self._loops: dict[int, tuple[Any, Callable[[], None]]] = {}

    def __call__(self, *inputs: Array | float) -> list[Array]:
        shape = np.broadcast_shapes(*set(map(np.shape, inputs)))
        size = math.prod(shape)
        if not self._count or not size:
            return [np.zeros(shape)] * self._count
        if size <= _FEW or not self._tape.is_complete:
            return self._in_casadi(inputs, shape, size)
        return self._tape.broadcast(inputs)

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._function, shared=())

    def _in_casadi(self, inputs: Sequence[Array | float], shape: tuple[int, ...], size: int) -> list[Array]:
        if size not in self._loops:
            self._loops[size] = self._function.map(size).buffer()
        buffer, run = self._loops[size]
        given, found = np.empty((size, len(inputs))), np.empty((size, self._count))
        for row, values in zip(given.T, inputs, strict=True):
            row.reshape(shape)[...] = values
        buffer.set_arg(0, given.data)
        buffer.set_res(0, found.data)
        run()
        return list(found.T.reshape(self._count, *shape))
