"""A run's time: its unit in words, and the part of it in which things happen."""

from collections.abc import Iterable

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric.outcome import Outcome
from epidsl.numeric.system import Array

_SETTLED = 0.01  # of a path's whole range
_MARGIN = 1.2
_COUNTABLE_UNITS = {"second", "minute", "hour", "day", "week", "month", "quarter", "year", "decade", "period"}


def time_units(model: Model) -> str:
    """The unit in the plural, as in `days`; empty where the model names none."""
    unit = model.time_unit or ("period" if model.clock == "discrete" else "")
    return f"{unit}s" if unit.lower() in _COUNTABLE_UNITS else unit


def eventful_until(outcome: Outcome, names: Iterable[str]) -> float:
    """A time a little after the named paths have settled, or the end of the run if they never do."""
    t = outcome.t
    settled = max((_settling_time(t, outcome.paths[name]) for name in names), default=0.0)
    return float(min(t[-1], _MARGIN * settled) if settled > t[0] else t[-1])


def is_flat(values: Array) -> bool:
    """Constant but for a solver's rounding."""
    return bool(np.ptp(values) <= 1e-7 * np.abs(values).max())


def _settling_time(t: Array, values: Array) -> float:
    finite = np.isfinite(values)
    t, values = t[finite], values[finite]
    if len(t) < 2 or is_flat(values):
        return 0.0
    moving = np.flatnonzero(np.abs(values - values[-1]) > _SETTLED * np.ptp(values))
    return float(t[moving[-1] + 1])
