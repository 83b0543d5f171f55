"""Seeing from a solve's last iterates that it has next to nothing left to gain, or cannot catch up."""

from collections import deque
from collections.abc import Collection

_WINDOW = 12  # iterations at one height of the barrier: twice what Newton's method needs there
_SHORT_WINDOW = 6  # of steps that each met negative curvature, which a solve near a strict optimum does not
_LOW_BARRIER = 1e-6  # which no longer moves the objective
_FREEZING_SHIFT = 1e2  # beyond this, steps are short whatever the slope
_NEARLY_FEASIBLE = 1e-2  # the largest residual at which the objective means something
_PATIENCE, _LONG_PATIENCE = 30, 60  # iterations, in which most starts have converged
_WINDOWS_AHEAD = 10  # for which the last gain is expected to go on
_BEHIND, _FAR_BEHIND = 3e-3, 5e-2  # of the cost to beat


class History:
    """This keeps the scaled objective, the barrier's height and the Hessian's shift of recent iterates."""

    def __init__(self, negligible: float, ceiling: float) -> None:
        """A change is `negligible` relative to the objective. A cost above `ceiling` is of little use."""
        self._negligible, self._ceiling, self._count = negligible, ceiling, 0
        self._recent = deque[tuple[float, float, float]](maxlen=_WINDOW)
        self._residuals = deque[float](maxlen=_WINDOW)

    def add(self, cost: float, mu: float, shift: float) -> None:
        self._recent.append((cost, mu, shift))
        self._count += 1

    def is_stagnant(self, residual: float) -> bool:
        """Return whether the iterates creep along a valley that is all but level."""
        if self._count < _SHORT_WINDOW or residual > _NEARLY_FEASIBLE:
            return False
        shifts = [shift for _, _, shift in self._recent if shift]
        # Without negative curvature, slow progress still ends at a sharp optimum.
        if max(shifts, default=0) > _FREEZING_SHIFT or (len(shifts) < 3 and self._count < _LONG_PATIENCE):
            return False
        negligible = self._negligible * min(1e3, abs(self._recent[-1][0]) + 1)
        last = list(self._recent)[-_SHORT_WINDOW:]
        if all(shift and mu <= _LOW_BARRIER for _, mu, shift in last) and _range(last) < negligible / 2:
            return True
        return self._is_stuck_at_one_barrier and _range(self._recent) < negligible

    def is_hopeless(self, residual: float, gap: float) -> bool:
        """Return whether the cost will stay above the ceiling. It may still fall by the duality `gap`."""
        self._residuals.append(residual)
        behind, size = self._recent[-1][0] - gap - self._ceiling, abs(self._ceiling)
        if self._count > _LONG_PATIENCE and residual < 1 and behind > _FAR_BEHIND * size:
            return True
        is_level = self._is_stuck_at_one_barrier and _range(self._recent) < 1e-6 * abs(self._recent[-1][0])
        if is_level and min(self._residuals) > max(0.9 * max(self._residuals), 1e-7):
            return True  # as where equalities nearly agree
        is_slow = self._count > _PATIENCE and residual < 0.1 and self._is_stuck_at_one_barrier
        return is_slow and behind - _WINDOWS_AHEAD * _range(self._recent) > _BEHIND * size

    @property
    def _is_stuck_at_one_barrier(self) -> bool:
        return self._count >= _WINDOW and self._recent[0][1] == self._recent[-1][1]


def _range(iterates: Collection[tuple[float, float, float]]) -> float:
    return max(iterates)[0] - min(iterates)[0]
