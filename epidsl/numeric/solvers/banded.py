"""The Newton system of a program whose variables follow one another in time has a banded Cholesky factor.

With a stiffness D on each row, the multipliers drop out and leave `H + J'DJ`. That matrix is positive
definite just when the step goes downhill along the constraints, so one factorisation both solves the system
and tests it. Variables and rows that reach across all time form a small dense border.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import lapack
from epidsl.numeric.evaluation.sparse import Index, Sparse, product, summed
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.wiring import Wiring

WIDEST_BORDER = 48  # each of its columns costs a solve with the band
_NARROW = 100  # up to this width a band pays even if it is mostly zeros
_DENSE = 0.1  # the share of nonzeros from which a wider band pays
MOST_ENTRIES = 2e7  # 160 MB in one array


class Unsuitable(Exception):
    """A general sparse factorisation would be quicker."""


class BandedSystem:
    """This is a `NewtonSystem` with the chain rule written out, entry by entry. Raises Unsuitable."""

    def __init__(self, evaluator: Evaluator) -> None:
        wiring, jacobian = evaluator.wiring, evaluator.wiring.jacobian
        self._evaluator, self._jacobian, self._pattern = evaluator, jacobian, wiring.hessian
        self._size, count = len(evaluator.program.free), np.count_nonzero(jacobian.rows == OBJECTIVE_ROW)
        self._in_objective, self._in_rows = slice(count), slice(count, None)
        self._rows = jacobian.rows[self._in_rows]
        self._band = self._factors(wiring, self._rows, jacobian.columns[self._in_rows])
        self.first = self._band.first

    def _factors(self, wiring: Wiring, rows: Index, columns: Index) -> Any:
        wiring.band = wiring.band or Band(wiring, rows, columns)
        return wiring.band

    def linearise(self, y: Array) -> Array:
        self._slopes, self._hessian = self._evaluator.derivatives(y)
        return product(self._jacobian.columns, self._jacobian.rows, self._slopes, y, self._size)

    def objective_gradient(self) -> Array:
        return summed(
            self._jacobian.columns[self._in_objective], self._slopes[self._in_objective], self._size
        )

    def diagonal(self) -> Array:
        return self._diagonal.times(self._hessian, self._size)

    def hessian_sums(self) -> Array:
        return self.column_sums() + summed(self._pattern.rows, abs(self._hessian), self._size)

    def column_sums(self) -> Array:
        return summed(self._pattern.columns, abs(self._hessian), self._size)

    def row_lengths(self) -> Array:
        return summed(self._rows, self._slopes[self._in_rows] ** 2, len(self.first))

    def assemble(self, stiffness: Array, has_hessian: bool) -> None:
        hessian = self._hessian if has_hessian else 0 * self._hessian
        self._band.assemble(hessian, self._slopes[self._in_rows], stiffness)

    def factorise(self, diagonal: Array) -> bool:
        return self._band.factorise(diagonal)

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        return self._band.solve(gradient, residual)

    @cached_property
    def _diagonal(self) -> Sparse:
        entries = (self._pattern.rows == self._pattern.columns).nonzero()[0]
        return Sparse(self._pattern.rows[entries], entries, np.ones(len(entries)))


class Band:
    """Rows are numbered as in the program. `rows` and `columns` place the constraints' entries."""

    def __init__(self, wiring: Wiring, rows: Index, columns: Index) -> None:
        program, hessian = wiring.program, wiring.hessian
        stages = np.floor(program.stages[program.free])
        self.size, self._timed = len(stages), int(np.isfinite(stages).sum())
        timed, row_count = self._timed, len(program.row_scale)
        self.first, last = np.full(row_count, timed - 1), np.zeros(row_count, int)
        np.minimum.at(self.first, rows, columns)
        np.maximum.at(last, rows, columns if timed == self.size else np.where(columns < timed, columns, 0))
        is_long = stages[last] - stages[self.first] > 1
        self._long = program.imposed[is_long[program.imposed]]
        self._border = self.size - timed + len(self._long)
        if self._border > WIDEST_BORDER:
            raise Unsuitable

        # The rows of each stage form a dense block, on a window of the band and on the border.
        local = program.imposed[~is_long[program.imposed]]
        stage = np.where(last < self.first, stages[timed - 1] + 1, stages[last]).astype(int)
        local = local[np.argsort(stage[local], kind="stable")]
        counts = np.bincount(stage[local], minlength=1)
        slot, starts = np.zeros(row_count, int), np.full(len(counts), timed - 1)
        slot[local] = np.arange(len(local)) - (np.cumsum(counts) - counts)[stage[local]]
        np.minimum.at(starts, stage[local], self.first[local])
        window = int((last[local] - starts[stage[local]]).max(initial=0)) + 1
        self._width = max(
            window, int((hessian.rows - hessian.columns)[hessian.rows < timed].max(initial=0)) + 1
        )
        self._shape = count, height, breadth = len(counts), int(counts.max()), window + self.size - timed
        is_sparse = self._width > _NARROW and len(rows) < _DENSE * count * height * breadth
        if is_sparse or max(count * breadth**2, timed * self._width) > MOST_ENTRIES:
            raise Unsuitable
        self._block_rows = np.zeros((count, height, 1), int)
        self._block_rows[stage[local], slot[local], 0] = local
        block_starts = (stage * height + slot) * breadth
        self._block_places = (block_starts - starts[stage % count])[rows] + columns
        if timed < self.size:
            on_border = columns >= timed
            self._block_places[on_border] = (block_starts[rows] + columns - timed + window)[on_border]
        if len(self._long):
            self._is_long = is_long[rows]
            self._block_places = self._block_places[~self._is_long]
            long_rows = self.size + np.searchsorted(self._long, rows[self._is_long])
            self._long_places = self._place(long_rows, columns[self._is_long])

        reached = np.empty((count, breadth), int)
        reached[:, :window] = np.minimum(starts[:, None] + np.arange(window), timed - 1)
        reached[:, window:] = np.arange(timed, self.size)
        below, beside = _triangle(breadth)
        sources = (np.arange(count)[:, None] * breadth**2 + (below * breadth + beside)).ravel()
        places = self._place(reached.take(below, 1).ravel(), reached.take(beside, 1).ravel())
        self._from_products = Sparse(places, sources, np.ones(len(places)))
        everything = np.arange(self.size + len(self._long))
        self._diagonal = self._place(everything, everything)
        self._hessian_places = self._place(hessian.rows, hessian.columns)
        self._rows, self._columns, self._row_count = rows, columns, row_count

    def _place(self, rows: Index, columns: Index) -> Index:
        """Return places in one flat array: the band by columns, as in LAPACK, then the border's rows."""
        in_band = columns * (self._width - 1) + rows
        if not self._border:
            return in_band
        in_border = self._timed * self._width + (rows - self._timed) * (self._timed + self._border) + columns
        return np.where(rows < self._timed, in_band, in_border)

    def assemble(self, hessian: Array, jacobian: Array, stiffness: Array) -> None:
        self._jacobian, self._stiffness = jacobian, stiffness
        count, height, breadth = self._shape
        local = jacobian[~self._is_long] if len(self._long) else jacobian
        blocks = summed(self._block_places, local, count * height * breadth).reshape(self._shape)
        products = (blocks * stiffness[self._block_rows]).transpose(0, 2, 1) @ blocks
        length = self._timed * self._width + self._border * (self._timed + self._border)
        self._matrix = summed(self._hessian_places, hessian, length)
        self._from_products.add_product(products.ravel(), self._matrix)
        if len(self._long):
            self._matrix += summed(self._long_places, jacobian[self._is_long], length)
            self._matrix[self._diagonal[self.size :]] = -1 / stiffness[self._long]

    def factorise(self, diagonal: Array) -> bool:
        """Factorise with `diagonal` added to the Hessian, and return whether it is positive definite."""
        matrix, timed = self._matrix.copy(), self._timed
        band = matrix[: timed * self._width].reshape(timed, self._width).T
        band[0] += diagonal[:timed]
        if timed < self.size:
            matrix[self._diagonal[timed : self.size]] += diagonal[timed:]
        self._factor, failure = lapack().dpbtrf(band, 1, self._width, 1)
        if failure or not self._border:
            return not failure
        border = matrix[timed * self._width :].reshape(self._border, -1)
        self._reach = lapack().dpbtrs(self._factor, border[:, :timed].T, 1)[0].T
        corner = border[:, timed:] + np.tril(border[:, timed:], -1).T - self._reach @ border[:, :timed].T
        self._corner, negative_count = corner_inverse(corner)
        return negative_count == len(self._long)

    def _times(self, x: Array) -> Array:
        return product(self._rows, self._columns, self._jacobian, x, self._row_count)

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """Return the x and y for which `H x + J'y = -gradient` and `J x - y/D = -residual`."""
        timed, pulls = self._timed, self._stiffness * residual
        if self._border:
            pulls[self._long] = 0
        right = -gradient - product(self._columns, self._rows, self._jacobian, pulls, self.size)
        x = lapack().dpbtrs(self._factor, right[:timed], 1)[0]
        if not self._border:
            return x, self._stiffness * self._times(x) + pulls
        rest = self._corner @ (
            np.concatenate([right[timed:], -residual[self._long]]) - self._reach @ right[:timed]
        )
        x = np.concatenate([x - rest @ self._reach, rest[: self.size - timed]])
        y = self._stiffness * self._times(x) + pulls
        y[self._long] = rest[self.size - timed :]
        return x, y


def corner_inverse(corner: Array) -> tuple[Array, int]:
    """Return the inverse of a symmetric matrix, and how many eigenvalues are not positive, or -1 for NaN."""
    sizes = np.sqrt(abs(corner).max(axis=1))
    corner = corner / np.outer(sizes, sizes)
    if not np.isfinite(corner).all():
        return corner, -1
    values, vectors = np.linalg.eigh(corner)
    vectors /= sizes[:, None]
    return (vectors / values) @ vectors.T, int((values <= 0).sum())


@cache
def _triangle(size: int) -> tuple[Index, ...]:
    return np.tril_indices(size)
