"""An infinite horizon ends on the stable manifold.

Near a steady state the velocity is the Jacobian times the distance from it. So a path heads for one when
its velocity has no part along the unstable directions. Stated so, the condition needs no steady state to be
known, and it holds for a continuum of them too, as at the end of an SIR epidemic.
"""

import numpy as np
from scipy.linalg import matrix_balance, schur

from epidsl.numeric.evaluation.arrays import Array, Mask


def reduced_jacobian(jacobian: Array, size: int, is_free: Mask) -> Array:
    """Return the Jacobian of the first `size` rows, the laws, with the free unknowns eliminated."""
    free = size + np.flatnonzero(is_free)
    response = np.linalg.lstsq(jacobian[np.ix_(free, free)], jacobian[free, :size], rcond=1e-13)[0]
    return jacobian[:size, :size] - jacobian[:size, free] @ response


def unstable_directions(jacobian: Array, count: int, rate: float) -> Array | None:
    """Return rows that pick out the `count` unstable modes, or None unless just so many stand apart."""
    if not np.isfinite(jacobian).all():
        return None
    balanced, (scales, _) = matrix_balance(jacobian, permute=False, separate=True)
    growth = np.sort(np.linalg.eigvals(balanced).real)[::-1]
    slowest, next_one = growth[count - 1], growth[count]
    margin = max(1e-3 * rate, 1e-9 * abs(growth).max())
    if slowest < margin or slowest - next_one < margin:
        return None
    _, vectors, found = schur(balanced.T, sort=lambda real, _: real > (slowest + next_one) / 2)
    return vectors[:, :count].T / scales if found == count else None
