"""This damped Newton method solves large systems, with complementarity and continuation.

A step is accepted when the correction that would follow it is smaller (Deuflhard's natural monotonicity
test). Unlike the size of the residual, that does not depend on the units of the equations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, TypeVar

import casadi as ca
import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array

_ROUNDING = 1e-6  # a correction this small that cannot be reduced is noise in the equations
_MOST_TRIALS = 25  # of steps with one Jacobian, which bounds the updates that are stored
_WORTH_REUSING = 0.3  # a Jacobian is kept while it shrinks each correction by this factor
_ROOM_KEPT = 0.01  # of the distance to a bound in one step, since the equations may fail on it

_Found = TypeVar("_Found")


class Factors(Protocol):
    def solve(self, right: Array) -> Array:
        """Return the solution, which is not finite if the matrix is singular."""


class Equations(Protocol):
    def residual(self, z: Array) -> Array: ...

    def factors(self, z: Array, scale: Array) -> Factors:
        """Return the factors of the Jacobian at `z`."""

    def scale(self, z: Array) -> Array:
        """Return the size that a change in each unknown is compared with."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Return the bounds that no iterate may cross."""


@dataclass(frozen=True)
class Effort:
    """A solve gives up after so many Jacobians or at so short a step, and ends within `tolerance`."""

    jacobians: int = 30
    shortest_step: float = 1e-3
    tolerance: float = 1e-9


USUAL_EFFORT = Effort()


@np.errstate(all="ignore")
def find_root(equations: Equations, guess: Array, effort: Effort = USUAL_EFFORT) -> Array | None:
    """Return a root near `guess`, or None if the iteration stalls."""
    z, share = guess, 1.0
    residual, (lower, upper) = equations.residual(z), equations.bounds
    if not np.isfinite(residual).all():
        return None
    for _ in range(effort.jacobians):
        if not budget.spend(len(z)):
            return None
        scale = equations.scale(z)
        factors = equations.factors(z, scale)
        step, taken = -factors.solve(residual) / scale, list[Array]()
        for _ in range(_MOST_TRIALS):
            if not (largest := abs(step).max()) < 1e100:
                return None
            if largest <= effort.tolerance:
                return np.clip(z + step * scale, lower, upper)
            moved = _within(z, share * step * scale, lower, upper)
            moved_residual = equations.residual(moved)
            following = _updated(-factors.solve(moved_residual) / scale, [*taken, step])
            shrinkage = np.linalg.norm(following) / np.linalg.norm(step)
            if shrinkage <= 1 - share / 4:
                z, residual = moved, moved_residual
                is_reusable, share = share == 1 and shrinkage < _WORTH_REUSING, min(1.0, 3 * share)
                if not is_reusable:
                    break
                taken.append(step)
                step = following / (1 - following @ step / (step @ step))
            elif largest <= (0.1 * _ROUNDING if taken else _ROUNDING):
                return z
            elif taken:
                break
            elif (share := share / 2) < effort.shortest_step:
                return None
        del factors  # or two sets of factors would be held at once
    return None


def _updated(correction: Array, steps: list[Array]) -> Array:
    """Return the correction under Broyden's update of the Jacobian after each step but the last."""
    for earlier, later in pairwise(steps):
        correction += correction @ earlier / (earlier @ earlier) * later
    return correction


def _within(z: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Return `z + step`, kept inside the bounds. It overwrites `step`, since new arrays are dear."""
    room = np.empty_like(z)
    for bound, limit in ((lower, np.maximum), (upper, np.minimum)):
        np.subtract(bound, z, out=room)
        room *= 1 - _ROOM_KEPT
        limit(step, room, out=step)
    step += z
    return step


def follow(
    solve_at: Callable[[float, _Found], _Found | None], start: _Found, most_solves: int = 30
) -> _Found | None:
    """Return the solution at 1 by continuation from `start`, the solution at 0, in adaptive strides."""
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


def complementary(a: ca.SX, b: ca.SX, slack: ca.SX) -> ca.SX:
    """Return the smoothed Fischer-Burmeister function: zero if `a, b > 0` and `a b = slack`."""
    slack = slack + 1e-40  # so that it has a slope where both are zero
    root = ca.sqrt(a**2 + b**2 + 2 * slack)
    # The first form loses no digits where one is much larger than the other.
    return ca.if_else(a + b > 0, 2 * (a * b - slack) / (a + b + root), a + b - root)


def equal(excess: ca.SX, multiplier: ca.SX) -> ca.SX:
    """Return `excess`, with a faint slope in its multiplier, so that a surplus equality is not singular.

    This is dual regularisation of the Jacobian alone: the remainder has a slope of 1 and next to no value.
    """
    return excess - 1e-9 * ca.fmod(multiplier, 1e-12)


def stationary(ascent: ca.SX, below: ca.SX | None, above: ca.SX | None, slack: ca.SX) -> ca.SX:
    """Return zero where a variable with this slope, and this room to each bound, cannot improve."""
    descent = -ascent if above is None else -complementary(above, ascent, slack)
    return descent if below is None else complementary(below, descent, slack)
