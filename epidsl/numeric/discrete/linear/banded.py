"""A banded matrix is given as repeating patterns, and factorised by LU with pivoting."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import lapack
from epidsl.numeric.solvers.program import Index


def strided(vector: Array, first: int, shape: tuple[int, int], stride: int) -> Array:
    """Return a view of a contiguous vector, whose rows start `stride` elements apart."""
    return np.ndarray(shape, float, vector.data, 8 * first, (8 * stride, 8))


@dataclass(frozen=True)
class Stripe:
    """A stripe is one pattern of entries, repeated down the diagonal every `stride` rows and columns.

    `rows`, which ascend, and `columns` place the first copy. `values` has a row for each copy.
    """

    rows: Index
    columns: Index
    values: Array
    stride: int

    def pick(self, vector: Array, places: Index) -> Array:
        """Return the elements of `vector` at `places` of the first copy, and likewise for every other."""
        return self._windows(vector, places)[:, places - places.min()]

    def put(self, vector: Array, places: Index, values: Array, spread: int = 1) -> None:
        self._windows(vector, places, spread)[:, places - places.min()] = values

    def fold(self, operation: np.ufunc, entries: Array, totals: Array) -> None:
        """Combine each row's `entries` with its element of `totals`, in place."""
        rows = self.rows[self._firsts]
        self.put(
            totals, rows, operation(self.pick(totals, rows), operation.reduceat(entries, self._firsts, 1))
        )

    @cached_property
    def _firsts(self) -> Index:
        return np.flatnonzero(np.append(True, self.rows[1:] != self.rows[:-1]))

    def _windows(self, vector: Array, places: Index, spread: int = 1) -> Array:
        first = places.min()
        return strided(vector, first, (len(self.values), places.max() + 1 - first), spread * self.stride)


def product(stripes: Sequence[Stripe], vector: Array) -> Array:
    totals = np.zeros(len(vector))
    for stripe in stripes:
        if stripe.values.size:
            stripe.fold(np.add, stripe.values * stripe.pick(vector, stripe.columns), totals)
    return totals


class BandedLU:
    """A banded matrix is factorised with each row divided by its largest entry times that column's scale.

    No two stripes share an entry.
    """

    def __init__(self, stripes: Sequence[Stripe], scale: Array) -> None:
        stripes = [stripe for stripe in stripes if stripe.values.size]
        offsets = np.concatenate([[0], *(stripe.rows - stripe.columns for stripe in stripes)])
        self._below, self._above = below, above = int(offsets.max()), -int(offsets.min())
        self._row_sizes = np.zeros(len(scale))
        for stripe in stripes:
            stripe.fold(np.maximum, abs(stripe.values) * stripe.pick(scale, stripe.columns), self._row_sizes)
        self._row_sizes[self._row_sizes == 0] = 1.0
        height = 2 * below + above + 1
        band = np.zeros(height * len(scale))
        for stripe in stripes:
            places = stripe.columns * height + below + above + stripe.rows - stripe.columns
            stripe.put(band, places, stripe.values / stripe.pick(self._row_sizes, stripe.rows), height)
        self._factors, self._pivots, _ = lapack().dgbtrf(
            band.reshape(-1, height).T, below, above, overwrite_ab=1
        )
        self._solve = lapack().dgbtrs

    def solve(self, right: Array) -> Array:
        """Return the solution, which is not finite if the matrix is singular."""
        scaled = right / self._row_sizes
        return self._solve(self._factors, self._below, self._above, scaled, self._pivots, overwrite_b=1)[0]
