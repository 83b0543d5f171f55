"""A primal-dual interior-point method for banded programs, several times quicker than IPOPT on them.

It follows Wächter and Biegler (2006): a falling barrier, a filter line search and second-order corrections.
It has no restoration phase. Where that would begin it gives up, and IPOPT takes the program.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epidsl.numeric.nlp.banded import BandedSystem
from epidsl.numeric.nlp.blocks import OBJECTIVE_ROW, Iterate, Verdict, summed
from epidsl.numeric.nlp.evaluation import Evaluator
from epidsl.numeric.system import Array

Recogniser = Callable[[Array, Array], bool]

_TOLERANCE = 1e-9
_ACCEPTABLE, _ACCEPTABLE_GAP, _ACCEPTABLE_STREAK = 1e-6, 1e-7, 5
_STIFFNESS, _MOST_STIFFNESS = 1e8, 1e14  # of a constraint, over the curvature from its stage on
_DAMPING = 1e-5  # of the barrier, so that it cannot push a variable with one bound away for ever
_SHORTEST_STEP = 1e-4
_LARGEST = 1e12
_NEARLY_THERE = 0.1


class _Point(NamedTuple):
    """`v` holds the variables and then a slack for each inequality. `room` is the distance to each bound."""

    v: Array
    room: Array
    rows: Array
    residual: Array
    violation: float
    log_room: float


class InteriorPoint:
    def __init__(self, evaluator: Evaluator, warm: bool) -> None:
        """`warm` if the guess is close to a solution. Raises Unsuitable."""
        program, jacobian = evaluator.program, evaluator.jacobian
        self.evaluator, self.warm, self.size = evaluator, warm, len(program.free)
        self._in_objective = jacobian.rows == OBJECTIVE_ROW
        self._in_rows = ~self._in_objective
        self.system = BandedSystem(evaluator, jacobian.rows[self._in_rows], jacobian.columns[self._in_rows])

        imposed, is_equality = program.imposed, program.row_lower == program.row_upper
        self._slack_rows = imposed[~is_equality[imposed]]
        self._is_imposed = np.zeros(len(is_equality))
        self._is_imposed[imposed] = 1
        self._targets = np.where(is_equality, program.row_lower, 0)
        self._lower = np.concatenate([program.lower[program.free], program.row_lower[self._slack_rows]])
        self._upper = np.concatenate([program.upper[program.free], program.row_upper[self._slack_rows]])
        below, above = np.flatnonzero(np.isfinite(self._lower)), np.flatnonzero(np.isfinite(self._upper))
        self._bounded, self._sides = (
            np.concatenate([below, above]),
            np.repeat([1.0, -1.0], [len(below), len(above)]),
        )
        self._damping = _DAMPING * np.isinf(self._upper - self._lower)[self._bounded]
        self._gap_tolerance = 1e-11 if warm else 1e-9
        self.mu, self._shift, self._stiffness = 1e-4 if warm else 1e-1, 0.0, _STIFFNESS

    def solve(self, most_iterations: int, is_known: Recogniser | None = None) -> Iterate | None:
        """None if it gives up. It stops early once `is_known` accepts an iterate's variables and rows."""
        if not self._start():
            return None
        streak, size = 0, self.size
        for iteration in range(most_iterations + 1):
            point, y, z = self.point, self.y, self.z
            slopes, bends = self.evaluator.derivatives(y)
            gradient = self._lagrangian_gradient(slopes, y)
            unit = max(1.0, (abs(y).sum() + z.sum()) / (100 * (len(y) + len(z))))
            dual = abs(gradient - self._spread(self._sides * z)).max() / unit
            primal, gaps = abs(point.residual).max(), z * point.room
            error, widest = max(dual, primal), gaps.max(initial=0.0)
            if not (dual < np.inf and abs(point.v).max() < _LARGEST):
                return None
            streak = streak + 1 if dual <= _ACCEPTABLE and max(primal, widest) <= _ACCEPTABLE_GAP else 0
            is_exact = error <= _TOLERANCE and widest <= self._gap_tolerance
            if is_exact or (streak >= _ACCEPTABLE_STREAK and self.mu < self._gap_tolerance):
                return self._result("converged", iteration)
            if (
                is_known
                and max(dual, widest, 10 * primal) < _NEARLY_THERE
                and is_known(self.evaluator.values, point.rows)
            ):
                return self._result("known", iteration)
            self._lower_barrier(error, gaps)
            pressure = self._spread(z / point.room)
            if not self._factorise(slopes, bends, pressure):
                return None
            push = self._spread(self._sides * self.mu * (self._damping - 1 / point.room))
            uphill = push.copy()
            uphill[:size] += self._objective_gradient(slopes)
            if not self._advance(gradient + push, uphill):
                return None
        return None

    def _start(self) -> bool:
        program, size, push = self.evaluator.program, self.size, 1e-5 if self.warm else 1e-2
        lower, upper = self._lower, self._upper
        least, most = (
            np.where(
                np.isfinite(bound),
                bound + side * push * np.minimum(np.maximum(1, abs(bound)), upper - lower),
                bound,
            )
            for bound, side in ((lower, 1), (upper, -1))
        )
        x = np.clip(program.guess[program.free], least[:size], most[:size])
        v = np.clip(np.concatenate([x, self.evaluator.rows(x)[self._slack_rows]]), least, most)
        limits = np.where(self._sides > 0, lower[self._bounded], upper[self._bounded])
        self.point = point = self._at(v, self._sides * (v[self._bounded] - limits))
        if not np.isfinite(point.violation + point.log_room + point.rows[OBJECTIVE_ROW]):
            return False
        self._small_violation, self._large_violation = (
            share * max(1, point.violation) for share in (1e-4, 1e4)
        )
        self._filter: list[tuple[float, float]] = []

        # The multipliers that best fit the first-order conditions. Near a bound those need not hold.
        self.y = np.zeros(len(point.rows))
        self.y[OBJECTIVE_ROW] = 1
        slopes, bends = self.evaluator.derivatives(self.y)
        self.z = self.mu / point.room
        weights = 1 + self._spread(1e-3 / point.room**2) if self.warm else np.ones(len(v))
        if self.warm:
            weights[size:] -= 1
        self._prepare(slopes, 0 * bends, np.full(len(point.rows), 1e-9), weights)
        if not self.system.factorise(weights[:size]):
            return False
        gradient = self._lagrangian_gradient(slopes, self.y) - (not self.warm) * self._spread(
            self._sides * self.z
        )
        self.y += self._step(gradient, 0 * point.residual)[1]
        self._stiffness = _STIFFNESS  # fitting the multipliers says nothing of what the steps need
        if self.warm:
            pushed = self._sides * self._lagrangian_gradient(slopes, self.y)[self._bounded]
            self.z = np.where(point.room < 1e-3, np.maximum(pushed, 1e-3 * self.z), self.z)
        return True

    def _at(self, v: Array, room: Array) -> _Point:
        rows = self.evaluator.rows(v[: self.size])
        residual = np.where(self._is_imposed, rows - self._targets, 0)
        residual[self._slack_rows] -= v[self.size :]
        return _Point(v, room, rows, residual, abs(residual).sum(), np.log(room).sum() - self._damping @ room)

    def _spread(self, by_bound: Array) -> Array:
        return summed(self._bounded, by_bound, len(self._lower))

    def _lagrangian_gradient(self, slopes: Array, y: Array) -> Array:
        jacobian = self.evaluator.jacobian
        gradient = summed(jacobian.columns, slopes * y[jacobian.rows], len(self._lower))
        gradient[self.size :] = -y[self._slack_rows]
        return gradient

    def _objective_gradient(self, slopes: Array) -> Array:
        return summed(
            self.evaluator.jacobian.columns[self._in_objective], slopes[self._in_objective], self.size
        )

    def _lower_barrier(self, error: float, gaps: Array) -> None:
        least, slack = self._gap_tolerance / 11, 1e3 if self.warm else 10
        while self.mu > least and max(error, abs(gaps - self.mu).max(initial=0.0)) <= slack * self.mu:
            self.mu, self._filter = max(least, min(0.2 * self.mu, self.mu**1.5)), []

    def _prepare(self, slopes: Array, bends: Array, give: Array, pressure: Array) -> None:
        """`give` is how far each row may be missed for a unit change in its multiplier."""
        self._give, self._slack_give = give, 1 / pressure[self.size :]
        total = give.copy()
        total[self._slack_rows] += self._slack_give
        self.system.assemble(bends, slopes[self._in_rows], self._is_imposed / total)

    def _factorise(self, slopes: Array, bends: Array, pressure: Array) -> bool:
        """With the least shift of the Hessian, among those tried, that makes the step go downhill."""
        curvature = summed(self.evaluator.hessian.columns, abs(bends), self.size)
        # Discounting makes late stages flat, and a uniform stiffness would drown their curvature in rounding.
        ahead = np.maximum.accumulate(curvature[::-1])[::-1] + max(self.mu, 1e-7)
        self._prepare(slopes, bends, 1 / (self._stiffness * ahead[self.system.first]), pressure)
        shift = 0.0
        while not self.system.factorise(pressure[: self.size] + shift):
            if not shift:
                shift = self._shift / 3 if self._shift else 1e-4
            else:
                shift *= 8 if self._shift else 100
            if shift > 1e7:
                return False
        self._shift = shift or self._shift
        return True

    def _step(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        size, slack_rows = self.size, self._slack_rows
        wanted = max(1e-3 * abs(residual).max(), 0.1 * _TOLERANCE)
        residual = residual.copy()
        residual[slack_rows] += gradient[size:] * self._slack_give
        dx, dy = self.system.solve(gradient[:size], residual)
        missed = self._give * dy
        for _ in range(3):
            if (before := abs(missed).max()) <= wanted:
                break
            more_x, more_y = self.system.solve(np.zeros(size), missed)
            dx, dy, missed = dx + more_x, dy + more_y, self._give * more_y
        else:
            if abs(missed).max() > 0.1 * before:  # as where a state is on its limit
                self._stiffness = min(100 * self._stiffness, _MOST_STIFFNESS)
        return np.concatenate([dx, (dy[slack_rows] - gradient[size:]) * self._slack_give]), dy

    def _longest(self, values: Array, changes: Array) -> float:
        """The longest step, up to 1, that keeps a share of each positive value."""
        kept = max(0.99, 1 - self.mu)
        return kept / max(kept, -(changes / values).min(initial=0.0))

    def _advance(self, gradient: Array, uphill: Array) -> bool:
        point = self.point
        dv, dy = self._step(gradient, point.residual)
        slope, opening = float(uphill @ dv), self._sides * dv[self._bounded]
        length = first = self._longest(point.room, opening)
        while True:
            trial = self._at(point.v + length * dv, point.room + length * opening)
            if self._accepts(trial, length, slope):
                break
            if length == first and point.violation <= trial.violation < np.inf:
                bent, bent_y = self._step(gradient, length * point.residual + trial.residual)
                bent_opening = self._sides * bent[self._bounded]
                share = self._longest(point.room, bent_opening)
                trial = self._at(point.v + share * bent, point.room + share * bent_opening)
                if self._accepts(trial, length, slope):
                    length, dy, opening = share, bent_y, bent_opening
                    break
            length /= 2
            if not length > _SHORTEST_STEP * first:
                return False
        dz = (self.mu - self.z * opening) / point.room - self.z
        z, central = self.z + self._longest(self.z, dz) * dz, self.mu / trial.room
        self.point, self.y, self.z = (
            trial,
            self.y + length * dy,
            np.minimum(np.maximum(z, 1e-10 * central), 1e10 * central),
        )
        return True

    def _accepts(self, trial: _Point, length: float, slope: float) -> bool:
        """Whether the trial is less infeasible or cheaper than each point in the filter, which may grow."""
        violation = self.point.violation
        cost, before = (point.rows[OBJECTIVE_ROW] - self.mu * point.log_room for point in (trial, self.point))
        if not (trial.violation < self._large_violation and np.isfinite(cost)):
            return False
        cost -= 1e-13 * max(abs(before), 1e3)  # rounding
        if max(trial.violation, violation) < 1e-12 * len(trial.rows) and abs(length * slope) < 1e-9:
            return cost <= before + 1e-8
        if any(trial.violation >= worse and cost >= dearer for worse, dearer in self._filter):
            return False
        promises_gain = slope < 0 and length * (-slope) ** 2.3 > violation**1.1
        if promises_gain and cost <= before + 1e-8 * length * slope:
            return True
        corner = (1 - 1e-5) * violation, before - 1e-8 * violation
        if (promises_gain and violation <= self._small_violation) or (
            trial.violation > corner[0] and cost > corner[1]
        ):
            return False
        self._filter.append(corner)
        return True

    def _result(self, verdict: Verdict, iterations: int) -> Iterate:
        program = self.evaluator.program
        bounds = np.zeros(len(program.guess))
        bounds[program.free] = -self._spread(self._sides * self.z)[: self.size]
        return Iterate(verdict, self.evaluator.values.copy(), self.y[program.imposed], bounds, iterations)
