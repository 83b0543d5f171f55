"""A wiring says where a program's entries lie, and holds the arrays that its kernels work on."""

from collections.abc import Callable
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.calls import bound_with_settings
from epidsl.numeric.evaluation.sparse import Index, matches
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Statement

Calls = list[Callable[[], Any]]


class Pattern(NamedTuple):
    """Entry k lies at `rows[k], columns[k]`, and is element `sources[k]` of the kernels' derivatives.

    By the chain rule it is multiplied by two entries of the linear maps, `outer[k]` and `inner[k]`.
    """

    rows: Index
    columns: Index
    sources: Index
    outer: Index
    inner: Index


def chained_hessian(first: Index, second: Index, slots: Index, feeders: Index, input_count: int) -> Pattern:
    """Return the lower triangle of A'HA, where H has entries at `first, second` and A at `slots, feeders`."""
    entry, left = matches(first, slots, input_count)
    k, right = matches(second[entry], slots, input_count)
    lower = (feeders[left[k]] >= feeders[right]).nonzero()[0]
    k, right = k[lower], right[lower]
    entry, left = entry[k], left[k]
    return Pattern(feeders[left], feeders[right], entry, left, right)


class Wiring:
    """A wiring serves each program that it `fits`, one at a time. Free variables are numbered in order.

    `outputs` holds the kernels' outputs and then a copy of the variables, from which linear terms are read.
    """

    def __init__(self, program: Statement) -> None:
        self.program, blocks = program, program.blocks
        self._input_starts = [0, *accumulate(block.inputs.size for block in blocks)]
        self._output_starts = [0, *accumulate(block.outputs.size for block in blocks)]
        self.inputs = np.empty(self._input_starts[-1])
        self.outputs = np.empty(self._output_starts[-1] + len(program.guess))
        self.values = self.outputs[self._output_starts[-1] :]
        self.position = np.full(len(program.guess), -1)
        self.position[program.free] = np.arange(len(program.free))
        slots, variables, _ = program.fed
        moving = (self.position[variables] >= 0).nonzero()[0]
        self.moving = moving[slots[moving].argsort(kind="stable")]  # the entries of `fed` that can change
        self.slots, self.feeders = slots[self.moving], self.position[variables[self.moving]]
        self.value_calls = self._calls("value", [], [(self.outputs, self._output_starts)])
        self.band: Any = None  # kept here by whoever builds it

    def fits(self, program: Statement) -> bool:
        own, other = (
            [
                [(id(block.kernel), block.count, block.settings.tobytes()) for block in each.blocks],
                len(each.row_scale),
                *(array.tobytes() for array in (each.stages, each.free, each.imposed)),
                *(array.tobytes() for array in (*each.fed[:2], *each.collected[:2])),
            ]
            for each in (self.program, program)
        )
        return own == other

    @cached_property
    def jacobian(self) -> Pattern:
        """Return the pattern of the objective, whose entries come first, and of the imposed rows.

        `outer` counts through `collected`, and `inner` through `moving` and then a one.
        """
        program, kernel_outputs = self.program, self._output_starts[-1]
        rows, slots, _ = program.collected
        is_imposed = np.zeros(len(program.row_scale), bool)
        is_imposed[program.imposed] = True
        terms = np.concatenate([(rows == OBJECTIVE_ROW).nonzero()[0], is_imposed[rows].nonzero()[0]])
        outputs, inputs = self._places("jacobian_places", self._output_starts)
        by_output = outputs.argsort(kind="stable")
        entry, feed = matches(inputs[by_output], self.slots, len(self.inputs))
        entry, free = by_output[entry], (self.position >= 0).nonzero()[0]
        # Each variable's own copy has a slope of one, which is kept after the kernels' slopes.
        outputs = np.concatenate([outputs[entry], kernel_outputs + free])
        columns = np.concatenate([self.feeders[feed], self.position[free]])
        sources = np.concatenate([entry, np.full(len(free), len(inputs))])
        feed = np.concatenate([feed, np.full(len(free), len(self.moving))])
        which, k = matches(slots[terms], outputs, len(self.outputs))
        terms = terms[which]
        return Pattern(rows[terms], columns[k], sources[k], terms, feed[k])

    @cached_property
    def hessian(self) -> Pattern:
        """Return the lower triangle's pattern. `outer` and `inner` both count through `moving`."""
        places = self._places("hessian_places", self._input_starts)
        return chained_hessian(*places, self.slots, self.feeders, len(self.inputs))

    @cached_property
    def kernel_places(self) -> tuple[tuple[Index, Index], tuple[Index, Index]]:
        """Return where the entries of the kernels' Jacobians and Hessians lie, among outputs and inputs."""
        return (
            self._places("jacobian_places", self._output_starts, np.int32),
            self._places("hessian_places", self._input_starts, np.int32),
        )

    @cached_property
    def slope_calls(self) -> tuple[Array, Calls]:
        slopes = self._entries("jacobian_places")
        return slopes[0], self._calls("jacobian", [], [slopes])

    @cached_property
    def derivative_calls(self) -> tuple[Array, Array, Array, Calls]:
        """Return the weights that the calls read, the Jacobian and Hessian that they write, and them."""
        weights = np.empty(len(self.outputs))
        slopes, hessian = self._entries("jacobian_places"), self._entries("hessian_places")
        calls = self._calls("derivatives", [(weights, self._output_starts)], [slopes, hessian])
        return weights, slopes[0], hessian[0], calls

    def _places(self, name: str, row_starts: list[int], kind: type = int) -> tuple[Index, Index]:
        """Return the rows and columns of every kernel's entries, at every point."""
        blocks, end = self.program.blocks, 0
        places = [getattr(block.kernel, name) for block in blocks]
        found: Index = np.empty(
            (2, sum(b.count * p.shape[1] for b, p in zip(blocks, places, strict=True))), kind
        )
        for i, (block, (rows, columns)) in enumerate(zip(blocks, places, strict=True)):
            start, end, shape = end, end + block.count * len(rows), (block.count, len(rows))
            firsts = block.outputs if row_starts is self._output_starts else block.inputs
            np.add(firsts[:, :1], row_starts[i] + rows, found[0, start:end].reshape(shape))
            np.add(block.inputs[:, :1], self._input_starts[i] + columns, found[1, start:end].reshape(shape))
        return found[0], found[1]

    def _entries(self, name: str) -> tuple[Array, list[int]]:
        """Return room for every kernel's entries, with a one at the end, and where each block starts."""
        counts = [block.count * getattr(block.kernel, name).shape[1] for block in self.program.blocks]
        return np.ones(sum(counts) + 1), [0, *accumulate(counts)]

    def _calls(
        self,
        name: Literal["value", "jacobian", "derivatives"],
        more_inputs: list[tuple[Array, list[int]]],
        outputs: list[tuple[Array, list[int]]],
    ) -> Calls:
        """Return a call for each block, on its share of arrays that all blocks have in common."""
        calls = []
        for i, block in enumerate(self.program.blocks):
            inputs, results = (
                [array[starts[i] : starts[i + 1]] for array, starts in shared]
                for shared in ([(self.inputs, self._input_starts), *more_inputs], outputs)
            )
            calls.append(
                bound_with_settings(getattr(block.kernel, name), block.count, block.settings, inputs, results)
            )
        return calls
