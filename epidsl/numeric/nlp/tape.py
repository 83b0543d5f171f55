"""A CasADi function replayed as numpy operations in place, each on all the points of a block at once.

CasADi interprets every instruction once for each point. From a few dozen points on, this is quicker.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epidsl.numeric.system import Array, bound_call

_FEWEST_POINTS = 40
_SETTINGS = 1  # the input that never changes


def _twice(value: Array, out: Array) -> None:
    np.add(value, value, out)


def _if_else_zero(condition: Array, then: Array, out: Array) -> None:
    out[...] = np.where(condition, then, 0.0)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: _twice,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_FMIN: lambda a, b, out: np.fmin(a, b, out=out),
    ca.OP_FMAX: lambda a, b, out: np.fmax(a, b, out=out),
    ca.OP_LT: np.less,
    ca.OP_LE: np.less_equal,
    ca.OP_EQ: np.equal,
    ca.OP_NE: np.not_equal,
    ca.OP_AND: np.logical_and,
    ca.OP_OR: np.logical_or,
    ca.OP_NOT: np.logical_not,
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}

_Step = tuple[Callable[..., Any], tuple[int, ...]]  # an operation, and the cells that it reads and writes


class Tape:
    """For a function of a point, the settings, and perhaps more vectors for each point."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function

    def bound(
        self, count: int, settings: Array, inputs: Sequence[Array], outputs: Sequence[Array]
    ) -> Callable[[], object]:
        """Evaluates at `count` points, in place on flat arrays that hold one point after another."""
        if count < _FEWEST_POINTS or settings.ndim == 2 or not self._is_recorded:
            repeated = np.empty((count, len(settings)))
            repeated[:] = settings.T
            return bound_call(self.function, count, [inputs[0], repeated, *inputs[1:]], outputs)
        fixed = np.concatenate([settings, self._fixed])
        cells = [row for array in (*inputs, *outputs) for row in array.reshape(count, -1).T]
        cells += [*np.empty((self.function.sz_w(), count)), *(fixed[i, ...] for i in range(len(fixed)))]
        once, steps = (
            [(op, [cells[i] for i in used]) for op, used in part] for part in (self._once, self._steps)
        )
        for operation, arrays in once:
            operation(*arrays)

        def run() -> None:
            for operation, arrays in steps:
                operation(*arrays)

        return run

    @cached_property
    def _is_recorded(self) -> bool:
        """Cells are numbered through the inputs, outputs, work space, settings and other fixed values."""
        function = self.function
        varying = [function.nnz_in(i) * (i != _SETTINGS) for i in range(function.n_in())]
        results = [function.nnz_out(i) for i in range(function.n_out())]
        *starts, work, fixed = np.cumsum([0, *varying, *results, function.sz_w()]).tolist()
        starts[_SETTINGS], computed = fixed, fixed + function.nnz_in(_SETTINGS)
        self._fixed: list[float] = []
        self._once: list[_Step] = []
        self._steps: list[_Step] = []
        held: dict[int, int] = {}  # the cell that stands for each of CasADi's registers
        for k in range(function.n_instructions()):
            code, read, written = (
                function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
            )
            if code == ca.OP_INPUT:
                held[written[0]] = starts[read[0]] + read[1]
            elif code == ca.OP_CONST:
                held[written[0]] = computed + len(self._fixed)
                self._fixed.append(function.instruction_constant(k))
            elif code == ca.OP_OUTPUT:
                copy = np.positive, (held[read[0]], starts[len(varying) + written[0]] + written[1])
                (self._once if held[read[0]] >= fixed else self._steps).append(copy)
            elif code in _OPERATIONS:
                operands = [held[register] for register in read]
                is_fixed = min(operands) >= fixed
                held[written[0]] = computed + len(self._fixed) if is_fixed else work + written[0]
                self._fixed += [0.0] * is_fixed
                (self._once if is_fixed else self._steps).append(
                    (_OPERATIONS[code], (*operands, held[written[0]]))
                )
            else:
                return False
        return True
