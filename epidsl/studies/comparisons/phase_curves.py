"""A phase curve is a run read against one of its states in place of time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome

_NOISE = 1e-4  # of the state's range; a smaller retreat is no turn
_STILL = 1e-7  # of the state's size
_REFINEMENTS = 3


@dataclass(frozen=True, eq=False)
class PhaseCurve:
    """The run up to the state's first turn, where each value of the state has one time.

    `direction` is 1 for a state that rises, -1 for one that falls and 0 for one that stays put.
    """

    outcome: Outcome
    state: str
    direction: int
    t: Array
    values: Array  # strictly monotone
    turns: bool

    @classmethod
    def of(cls, outcome: Outcome, state: str) -> Self:
        known = np.isfinite(outcome.paths[state])
        t, values = outcome.t[known], outcome.paths[state][known]
        if not len(t) or np.ptp(values) <= _STILL * abs(values).max():
            return cls(outcome, state, 0, t[:1], values[:1], turns=False)
        noise = _NOISE * np.ptp(values)
        moved = values - values[0]
        direction = int(np.sign(moved[np.argmax(abs(moved) > noise)]))
        farthest = np.maximum.accumulate(direction * values)
        before_turn = ~np.logical_or.accumulate(farthest - direction * values > noise)
        kept = before_turn & (np.diff(farthest, prepend=-np.inf) > 0)
        return cls(outcome, state, direction, t[kept], values[kept], turns=not before_turn[-1])

    @property
    def span(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    def times_at(self, levels: Array) -> Array:
        """When the state has each level, or else the nearer end of the curve."""
        ahead, wanted = self.direction * self.values, self.direction * np.clip(levels, *self.span)
        times = np.interp(wanted, ahead, self.t)
        if len(self.t) < 2 or not self._is_smooth:
            return times
        step = np.searchsorted(ahead, wanted).clip(1, len(ahead) - 1)
        early, late = self.t[step - 1], self.t[step]
        pace = (late - early) / (ahead[step] - ahead[step - 1])
        for _ in range(_REFINEMENTS):
            miss = self.direction * self._paths_at(times)[self.state] - wanted
            times = np.clip(times - np.nan_to_num(miss * pace), early, late)
        return times

    def at(self, levels: Array) -> Mapping[str, Array]:
        """Every path where the state has each level. Between periods, paths are joined by straight lines."""
        return self._paths_at(self.times_at(levels))

    @property
    def _is_smooth(self) -> bool:
        return self.outcome.model.clock == "continuous" and self.outcome.sampler is not None

    def _paths_at(self, times: Array) -> Mapping[str, Array]:
        outcome = self.outcome
        if self._is_smooth and outcome.sampler is not None:
            return outcome.sampler(times)
        return {name: np.interp(times, outcome.t, path) for name, path in outcome.paths.items()}
