"""The limit of a quantity as time goes on, judged from a finite run."""

from collections.abc import Callable

import numpy as np

from epidsl.numeric.evaluation.arrays import Array

_STILL = 1e-7


def limit(
    values_at: Callable[[Array], Array], end: float, scale: float, accuracy: float = 1e-6
) -> float | None:
    """The limit, or None where the run does not show one. `scale` is the quantity's typical size.

    Relative changes below `accuracy` may be the solver's noise.
    """
    # Uneven times, so that a periodic quantity cannot look constant.
    late = values_at(end * (0.6 + 0.4 * np.linspace(0, 1, 41) ** 1.1))
    if not np.isfinite(late).all():
        return None
    size = max(abs(late[-1]), 0.1 * scale)
    steps, spread = np.diff(late), np.ptp(late[20:])
    if spread <= _STILL * size:
        return float(late[-1])
    is_monotone = not ((steps > _STILL * size).any() and (steps < -_STILL * size).any())
    if (
        is_monotone
        and (extrapolated := _extrapolated(values_at, end, scale, min(10 * accuracy, 1e-4))) is not None
    ):
        return extrapolated
    if spread <= accuracy * size:
        return float(late[-1] if is_monotone else late[20:].mean())
    return None


def _extrapolated(
    values_at: Callable[[Array], Array], end: float, scale: float, doubt: float
) -> float | None:
    # Even spacing extrapolates an exponential approach exactly; doubling does so for a power law.
    for fractions in ([0.7, 0.8, 0.9, 1.0], [0.125, 0.25, 0.5, 1.0]):
        values = values_at(end * np.array(fractions))
        earlier, later = _aitken(values[:3]), _aitken(values[1:])
        if earlier is not None and later is not None:
            remaining = abs(later - values[-1]) / abs(values[-1] - values[-2])
            if abs(later - earlier) * (1 + remaining) <= doubt * max(abs(later), 1e-2 * scale):
                return later
    return None


def _aitken(values: Array) -> float | None:
    first, second = np.diff(values)
    if first == 0 or not 0 < second / first < 0.99:
        return None
    return float(values[2] + second**2 / (first - second))
