"""Leeway for limits that the states near but cannot cross, such as a share that tends to one.

Such a limit changes nothing, but it leaves an interior-point method no room, and a barrier then pushes with
all its might. So it is moved out for as long as no solution crosses it. The checks hold to it as stated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.model.parts import Constraint
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.runs.constraints import constraint_size
from epidsl.numeric.runs.path import Path

LEEWAY = 0.05  # of a limit's size
_NEAR, _CROSSED = 1e-4, 1e-3  # of that size: the error of a trial run, and that of a first mesh


@dataclass(frozen=True)
class Leeway:
    """These mark the states' lower and upper bounds, and the path rows, that have leeway."""

    lower: Mask
    upper: Mask
    rows: Mask

    @classmethod
    def from_trials(cls, problem: Problem, trials: Sequence[Path]) -> "Leeway | None":
        """Return it for the limits that some trial nears and none crosses, if there are any."""
        if not problem.path_rows and trials[0].coordinates.is_unbounded:
            return None
        worst = np.max([_excesses(problem, trial) for trial in trials], axis=0)
        count, is_neared = len(problem.probe.start), abs(worst) < _NEAR
        return cls(*np.split(is_neared, [count, 2 * count])) if is_neared.any() else None

    def is_used_by(self, problem: Problem, path: Path) -> bool:
        return bool(
            (_excesses(problem, path)[np.concatenate([self.lower, self.upper, self.rows])] > _CROSSED).any()
        )


def _excesses(problem: Problem, path: Path) -> Array:
    """Return the worst relative excess over each limit. One at zero, or on a control, does not count."""
    points, (lower, upper) = path.at_nodes(radau.POINTS), problem.probe.state_bounds
    with np.errstate(all="ignore"):
        bounds = (
            (lower - points.states.min(axis=1)) / abs(lower),
            (points.states.max(axis=1) - upper) / abs(upper),
        )
    rows, controls = np.full(len(problem.path_rows), -np.inf), {c.name for c in problem.model.controls}
    for i, row in enumerate(problem.path_rows):
        is_on_states = controls.isdisjoint(problem.model.depends_on(row.excess))
        if isinstance(row.source, Constraint) and is_on_states and not row.is_equality:
            size = constraint_size(problem.system, row.source, points)
            rows[i] = problem.system.evaluate([row.excess], points).max() / size
    return np.nan_to_num(np.concatenate([*bounds, rows]), nan=-np.inf)
