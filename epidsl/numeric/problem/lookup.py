"""Reading a data series inside a CasADi expression, at a cost that does not grow with its length."""

from functools import lru_cache

import casadi as ca
import numpy as np

# A sum over all rows is plain arithmetic, which up to here costs less than the calls of a search.
_MOST_SUMMED = 32


def interpolated(times: tuple[float, ...], values: tuple[float, ...], time: ca.SX) -> ca.SX:
    """Return the value at `time`: linear between rows, and constant before the first and after the last."""
    time = ca.fmin(ca.fmax(time, times[0]), times[-1])
    if len(times) <= _MOST_SUMMED:
        return ca.pw_lin(time, ca.DM(times), ca.DM(values))
    return _table(times, values)(time)


@lru_cache(maxsize=64)
def _table(times: tuple[float, ...], values: tuple[float, ...]) -> ca.Function:
    """Return a linear interpolant that finds its row by binary search."""
    return ca.interpolant(
        "series", "linear", [np.array(times)], np.array(values), {"lookup_mode": ["binary"]}
    )
