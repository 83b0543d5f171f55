"""Sums over the entries of sparse matrices, with as little overhead as small programs need."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.scipy_routines import extension
from epidsl.numeric.system import Array

Index = NDArray[np.int_]


class Sparse(NamedTuple):
    """Entries in any order. Those in one place add up."""

    rows: Index
    columns: Index
    values: Array

    @property
    def transposed(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values)

    def times(self, x: Array, height: int) -> Array:
        _multiplier()(len(self.rows), *self, x, total := np.zeros(height))
        return total

    def add_product(self, x: Array, total: Array) -> None:
        """In place, to a contiguous array."""
        _multiplier()(len(self.rows), *self, x, total)


def summed(places: Index, values: Array, size: int) -> Array:
    """A vector of zeros, with each value added at its place."""
    return np.bincount(places, values, size) if len(places) else np.zeros(size)  # type: ignore[return-value]


def largest(values: Array) -> float:
    """In magnitude, or NaN if there is one. On a short vector `argmax` takes half as long as `max`."""
    return abs(values[abs(values).argmax()]) if len(values) else 0.0


def _in_numpy(count: int, rows: Index, columns: Index, values: Array, x: Array, total: Array) -> None:
    total += summed(rows, values * x[columns], len(total))


@cache
def _multiplier() -> Callable[[int, Index, Index, Array, Array, Array], None]:
    """SciPy's loop is three times as fast, and is used if it gets a small product right."""
    routine, total = getattr(extension("sparse", "_sparsetools"), "coo_matvec", _in_numpy), np.ones(2)
    with suppress(TypeError, ValueError):
        routine(2, np.array([1, 1]), np.array([0, 1]), np.array([2.0, 3.0]), np.array([5.0, 7.0]), total)
    return routine if total.tolist() == [1, 32] else _in_numpy
