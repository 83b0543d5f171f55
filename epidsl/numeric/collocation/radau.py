"""Three-point Radau collocation on [0, 1], and the Bernstein form of a parabola."""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.path import CONTROL_NODES
from epidsl.numeric.runs.piecewise import lagrange_slopes

POINTS = ((4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0)
WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
STATE_NODES = (0.0, *POINTS)
SLOPES = lagrange_slopes(STATE_NODES, POINTS)
RISES = np.linalg.inv(SLOPES[:, 1:])  # from slopes at the points to the change since the start


def _bernstein(nodes: tuple[float, ...]) -> Array:
    return np.array([[(1 - s) ** 2, 2 * s * (1 - s), s**2] for s in nodes])


# A parabola lies between its least and greatest Bernstein coefficient. Bounds on the coefficients
# therefore hold at all times, and not only at the collocation points.
BERNSTEIN_AT_POINTS = _bernstein(POINTS)
BERNSTEIN_AT_CONTROL_NODES = _bernstein(CONTROL_NODES)
BERNSTEIN_FROM_POINTS = np.array(np.linalg.inv(BERNSTEIN_AT_POINTS), float)
BERNSTEIN_FROM_CONTROL_NODES = np.array(np.linalg.inv(BERNSTEIN_AT_CONTROL_NODES), float)
