"""Where two policies are equal at the same value of a state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.studies.comparisons.phase_curves import PhaseCurve

_CLOSE = 1e-3  # of the policies' range: a gap that counts as a difference
# Gaps, in units of that one, from which a meeting is extrapolated.
_SMALL_GAPS, _LARGE_GAPS, _LARGEST_GAPS = (1, 1 / 4, 1 / 16), (32, 16, 8), (128, 64, 32)
_MOST_CROSSINGS = 20

Gap = Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """`kind` is "cross" where the policies swap order, and "meet" where they become equal and do not."""

    control: str
    kind: Literal["cross", "meet"]
    state: float
    value: float
    times: tuple[float, float]


class _Contact(NamedTuple):
    level: float
    reach: float
    power: float


def find_crossings(first: PhaseCurve, second: PhaseCurve, control: str) -> list[Crossing]:
    """In the order of the first run. Policies that agree at the start, or only in the limit, do not cross."""
    levels = _shared_levels(first, second)
    if len(levels) < 2:
        return []
    policies = np.array([curve.at(levels)[control] for curve in (first, second)])
    known = np.isfinite(policies).all(axis=0)
    levels, policies = levels[known], policies[:, known]
    if len(levels) < 2 or not policies.any():
        return []
    close = _CLOSE * max(np.ptp(policies), 0.1 * abs(policies).max())
    gaps = (policies[0] - policies[1]) / close
    apart = np.flatnonzero(abs(gaps) > 1)

    found: list[Crossing] = []
    for before, after in zip(apart, [*apart[1:], None], strict=False):
        side = np.sign(gaps[before])
        swaps = after is not None and side * gaps[after] < 0
        end = None if after is None else after + 1
        if (side * gaps[before:end]).min() > _SMALL_GAPS[-1]:
            continue
        stretch = slice(_start_of_approach(side * gaps[: before + 1]), end)

        def gap(at: Array, side: float = side) -> Array:
            return side * (first.at(at)[control] - second.at(at)[control]) / close

        level, reach = _point_of_contact(gap, levels[stretch], side * gaps[stretch], swaps)
        beyond = (levels[-1] - level) * np.sign(levels[-1] - levels[0])
        if after is None and beyond <= max(reach, _CLOSE * np.ptp(levels)):
            continue
        at = np.array([level])
        found.append(
            Crossing(
                control=control,
                kind="cross" if swaps else "meet",
                state=level,
                value=float(first.at(at)[control][0]),
                times=(float(first.times_at(at)[0]), float(second.times_at(at)[0])),
            )
        )
        if len(found) == _MOST_CROSSINGS:
            break
    return found


def _shared_levels(first: PhaseCurve, second: PhaseCurve) -> Array:
    if not (first.direction and second.direction):
        return np.empty(0)
    low, high = max(first.span[0], second.span[0]), min(first.span[1], second.span[1])
    levels = np.unique(np.concatenate([first.values, second.values, np.linspace(low, high, 1000)]))
    return levels[(levels >= low) & (levels <= high)][:: first.direction]


def _start_of_approach(gaps: Array) -> int:
    """Where the gap was last large, if it has not closed since; or else the last point."""
    for height in (_LARGEST_GAPS[0], _LARGE_GAPS[0]):
        large = np.flatnonzero(gaps > height)
        if len(large) and gaps[large[-1] :].min() > 1:
            return int(large[-1])
    return len(gaps) - 1


def _point_of_contact(gap: Gap, levels: Array, gaps: Array, swaps: bool) -> tuple[float, float]:
    """Where a gap that starts above 1 closes, and from how far away that was judged.

    Once two policies coincide their gap is noise, whose zeros mean nothing, so the point is extrapolated.
    A solver may also cut or round the last corner, at next to no cost in the objective. Large gaps that
    close along a straight line then overrule the small ones.
    """
    fine, coarse = (_extrapolated(gap, levels, gaps, heights) for heights in (_SMALL_GAPS, _LARGE_GAPS))
    coarse = coarse or _extrapolated(gap, levels, gaps, _LARGEST_GAPS)
    if (
        fine
        and coarse
        and abs(coarse.power - 1) < 0.15
        and abs(fine.level - coarse.level) > coarse.reach / 10
    ):
        fine = None
    contact, reach, _ = fine or coarse or (_first_below(gap, levels, gaps, _SMALL_GAPS[-1]), 0.0, 0.0)
    if swaps and abs((zero := _first_below(gap, levels, gaps, 0.0)) - contact) <= reach:
        return zero, reach
    return float(np.clip(contact, levels.min(), levels.max())), reach


def _extrapolated(gap: Gap, levels: Array, gaps: Array, heights: Sequence[float]) -> _Contact | None:
    """Exact for a gap that closes like a power of the distance; None for any other."""
    if gaps[0] <= heights[0]:
        return None
    far, middle, near = (_first_below(gap, levels, gaps, height) for height in heights)
    if middle == far or not 0.1 < (shrinks := (near - middle) / (middle - far)) < 0.8:
        return None
    level = near + (near - middle) * shrinks / (1 - shrinks)
    return _Contact(level, abs(level - far), power=math.log(heights[1] / heights[0], shrinks))


def _first_below(gap: Gap, levels: Array, gaps: Array, height: float) -> float:
    index = int(np.argmax(gaps <= height))
    above, below = levels[index - 1], levels[index]
    for _ in range(4):
        grid = np.linspace(above, below, 65)
        index = 1 + int(np.argmax(np.append(gap(grid[1:-1]) <= height, True)))
        above, below = grid[index - 1], grid[index]
    return float(below)
