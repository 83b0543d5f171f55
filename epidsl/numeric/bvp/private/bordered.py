"""A matrix that is banded but for a few last rows and columns has an LU factor and a Schur complement."""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import lapack
from epidsl.numeric.evaluation.sparse import Index, summed


class BorderedBand:
    """Entries lie at `rows` and `columns`, and add up. Unknowns whose stage is NaN are the border."""

    def __init__(self, rows: Index, columns: Index, stages: Array) -> None:
        self._size, self._timed = size, timed = len(stages), int(np.isfinite(stages).sum())
        rows, columns = (np.append(each, np.arange(size)) for each in (rows, columns))
        in_band = (rows < timed) & (columns < timed)
        offsets = (rows - columns)[in_band]
        self._widths = below, above = int(offsets.max(initial=0)), int(-offsets.min(initial=0))
        self._height = 2 * below + above + 1  # as LAPACK stores it, with room for the pivoting's fill
        self._starts = right, bottom, _ = np.cumsum(
            [self._height * timed, timed * (size - timed), (size - timed) * size]
        )
        self._places = np.select(
            [in_band, rows < timed],
            [
                columns * self._height + below + above + rows - columns,
                right + (columns - timed) * timed + rows,
            ],
            bottom + (rows - timed) * size + columns,
        )
        self._rows = rows

    def factorise(self, entries: Array, diagonal: Array) -> bool:
        """Factorise the matrix plus a `diagonal`, and return whether it is regular."""
        timed, entries = self._timed, np.append(entries, diagonal)
        # Partial pivoting compares rows, so they are brought to one size first.
        self._row_sizes = summed(self._rows, abs(entries), self._size)
        if not (np.isfinite(self._row_sizes).all() and self._row_sizes.all()):
            return False
        stored = summed(self._places, entries / self._row_sizes[self._rows], self._starts[-1])
        band, right, bottom = np.split(stored, self._starts[:-1])
        *self._factor, info = lapack().dgbtrf(band.reshape(timed, -1).T, *self._widths, overwrite_ab=True)
        if info or timed == self._size:
            return not info
        bottom = bottom.reshape(-1, self._size)
        self._bottom, self._reply = bottom[:, :timed], self._in_band(right.reshape(-1, timed).T)
        *self._schur, info = lapack().dgetrf(bottom[:, timed:] - self._bottom @ self._reply)
        return not info

    def solve(self, right: Array) -> Array:
        right = right / self._row_sizes
        timed = self._in_band(right[: self._timed])
        if self._timed == self._size:
            return timed
        border = lapack().dgetrs(*self._schur, right[self._timed :] - self._bottom @ timed)[0]
        return np.append(timed - self._reply @ border, border)

    def _in_band(self, right: Array) -> Array:
        factor, pivots = self._factor
        return lapack().dgbtrs(factor, *self._widths, right, pivots)[0]
