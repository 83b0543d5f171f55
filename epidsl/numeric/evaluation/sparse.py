"""Sums over the entries of sparse matrices, with as little overhead as small programs need."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.evaluation.scipy_routines import extension

Index = NDArray[np.int_]

_FIRST_COLUMN, _ONE = np.zeros(1 << 15, int), np.ones(1)


class Sparse(NamedTuple):
    """A sparse matrix holds its entries in any order. Those in one place add up."""

    rows: Index
    columns: Index
    values: Array

    @property
    def transposed(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values)

    def where(self, is_kept: Mask) -> "Sparse":
        return Sparse(self.rows[is_kept], self.columns[is_kept], self.values[is_kept])

    def times(self, x: Array, height: int) -> Array:
        return product(*self, x, height)

    def add_product(self, x: Array, total: Array) -> None:
        """Add the matrix times `x` to `total`, a contiguous array, in place."""
        _add_product(len(self.rows), *self, x, total)


def stacked(parts: Sequence[Sparse], heights: Sequence[int]) -> Sparse:
    """Return the matrices one below another. The last needs no height."""
    starts = [0, *accumulate(heights)]
    return Sparse(
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def product(rows: Index, columns: Index, values: Array, x: Array, height: int) -> Array:
    _add_product(len(rows), rows, columns, values, x, total := np.zeros(height))
    return total


def summed(places: Index, values: Array, size: int) -> Array:
    """Return a vector of zeros, with each value added at its place."""
    if places.dtype != _FIRST_COLUMN.dtype:
        return np.bincount(places, values, size)  # type: ignore[return-value]
    total, most = np.zeros(size), len(_FIRST_COLUMN)
    for first in range(0, len(places), most):
        part = places[first : first + most]
        _add_product(len(part), part, _FIRST_COLUMN, values[first : first + most], _ONE, total)
    return total


def times_matrix(starts: Index, columns: Index, values: Array, matrix: Array) -> Array:
    """Return a sparse matrix times a dense one. Row i of the first has the entries from `starts[i]` on."""
    total = np.zeros((len(starts) - 1, matrix.shape[1]))
    _quickest_for_matrices()(
        len(total), *matrix.shape, starts, columns, values, matrix.ravel(), total.ravel()
    )
    return total


def largest(values: Array) -> float:
    """Return the largest magnitude, or NaN if there is one.

    On a short vector `argmax` takes half as long as `max`.
    """
    return abs(values[abs(values).argmax()]) if len(values) else 0.0


def matches(keys: Index, ordered: Index, size: int) -> tuple[Index, Index]:
    """Return every pair of places at which `keys` and `ordered` hold the same number, below `size`."""
    counts = np.bincount(ordered, minlength=size)
    ends, counts = counts.cumsum()[keys], counts[keys]
    which = np.arange(len(keys)).repeat(counts)
    return which, np.arange(len(which)) + (ends - counts.cumsum())[which]


def _in_numpy(count: int, rows: Index, columns: Index, values: Array, x: Array, total: Array) -> None:
    total += np.bincount(rows, values * x[columns[:count]], len(total))


def _quickest() -> Callable[[int, Index, Index, Array, Array, Array], None]:
    """SciPy's loop is three times as fast, and is used if it gets a small product right."""
    routine, total = getattr(extension("sparse", "_sparsetools"), "coo_matvec", _in_numpy), np.ones(2)
    with suppress(TypeError, ValueError):
        routine(2, np.array([1, 1]), np.array([0, 1]), np.array([2.0, 3.0]), np.array([5.0, 7.0]), total)
    return routine if total.tolist() == [1, 32] else _in_numpy


@cache
def _quickest_for_matrices() -> Callable[..., None]:
    """SciPy's loop is ten times as fast, and is used on the same terms."""

    def in_numpy(height: int, inner: int, width: int, *arrays: NDArray[Any]) -> None:
        starts, columns, values, matrix, total = arrays
        terms = values[:, None] * matrix.reshape(inner, width)[columns]
        np.add.at(total.reshape(height, width), np.arange(height).repeat(np.diff(starts)), terms)

    routine, total = getattr(extension("sparse", "_sparsetools"), "csr_matvecs", in_numpy), np.ones(2)
    with suppress(TypeError, ValueError):
        routine(1, 2, 2, np.array([0, 1]), np.array([1]), np.array([2.0]), np.arange(4.0), total)
    return routine if total.tolist() == [5, 7] else in_numpy


_add_product = _quickest()
