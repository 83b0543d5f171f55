"""A program is cut into one dense front for each stage, and stages that are alike share their patterns.

With the chain rule written out, a mesh of many states has millions of entries. Here they are found for one
stage of each kind, in the model's own units, where they do not depend on the stage's scales.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epidsl.numeric.evaluation.sparse import Index, Sparse, matches
from epidsl.numeric.solvers.banded import WIDEST_BORDER, Unsuitable
from epidsl.numeric.solvers.blocks import Kernel
from epidsl.numeric.solvers.squaring import Squaring
from epidsl.numeric.solvers.wiring import Wiring, chained_hessian

_WIDEST = 1400  # variables in a front, whose cost grows as their cube
_MOST_ENTRIES = 2e8  # 1.6 GB of factors


class Template:
    """A template maps the derivatives of a stage's kernels to its front, which is stored by columns.

    `jacobian` lists the entries of the stage's rows for `squaring`. The border's rows go straight into the
    front, by `long`. Both maps read the slopes followed by a one, and `hessian` reads the Hessians.
    """

    def __init__(
        self, kernels: Sequence[Kernel], fed: Sparse, terms: Sparse, linear: Sparse, height: int, width: int
    ) -> None:
        """`terms` collects outputs. A row of it or of `linear` is on the border if its number is negative."""
        sizes = np.array([(k.output_count, k.input_count) for k in kernels], int).reshape(-1, 2)
        starts, (output_count, input_count) = (sizes.cumsum(axis=0) - sizes)[..., None], sizes.sum(axis=0)
        placed, none = list(zip(kernels, starts, strict=True)), np.empty((2, 0), int)
        outputs, inputs = np.hstack([none, *(k.jacobian_places + start for k, start in placed)])
        first, second = np.hstack([none, *(k.hessian_places + start[1] for k, start in placed)])

        below, beside, sources, left, right = chained_hessian(first, second, *fed[:2], input_count)
        self.hessian = Sparse(below + beside * width, sources, fed.values[left] * fed.values[right])

        by_output = outputs.argsort(kind="stable")
        entry, feed = matches(inputs[by_output], fed.rows, input_count)
        term, k = matches(terms.columns, outputs[by_output[entry]], output_count)
        rows = np.append(terms.rows[term], linear.rows)
        columns = np.append(fed.columns[feed[k]], linear.columns)
        sources = np.append(by_output[entry[k]], np.full(len(linear.rows), len(outputs)))
        factors = np.append(terms.values[term] * fed.values[feed[k]], linear.values)
        long, own = rows < 0, rows >= 0
        self.long = Sparse((width + rows + columns * width)[long], sources[long], factors[long])

        is_used = np.zeros((height, width), bool)
        is_used[rows[own], columns[own]] = True
        self.squaring = Squaring(is_used)
        self.jacobian = Sparse(self.squaring.places[rows[own], columns[own]], sources[own], factors[own])


class Front(NamedTuple):
    """A front covers the variables from `start` to `end` and the border, and eliminates those before `split`.

    `slopes` and `hessians` are its kernels' parts of the arrays that all kernels write to.
    """

    start: int
    split: int
    end: int
    template: Template
    rows: Index
    slopes: list[slice]
    hessians: list[slice]


class Fronts:
    """The border holds the variables from `timed` on, and then the `long` rows, which span many stages.

    `first` has the earliest variable that each row reads. Raises Unsuitable.
    """

    def __init__(self, wiring: Wiring) -> None:
        program = self._program = wiring.program
        stages = np.floor(program.stages[program.free])
        self.size, self.timed = size, timed = len(stages), int(np.isfinite(stages).sum())
        self._stage_of = stage_of = np.full(size, -1)
        stage_of[:timed] = np.append(0, np.cumsum(np.diff(stages[:timed]) > 0))
        last = stage_of[timed - 1]
        self._kernels = [block.kernel for block in program.blocks for _ in range(block.count)]
        counts = [(k.input_count, k.output_count, *k.entry_counts) for k in self._kernels]
        self._counts = np.array(counts, int).reshape(-1, 4)
        self._point_of_input, self._point_of_output = (
            np.arange(len(counts)).repeat(self._counts[:, i]) for i in (0, 1)
        )
        self._fed, self._terms, self._linear = fed, terms, linear = _maps(wiring)

        # The earliest variable and the latest stage that each point reads, and then each row.
        earliest, latest = np.full(len(counts), timed - 1), np.full(len(counts), -1)
        np.minimum.at(earliest, self._point_of_input[fed.rows], fed.columns)
        np.maximum.at(latest, self._point_of_input[fed.rows], stage_of[fed.columns])
        points, rows = self._point_of_output[terms.columns], np.append(terms.rows, linear.rows)
        self.first, row_stage = (
            np.full(len(program.row_scale), timed - 1),
            np.full(len(program.row_scale), -1),
        )
        np.minimum.at(self.first, rows, np.append(earliest[points], linear.columns))
        np.maximum.at(row_stage, rows, np.append(latest[points], stage_of[linear.columns]))
        self._is_long = is_long = row_stage - stage_of[self.first] > 1
        self.long, self._local = (program.imposed[each[program.imposed]] for each in (is_long, ~is_long))
        self.border = size - timed + len(self.long)

        # A row is squared in one front, which must hold all the points that it collects.
        rows, points = terms.rows[~is_long[terms.rows]], points[~is_long[terms.rows]]
        np.maximum.at(latest, points, row_stage[rows])
        self._point_stage = np.where(latest < 0, last, latest)
        np.maximum.at(row_stage, rows, self._point_stage[points])
        self._row_stage = np.where(row_stage < 0, last, row_stage)
        if self.border > WIDEST_BORDER or (self._row_stage[rows] != self._point_stage[points]).any():
            raise Unsuitable

        self._ends = np.bincount(stage_of[:timed]).cumsum()
        starts = np.append(0, self._ends[:-1])
        np.minimum.at(starts, self._point_stage, earliest)
        np.minimum.at(starts, self._row_stage[self._local], self.first[self._local])
        self._starts = np.minimum.accumulate(starts[::-1])[::-1]
        widths, longest = self._ends - self._starts, np.diff(self._ends, prepend=0).max()
        self.entry_count = int(widths @ widths)
        if widths.max() > min(_WIDEST, 3 * longest) or self.entry_count > _MOST_ENTRIES:
            raise Unsuitable
        self.fronts = list(self._cut())

    def _cut(self) -> Iterator[Front]:
        fed, terms, linear, count = self._fed, self._terms, self._linear, len(self._ends)
        points, point_stage = self._grouped(self._point_stage), self._point_stage
        local_rows = [self._local[own] for own in self._grouped(self._row_stage[self._local])]
        firsts, local_firsts = self._counts.cumsum(axis=0) - self._counts, np.empty_like(self._counts)
        row_number, row_unit = np.zeros(len(self.first), int), np.ones(len(self.first))
        row_number[self.long], row_unit[self.long] = (
            np.arange(-len(self.long), 0),
            self._program.row_scale[self.long],
        )
        for own, rows in zip(points, local_rows, strict=True):
            local_firsts[own] = self._counts[own].cumsum(axis=0) - self._counts[own]
            row_number[rows] = np.arange(len(rows))
        shift = local_firsts - firsts

        feeding, collected = self._point_of_input[fed.rows], self._point_of_output[terms.columns]
        by_column = self._stage_of[linear.columns] % count
        linear_stage = np.where(self._is_long[linear.rows], by_column, self._row_stage[linear.rows])
        maps = (
            (fed.rows + shift[feeding, 0], self._columns(fed.columns, point_stage[feeding]), fed.values),
            (
                row_number[terms.rows],
                terms.columns + shift[collected, 1],
                terms.values / row_unit[terms.rows],
            ),
            (
                row_number[linear.rows],
                self._columns(linear.columns, linear_stage),
                linear.values / row_unit[linear.rows],
            ),
        )
        groups = [*map(self._grouped, (point_stage[feeding], point_stage[collected], linear_stage))]
        spans = np.stack([firsts, firsts + self._counts], axis=-1)[:, 2:].tolist()
        templates: dict[tuple[object, ...], Template] = {}
        splits = [*self._starts[1:].tolist(), self.timed]
        for k, (start, split, end) in enumerate(
            zip(self._starts.tolist(), splits, self._ends.tolist(), strict=True)
        ):
            own, shape = points[k].tolist(), (len(local_rows[k]), end - start + self.border)
            kernels = [self._kernels[point] for point in own]
            parts = [Sparse(i[g[k]], j[g[k]], x[g[k]]) for (i, j, x), g in zip(maps, groups, strict=True)]
            key = shape, *kernels, *(array.tobytes() for part in parts for array in part)
            if key not in templates:
                templates[key] = Template(kernels, parts[0], parts[1], parts[2], *shape)
            slopes, hessians = (_joined([spans[point][i] for point in own]) for i in (0, 1))
            yield Front(
                start, split, end, templates[key], local_rows[k], [*slopes, slice(-1, None)], hessians
            )

    def _grouped(self, stages: Index) -> list[Index]:
        """Return the places at which each stage occurs."""
        order = stages.argsort(kind="stable")
        bounds = stages[order].searchsorted(np.arange(len(self._ends) + 1)).tolist()
        return [order[first:last] for first, last in pairwise(bounds)]

    def _columns(self, variables: Index, stages: Index) -> Index:
        """Return the variables' numbers within the fronts of these stages."""
        on_border = variables - self.timed + self._ends[stages]
        return np.where(variables < self.timed, variables, on_border) - self._starts[stages]


def _maps(wiring: Wiring) -> tuple[Sparse, Sparse, Sparse]:
    """Return the unscaled maps from free variables to inputs, outputs to rows, and free variables to rows.

    Inputs that no kernel reads are left out, as are rows that are not imposed.
    """
    program = wiring.program
    is_read = np.concatenate([np.tile(block.kernel.is_read, block.count) for block in program.blocks])
    fed = Sparse(wiring.slots, wiring.feeders, program.unscaled_fed.values[wiring.moving])
    is_imposed = np.zeros(len(program.row_scale), bool)
    is_imposed[program.imposed] = True
    rows, slots, factors = program.unscaled_collected
    variables = slots - (len(wiring.outputs) - len(wiring.values))
    columns = wiring.position[np.maximum(variables, 0)]
    return (
        fed.where(is_read[fed.rows]),
        Sparse(rows, slots, factors).where(is_imposed[rows] & (variables < 0)),
        Sparse(rows, columns, factors).where(is_imposed[rows] & (variables >= 0) & (columns >= 0)),
    )


def _joined(spans: list[list[int]]) -> list[slice]:
    """Return slices that cover the spans, with those that touch made one."""
    joined = [slice(0, 0)]
    for start, stop in spans:
        joined.append(slice(joined.pop().start if joined[-1].stop == start else start, stop))
    return joined
