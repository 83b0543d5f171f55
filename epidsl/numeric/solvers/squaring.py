"""The square of a stage's rows is the dearest part of its front, and most of their entries are zero."""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.evaluation.scipy_routines import blas
from epidsl.numeric.evaluation.sparse import Index, Sparse, matches, times_matrix

_DENSE_ROW = 14  # entries, from which a row's square is better formed by a matrix product
_COMMON = 0.1  # the share of those rows that a column must be in, to be part of that product


class Squaring:
    """This adds the lower triangle of A'A to a front, for the rows of a stage, A, which have a given pattern.

    A's entries are listed as a dense block, in its full rows and their common columns, and then the rest.
    BLAS squares the block, and the rest go pair by pair. `places` has each entry's place in the list.
    """

    def __init__(self, is_used: Mask) -> None:
        height, width = is_used.shape
        self._rows = np.flatnonzero(is_used.sum(axis=1) >= _DENSE_ROW)
        is_common = is_used[self._rows].sum(axis=0) > len(self._rows) * _COMMON
        common, others = np.flatnonzero(is_common), np.flatnonzero(~is_common)
        self._shape = len(self._rows), len(common)
        self.places, block = np.full((height, width), -1), np.ix_(self._rows, common)
        self.places[block] = np.arange(size := len(self._rows) * len(common)).reshape(self._shape)
        self._rest, columns = np.nonzero(is_used & (self.places < 0))
        self.places[self._rest, columns] = size + np.arange(len(columns))
        self.size = size + len(columns)

        def place(i: Index, j: Index) -> Index:
            return np.maximum(i, j) + np.minimum(i, j) * width

        left, right = matches(self._rest, self._rest, height)
        left, right = left[left >= right], right[left >= right]
        self._pairs = place(columns[left], columns[right]), left, right
        i, j = np.tril_indices(len(common))
        self._from_square = Sparse(place(common[i], common[j]), i + j * len(common), np.ones(len(i)))
        beside, row = np.nonzero(is_used[self._rows][:, others].T)
        starts = beside.searchsorted(np.arange(len(others) + 1))
        self._beside = starts, row, self.places[self._rows[row], others[beside]]
        crossed = place(others[:, None], common).ravel()
        self._from_cross = Sparse(crossed, np.arange(len(crossed)), np.ones(len(crossed)))

    def add(self, entries: Array, row_factors: Array, front: Array) -> None:
        """Scale the rows in place, and add their square to the flat `front`."""
        block, rest = (
            entries[: -len(self._rest) or None].reshape(self._shape),
            entries[self.size - len(self._rest) :],
        )
        rest *= row_factors[self._rest]
        places, left, right = self._pairs
        Sparse(places, left, rest[right]).add_product(rest, front)
        if block.size:
            block *= row_factors[self._rows, None]
            self._from_square.add_product(blas().dsyrk(1.0, block.T, lower=1).T.ravel(), front)
            starts, rows, sources = self._beside
            self._from_cross.add_product(times_matrix(starts, rows, entries[sources], block).ravel(), front)
