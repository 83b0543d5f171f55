"""With many states, the Newton system of `banded` is factorised in one dense front for each stage.

A stage hands only its last states on to the next, so this needs under half the work of a band, and dense
routines do it three times as fast. It has no border.
"""

from typing import NamedTuple

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas, lapack
from epidsl.numeric.evaluation.sparse import Index, matches, product, summed
from epidsl.numeric.solvers.banded import Unsuitable
from epidsl.numeric.solvers.wiring import Wiring

_DENSE_ROW = 14  # entries, from which a row's square is better formed by a matrix product
_WIDEST = 900  # variables in a front, whose cost grows as their cube
_MOST_ENTRIES = 1.5e8  # 1.2 GB of factors


class _Front(NamedTuple):
    """A front covers the variables from `start` to `end`, and eliminates those before `split`."""

    start: int
    split: int
    end: int
    entries: slice  # of those that are added one by one
    dense: slice  # of the dense rows' entries
    dense_rows: Index


class FrontalSystem:
    def __init__(self, wiring: Wiring, rows: Index, columns: Index) -> None:
        program, hessian = wiring.program, wiring.hessian
        self.size, self._row_count = len(program.free), len(program.row_scale)
        if not np.isfinite(program.stages[program.free]).all():
            raise Unsuitable
        stage_of = np.unique(program.stages[program.free].astype(int), return_inverse=True)[1]
        places, self._merged = np.unique(rows * self.size + columns, return_inverse=True)
        self._rows, self._columns = rows, columns = np.divmod(places, self.size)
        self.first, last = np.full(self._row_count, self.size - 1), np.zeros(self._row_count, int)
        self.first[rows[::-1]], last[rows] = columns[::-1], columns
        ends, stage = np.cumsum(np.bincount(stage_of)), stage_of[last]
        starts = np.append(0, ends[:-1])
        np.minimum.at(starts, stage[rows], columns)
        np.minimum.at(starts, stage_of[hessian.rows], hessian.columns)
        starts = np.minimum.accumulate(starts[::-1])[::-1]
        widths = ends - starts
        if widths.max() > min(_WIDEST, 3 * np.diff(ends, prepend=0).max()) or widths @ widths > _MOST_ENTRIES:
            raise Unsuitable

        is_dense = np.bincount(rows, minlength=self._row_count) >= _DENSE_ROW
        sparse, dense = np.flatnonzero(~is_dense[rows]), np.flatnonzero(is_dense[rows])
        left, right = (sparse[each] for each in matches(rows[sparse], rows[sparse], self._row_count))
        self._pairs = left, right = left[left >= right], right[left >= right]
        below, beside = np.append(hessian.rows, columns[left]), np.append(hessian.columns, columns[right])
        owner = np.append(stage_of[hessian.rows], stage[rows[left]])
        self._order = np.argsort(owner, kind="stable")
        self._places = (below - starts[owner] + (beside - starts[owner]) * widths[owner])[self._order]
        entry_starts = np.searchsorted(owner[self._order], np.arange(len(ends) + 1))

        self._dense = dense = dense[np.argsort(stage[rows[dense]], kind="stable")]
        owner, is_new_row = stage[rows[dense]], np.diff(rows[dense], prepend=-1) != 0
        dense_starts = np.searchsorted(owner, np.arange(len(ends) + 1))
        slot = np.cumsum(is_new_row) - 1
        self._dense_places = (
            (slot - slot[dense_starts[owner]]) * widths[owner] + columns[dense] - starts[owner]
        )
        self._fronts = []
        for k, split in enumerate([*starts[1:].tolist(), self.size]):
            own = slice(*dense_starts[k : k + 2])
            entries, dense_rows = slice(*entry_starts[k : k + 2]), rows[dense[own][is_new_row[own]]]
            self._fronts.append(_Front(int(starts[k]), split, int(ends[k]), entries, own, dense_rows))

    def assemble(self, hessian: Array, jacobian: Array, stiffness: Array) -> None:
        self._jacobian, self._stiffness = summed(self._merged, jacobian, len(self._rows)), stiffness
        weighted, (left, right) = self._jacobian * np.sqrt(stiffness)[self._rows], self._pairs
        self._entries = np.append(hessian, weighted[left] * weighted[right])[self._order]
        self._dense_entries = weighted[self._dense]

    def factorise(self, diagonal: Array) -> bool:
        """Factorise with `diagonal` added to the Hessian, and return whether it is positive definite."""
        self._factors: list[tuple[Array, Array]] = []
        carried = np.empty((0, 0))
        for start, split, end, entries, dense, dense_rows in self._fronts:
            width, own = end - start, split - start
            flat = summed(self._places[entries], self._entries[entries], width * width)
            flat[: own * (width + 1) : width + 1] += diagonal[start:split]
            front = flat.reshape(width, width).T
            front[: len(carried), : len(carried)] += carried
            if len(dense_rows):
                block = summed(self._dense_places[dense], self._dense_entries[dense], len(dense_rows) * width)
                front = blas().dsyrk(1.0, block.reshape(-1, width).T, 1.0, front, 0, 1, 1)
            factor, reach, carried = front[:own, :own], front[own:, :own], front[own:, own:]
            if own:
                factor, failure = lapack().dpotrf(factor, 1, 0, 1)
                if failure:
                    return False
            if reach.size:
                reach = blas().dtrsm(1.0, factor, reach, 1, 1, 1)
                carried = blas().dsyrk(-1.0, reach, 1.0, carried, 0, 1)
            self._factors.append((factor, reach))
        return True

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """Return the x and y for which `H x + J'y = -gradient` and `J x - y/D = -residual`."""
        pulls, substitute = self._stiffness * residual, blas().dtrsv
        x = -gradient - product(self._columns, self._rows, self._jacobian, pulls, self.size)
        fronts = [(front, *factors) for front, factors in zip(self._fronts, self._factors, strict=True)]
        fronts = [entry for entry in fronts if entry[1].size]
        for (start, split, end, *_), factor, reach in fronts:
            x[start:split] = substitute(factor, x[start:split], lower=1)
            x[split:end] -= reach @ x[start:split]
        for (start, split, end, *_), factor, reach in reversed(fronts):
            x[start:split] = substitute(factor, x[start:split] - x[split:end] @ reach, lower=1, trans=1)
        return x, self._stiffness * product(
            self._rows, self._columns, self._jacobian, x, self._row_count
        ) + pulls
