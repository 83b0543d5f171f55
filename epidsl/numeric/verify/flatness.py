"""Telling whether a problem may have many best policies, and the tilt that shows where it has.

A policy is unique near an optimum if the Hamiltonian curves in every control that is off its bounds (the
strengthened Legendre-Clebsch condition). If it does not, a faint price on the controls settles the matter:
a unique optimum hardly moves, and one of many slides to the far side of them.
"""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.periods import select
from epidsl.symbolic.conditions import Conditions

TILT = 2e-6  # of the objective: what the faint price comes to, were a control to cross its whole range
_FLAT = 1e-2  # of the objective: the least cost of crossing a range that makes a tilt pointless
_BRIEF = 5e-3  # of the discounted time: a control takes no longer than this to jump between its bounds
_OFF_BOUND = 1e-4  # of a control's size
_STEP = 1e-5  # of a control's size, for the difference quotient


@np.errstate(all="ignore")
def may_be_flat(
    conditions: Conditions, system: System, points: Points, weights: Array, sizes: Array, size: float
) -> bool:
    """Return whether for more than a moment some change in the controls costs next to nothing.

    `points` give every symbol of the conditions, and `weights` their discounted durations. `sizes` has those
    of the controls at each point, and `size` that of the objective.
    """
    controls, (lower, upper) = points.controls, (bound[:, None] for bound in system.control_bounds)
    is_free = np.minimum(controls - lower, upper - controls) > _OFF_BOUND * sizes
    is_constant = np.array([condition.control.constant for condition in conditions.controls], bool)
    if conditions.gaps or is_free[is_constant].any():
        return bool(is_free.any())
    slopes = [condition.slope for condition in conditions.controls]
    here, curvature = system.evaluate(slopes, points), np.zeros((len(points.t), len(slopes), len(slopes)))
    j, k = is_free.nonzero()  # each free control at each point
    there = select(points, k)
    there.controls[j, np.arange(len(k))] += _STEP * sizes[j, k]
    bent = (here[:, k] - system.evaluate(slopes, there)) * sizes[:, k] / _STEP
    curvature[k, j] = np.nan_to_num(conditions.sign * bent * is_free[:, k] * weights.sum() / size).T
    curvature += np.eye(len(slopes)) * ~is_free.T[:, None]
    is_flat = np.linalg.eigvalsh(curvature).min(axis=1, initial=np.inf) < _FLAT
    return bool(weights[is_flat].sum() > _BRIEF * weights.sum())


def tilt(weights: Array, sizes: Array) -> Array:
    """Return a price for each control at each point, relative to the objective, given their `sizes`.

    It is smooth, so that a singular control barely feels it, and is unlike for any two controls or stretches.
    """
    shares = weights / weights.sum()
    phases = 1.0 + 2.4 * np.arange(len(sizes))[:, None]
    return TILT * shares * np.sin(7 * shares.cumsum() + phases) / sizes
