"""Sampling a function of time so closely that nothing it does falls between two samples.

A narrow peak of f(g(t)) lies at a turning point of g, or where g passes through the range in which f moves.
So the samples are refined for every part of the formula, and each part leads the next one out to its peak.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask

_PIECES = np.arange(1, 6) / 6  # where a coarse cell is cut; many cuts at once make for few rounds
_MOST_SAMPLES = 200_000  # bounds the work on a formula that is rough everywhere
_NARROWEST = 1e-11  # of its date: dates that are closer count as one
_LARGEST_RISE = 0.05  # of a curve's range, in one cell, so that its 10% and 90% points are told apart
_LARGEST_TURN = 0.8  # radians in one cell, which gives every swing of a sine several samples
_LARGEST_EXPONENT_STEP = 2.0  # in one cell, while the exponent lies within _SATURATED of zero
_SATURATED = 30.0  # exp(-30) is lost beside 1
_FLAT = 1e-7  # the relative change beside a located turning point; a power of a million magnifies it to 0.1
_NOISE = 1e-13  # a relative change that may be rounding
_FADED = 1e-10  # of a move: what is left of it beyond its last stop
_TAIL = 3.0 ** np.arange(24)  # distances of the stops from a move, in its widths; enough for a power law


class Move(NamedTuple):
    """A move is a monotone stretch of a curve, with 10% of its change done at `early` and 90% at `late`."""

    start: float
    early: float
    late: float
    end: float
    stops: Array  # from which to which it moves, closer together where it moves fast

    @property
    def width(self) -> float:
        return self.late - self.early


def resolved(
    parts: Callable[[Array], Array], angles: Mask, exponents: Mask, start: float, end: float, seeds: Array
) -> tuple[Array, Array]:
    """Return times from `start` to `end`, and the values there of the curve, which is the first of `parts`.

    `angles` marks the parts that are arguments of sin and cos, and `exponents` those of exp and tanh.
    The times include `seeds`.
    """
    near = np.geomspace(1e-9, 1e-2, 29)  # these show a turning point in the first or the last cell
    t = np.unique(start + (end - start) * np.concatenate([np.linspace(0, 1, 129), near, 1 - near[8::8]]))
    rows = parts(t := np.union1d(t, seeds))
    while len(t) < _MOST_SAMPLES:
        coarse = _too_coarse(rows, angles, exponents) & (np.diff(t) > _NARROWEST * (t[1:] + t[1]))
        coarse &= np.diff(t) > _NARROWEST**2 * end
        if not len(cells := np.flatnonzero(coarse)):
            break
        added = (t[cells, None] + np.diff(t)[cells, None] * _PIECES).ravel()
        places = np.repeat(cells + 1, len(_PIECES))
        t, rows = np.insert(t, places, added), np.insert(rows, places, parts(added), axis=1)
    return t, rows[0]


def abrupt_moves(t: Array, values: Array, share: float) -> Iterator[Move]:
    """Yield the moves of a resolved curve whose width is less than `share` of their whole stretch."""
    t, values = t[np.isfinite(values)], values[np.isfinite(values)]
    size = abs(values).max(initial=0.0)
    rises = np.diff(values)
    sloped = np.flatnonzero(abs(rises) > _NOISE * size)
    if not len(sloped):
        return
    turns = np.flatnonzero(np.diff(np.sign(rises[sloped])))
    # A flat part belongs to the stretches on both sides of it.
    for first, last in zip([0, *(sloped[turns] + 1)], [*sloped[turns + 1], len(t) - 1], strict=True):
        if abs(change := values[last] - values[first]) < 10 * _FADED * size:
            continue
        times, done = t[first : last + 1], (values[first : last + 1] - values[first]) / change
        early, late = np.interp([0.1, 0.9], np.maximum.accumulate(done), times)
        if late - early < share * (times[-1] - times[0]):
            before = _tail(early, early - late, times, done)
            after = _tail(late, late - early, times, 1 - done)
            yield Move(times[0], early, late, times[-1], np.concatenate([before, after]))


def _tail(origin: float, step: float, times: Array, left: Array) -> Array:
    """Return stops at growing distances from `origin`, up to the first at which nothing is `left` to do."""
    stops = origin + step * np.append(0, _TAIL)
    stops = stops[(stops >= times[0]) & (stops <= times[-1])]
    return stops[: np.count_nonzero(np.interp(stops, times, left) > _FADED) + 1]


def _too_coarse(rows: Array, angles: Mask, exponents: Mask) -> Mask:
    """Return the cells in which the curve moves far, an argument moves fast, or any part turns."""
    coarse = np.zeros(rows.shape[1] - 1, bool)
    coarse |= (abs(np.diff(rows[angles])) > _LARGEST_TURN).any(axis=0)
    coarse |= (abs(np.diff(rows[exponents].clip(-_SATURATED, _SATURATED))) > _LARGEST_EXPONENT_STEP).any(
        axis=0
    )
    rises = np.diff(rows.clip(-1e300, 1e300))
    if len(finite := rows[0, np.isfinite(rows[0])]):
        is_finite = np.isfinite(rows[0, 1:] + rows[0, :-1])
        coarse |= is_finite & (abs(rises[0]) > _LARGEST_RISE * np.ptp(finite) + _NOISE * abs(finite).max())
    sizes = np.minimum(abs(rows[:, 1:]), abs(rows[:, :-1]))
    signs = np.sign(np.where(abs(rises) > _NOISE * sizes, rises, 0))
    is_steep = abs(rises) > _FLAT * sizes + _NOISE
    # Samples that lie evenly about a turning point leave one level cell between the rise and the fall.
    for apart in (1, 2):
        reverses = signs[:, apart:] * signs[:, :-apart] < 0
        turns = (reverses & (is_steep[:, apart:] | is_steep[:, :-apart])).any(axis=0)
        for offset in range(apart + 1):
            coarse[offset : offset + turns.size] |= turns
    return coarse
