"""The line search of the interior-point method: the filter of Wächter and Biegler (2006), with two changes.

From a cold start, a variable that meets its bound stops there, and does not hold back the others.
And a step stands if the Lagrangian falls as promised, since that is the cost once the rows are made good.
"""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.barrier import Barrier, Point

_OVERREACH = 4.0  # times the step at which the first variable meets its bound
_SHORTEST_STEP = 1e-4  # of the longest step allowed; below this, another direction does better
# A step is corrected beyond the first violation, and refused beyond the second. A good guess is kept close.
_COLD_VIOLATIONS, _WARM_VIOLATIONS = (1.0, 10.0), (1e-2, 1e-1)


class LineSearch:
    def __init__(self, barrier: Barrier, first: Point, warm: bool) -> None:
        self._mild, self._most = _WARM_VIOLATIONS if warm else _COLD_VIOLATIONS
        self._overreach = 1.0 if warm else _OVERREACH
        self._barrier, self.small_violation = barrier, 1e-4 * max(1, first.violation)
        self.filter: list[tuple[float, float]] = []

    def loosen(self) -> None:
        """Allow what a cold start may do, since the guess was not so close after all."""
        self._mild, self._most = _COLD_VIOLATIONS

    def along(self, point: Point, dv: Array, slope: float, y: Array) -> tuple[Point, float] | None:
        """Return the next point and the length of the step. `y` has the multipliers after a full one."""
        barrier = self._barrier
        longest = barrier.longest(point.room, barrier.opening(dv))
        length = min(1.0, self._overreach * longest)
        while length > _SHORTEST_STEP * longest:
            trial, enough = barrier.moved(point, length * dv), (1 - length / 2) * point.violation
            is_mild = trial.violation <= max(self._mild, enough)
            if is_mild and self._accepts(point, trial, length, slope, y):
                return trial, length
            if enough < trial.violation < np.inf:  # a second-order correction, against the Maratos effect
                correction = barrier.steps.step(0 * dv, trial.residual - (1 - length) * point.residual)[0]
                corrected = barrier.moved(point, trial.v - point.v + correction)
                if corrected.violation < trial.violation:
                    is_allowed = corrected.violation <= max(self._most, enough)
                    if is_allowed and self._accepts(point, corrected, length, slope, y):
                        return corrected, length
            length = length / 2 if length <= longest else longest
        return None

    def _accepts(self, point: Point, trial: Point, length: float, slope: float, y: Array) -> bool:
        cost, before = self._barrier.cost(trial), self._barrier.cost(point)
        if not np.isfinite(cost):
            return False
        if self._passes_filter(point, trial, cost - 1e-13 * max(abs(before), 1e3), length, slope):
            return True
        promised = length * (slope - y.dot(point.residual))
        fall = cost - before + y.dot(trial.residual - point.residual)
        if trial.violation <= self._mild and 2 * promised <= fall <= 0.1 * promised < 0:
            self.filter = []
            return True
        return False

    def _passes_filter(self, point: Point, trial: Point, cost: float, length: float, slope: float) -> bool:
        """Return whether the trial is less infeasible or cheaper than each point in the filter."""
        violation, before = point.violation, self._barrier.cost(point)
        is_feasible = max(trial.violation, violation) < 1e-12 * len(trial.rows)
        if is_feasible and abs(length * slope) < 1e-9:  # the step is too small for the filter to judge
            return cost <= before + 1e-8
        if any(trial.violation >= worse and cost >= dearer for worse, dearer in self.filter):
            return False
        promises_gain = slope < 0 and length * (-slope) ** 2.3 > violation**1.1
        meets_armijo = cost <= before + 1e-8 * length * slope
        if promises_gain and meets_armijo:
            return True
        corner = (1 - 1e-5) * violation, before - 1e-8 * violation
        needed_armijo = promises_gain and violation <= self.small_violation
        improves_neither = trial.violation > corner[0] and cost > corner[1]
        if needed_armijo or improves_neither:
            return False
        self.filter.append(corner)
        return True
