"""The logarithmic barrier of an interior-point method, and the points inside it."""

from typing import NamedTuple

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas
from epidsl.numeric.evaluation.sparse import summed
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW
from epidsl.numeric.solvers.steps import Steps

_DAMPING = 1e-5  # of the barrier, so that it cannot push a variable with one bound away for ever


class Point(NamedTuple):
    """A point has its rows evaluated. `room` is the distance to each bound."""

    v: Array
    room: Array
    rows: Array
    residual: Array
    violation: float
    log_room: float


class Barrier:
    """The barrier is `-mu` times the sum of each bound's weight times the log of its room.

    The weights follow those of the payoff. An even barrier would outweigh a discounted future, and push its
    controls into another basin.
    """

    def __init__(self, steps: Steps, mu: float) -> None:
        self.steps, self.mu = steps, mu
        below, above = np.flatnonzero(np.isfinite(steps.lower)), np.flatnonzero(np.isfinite(steps.upper))
        self.bounded = np.concatenate([below, above])
        self.limits = np.concatenate([steps.lower[below], steps.upper[above]])
        self.sides = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.weights = steps.weights[self.bounded]
        self.row_weights: Array | float = 1.0  # in the violation
        self._damping = _DAMPING * self.weights * np.isinf(steps.upper - steps.lower)[self.bounded]

    def inside(self, margin: float) -> Array:
        """Return the program's guess with its slacks, moved inside by that share of each bound's reach."""
        steps, program = self.steps, self.steps.evaluator.program
        reach = np.minimum(np.maximum(1, abs(self.limits)), (steps.upper - steps.lower)[self.bounded])
        least = steps.lower + self.spread(margin * reach * (self.sides > 0))
        most = steps.upper - self.spread(margin * reach * (self.sides < 0))
        v = np.clip(program.guess[program.free], least[: steps.size], most[: steps.size])
        if len(steps.slack_rows):
            v = np.clip(np.concatenate([v, steps.evaluator.rows(v)[steps.slack_rows]]), least, most)
        return v

    def at(self, v: Array, room: Array | None = None) -> Point:
        """Evaluate the rows at `v`. A `room` that is carried along keeps digits that `v` has lost."""
        room = self.sides * (v[self.bounded] - self.limits) if room is None else room
        rows, residual = self.steps.rows_and_residual(v)
        violation = np.float64(blas().dasum(residual * self.row_weights))
        return Point(
            v, room, rows, residual, violation, np.log(room).dot(self.weights) - self._damping.dot(room)
        )

    def moved(self, point: Point, move: Array) -> Point:
        """Return the point after a move, in which each variable stops short of its own bounds."""
        opening, least = self.opening(move), -self._kept * point.room
        if np.count_nonzero(is_blocked := opening < least):
            move = move.copy()
            move[self.bounded[is_blocked]] = (self.sides * least)[is_blocked]
            opening = self.opening(move)
        return self.at(point.v + move, point.room + opening)

    def cost(self, point: Point) -> float:
        return float(point.rows[OBJECTIVE_ROW] - self.mu * point.log_room)

    def push(self, point: Point, mu: float) -> Array:
        """Return the gradient of a barrier of height `mu`."""
        return self.force(mu * (self._damping - self.weights / point.room))

    def opening(self, move: Array) -> Array:
        return self.sides * move[self.bounded]

    def spread(self, by_bound: Array) -> Array:
        return summed(self.bounded, by_bound, len(self.steps.lower))

    def force(self, by_bound: Array) -> Array:
        """Return the net force on each variable of bounds that push inwards."""
        return self.spread(self.sides * by_bound)

    def longest(self, values: Array, changes: Array) -> float:
        """Return the longest step up to 1 that the fraction-to-the-boundary rule allows."""
        shares = changes / values
        return self._kept / max(self._kept, -shares[shares.argmin()]) if len(shares) else 1.0

    @property
    def _kept(self) -> float:
        return max(0.99, 1 - self.mu)
