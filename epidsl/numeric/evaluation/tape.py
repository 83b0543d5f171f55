"""A CasADi function replayed as numpy operations, each on many points at once.

CasADi interprets every instruction once for each point. From a few dozen points on, this is quicker.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, cached_property
from itertools import chain
from operator import itemgetter
from typing import Any

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array

_BATCH = 128  # points in one call of another function, since each new number of them is slow to set up


def _if_else_zero(condition: Array, then: Array, out: Array | None) -> Array:
    if out is None:
        return np.where(condition, then, 0.0)
    taken = np.count_nonzero(condition)
    out[...] = then if taken == condition.size else np.where(condition, then, 0.0) if taken else 0.0
    return out


class _Call:
    """This is a call of another function, such as the lookup in a series, from numbers to one number.

    Its arguments are mostly times, which stay the same during a solve. So it keeps its last values.
    """

    def __init__(self, function: ca.Function, batch: ca.Function) -> None:
        self._buffer, self._run = batch.buffer()
        self._inputs = [i for i in range(function.n_in()) if function.nnz_in(i)]
        self._given, self._found = np.empty((0, 0)), np.empty(0)

    def __call__(self, *arrays: Any) -> Array:
        *operands, out = arrays
        shape = np.broadcast_shapes(*map(np.shape, operands))
        size = math.prod(shape)
        given = np.zeros((len(operands), -(-size // _BATCH) * _BATCH))
        for row, values in zip(given, operands, strict=True):
            row[:size].reshape(shape)[...] = values
        if not np.array_equal(given, self._given):
            found = np.empty(given.shape[1])
            for first in range(0, len(found), _BATCH):
                for i, row in zip(self._inputs, given, strict=True):
                    self._buffer.set_arg(i, row[first : first + _BATCH].data)
                self._buffer.set_res(0, found[first : first + _BATCH].data)
                self._run()
            self._given, self._found = given, found
        return np.positive(self._found[:size].reshape(shape), out)


def _calls(function: ca.Function) -> Callable[[int], _Call | None]:
    """Return what gives the operation for an instruction that is a call, or None if it has other shapes."""
    nodes, batches = cache(function.instructions_sx), dict[int, ca.Function]()

    def at(instruction: int) -> _Call | None:
        if not (node := nodes()[instruction]).is_call():
            return None
        called = node.which_function()
        if called.nnz_out() != 1 or called.n_out() != 1 or max(map(called.nnz_in, range(called.n_in()))) != 1:
            return None
        if (key := called.__hash__()) not in batches:
            batches[key] = called.map(_BATCH)
        return _Call(called, batches[key])

    return at


# Each takes its operands and then the array to fill, or None for a new one.
_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    # np.negative reads the wrong elements from a stride of eight into a strided output (seen in numpy 2.4).
    ca.OP_NEG: lambda a, out: np.multiply(a, -1.0, out),
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: np.add,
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
    """`shared` numbers the inputs that are the same at every point. What follows from them is done once."""

    def __init__(self, function: ca.Function, shared: Collection[int]) -> None:
        self._work = function.sz_w()
        self._shared_sizes = {i: function.nnz_in(i) for i in sorted(shared)}
        self._output_sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._last: tuple[bytes | None, list[Array]] = None, []  # shared values, and what follows from them
        self.is_complete = self._record(function, shared)

    def bound(self, count: int, shared: Array, rows: Iterable[Array]) -> Callable[[], None]:
        """Return a call that evaluates in place.

        `rows` has `count` values for each element of the other inputs and outputs.
        """
        cells = [*rows, *np.empty((self._work, count))]
        (once, constant_outputs, repeated), (last, fixed) = self._pickers, self._last
        if is_new := shared.tobytes() != last:
            values = np.concatenate([shared, self._fixed])
            fixed = [values[i, ...] for i in range(len(values))]
        cells += fixed
        for operation, pick in chain(once if is_new else (), constant_outputs):
            operation(*pick(cells))
        self._last = shared.tobytes(), fixed
        steps = [(operation, pick(cells)) for operation, pick in repeated]

        def run() -> None:
            for operation, arrays in steps:
                operation(*arrays)

        return run

    @np.errstate(all="ignore")
    def at_columns(self, count: int, inputs: Sequence[Array]) -> list[Array]:
        """Evaluate once, at `count` points.

        A shared input is a vector, or one number for all of its elements.
        """
        shared, start = np.empty(sum(self._shared_sizes.values())), 0
        for i, size in self._shared_sizes.items():
            shared[start : start + size] = inputs[i].ravel()
            start += size
        varying = [value for i, value in enumerate(inputs) if i not in self._shared_sizes]
        outputs = [np.empty((size, count)) for size in self._output_sizes]
        self.bound(count, shared, chain(*varying, *outputs))()
        return outputs

    @cached_property
    def _pickers(self) -> list[list[tuple[Callable[..., Any], Callable[[list[Array]], Any]]]]:
        return [[(operation, itemgetter(*used)) for operation, used in part] for part in self._parts]

    def broadcast(self, inputs: Iterable[Array | float]) -> list[Array]:
        """Return a new array for each element of the outputs.

        No input is shared, but their shapes may differ.
        """
        cells: list[Any] = [np.asarray(value, float) for value in inputs]
        count = sum(self._output_sizes)
        outputs = slice(len(cells), len(cells) + count)
        cells += [None] * (count + self._work) + [*map(np.float64, self._fixed)]
        for operation, (*read, written) in chain(*self._parts):
            if operation is np.positive:
                cells[written] = cells[read[0]]
            else:
                cells[written] = np.asarray(operation(*[cells[i] for i in read], None), float)
        return cells[outputs]

    def _record(self, function: ca.Function, shared: Collection[int]) -> bool:
        """Cells are numbered through the rows, the work space, the shared inputs and other fixed values."""
        varying = [function.nnz_in(i) * (i not in shared) for i in range(function.n_in())]
        *starts, work, fixed = np.cumsum([0, *varying, *self._output_sizes, self._work]).tolist()
        computed = fixed
        for i, size in self._shared_sizes.items():
            starts[i], computed = computed, computed + size
        self._fixed: list[float] = []
        self._once: list[_Step] = []
        self._constant_outputs: list[_Step] = []
        self._steps: list[_Step] = []
        self._parts = self._once, self._constant_outputs, self._steps
        held: dict[int, int] = {}  # the cell that stands for each of CasADi's registers
        calls = _calls(function)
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
                source, output = held[read[0]], starts[len(varying) + written[0]] + written[1]
                was_just_computed = work <= source < fixed and self._steps[-1][1][-1] == source
                if was_just_computed:
                    last, used = self._steps.pop()
                    self._steps.append((last, (*used[:-1], output)))
                    held[read[0]] = output
                else:
                    part = self._constant_outputs if source >= fixed else self._steps
                    part.append((np.positive, (source, output)))
            elif operation := _OPERATIONS.get(code) or (calls(k) if code == ca.OP_CALL else None):
                operands = [held[register] for register in read] * (2 if code == ca.OP_TWICE else 1)
                is_fixed = min(operands) >= fixed
                held[written[0]] = computed + len(self._fixed) if is_fixed else work + written[0]
                self._fixed += [0.0] * is_fixed
                (self._once if is_fixed else self._steps).append((operation, (*operands, held[written[0]])))
            else:
                return False
        return True
