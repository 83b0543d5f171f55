"""The limit of a quantity as time goes on, judged from a finite run."""

from collections.abc import Callable

import numpy as np

from epidsl.numeric.evaluation.arrays import Array

_STILL = 1e-7  # a relative change that is rounding noise in any run
_SLOWEST_DECAY = 0.95  # from one fifth of the run to the next; what is slower is not told from it
# Shares of a run, unevenly spaced so that a periodic quantity cannot look constant.
LATE = 0.6 + 0.4 * np.linspace(0, 1, 41) ** 1.1


class Extrapolated(float):
    """A number read off beyond the end of a run, with the absolute `error` of that reading."""

    error: float

    def __new__(cls, value: float, error: float) -> "Extrapolated":
        number = super().__new__(cls, value)
        number.error = float(error)
        return number


class Provisional(Extrapolated):
    """A peak, or its date, that the quantity may yet overtake after the end of the run."""


def may_overtake(values_at: Callable[[Array], Array], end: float, top: float, accuracy: float) -> bool:
    """Return whether a quantity ends on a rise that shows no limit below its peak so far, `top`."""
    late = values_at(end * LATE[-8:])
    if not ((np.diff(late) > 0).all() and late[-1] - late[0] > 50 * accuracy * abs(late[-1])):
        return False
    level = limit(values_at, end, abs(top), accuracy)
    # A rise that gathers pace, as from the seed of a second wave, only looks still beside the peak.
    return level is None or level > top or late[-1] - late[4] > late[3] - late[0] > 0


def error_of(number: float) -> float:
    """Return the error of an extrapolated number, and zero for any other."""
    return number.error if isinstance(number, Extrapolated) else 0.0


def limit(
    values_at: Callable[[Array], Array], end: float, scale: float, accuracy: float = 1e-6
) -> Extrapolated | None:
    """Return the limit, or None where the run does not show one.

    `scale` is the quantity's typical size. Relative changes below `accuracy` may be the solver's noise.
    """
    late = values_at(end * LATE)
    if not np.isfinite(late).all():
        return None
    size = max(abs(late[-1]), 0.1 * scale)
    steps, spread = np.diff(late), np.ptp(late[20:])
    is_monotone = not ((steps > _STILL * size).any() and (steps < -_STILL * size).any())
    if spread <= _STILL * size:
        return Extrapolated(late[-1], still_to_come(late))
    if is_monotone and (found := _extrapolated(values_at, end, scale, min(10 * accuracy, 1e-4))) is not None:
        return found
    return level_of(late) if spread <= accuracy * size else None


def level_of(late: Array) -> Extrapolated:
    """Return the level of values that have all but stopped moving.

    Noise grows as discounting loosens a solver's grip, so the quieter half of them is the better guide.
    """
    steps, halves = np.diff(late), np.array_split(late, 2)
    if (steps >= 0).all() or (steps <= 0).all():
        return Extrapolated(late[-1], still_to_come(late))
    quiet, other = sorted(halves, key=np.ptp)
    drift = abs(np.median(quiet) - np.median(other)) if quiet is halves[0] else 0.0
    return Extrapolated(np.median(quiet), max(np.ptp(quiet), drift))


def still_to_come(values: Array) -> float:
    """Return how far a sequence may yet move, if its range shrinks geometrically from half to half."""
    middle = len(values) // 2
    earlier, later = np.ptp(values[: middle + 1]), np.ptp(values[middle:])
    ratio = min(later / earlier, _SLOWEST_DECAY) if earlier else _SLOWEST_DECAY
    return float(later * max(1.0, ratio / (1 - ratio)))


def _extrapolated(
    values_at: Callable[[Array], Array], end: float, scale: float, doubt: float
) -> Extrapolated | None:
    # Even spacing extrapolates an exponential approach exactly; doubling does so for a power law.
    for fractions in ([0.7, 0.8, 0.9, 1.0], [0.125, 0.25, 0.5, 1.0]):
        values = values_at(end * np.array(fractions))
        earlier, later = _aitken(values[:3]), _aitken(values[1:])
        if earlier is not None and later is not None:
            remaining = abs(later - values[-1]) / abs(values[-1] - values[-2])
            if (error := abs(later - earlier) * (1 + remaining)) <= doubt * max(abs(later), 1e-2 * scale):
                return Extrapolated(later, error)
    return None


def _aitken(values: Array) -> float | None:
    """Return Aitken's delta-squared limit of three values, if they converge from one side."""
    first, second = np.diff(values)
    if first == 0 or not 0 < second / first < 0.99:
        return None
    return float(values[2] + second**2 / (first - second))
