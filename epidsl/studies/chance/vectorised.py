"""A CasADi function of scalars, called again and again on whole arrays.

CasADi interprets every instruction once for each element. Handing each instruction to numpy is several
times faster on thousands of elements, and what is the same in all of them is computed only once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

Elementwise = Callable[[Sequence[Any]], list[Any]]

_WORTH_NUMPY = 300
_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: np.reciprocal,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_FMAX: np.fmax,
    ca.OP_FMIN: np.fmin,
    ca.OP_LT: lambda a, b: np.less(a, b) * 1.0,
    ca.OP_LE: lambda a, b: np.less_equal(a, b) * 1.0,
    ca.OP_EQ: lambda a, b: np.equal(a, b) * 1.0,
    ca.OP_NE: lambda a, b: np.not_equal(a, b) * 1.0,
    ca.OP_AND: lambda a, b: np.logical_and(a, b) * 1.0,
    ca.OP_OR: lambda a, b: np.logical_or(a, b) * 1.0,
    ca.OP_NOT: lambda a: np.logical_not(a) * 1.0,
    ca.OP_IF_ELSE_ZERO: lambda condition, value: np.where(condition, value, 0.0),
}


def elementwise(function: ca.Function, count: int) -> Elementwise:
    """`function` has one input and one output, both dense. Each entry may be a number or `count` of them."""
    codes = {function.instruction_id(k) for k in range(function.n_instructions())}
    is_known = codes <= {*_OPERATIONS, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
    return _by_numpy(function) if is_known and count >= _WORTH_NUMPY else _by_casadi(function, count)


def _by_numpy(function: ca.Function) -> Elementwise:
    """Every value has a slot: the inputs first, then the constants, then CasADi's own work vector."""
    instructions = range(function.n_instructions())
    inputs = function.nnz_in(0)
    slots: list[Any] = [None] * (inputs + len(instructions) + function.sz_w())
    holder: dict[int, int] = {}  # for each place of the work vector, the slot that now has its value
    program: list[tuple[Callable[..., Any], int, int, int | None]] = []
    outputs = [0] * function.nnz_out(0)
    for k in instructions:
        code, read, written = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == ca.OP_INPUT:
            holder[written[0]] = read[1]
        elif code == ca.OP_CONST:
            holder[written[0]], slots[inputs + k] = inputs + k, function.instruction_constant(k)
        elif code == ca.OP_OUTPUT:
            program.append((lambda value: value, inputs + k, holder[read[0]], None))
            outputs[written[1]] = inputs + k
        else:
            first, second, *_ = *(holder[place] for place in read), None
            holder[written[0]] = inputs + len(instructions) + written[0]
            program.append((_OPERATIONS[code], holder[written[0]], first, second))

    def call(values: Sequence[Any]) -> list[Any]:
        slots[:inputs] = values
        for operation, target, first, second in program:
            slots[target] = (
                operation(slots[first]) if second is None else operation(slots[first], slots[second])
            )
        return [slots[slot] for slot in outputs]

    return call


def _by_casadi(function: ca.Function, count: int) -> Elementwise:
    inputs, outputs = np.empty((count, function.nnz_in(0))), np.empty((count, function.nnz_out(0)))
    buffer, run = function.map(count).buffer()

    def call(values: Sequence[Any]) -> list[Any]:
        for place, value in enumerate(values):
            inputs[:, place] = value
        run()
        return list(outputs.T.copy())

    buffer.set_arg(0, inputs.data)
    buffer.set_res(0, outputs.data)
    call.buffer = buffer  # type: ignore[attr-defined]  # `run` only borrows it
    return call
