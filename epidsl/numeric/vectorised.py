"""CasADi expressions run as numpy operations on whole arrays.

CasADi interprets every instruction once for each element, and numpy is several times faster on thousands of
them. Inputs broadcast, so what is the same in many elements is computed once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from epidsl.numeric.system import Array, column


def _as_float(test: Callable[..., Any]) -> Callable[..., Array]:
    return lambda *arguments: test(*arguments).astype(float)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: _as_float(np.less),
    ca.OP_LE: _as_float(np.less_equal),
    ca.OP_EQ: _as_float(np.equal),
    ca.OP_NE: _as_float(np.not_equal),
    ca.OP_AND: _as_float(np.logical_and),
    ca.OP_OR: _as_float(np.logical_or),
    ca.OP_NOT: _as_float(np.logical_not),
    ca.OP_IF_ELSE_ZERO: lambda condition, then: np.where(condition, then, 0.0),
}
_BOOKKEEPING = {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
_FEW = 160  # points, up to which CasADi's own loop is quicker than numpy's overhead


class Vectorised:
    """A function from scalar symbols to scalar expressions. A result broadcasts to the inputs' shape."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._function = function = ca.Function("terms", [column(inputs)], [column(outputs)], {"cse": True})
        self._count = len(outputs)
        self._steps = [
            (
                code := function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
                np.float64(function.instruction_constant(k)) if code == ca.OP_CONST else None,
            )
            for k in range(function.n_instructions())
        ]
        self._is_known = all(step[0] in _OPERATIONS.keys() | _BOOKKEEPING for step in self._steps)
        self._loops: dict[int, tuple[Any, Callable[[], None]]] = {}

    def __call__(self, *inputs: Array | float) -> list[Array]:
        shape = np.broadcast_shapes(*set(map(np.shape, inputs)))
        size = math.prod(shape)
        if not self._count or not size:
            return [np.zeros(shape)] * self._count
        if size <= _FEW or not self._is_known:
            return self._in_casadi(inputs, shape, size)
        work: list[Any] = [None] * self._function.sz_w()
        results: list[Any] = [None] * self._count
        for code, read, written, constant in self._steps:
            if code == ca.OP_CONST:
                work[written[0]] = constant
            elif code == ca.OP_INPUT:
                work[written[0]] = np.asarray(inputs[read[1]], float)
            elif code == ca.OP_OUTPUT:
                results[written[1]] = work[read[0]]
            else:
                work[written[0]] = _OPERATIONS[code](*[work[i] for i in read])
        return results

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
