"""This primal-dual interior-point method is several times quicker than IPOPT on banded programs.

It follows Wächter and Biegler (2006): a falling barrier, a shifted Hessian and a line search.
Its restoration phase is only Gauss-Newton on the residual. If that fails too, IPOPT takes the program.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import largest
from epidsl.numeric.solvers.active_set import solve_on_active_set
from epidsl.numeric.solvers.barrier import Barrier, Point
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate
from epidsl.numeric.solvers.line_search import LineSearch
from epidsl.numeric.solvers.stagnation import History
from epidsl.numeric.solvers.steps import TOLERANCE, Steps, dual_unit

Recogniser = Callable[[Array, Array, float], bool]

# As in IPOPT's options, where rounding stops all further progress.
_ACCEPTABLE, _ACCEPTABLE_GAP, _ACCEPTABLE_STREAK = 1e-6, 1e-7, 5
_LEAST_DECREMENT = 1e-11  # a Newton step that promises less has only rounding left to mend
_COLD_BARRIER, _WARM_BARRIER = 1e-1, 1e-4  # a high barrier would push a good guess off its bounds
_LEAST_KEPT = 0.3  # of a bound's multiplier in one step, while the barrier is at its first height
_BANDED_ITERATIONS = 15  # an easy program needs few more, and a hard one needs exact steps
_LONG, _FAINT_WEIGHT = 5000, 1e-2  # variables, and the barrier's weight on the least of them
_MOST_EVEN_SHIFTS, _FLAT_SHARE = 20, 1e-3  # after these, the shift follows each curvature, with a floor
_MOST_DAMPING = 1e4  # a shift that keeps any step short
_CRAWL, _MOST_CRAWLS = 1e-2, 6  # a short step, and how many in a row mean a jam
# Past these, IPOPT's own restoration phase is the better hope.
_MOST_RESTORATIONS, _RESTORING_STEPS, _RESTORING_WEIGHT = 3, 20, 1e4
_LARGEST = 1e12  # a scaled variable or multiplier beyond this is running away
_NEARLY_THERE = 0.1  # the error below which an iterate shows where it will end
_SETTLING_GAPS = (1e-3, 1e-7)  # at which the active set is tried


class Aims(NamedTuple):
    """A solve may end on a level valley, once a dozen steps gain only the `negligible` share of the cost.

    It gives up if it cannot get below `ceiling`. A `barrier` that is given replaces the usual first one.
    """

    negligible: float = 1e-8
    ceiling: float = np.inf
    barrier: float | None = None


class InteriorPoint:
    def __init__(self, steps: Steps, warm: bool, aims: Aims, y: Array | None) -> None:
        """A `warm` start is one whose guess is close to a solution, and may come with multipliers `y`."""
        self.steps, self.warm, self._guessed = steps, warm, y
        # Limits on the states, whose multipliers are hard to fit, need more room than bounds do.
        usual = _WARM_BARRIER * (10 if len(steps.slack_rows) and y is None else 1) if warm else _COLD_BARRIER
        self.barrier = Barrier(steps, aims.barrier or usual)
        self._history = History(aims.negligible, aims.ceiling / steps.evaluator.program.row_scale[0])
        self._first_barrier = np.nan if warm else self.barrier.mu
        self._gap_tolerance = 1e-11 if warm else 1e-9
        self._restorations = self._shifted_steps = 0
        # The shift that the last step needed, the least that the next may take, and the last above zero.
        self._shift = self._damping = self._last_shift = 0.0
        self._decrement, self._is_stagnant, self._is_concave = np.inf, False, False
        self._before: Point | None = None
        self.point: Point

    def solve(self, most_iterations: int, is_known: Recogniser | None = None) -> Iterate | None:
        """Return the optimum, or None. Stop early once `is_known` accepts the variables, rows and gap."""
        if not self._start():
            return None
        steps, barrier, streak = self.steps, self.barrier, 0
        chances = [] if len(steps.slack_rows) else list(_SETTLING_GAPS)
        # Exact steps cost thrice as much over many stages, and gain little where none of them is faint.
        is_long_and_even = not self.warm and steps.size > _LONG and steps.weights.min() > _FAINT_WEIGHT
        for iteration in range(most_iterations + 1):
            if iteration >= _BANDED_ITERATIONS * (5 if is_long_and_even else 1) or steps.is_strained:
                steps.become_exact()
            if iteration == 2 * _BANDED_ITERATIONS:
                self._search.loosen()
            point, y, z = self.point, self.y, self.z
            gradient, forces = steps.gradient(y), barrier.force(z)
            dual, primal = largest(gradient - forces) / dual_unit(y, z), largest(point.residual)
            gaps = z * point.room / barrier.weights
            widest = largest(gaps)
            if not dual < np.inf and (before := self._before):  # a point may have values but no slopes
                self.point = barrier.at((before.v + point.v) / 2, (before.room + point.room) / 2)
                self._before = None
                continue
            if not (dual < np.inf and largest(point.v) < _LARGEST and budget.spend(steps.size)):
                return None
            is_acceptable = dual <= _ACCEPTABLE and max(primal, widest) <= _ACCEPTABLE_GAP
            # Multipliers that run away mean equalities that nearly agree, and make any gradient look small.
            streak = streak + 1 if is_acceptable and largest(y) < _LARGEST else 0
            has_stayed = streak >= _ACCEPTABLE_STREAK and barrier.mu < self._gap_tolerance
            if has_stayed or self._has_converged(dual, primal, widest):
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
            self._lower_barrier(dual, primal, gaps)
            self._history.add(point.rows[OBJECTIVE_ROW], barrier.mu, self._shift * self._is_concave)
            if self._history.is_hopeless(primal, z.dot(point.room)):
                return None
            if self._is_stagnant or self._history.is_stagnant(primal):
                self._is_stagnant, self._damping = True, min(max(8 * self._shift, 1e-4), _MOST_DAMPING)
            if not self._step(gradient):
                return None
        return None

    def _has_converged(self, dual: float, primal: float, widest: float) -> bool:
        if self._is_stagnant:
            return max(primal, 10 * widest) <= _ACCEPTABLE_GAP
        is_stationary = dual <= TOLERANCE or (
            self._decrement < _LEAST_DECREMENT and largest(self.y) < _LARGEST
        )
        return is_stationary and primal <= TOLERANCE and widest <= self._gap_tolerance

    def _start(self) -> bool:
        steps, barrier = self.steps, self.barrier
        point = barrier.at(barrier.inside(1e-5 if self.warm else 1e-2))
        if not np.isfinite(point.violation + barrier.cost(point)) or not self._reset_multipliers(point):
            return False
        barrier.row_weights = steps.row_weights()
        self.point = point._replace(violation=abs(point.residual).dot(barrier.row_weights))
        self._search = LineSearch(barrier, self.point, self.warm)
        return True

    def _reset_multipliers(self, point: Point) -> bool:
        steps, barrier, count = self.steps, self.barrier, len(point.v)
        y: Array | None
        self.z, self._crawls, self._last_shift = barrier.mu * barrier.weights / point.room, 0, 0.0
        if self._guessed is not None:
            y, self._guessed = self._guessed, None
        elif self.warm:  # near a bound, the first-order condition need not hold
            nearness = barrier.spread(1e-3 / point.room**2)
            y = steps.fitted_multipliers(0.0, (np.arange(count) < steps.size) + nearness)
        else:
            y = steps.fitted_multipliers(barrier.force(self.z), np.ones(count))
        if y is None:
            return False
        self.y = y
        if self.warm:
            pushed = barrier.opening(steps.gradient(y))
            self.z = np.where(point.room < 1e-3, np.maximum(pushed, 1e-3 * self.z), self.z)
        return True

    def _step(self, gradient: Array) -> bool:
        """Take a step, or else prepare a damped one, or else restore. Return whether any of that worked."""
        push = self.barrier.push(self.point, self.barrier.mu)
        if self._factorise() and self._advance(gradient + push, self.steps.objective_gradient() + push):
            self._damping = self._damping / 8 * (self._damping > 1e-8)
            return self._crawls < _MOST_CRAWLS or self._restore()
        if self._damping >= _MOST_DAMPING / 10:
            return self._restore()
        self._damping, self._search.filter = max(1e-2, 30 * self._shift), []
        self.steps.rows_and_residual(self.point.v)
        return True

    def _restore(self) -> bool:
        """Move to a point that is much less infeasible, and return whether one was found."""
        self._restorations += 1
        barrier, before = self.barrier, self.point.violation
        point, stiffness = (
            barrier.at(self.point.v, self.point.room),
            _RESTORING_WEIGHT * barrier.row_weights**2,
        )
        if self._restorations > _MOST_RESTORATIONS or before < self._search.small_violation:
            return False
        for _ in range(_RESTORING_STEPS):
            mu = max(barrier.mu, min(largest(point.residual), 1.0))
            barrier_hessian = barrier.spread(mu * barrier.weights / point.room**2) + mu**0.5
            push = barrier.push(point, mu)
            if (
                dv := self.steps.towards_feasibility(push, barrier_hessian, point.residual, stiffness)
            ) is None:
                return False
            for length in barrier.longest(point.room, barrier.opening(dv)) * 0.5 ** np.arange(12):
                trial = barrier.moved(point, length * dv)
                misfit, misfit_before = (
                    (stiffness * each.residual) @ each.residual / 2 - mu * each.log_room
                    for each in (trial, point)
                )
                if misfit < misfit_before and np.isfinite(trial.rows[OBJECTIVE_ROW]):
                    break
            else:
                return False
            self.point = point = trial
            if point.violation < 0.03 * before:
                break
        self._search.filter = []
        if self._is_stagnant:  # it has left its valley, and must find the way down again
            self._is_stagnant, self._damping, barrier.mu = False, 0.0, max(barrier.mu, _WARM_BARRIER)
        return point.violation < 0.5 * before and self._reset_multipliers(point)

    def _lower_barrier(self, dual: float, primal: float, gaps: Array) -> None:
        """Lower mu for as long as the iterate solves the barrier problem (Wächter and Biegler, eq. 7).

        Newton's decrement shows that too, where bad scaling or rounding keeps the gradient from doing so.
        """
        barrier, slack = self.barrier, 1e3 if self.warm else 10
        least = _ACCEPTABLE_GAP / 100 if self._is_stagnant else self._gap_tolerance / 11
        while (mu := barrier.mu) > least:
            is_stationary = dual <= max(slack * mu, _ACCEPTABLE_GAP) or self._decrement < mu
            is_solved = is_stationary and primal <= max(slack * mu, _ACCEPTABLE_GAP)
            is_centred = largest(gaps - mu) <= slack * mu
            if not (is_centred and (is_solved or (self._is_stagnant and primal <= 1e-5))):
                break
            barrier.mu, self._search.filter, self._decrement = max(least, min(0.2 * mu, mu**1.5)), [], np.inf

    def _factorise(self) -> bool:
        """Factorise with the least shift of the Hessian that is found to make the step go downhill."""
        steps, shift = self.steps, self._damping
        barrier_hessian = self.barrier.spread(self.z / self.point.room)
        steps.prepare(barrier_hessian, max(self.barrier.mu, shift))
        # An even shift lets one sharp curvature slow down all else. That is safer, but not for long.
        is_even = self._shifted_steps < _MOST_EVEN_SHIFTS or self._is_stagnant
        spread = 1.0 if is_even else steps.hessian_shares() + _FLAT_SHARE
        if not shift and self._is_concave and self._shifted_steps % 2:  # where one was needed, so is the next
            shift = self._shift / 3
        while not steps.factorise(barrier_hessian + shift * spread):
            if not shift:
                shift = self._last_shift / 3 if self._last_shift else 1e-4
            else:
                shift *= 8 if self._last_shift else 100
            if shift > 1e9:
                return False
        self._shift, self._last_shift = shift, shift or self._last_shift
        self._is_concave = shift > self._damping
        self._shifted_steps += self._is_concave
        return True

    def _advance(self, gradient: Array, uphill: Array) -> bool:
        point, barrier = self.point, self.barrier
        dv, dy = self.steps.step(gradient, point.residual)
        if not largest(dv) < _LARGEST:
            self.steps.give_up_exactness()
            return False
        decrement = abs(float(gradient.dot(dv))) + abs(float(dy.dot(point.residual)))
        self._decrement = np.inf if self._damping else decrement
        if not (found := self._search.along(point, dv, float(uphill.dot(dv)), self.y + dy)):
            return False
        trial, length = found
        is_crawl = length < _CRAWL and trial.violation > self._search.small_violation
        self._crawls = self._crawls + 1 if is_crawl else 0
        opening = np.maximum(barrier.opening(dv), -point.room / length)
        heights = barrier.mu * barrier.weights
        dz = (heights - self.z * opening) / point.room - self.z
        if barrier.mu == self._first_barrier:
            # A cold start's multipliers are far off, and one that must fall should not hold back the rest.
            z = np.maximum(self.z + dz, _LEAST_KEPT * self.z)
        else:
            z = self.z + barrier.longest(self.z, dz) * dz
        central = heights / trial.room
        self._before, self.point, self.y = point, trial, self.y + length * dy
        self.z = np.minimum(np.maximum(z, 1e-10 * central), 1e10 * central)
        return True
