"""A damped Newton method for large banded systems, with complementarity and continuation.

A step is accepted when the correction that would follow it is smaller (Deuflhard's natural monotonicity
test). Unlike the size of the residual, that does not depend on the units of the equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from epidsl.numeric.system import Array

_CONVERGED = 1e-9
_ROUNDING = 1e-6  # a correction this small that cannot be reduced is noise in the equations
_SHORTEST_STEP = 1e-3
_MOST_TRIALS = 25  # of steps with one Jacobian
_WORTH_REUSING = 0.2  # a Jacobian is kept while it shrinks each correction by this factor
_ROOM_KEPT = 0.01  # of the distance to a bound, in one step

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Stripe:
    """One pattern of entries, repeated down the diagonal every `stride` rows and columns.

    `rows` and `columns` place the first copy. `values` has a row for each copy.
    """

    rows: NDArray[np.int_]
    columns: NDArray[np.int_]
    values: Array
    stride: int

    def pick(self, vector: Array, places: NDArray[np.int_]) -> Array:
        """The elements of `vector` at `places` of the first copy, and likewise for every other copy."""
        windows = sliding_window_view(vector[places.min() :], int(np.ptp(places)) + 1)
        return windows[:: self.stride][: len(self.values), places - places.min()]


class Equations(Protocol):
    def residual(self, z: Array) -> Array: ...

    def jacobian(self, z: Array) -> Sequence[Stripe]:
        """No two stripes share an entry."""

    def scale(self, z: Array) -> Array:
        """The size that a change in each unknown is compared with."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        """What no iterate may cross."""


class BandedLU:
    """The factors of a banded matrix, its rows weighted by their largest entry times that column's scale."""

    def __init__(self, stripes: Sequence[Stripe], scale: Array) -> None:
        from scipy.linalg import lapack

        stripes = [stripe for stripe in stripes if stripe.values.size]
        self._below = below = max(0, *((stripe.rows - stripe.columns).max() for stripe in stripes))
        self._above = above = max(0, *((stripe.columns - stripe.rows).max() for stripe in stripes))
        self._row_sizes = np.zeros(len(scale))
        for stripe in stripes:
            sizes = abs(stripe.values) * stripe.pick(scale, stripe.columns)
            for row in np.unique(stripe.rows):
                largest = self._row_sizes[row :: stripe.stride][: len(sizes)]
                np.maximum(largest, sizes[:, stripe.rows == row].max(axis=1), out=largest)
        self._row_sizes[self._row_sizes == 0] = 1.0
        height = 2 * below + above + 1
        band = np.zeros(height * len(scale))
        for stripe in stripes:
            places = stripe.columns * height + below + above + stripe.rows - stripe.columns
            copies = height * stripe.stride * np.arange(len(stripe.values))[:, None]
            band[copies + places] = stripe.values / stripe.pick(self._row_sizes, stripe.rows)
        self._factors, self._pivots, _ = lapack.dgbtrf(
            band.reshape(-1, height).T, below, above, overwrite_ab=1
        )
        self._solve = lapack.dgbtrs

    def solve(self, right: Array) -> Array:
        """Not finite if the matrix is singular."""
        return self._solve(self._factors, self._below, self._above, right / self._row_sizes, self._pivots)[0]


@np.errstate(all="ignore")
def find_root(equations: Equations, guess: Array, most_jacobians: int = 40) -> Array | None:
    """A root near `guess`, or None if the iteration stalls."""
    z, share = guess, 1.0
    residual = equations.residual(z)
    for _ in range(most_jacobians):
        scale = equations.scale(z)
        factors = BandedLU(equations.jacobian(z), scale)
        step, is_fresh = -factors.solve(residual), True
        for _ in range(_MOST_TRIALS):
            if not (largest := abs(step / scale).max()) < 1e100:
                return None
            if largest <= _CONVERGED:
                return np.clip(z + step, *equations.bounds)
            moved = _within(z, share * step, *equations.bounds)
            moved_residual = equations.residual(moved)
            following = -factors.solve(moved_residual)
            shrinkage = np.linalg.norm(following / scale) / np.linalg.norm(step / scale)
            if shrinkage <= 1 - share / 4:
                z, residual, step, is_fresh = moved, moved_residual, following, False
                is_reusable, share = share == 1 and shrinkage < _WORTH_REUSING, min(1.0, 3 * share)
                if not is_reusable:
                    break
            elif largest <= (_ROUNDING if is_fresh else 0.1 * _ROUNDING):
                return z
            elif not is_fresh:
                break
            elif (share := share / 2) < _SHORTEST_STEP:
                return None
        del factors  # or two large bands would be held at once
    return None


def _within(z: Array, step: Array, lower: Array, upper: Array) -> Array:
    return z + np.clip(step, (1 - _ROOM_KEPT) * (lower - z), (1 - _ROOM_KEPT) * (upper - z))


def follow(
    solve_at: Callable[[float, _Found], _Found | None], start: _Found, most_solves: int = 30
) -> _Found | None:
    """Continuation: from the solution `start` at 0 to one at 1, in strides that adapt."""
    reached, stride, found = 0.0, 0.25, start
    for _ in range(most_solves):
        target = min(1.0, reached + stride)
        if (further := solve_at(target, found)) is None:
            if (stride := (target - reached) / 3) < 1e-3:
                return None
        elif target == 1:
            return further
        else:
            reached, stride, found = target, 1.7 * stride, further
    return None


class _Shifted:
    def __init__(self, equations: Equations, shift: Array) -> None:
        self._equations, self._shift = equations, shift
        self.jacobian, self.scale, self.bounds = equations.jacobian, equations.scale, equations.bounds

    def residual(self, z: Array) -> Array:
        return self._equations.residual(z) - self._shift


def find_root_by_blending(equations: Equations, guess: Array) -> Array | None:
    """Continuation from the equations less their residual at `guess` to the true ones."""
    miss = equations.residual(guess)
    return follow(lambda share, z: find_root(_Shifted(equations, (1 - share) * miss), z, 8), guess, 16)


def complementary(a: ca.SX, b: ca.SX, slack: ca.SX) -> ca.SX:
    """Zero where `a` and `b` are positive with product `slack`: the smoothed Fischer-Burmeister function."""
    slack = slack + 1e-40  # so that it has a slope where both are zero
    root = ca.sqrt(a**2 + b**2 + 2 * slack)
    # The first form loses no digits where one is much larger than the other.
    return ca.if_else(a + b > 0, 2 * (a * b - slack) / (a + b + root), a + b - root)


def stationary(ascent: ca.SX, below: ca.SX | None, above: ca.SX | None, slack: ca.SX) -> ca.SX:
    """Zero where a variable with this slope, and this room to each of its bounds, cannot be improved."""
    descent = -ascent if above is None else -complementary(above, ascent, slack)
    return descent if below is None else complementary(below, descent, slack)
