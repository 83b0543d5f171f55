"""A program's rows and their derivatives in the free variables, as arrays of entries that add up."""

from collections.abc import Callable
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np

from epidsl.numeric.calls import bound_with_settings
from epidsl.numeric.nlp.blocks import OBJECTIVE_ROW, Statement
from epidsl.numeric.nlp.sparse import Index, Sparse
from epidsl.numeric.system import Array


class Pattern(NamedTuple):
    """Entry k lies at `rows[k], columns[k]`, and is `factors[k]` times element `sources[k]` of some array."""

    rows: Index
    columns: Index
    sources: Index
    factors: Array


class Evaluator:
    """All is scaled. Derivatives are taken at the point last given to `rows`, with weights on the rows."""

    def __init__(self, program: Statement) -> None:
        self.program, blocks, free = program, program.blocks, program.free
        self._input_starts = [0, *accumulate(block.inputs.size for block in blocks)]
        self._output_starts = [0, *accumulate(block.outputs.size for block in blocks)]
        # The linear terms are read from a copy of the variables, kept after the kernels' outputs.
        self._inputs = np.empty(self._input_starts[-1])
        self._outputs = np.concatenate([np.empty(self._output_starts[-1]), program.guess])
        self.values = self._outputs[self._output_starts[-1] :]
        self._position = np.full(len(program.guess), -1)
        self._position[free] = np.arange(len(free))

        slots, variables, factors = _joined([block.fed.triplets() for block in blocks], self._input_starts)
        factors, places = factors * program.scale[variables], self._position[variables]
        fixed = np.where(self._position < 0, program.guess, 0)
        self._fixed_inputs = Sparse(slots, variables, factors).times(fixed, len(self._inputs))
        moving = (places >= 0).nonzero()[0]
        order = moving[slots[moving].argsort(kind="stable")]
        self._fed = Sparse(slots[order], places[order], factors[order])

        rows, variables, factors = program.linear.triplets()
        parts = [block.collected.triplets().transposed for block in blocks]
        parts.append(Sparse(variables, rows, factors * program.scale[variables]))
        slots, rows, factors = _joined(parts, self._output_starts)
        self._collected = Sparse(rows, slots, factors / program.row_scale[rows])
        self._value_calls = self._calls("value", [], [(self._outputs, self._output_starts)])

    def rows(self, x: Array) -> Array:
        self._inputs[:] = self._fixed_inputs
        self._fed.add_product(x, self._inputs)
        self.values[self.program.free] = x
        for call in self._value_calls:
            call()
        return self._collected.times(self._outputs, len(self.program.row_scale))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The entries of `jacobian` and of `hessian`, the latter for the rows' weighted sum."""
        weighing, output_weights, slopes, bends, calls = self._derivative_calls
        output_weights.fill(0)
        weighing.add_product(weights, output_weights)
        for call in calls:
            call()
        jacobian, hessian = self.jacobian, self.hessian
        return jacobian.factors * slopes[jacobian.sources], hessian.factors * bends[hessian.sources]

    def slopes(self) -> Array:
        """The entries of `jacobian` alone."""
        slopes, calls = self._slope_calls
        for call in calls:
            call()
        return self.jacobian.factors * slopes[self.jacobian.sources]

    @cached_property
    def jacobian(self) -> Pattern:
        """Of the objective, whose entries come first, and the imposed rows."""
        program, kernel_outputs = self.program, self._output_starts[-1]
        rows, slots, outer = self._collected
        is_imposed = np.zeros(len(program.row_scale), bool)
        is_imposed[program.imposed] = True
        terms = np.concatenate([(rows == OBJECTIVE_ROW).nonzero()[0], is_imposed[rows].nonzero()[0]])
        outputs, inputs = self._places("jacobian_places", self._output_starts)
        by_output = outputs.argsort(kind="stable")
        entry, feed = self._fed_by(inputs[by_output])
        entry, free = by_output[entry], (self._position >= 0).nonzero()[0]
        # Each variable's own copy has a slope of one, which is kept after the kernels' slopes.
        outputs = np.concatenate([outputs[entry], kernel_outputs + free])
        columns = np.concatenate([self._fed.columns[feed], self._position[free]])
        sources = np.concatenate([entry, np.full(len(free), len(inputs))])
        inner = np.concatenate([self._fed.values[feed], np.ones(len(free))])
        which, k = matches(slots[terms], outputs, len(self._outputs))
        terms = terms[which]
        return Pattern(rows[terms], columns[k], sources[k], outer[terms] * inner[k])

    @cached_property
    def hessian(self) -> Pattern:
        """Its lower triangle."""
        _, variables, factors = self._fed
        first, second = self._places("hessian_places", self._input_starts)
        entry, left = self._fed_by(first)
        k, right = self._fed_by(second[entry])
        lower = (variables[left[k]] >= variables[right]).nonzero()[0]
        k, right = k[lower], right[lower]
        entry, left = entry[k], left[k]
        return Pattern(variables[left], variables[right], entry, factors[left] * factors[right])

    def _fed_by(self, inputs: Index) -> tuple[Index, Index]:
        return matches(inputs, self._fed.rows, len(self._inputs))

    def _places(self, name: str, row_starts: list[int]) -> tuple[Index, Index]:
        """The rows and columns of every kernel's entries, at every point."""
        all_rows, all_columns = [np.empty(0, int)], [np.empty(0, int)]
        for block, row, column in zip(self.program.blocks, row_starts, self._input_starts, strict=False):
            rows, columns = getattr(block.kernel, name)
            firsts = block.outputs if row_starts is self._output_starts else block.inputs
            all_rows.append((firsts[:, :1] + (row + rows)).ravel())
            all_columns.append((block.inputs[:, :1] + (column + columns)).ravel())
        return np.concatenate(all_rows), np.concatenate(all_columns)

    def _entries(self, name: str) -> tuple[Array, list[int]]:
        """Room for every kernel's entries, with a one at the end, and where each block's share starts."""
        counts = [block.count * getattr(block.kernel, name).shape[1] for block in self.program.blocks]
        return np.ones(sum(counts) + 1), [0, *accumulate(counts)]

    @cached_property
    def _slope_calls(self) -> tuple[Array, list[Callable[[], Any]]]:
        slopes = self._entries("jacobian_places")
        return slopes[0], self._calls("jacobian", [], [slopes])

    @cached_property
    def _derivative_calls(self) -> tuple[Sparse, Array, Array, Array, list[Callable[[], Any]]]:
        weights = np.empty(len(self._outputs))
        slopes, bends = self._entries("jacobian_places"), self._entries("hessian_places")
        calls = self._calls("derivatives", [(weights, self._output_starts)], [slopes, bends])
        return self._collected.transposed, weights, slopes[0], bends[0], calls

    def _calls(
        self,
        name: Literal["value", "jacobian", "derivatives"],
        more_inputs: list[tuple[Array, list[int]]],
        outputs: list[tuple[Array, list[int]]],
    ) -> list[Callable[[], Any]]:
        """A call for each block, on its share of arrays that all blocks have in common."""
        calls = []
        for i, block in enumerate(self.program.blocks):
            inputs, results = (
                [array[starts[i] : starts[i + 1]] for array, starts in shared]
                for shared in ([(self._inputs, self._input_starts), *more_inputs], outputs)
            )
            calls.append(
                bound_with_settings(getattr(block.kernel, name), block.count, block.settings, inputs, results)
            )
        return calls


def _joined(parts: list[Sparse], starts: list[int]) -> Sparse:
    """Sparse matrices one below another, each from its own first row."""
    return Sparse(
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def matches(keys: Index, ordered: Index, size: int) -> tuple[Index, Index]:
    """Every pair of places at which `keys` and `ordered` hold the same number, which is below `size`."""
    counts = np.bincount(ordered, minlength=size)
    ends, counts = counts.cumsum()[keys], counts[keys]
    which = np.arange(len(keys)).repeat(counts)
    return which, np.arange(len(which)) + (ends - counts.cumsum())[which]
