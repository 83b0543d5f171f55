"""A damped Newton method on sparse equations."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.newton import follow
from epidsl.numeric.solvers.program import SparseEquations

_MOST_STEPS = 40


def by_blending(equations: SparseEquations, tolerance: float) -> tuple[Array, bool, int]:
    """Like `newton`, by continuation from the equations less their residual at the guess."""
    miss, spent = equations.residual(equations.guess), 0

    def solve_at(share: float, start: Array) -> Array | None:
        nonlocal spent
        shifted = replace(
            equations, guess=start, residual=lambda w: equations.residual(w) - (1 - share) * miss
        )
        root, converged, steps = newton(shifted, tolerance, _MOST_STEPS // 3)
        spent += steps
        return root if converged else None

    root = follow(solve_at, equations.guess)
    return equations.guess if root is None else root, root is not None, spent


def newton(
    equations: SparseEquations, tolerance: float, most_steps: int = _MOST_STEPS
) -> tuple[Array, bool, int]:
    """The last iterate, whether it is a root, and the number of steps. Iterates stay inside the bounds.

    A step is accepted if the next correction is smaller, a test that the scaling of the rows cannot mislead.
    """
    point, share = equations.guess, 1.0
    residual = equations.residual(point)
    for steps in range(most_steps):
        if not budget.spend(len(point)):
            return point, False, steps
        try:
            factors = splu(csc_array(equations.jacobian(point), shape=(len(point), len(point))))
        except RuntimeError:
            return point, False, steps
        size = np.maximum(1, abs(point))
        step = -factors.solve(residual)
        length = np.linalg.norm(step / size)
        if abs(step / size).max() <= tolerance or abs(residual).max() <= 1e-3 * tolerance:
            return point, True, steps
        share = min(1.0, 4 * share)
        while True:
            room = 0.99 * (equations.lower - point), 0.99 * (equations.upper - point)
            trial = point + np.clip(share * step, *room)
            trial_residual = equations.residual(trial)
            if np.linalg.norm(factors.solve(trial_residual) / size) <= (1 - share / 4) * length:
                break
            # Where bounds switch on and off the old Jacobian misjudges a good step.
            if np.linalg.norm(trial_residual) <= (1 - share / 4) * np.linalg.norm(residual):
                break
            share /= 3
            if share < 1e-4:
                return point, False, steps
        point, residual = trial, trial_residual
    return point, False, most_steps
