"""The arrays that the engine passes around, of numbers and of CasADi expressions."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def column(items: Sequence[ca.SX]) -> ca.SX:
    """Stack expressions into a dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))
