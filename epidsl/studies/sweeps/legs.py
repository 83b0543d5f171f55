"""Legs of a sweep: close points on a line, whose optima are followed from one full search to the next.

A followed point stands only once the search at the end of its leg has found nothing new. If that search finds
another optimum, the leg is walked back with every start at every point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.results import Result

_LONGEST_LEG = 16
_WIDEST_LEG = 0.3  # relative change in the swept value


def in_legs(tour: Sequence[Point]) -> list[Point]:
    """The tour, with the points inside legs marked."""
    steps = [_step(*pair) for pair in pairwise(tour)]
    marked, first = list(tour), 0
    for i in range(1, len(tour)):
        span = _step(tour[first], tour[i + 1]) if i + 1 < len(tour) else None
        is_straight = span and all(step and step[:2] == span[:2] for step in steps[i - 1 : i + 1])
        is_inside = bool(span and is_straight and span[2] <= _WIDEST_LEG and i - first < _LONGEST_LEG)
        if is_inside or i - first > 1:
            marked[i] = replace(tour[i], after=tour[i - 1].key, is_inside_leg=is_inside)
        first = first if is_inside else i
    return marked


def as_leg_end(point: Point) -> Point:
    return replace(point, is_inside_leg=False)


def _step(first: Point, second: Point) -> tuple[str, bool, float] | None:
    """If just one number differs: its name, whether it rises, and its relative change."""
    if replace(first, settings=second.settings) != second:
        return None
    changes = [
        (name, a, b) for (name, a), (_, b) in zip(first.settings, second.settings, strict=True) if a != b
    ]
    if len(changes) != 1:
        return None
    name, a, b = changes[0]
    if isinstance(a, str) or isinstance(b, str):
        return None
    return name, b > a, abs(b - a) / max(abs(a), abs(b))


class Ledger:
    """Holds back the results of followed points until the end of their leg confirms them."""

    def __init__(self) -> None:
        self._waiting: dict[str, list[tuple[Point, Result]]] = {}  # each open leg, by its last point
        self._refuted: list[Point] = []

    def settle(self, point: Point, result: Result) -> Iterator[tuple[Point, Result]]:
        """The results that are final now."""
        leg = self._waiting.pop(point.after, [])
        if result.link == "followed":
            self._waiting[point.key] = [*leg, (point, result)]
        elif leg and result.link != "confirmed" and not result.accident:
            self._refuted += [point, *(earlier for earlier, _ in reversed(leg))]
        elif leg and result.accident:
            self._refuted += [earlier for earlier, _ in reversed(leg)]
            yield point, result
        else:
            yield from (*leg, (point, result))

    def unsettled(self) -> list[Point]:
        """The points to compute again, each leg from its end, where the new optimum shows."""
        broken = [point for leg in self._waiting.values() for point, _ in reversed(leg)]
        return [replace(point, after="", is_inside_leg=False) for point in (*self._refuted, *broken)]
