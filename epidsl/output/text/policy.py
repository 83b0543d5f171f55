"""A control's path in a few words: when it is in use, when it is at a bound, and where it peaks."""

import math

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import System
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.text.page import number_text
from epidsl.output.timeline import is_flat

_NEAR = 1e-3  # of the path's range; an interior-point solver never quite reaches a bound
_WORTH_MENTION = 0.02  # of the path's range; smaller excursions from a bound are left out
_AT_BOUND = 1e-6  # of the bounds' range, for a path that never moves
_NOISE = 1e-7  # of the path's range; a smaller value is a solver's zero
_MOST_SPELLS = 3


def policy_in_brief(outcome: Outcome) -> dict[str, list[str]]:
    """A few phrases for each control."""
    model = outcome.model
    bounds = {}
    if model.controls and outcome.paths:
        lower, upper = System(model).control_bounds
        bounds = {control.name: (lower[i], upper[i]) for i, control in enumerate(model.controls)}
    return {
        name: describe_path(outcome.t, outcome.paths[name], *bounds.get(name, ()))
        for name in model.policy_names
        if name in outcome.paths
    }


def describe_path(t: Array, values: Array, lower: float = -math.inf, upper: float = math.inf) -> list[str]:
    finite = np.isfinite(values)
    t, values = t[finite], values[finite]
    if not len(t):
        return ["undefined"]
    width = upper - lower if math.isfinite(upper - lower) else 0.0
    for bound, side in ((lower, "lower"), (upper, "upper")):
        if math.isfinite(bound) and np.abs(values - bound).max() <= _AT_BOUND * (width or abs(bound)):
            return [f"{_text(bound)} throughout, its {side} bound"]
    if is_flat(values):
        return [f"{_text(values[0])} throughout"]

    spread = float(np.ptp(values))
    near = _NEAR * spread
    at_lower, at_upper = _at_bound((values - lower) / spread), _at_bound((upper - values) / spread)
    phrases = []
    if at_lower.any() and at_upper.any():
        in_use, in_full = _spells(t, ~at_lower), _spells(t, at_upper)
        at_most = f"at its upper bound {_text(upper)} {in_full}"
        if in_use == in_full:
            return [f"{at_most}, and otherwise {_text(lower)}"]
        phrases += [f"above {_text(lower)} {in_use}", at_most]
    elif at_lower.any():
        phrases.append(f"above {_text(lower)} {_spells(t, ~at_lower)}")
    elif at_upper.any():
        phrases.append(f"below {_text(upper)} {_spells(t, ~at_upper)}")

    shown = np.where(at_lower, lower, np.where(at_upper, upper, values))
    shown[np.abs(shown) < _NOISE * spread] = 0.0
    first, last, highest, lowest = shown[0], shown[-1], shown.argmax(), shown.argmin()
    if not at_upper.any() and shown[highest] > max(first, last) + near:
        phrases.append(f"peaks at {_text(shown[highest])} at t = {_text(t[highest])}")
    if not at_lower.any() and shown[lowest] < min(first, last) - near:
        phrases.append(f"falls to {_text(shown[lowest])} at t = {_text(t[lowest])}")
    if not (at_lower | at_upper)[[0, -1]].all():
        phrases.append(f"starts at {_text(first)} and ends at {_text(last)}")
    return phrases


def _at_bound(distance: Array) -> NDArray[np.bool_]:
    at_bound = distance <= _NEAR
    for first, last in _runs(~at_bound):
        at_bound[first : last + 1] = distance[first : last + 1].max() < _WORTH_MENTION
    return at_bound


def _runs(holds: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first and last index of each unbroken run of True."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return list(zip(edges[::2], edges[1::2] - 1, strict=True))


def _spells(t: Array, holds: NDArray[np.bool_]) -> str:
    spells = _runs(holds)
    if len(spells) > _MOST_SPELLS:
        return f"in {len(spells)} spells between t = {_text(t[spells[0][0]])} and {_text(t[spells[-1][1]])}"

    def spell(first: int, last: int) -> str:
        if first == last:
            return f"at t = {_text(t[first])}"
        return f"from t = {_text(t[first])} " + ("on" if last == len(t) - 1 else f"to {_text(t[last])}")

    return " and ".join(spell(first, last) for first, last in spells)


def _text(value: float) -> str:
    return number_text(value, 3)
