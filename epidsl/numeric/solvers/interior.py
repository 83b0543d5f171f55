"""This primal-dual interior-point method is several times quicker than IPOPT on banded programs.

It follows Wächter and Biegler (2006): a falling barrier, a filter line search and second-order corrections.
Its restoration phase is only Gauss-Newton on the residual. If that fails too, IPOPT takes the program.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas
from epidsl.numeric.evaluation.sparse import largest, summed
from epidsl.numeric.solvers.active_set import solve_on_active_set
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate
from epidsl.numeric.solvers.steps import TOLERANCE, Steps, dual_unit

Recogniser = Callable[[Array, Array, float], bool]

# As in IPOPT's options, where rounding stops all further progress.
_ACCEPTABLE, _ACCEPTABLE_GAP, _ACCEPTABLE_STREAK = 1e-6, 1e-7, 5
_DAMPING = 1e-5  # of the barrier, so that it cannot push a variable with one bound away for ever
_COLD_BARRIER, _WARM_BARRIER = 1e-1, 1e-4  # a high barrier would push a good guess off its bounds
_LEAST_KEPT = 0.3  # of a bound's multiplier in one step, while the barrier is at its first height
_MOST_EVEN_SHIFTS, _FLAT_SHARE = 20, 1e-3  # after these, the shift follows each curvature, with a floor
_SHORTEST_STEP = 1e-4  # of the longest step allowed; below this, restoration does better
_CRAWL, _MOST_CRAWLS = 1e-2, 6  # a short step, and how many in a row mean a jam
# Past these, IPOPT's own restoration phase is the better hope.
_MOST_RESTORATIONS, _RESTORING_STEPS, _RESTORING_WEIGHT = 3, 20, 1e4
_LARGEST = 1e12  # a scaled variable or multiplier beyond this is running away
_NEARLY_THERE = 0.1  # the error below which an iterate shows where it will end
_SETTLING_GAPS = (1e-3, 1e-7)  # at which the active set is tried


class _Point(NamedTuple):
    """A point of the line search has its rows evaluated. `room` is the distance to each bound."""

    v: Array
    room: Array
    rows: Array
    residual: Array
    violation: float
    log_room: float


class InteriorPoint:
    def __init__(self, steps: Steps, warm: bool) -> None:
        """A `warm` start is one whose guess is close to a solution."""
        self.steps, self.warm = steps, warm
        below, above = np.flatnonzero(np.isfinite(steps.lower)), np.flatnonzero(np.isfinite(steps.upper))
        self._bounded = np.concatenate([below, above])
        self._limits = np.concatenate([steps.lower[below], steps.upper[above]])
        self._sides = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._damping = _DAMPING * np.isinf(steps.upper - steps.lower)[self._bounded]
        self._each = np.ones(len(self._bounded))
        self._gap_tolerance = 1e-11 if warm else 1e-9
        self.mu, self._restorations, self._shifted_steps = _WARM_BARRIER if warm else _COLD_BARRIER, 0, 0

    def solve(self, most_iterations: int, is_known: Recogniser | None = None) -> Iterate | None:
        """Return the optimum, or None. Stop early once `is_known` accepts the variables, rows and gap."""
        if not self._start():
            return None
        steps, streak = self.steps, 0
        chances = [] if len(steps.slack_rows) else list(_SETTLING_GAPS)
        for iteration in range(most_iterations + 1):
            point, y, z = self.point, self.y, self.z
            gradient, forces = steps.gradient(y), self._force(z)
            dual, primal = largest(gradient - forces) / dual_unit(y, z), largest(point.residual)
            error, gaps = max(dual, primal), z * point.room
            widest = largest(gaps)
            is_bounded = dual < np.inf and largest(point.v) < _LARGEST
            if not (is_bounded and budget.spend(steps.size)):
                return None
            is_acceptable = dual <= _ACCEPTABLE and max(primal, widest) <= _ACCEPTABLE_GAP
            # Multipliers that run away mean equalities that nearly agree, and make any gradient look small.
            streak = streak + 1 if is_acceptable and largest(y) < _LARGEST else 0
            is_exact = error <= TOLERANCE and widest <= self._gap_tolerance
            if is_exact or (streak >= _ACCEPTABLE_STREAK and self.mu < self._gap_tolerance):
                return steps.result("converged", y, forces, iteration)
            is_close = max(dual, widest, 10 * primal) < _NEARLY_THERE
            if is_close and is_known and is_known(steps.evaluator.values, point.rows, z.dot(point.room)):
                return steps.result("known", y, forces, iteration)
            if is_close and chances and max(widest, primal) < chances[0] and iteration:
                del chances[0]
                if exact := solve_on_active_set(steps, point.v, y):
                    return replace(exact, iterations=iteration + exact.iterations)
                steps.rows_and_residual(point.v)
                steps.gradient(y)
            self._lower_barrier(error, gaps)
            push = self._force(self.mu * (self._damping - 1 / point.room))
            has_moved = self._factorise() and self._advance(
                gradient + push, steps.objective_gradient() + push
            )
            if (not has_moved or self._crawls >= _MOST_CRAWLS) and not self._restore():
                return None
        return None

    def _start(self) -> bool:
        steps, program = self.steps, self.steps.evaluator.program
        lower, upper, size = steps.lower, steps.upper, steps.size
        reach = np.minimum(np.maximum(1, abs(self._limits)), (upper - lower)[self._bounded])
        margins = (1e-5 if self.warm else 1e-2) * reach
        least, most = (
            lower + self._spread(margins * (self._sides > 0)),
            upper - self._spread(margins * (self._sides < 0)),
        )
        v = np.clip(program.guess[program.free], least[:size], most[:size])
        if len(steps.slack_rows):
            v = np.clip(np.concatenate([v, steps.evaluator.rows(v)[steps.slack_rows]]), least, most)
        self.point = point = self._at(v, self._sides * (v[self._bounded] - self._limits))
        if not np.isfinite(point.violation + point.log_room + point.rows[OBJECTIVE_ROW]):
            return False
        self._small_violation, self._large_violation = (
            1e-4 * max(1, point.violation),
            1e4 * max(1, point.violation),
        )
        return self._reset_multipliers()

    def _reset_multipliers(self) -> bool:
        steps, point, v, size = self.steps, self.point, self.point.v, self.steps.size
        self._filter: list[tuple[float, float]] = []
        self.z, self._crawls, self._shift = self.mu / point.room, 0, 0.0
        if self.warm:  # near a bound, the first-order condition need not hold
            y = steps.fitted_multipliers(0.0, (np.arange(len(v)) < size) + self._spread(1e-3 / point.room**2))
        else:
            y = steps.fitted_multipliers(self._force(self.z), np.ones(len(v)))
        if y is None:
            return False
        self.y = y
        if self.warm:
            pushed = self._sides * steps.gradient(y)[self._bounded]
            self.z = np.where(point.room < 1e-3, np.maximum(pushed, 1e-3 * self.z), self.z)
        return True

    def _restore(self) -> bool:
        """Move to a point that is much less infeasible, and return whether one was found."""
        self._restorations += 1
        point, before = self._at(self.point.v, self.point.room), self.point.violation
        if self._restorations > _MOST_RESTORATIONS or before < self._small_violation:
            return False
        for _ in range(_RESTORING_STEPS):
            mu = max(self.mu, min(largest(point.residual), 1.0))
            push = self._force(mu * (self._damping - 1 / point.room))
            barrier_hessian = self._spread(mu / point.room**2) + mu**0.5
            dv = self.steps.towards_feasibility(push, barrier_hessian, point.residual, _RESTORING_WEIGHT)
            if dv is None:
                return False
            opening = self._sides * dv[self._bounded]
            for length in self._longest(point.room, opening) * 0.5 ** np.arange(12):
                trial = self._at(point.v + length * dv, point.room + length * opening)
                misfit, misfit_before = (
                    _RESTORING_WEIGHT / 2 * each.residual @ each.residual - mu * each.log_room
                    for each in (trial, point)
                )
                if misfit < misfit_before and np.isfinite(trial.rows[OBJECTIVE_ROW]):
                    break
            else:
                return False
            self.point = point = trial
            if point.violation < 0.03 * before:
                break
        return point.violation < 0.5 * before and self._reset_multipliers()

    def _at(self, v: Array, room: Array) -> _Point:
        rows, residual = self.steps.rows_and_residual(v)
        log_room = np.log(room).dot(self._each) - self._damping.dot(room)
        return _Point(v, room, rows, residual, np.float64(blas().dasum(residual)), log_room)

    def _spread(self, by_bound: Array) -> Array:
        return summed(self._bounded, by_bound, len(self.steps.lower))

    def _force(self, by_bound: Array) -> Array:
        """Return the net force on each variable of bounds that push inwards."""
        return self._spread(self._sides * by_bound)

    def _lower_barrier(self, error: float, gaps: Array) -> None:
        """Lower mu for as long as the iterate solves the barrier problem (Wächter and Biegler, eq. 7)."""
        least, slack = self._gap_tolerance / 11, 1e3 if self.warm else 10
        while self.mu > least:
            is_solved = error <= slack * self.mu
            is_centred = is_solved and largest(gaps - self.mu) <= slack * self.mu
            if not is_centred:
                break
            self.mu, self._filter = max(least, min(0.2 * self.mu, self.mu**1.5)), []

    def _factorise(self) -> bool:
        """Factorise with the least shift of the Hessian that is found to make the step go downhill."""
        barrier_hessian, shift = self._spread(self.z / self.point.room), 0.0
        self.steps.prepare(barrier_hessian, self.mu)
        # An even shift lets one sharp curvature slow down all else. That is safer, but not for long.
        spread = (
            self.steps.hessian_shares() + _FLAT_SHARE if self._shifted_steps >= _MOST_EVEN_SHIFTS else 1.0
        )
        while not self.steps.factorise(barrier_hessian + shift * spread):
            if not shift:
                shift = self._shift / 3 if self._shift else 1e-4
            else:
                shift *= 8 if self._shift else 100
            if shift > 1e7:
                return False
        self._shift, self._shifted_steps = shift or self._shift, self._shifted_steps + (shift > 0)
        return True

    def _longest(self, values: Array, changes: Array) -> float:
        """Return the longest step up to 1 that the fraction-to-the-boundary rule allows."""
        kept, shares = max(0.99, 1 - self.mu), changes / values
        return kept / max(kept, -shares[shares.argmin()]) if len(shares) else 1.0

    def _advance(self, gradient: Array, uphill: Array) -> bool:
        point = self.point
        dv, dy = self.steps.step(gradient, point.residual)
        slope, opening = float(uphill.dot(dv)), self._sides * dv[self._bounded]
        length = first = self._longest(point.room, opening)
        while True:
            trial = self._at(point.v + length * dv, point.room + length * opening)
            if self._accepts(trial, length, slope):
                break
            is_first_trial = length == first
            is_no_more_feasible = np.isfinite(trial.violation) and trial.violation >= point.violation
            if (
                is_first_trial and is_no_more_feasible
            ):  # a second-order correction, against the Maratos effect
                corrected, corrected_y = self.steps.step(gradient, length * point.residual + trial.residual)
                corrected_opening = self._sides * corrected[self._bounded]
                share = self._longest(point.room, corrected_opening)
                trial = self._at(point.v + share * corrected, point.room + share * corrected_opening)
                if self._accepts(trial, length, slope):
                    length, dy, opening = share, corrected_y, corrected_opening
                    break
            length /= 2
            if not length > _SHORTEST_STEP * first:
                return False
        is_crawl = length < _CRAWL and trial.violation > self._small_violation
        self._crawls = self._crawls + 1 if is_crawl else 0
        dz = (self.mu - self.z * opening) / point.room - self.z
        if self.mu == _COLD_BARRIER:
            # A cold start's multipliers are far off, and one that must fall should not hold back the rest.
            z = np.maximum(self.z + dz, _LEAST_KEPT * self.z)
        else:
            z = self.z + self._longest(self.z, dz) * dz
        central = self.mu / trial.room
        self.point, self.y, self.z = (
            trial,
            self.y + length * dy,
            np.minimum(np.maximum(z, 1e-10 * central), 1e10 * central),
        )
        return True

    def _accepts(self, trial: _Point, length: float, slope: float) -> bool:
        """Return whether the trial is less infeasible or cheaper than each point in the filter."""
        violation = self.point.violation
        cost, before = (point.rows[OBJECTIVE_ROW] - self.mu * point.log_room for point in (trial, self.point))
        if not (trial.violation < self._large_violation and np.isfinite(cost)):
            return False
        cost -= 1e-13 * max(abs(before), 1e3)  # rounding
        is_feasible = max(trial.violation, violation) < 1e-12 * len(trial.rows)
        if is_feasible and abs(length * slope) < 1e-9:  # the step is too small for the filter to judge
            return cost <= before + 1e-8
        if any(trial.violation >= worse and cost >= dearer for worse, dearer in self._filter):
            return False
        promises_gain = slope < 0 and length * (-slope) ** 2.3 > violation**1.1
        meets_armijo = cost <= before + 1e-8 * length * slope
        if promises_gain and meets_armijo:
            return True
        corner = (1 - 1e-5) * violation, before - 1e-8 * violation
        needed_armijo = promises_gain and violation <= self._small_violation
        improves_neither = trial.violation > corner[0] and cost > corner[1]
        if needed_armijo or improves_neither:
            return False
        self._filter.append(corner)
        return True
