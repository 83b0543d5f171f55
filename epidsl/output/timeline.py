"""A run's time: its unit in words, and the part of it in which things happen."""

from collections.abc import Iterable

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome

_SETTLED = 0.01  # of a path's whole range
_MARGIN = 1.2
_MOST_OF_THE_WAY = 0.75
_CREEP = 0.03  # of a path's whole range
_COUNTABLE_UNITS = {"second", "minute", "hour", "day", "week", "month", "quarter", "year", "decade", "period"}


def time_units(model: Model) -> str:
    """The unit in the plural, as in `days`; empty where the model names none."""
    unit = model.time_unit or ("period" if model.clock == "discrete" else "")
    return f"{unit}s" if unit.lower() in _COUNTABLE_UNITS else unit


def one_time_unit(model: Model) -> str:
    """The unit in the singular, though the model may say `days`."""
    unit = model.time_unit
    return unit[:-1] if unit.lower().removesuffix("s") in _COUNTABLE_UNITS and unit[-1] in "sS" else unit


def eventful_until(outcome: Outcome, names: Iterable[str]) -> float:
    """A time a little after the named paths have settled or slowed to a creep, or else the run's end."""
    t = outcome.t
    paths = [(t[np.isfinite(x)], x[np.isfinite(x)]) for x in (outcome.paths[name] for name in names)]
    paths = [(times, values) for times, values in paths if len(times) > 1 and not is_flat(values)]
    settled = max((_settling_time(*path) for path in paths), default=0.0)
    end = float(min(t[-1], _MARGIN * settled) if settled > t[0] else t[-1])
    # A long, slow creep would squeeze all that happens into a corner of the picture.
    busy = 2 * max((_busy_until(*path) for path in paths), default=end)
    return busy if 0 < busy < end / 3 and all(_only_creeps(*path, busy) for path in paths) else end


def is_flat(values: Array) -> bool:
    """Constant but for a solver's rounding."""
    return bool(np.ptp(values) <= 1e-7 * np.abs(values).max())


def _settling_time(t: Array, values: Array) -> float:
    moving = np.flatnonzero(np.abs(values - values[-1]) > _SETTLED * np.ptp(values))
    return float(t[moving[-1] + 1])


def _busy_until(t: Array, values: Array) -> float:
    travelled = np.abs(np.diff(values)).cumsum()
    return float(t[1 + np.searchsorted(travelled, _MOST_OF_THE_WAY * travelled[-1])])


def _only_creeps(t: Array, values: Array, after: float) -> bool:
    """Whether from then on the path hardly moves in a tenth of that time."""
    later = t[t >= after]
    moves = np.abs(np.interp(later + after / 10, t, values) - values[t >= after])
    return bool(moves.max(initial=0.0) <= _CREEP * np.ptp(values))
