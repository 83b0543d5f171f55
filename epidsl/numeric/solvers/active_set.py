"""From close by, an active-set Newton method holds the variables that press on a bound there.

It takes a third of the steps that an interior-point method does, and ends exactly on the bounds. It has no
safeguards, and gives up as soon as it does not converge quickly.
"""

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import largest
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate
from epidsl.numeric.solvers.steps import TOLERANCE, Steps, dual_unit

_MOST_ITERATIONS = 8  # from close by, Newton's method needs two or three
_HELD = 1e40  # a curvature so large that a step cannot move the variable
_TOUCHING, _WITHIN_REACH = 1e-6, 1e-2  # distances from a bound: on it, and near enough to jump onto it
_FARTHEST = 0.1  # the largest residual that is close by
_OVERSHOOT = 0.4  # the same after the first step, which may have run into bounds
_CHORD_RATE = 1e-5  # the least share of the error that a step with old factors is expected to leave
_DEARER = 0.1  # by more than this in the scaled objective, it is not the optimum that was close by


def solve_on_active_set(steps: Steps, x: Array, y: Array | None = None) -> Iterate | None:
    """Return a strict local optimum near `x`, or None. Bounds must be the only inequalities."""
    lower, upper = steps.lower, steps.upper
    x = np.minimum(np.maximum(x, lower), upper)
    rows, residual = steps.rows_and_residual(x)
    if not largest(residual) < _FARTHEST:
        return None
    if y is None:
        touching = np.minimum(x - lower, upper - x) < _TOUCHING
        if (y := steps.fitted_multipliers(0.0, np.where(touching, _HELD, 1.0))) is None:
            return None
    ceiling = rows[OBJECTIVE_ROW] + y @ residual + _DEARER
    error_before, was_held = np.inf, np.zeros(len(x), bool)
    for iteration in range(_MOST_ITERATIONS + 1):
        gradient = steps.gradient(y)
        # Where each variable would go if it moved alone. Without curvature, only a bound stops it.
        wish = x - gradient / np.maximum(steps.curvatures(), 1e-300)
        goal = np.minimum(np.maximum(wish, lower), upper)
        is_held = (wish != goal) & (abs(goal - x) < (_TOUCHING if iteration else _WITHIN_REACH))
        forces = np.where(is_held & (x == goal), gradient, 0)
        error = max(largest(gradient - forces) / dual_unit(y, forces), largest(residual))
        if error <= TOLERANCE and iteration:
            return steps.result("converged", y, forces, iteration) if rows[OBJECTIVE_ROW] <= ceiling else None
        # The last factors serve for one more step (a chord step) if it should be the last.
        is_last = (
            error_before < _FARTHEST
            and error * error_before < TOLERANCE
            and np.array_equal(is_held, was_held)
        )
        error_before, was_held = np.inf if is_last else max(error, _CHORD_RATE), is_held
        if not (largest(residual) < (_OVERSHOOT if iteration == 1 else _FARTHEST) and budget.spend(len(x))):
            return None
        if not is_last:
            steps.prepare(barrier_hessian := _HELD * is_held)
            if not steps.factorise(barrier_hessian):
                return None
        dx, dy = steps.step(np.where(is_held, _HELD * (x - np.where(is_held, goal, x)), gradient), residual)
        x, y = np.where(is_held, goal, np.minimum(np.maximum(x + dx, lower), upper)), y + dy
        rows, residual = steps.rows_and_residual(x)
    return None
