"""A program's rows and their derivatives in the free variables, as arrays of entries that add up."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from epidsl.numeric.calls import bound_with_settings
from epidsl.numeric.nlp.blocks import OBJECTIVE_ROW, Index, Statement, summed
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
        self._input_starts = np.cumsum([0, *(block.inputs.size for block in blocks)])
        self._output_starts = np.cumsum([0, *(block.outputs.size for block in blocks)])
        # The linear terms are read from a copy of the variables, kept after the kernels' outputs.
        self._inputs = np.empty(self._input_starts[-1])
        self._outputs = np.concatenate([np.empty(self._output_starts[-1]), program.guess])
        self.values = self._outputs[self._output_starts[-1] :]
        self._position = np.full(len(program.guess), -1)
        self._position[free] = np.arange(len(free))

        fed = [block.fed.triplets() for block in blocks]
        slots, variables, factors = _joined(fed, 0, self._input_starts)
        factors = factors * program.scale[variables]
        moves = self._position[variables] >= 0
        self._fixed_inputs = summed(slots, factors * program.guess[variables] * ~moves, len(self._inputs))
        order = np.flatnonzero(moves)[np.argsort(slots[moves], kind="stable")]
        self._fed = slots[order], self._position[variables[order]], factors[order]

        rows, variables, factors = program.linear.triplets()
        linear = rows, variables, factors * program.scale[variables]
        rows, slots, factors = _joined(
            [*(block.collected.triplets() for block in blocks), linear], 1, self._output_starts
        )
        self._collected = rows, slots, factors / program.row_scale[rows]
        self._value_calls = self._calls("value", [], [(self._outputs, self._output_starts)])

    def rows(self, x: Array) -> Array:
        slots, variables, factors = self._fed
        np.add(self._fixed_inputs, summed(slots, factors * x[variables], len(self._inputs)), self._inputs)
        self.values[self.program.free] = x
        for call in self._value_calls:
            call()
        rows, slots, factors = self._collected
        return summed(rows, factors * self._outputs[slots], len(self.program.row_scale))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The entries of `jacobian` and of `hessian`, the latter for the rows' weighted sum."""
        rows, slots, factors = self._collected
        output_weights, slopes, bends, calls = self._derivative_calls
        output_weights[:] = summed(slots, factors * weights[rows], len(output_weights))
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
        """Of the objective and the imposed rows."""
        program, kernel_outputs = self.program, self._output_starts[-1]
        outputs, inputs = self._places("jacobian_places", self._output_starts)
        entry, feed = self._fed_by(inputs)
        by_output = np.argsort(outputs[entry], kind="stable")
        entry, feed, free = entry[by_output], feed[by_output], np.sort(program.free)
        # Each variable's own copy has a slope of one, which is kept after the kernels' slopes.
        outputs = np.concatenate([outputs[entry], kernel_outputs + free])
        columns = np.concatenate([self._fed[1][feed], self._position[free]])
        sources = np.concatenate([entry, np.full(len(free), len(inputs))])
        inner = np.concatenate([self._fed[2][feed], np.ones(len(free))])
        wanted = np.zeros(len(program.row_scale), bool)
        wanted[program.imposed] = wanted[OBJECTIVE_ROW] = True
        rows, slots, outer = (part[wanted[self._collected[0]]] for part in self._collected)
        term, k = matches(slots, outputs, len(self._outputs))
        return Pattern(rows[term], columns[k], sources[k], outer[term] * inner[k])

    @cached_property
    def hessian(self) -> Pattern:
        """Its lower triangle."""
        _, variables, factors = self._fed
        first, second = self._places("hessian_places", self._input_starts)
        entry, left = self._fed_by(first)
        k, right = self._fed_by(second[entry])
        lower = variables[left[k]] >= variables[right]
        entry, left, right = entry[k[lower]], left[k[lower]], right[lower]
        return Pattern(variables[left], variables[right], entry, factors[left] * factors[right])

    def _fed_by(self, inputs: Index) -> tuple[Index, Index]:
        return matches(inputs, self._fed[0], len(self._inputs))

    def _places(self, name: str, row_starts: Index) -> Index:
        """The rows and columns of every kernel's entries, at every point."""
        parts = [np.empty((2, 0), int)]
        for block, row, column in zip(self.program.blocks, row_starts, self._input_starts, strict=False):
            rows, columns = getattr(block.kernel, name)
            firsts = block.outputs if row_starts is self._output_starts else block.inputs
            parts.append(
                np.stack([(row + firsts[:, rows]).ravel(), (column + block.inputs[:, columns]).ravel()])
            )
        return np.concatenate(parts, axis=1)

    def _entries(self, name: str) -> tuple[Array, Index]:
        """Room for every kernel's entries, with a one at the end, and where each block's share starts."""
        counts = [block.count * getattr(block.kernel, name).shape[1] for block in self.program.blocks]
        return np.ones(sum(counts) + 1), np.cumsum([0, *counts])

    @cached_property
    def _slope_calls(self) -> tuple[Array, list[Callable[[], Any]]]:
        slopes = self._entries("jacobian_places")
        return slopes[0], self._calls("jacobian", [], [slopes])

    @cached_property
    def _derivative_calls(self) -> tuple[Array, Array, Array, list[Callable[[], Any]]]:
        weights = np.empty(len(self._outputs))
        slopes, bends = self._entries("jacobian_places"), self._entries("hessian_places")
        calls = self._calls("derivatives", [(weights, self._output_starts)], [slopes, bends])
        return weights, slopes[0], bends[0], calls

    def _calls(
        self,
        name: Literal["value", "jacobian", "derivatives"],
        more_inputs: list[tuple[Array, Index]],
        outputs: list[tuple[Array, Index]],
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


def _joined(parts: list[tuple[Index, Index, Array]], axis: int, starts: Index) -> list[Any]:
    """Sparse matrices side by side along `axis`, each from its own start."""
    joined = [np.concatenate(each) for each in zip(*parts, strict=True)]
    joined[axis] += np.repeat(starts[: len(parts)], [len(part[0]) for part in parts])
    return joined


def matches(keys: Index, ordered: Index, size: int) -> tuple[Index, Index]:
    """Every pair of places at which `keys` and `ordered` hold the same number, which is below `size`."""
    counts = np.bincount(ordered, minlength=size)
    firsts, counts = (np.cumsum(counts) - counts)[keys], counts[keys]
    which = np.repeat(np.arange(len(keys)), counts)
    return which, np.arange(len(which)) + (firsts + counts - np.cumsum(counts))[which]
