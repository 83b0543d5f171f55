"""Checking the `ranges` and `switches` that a caller gives."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

from epidsl.language.decode import spelled_out
from epidsl.output.errors import bad_argument

Ranges = Mapping[str, tuple[float, float]]
Switches = Mapping[str, float | Iterable[float]]


def checked_ranges(ranges: Ranges | None) -> dict[str, tuple[float, float]]:
    checked = {}
    for name, given in _items("ranges", ranges, "{'I': (0, 0.5)}"):
        ends = _numbers(given)
        if ends is None or len(ends) != 2 or not ends[0] < ends[1]:
            raise bad_argument(
                f"the range of {name} must be two finite numbers, the lower first, not {given!r}"
            )
        checked[name] = ends[0], ends[1]
    return checked


def checked_switches(switches: Switches | None) -> list[tuple[str, float]]:
    checked = []
    for name, given in _items("switches", switches, "{'cured': 90}"):
        dates = _numbers(given)
        if dates is None or any(date <= 0 for date in dates):
            raise bad_argument(f"the date of a switch to {name} must be a finite time above 0, not {given!r}")
        checked += [(name, date) for date in dates]
    return checked


def _items(what: str, given: object, example: str) -> list[tuple[str, object]]:
    if not isinstance(given, Mapping | None):
        raise bad_argument(f"{what} must be a dict such as {example}, not {given!r}")
    return [(spelled_out(str(name)), value) for name, value in (given or {}).items()]


def _numbers(given: object) -> list[float] | None:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    numbers = [float(item) for item in items if isinstance(item, Real) and not isinstance(item, bool)]
    return numbers if len(numbers) == len(items) and all(map(math.isfinite, numbers)) else None
