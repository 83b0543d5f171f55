"""Boxes and arrows as SVG. Boxes stand in the order of the arrows, which bend to keep clear of them.

A point is a complex number, with y downwards.
"""

import cmath
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from epidsl.output.html.graphs import Box, Ends, Graph
from epidsl.output.html.sheet import rendered

Points = NDArray[np.complex128]

MOST_BOXES, MOST_ARROWS = 60, 100
_HALF = 58 + 28j  # of a box
_PITCH = 196 + 124j
_MOST_COLUMNS = 5
_BENDS = (0, 26, -26, 50, -50, 76, -76, 108, -108, 150, -150, 200, -200)
_STEPS = np.linspace(0, 1, 97)
_LABEL_PLACES = (0.5, 0.35, 0.65, 0.22, 0.78)


@dataclass(frozen=True)
class Route:
    points: Points
    label: complex


def diagram(graph: Graph, title: str) -> Markup:
    centres = placed(graph)
    routes = routed(graph, centres)
    corners = [centre + sign * _HALF for centre in centres.values() for sign in (1, -1)]
    every = np.concatenate([corners, *(route.points for route in routes)])
    low = complex(every.real.min(), every.imag.min()) - (14 + 14j)
    return rendered(
        "diagram.svg",
        title=title,
        low=low,
        size=complex(every.real.max(), every.imag.max()) + (14 + 14j) - low,
        half=_HALF,
        boxes=[(box, centres[box.name], *_lettering(box)) for box in graph.boxes],
        arrows=[
            (_listed(route.points[:-1:3], route.points[-1] - 6 * _heading(route)), _head(route), route.label)
            for route in routes
        ],
        is_numbered=graph.is_numbered,
    )


def placed(graph: Graph) -> dict[str, complex]:
    """A column for each step along the arrows. A long chain turns round and runs back below itself."""
    ranks, rows = _ranks(graph), dict[str, float]()

    def pull(name: str) -> float:
        above = [rows[a] for a, b in graph.arrows if b == name and a in rows]
        return sum(above) / len(above) if above else 0.0

    columns = [[name for name in ranks if ranks[name] == rank] for rank in range(max(ranks.values()) + 1)]
    for column in columns:
        rows |= {name: k - (len(column) - 1) / 2 for k, name in enumerate(sorted(column, key=pull))}
    width = math.ceil(len(columns) / math.ceil(len(columns) / _MOST_COLUMNS))
    centres, top = dict[str, complex](), 0.0
    for band, first in enumerate(range(0, len(columns), width)):
        height = max(map(len, columns[first : first + width]))
        for k, column in enumerate(columns[first : first + width]):
            x = width - 1 - k if band % 2 else k
            centres |= {
                n: complex(x * _PITCH.real, (top + height / 2 + rows[n]) * _PITCH.imag) for n in column
            }
        top += height + 0.2
    return centres


def routed(graph: Graph, centres: dict[str, complex]) -> list[Route]:
    """Short arrows choose first, and those that can point anywhere last."""

    def turn(ends: Ends) -> float:
        origin, target = ends
        if origin is None or target is None or origin == target:
            return math.inf
        return abs(centres[target] - centres[origin]) + (
            ends[::-1] in graph.arrows[: graph.arrows.index(ends)]
        )

    routes: dict[Ends, Route] = {}
    for ends in sorted(graph.arrows, key=turn):
        own = [centres[end] for end in ends if end]
        others = np.array([centre for centre in centres.values() if centre not in own], complex)
        taken = np.concatenate([np.empty(0, complex), *(route.points[::2] for route in routes.values())])
        labels = np.array([route.label for route in routes.values()], complex)
        options: list[tuple[float, Points]] = []
        for cost, curve in _curves(ends, centres, ends[::-1] in graph.arrows):
            if options and cost >= min(option[0] for option in options):
                break  # the curves come in order of liking, so no later one can do better
            points = curve[~_within(curve, np.array(own), 3)]
            cost += 1000 * _within(points, others, 10).sum()
            taken_here = taken[_within_span(taken, points)]
            cost += 0.25 * _near(points, taken_here, 9).sum() + 0.5 * _near(points, labels, 13).sum()
            options.append((cost, points))
        points = min(options, key=lambda option: option[0])[1]
        places = np.array([points[round(share * (len(points) - 1))] for share in _LABEL_PLACES])
        crowding = 2 * _near(places, labels, 24) + _near(places, taken, 14)
        routes[ends] = Route(points, places[crowding.argmin()])
    return [routes[ends] for ends in graph.arrows]


def _ranks(graph: Graph) -> dict[str, int]:
    """The longest way to each box, leaving out the arrows that lead back."""
    later = {box.name: [b for a, b in graph.arrows if a == box.name and b] for box in graph.boxes}
    finished: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for target in later[name]:
                visit(target)
            finished.append(name)

    for name in later:
        visit(name)
    ranks = dict.fromkeys(later, 0)
    for name in reversed(finished):
        for target in later[name]:
            if finished.index(target) < finished.index(name):
                ranks[target] = max(ranks[target], ranks[name] + 1)
    return ranks


def _curves(ends: Ends, centres: dict[str, complex], has_twin: bool) -> Iterator[tuple[float, Points]]:
    """The ways to draw an arrow, from centre to centre, each with how much less it is liked."""
    origin, target = (centres[end] if end else None for end in ends)
    if origin is not None and target is not None and origin != target:
        across = -1j * (target - origin) / abs(target - origin)
        for cost, bend in enumerate(_BENDS[has_twin:]):
            yield cost, origin + (target - origin) * _STEPS + across * bend * 4 * _STEPS * (1 - _STEPS)
        yield from ((len(_BENDS), curve) for curve in _between_boxes(origin, target))
        return
    centre = target if origin is None else origin
    assert centre is not None
    # Arrivals come from the left or above, and departures leave downwards.
    degrees = (180, 270, 90, 225, 135, 315, 45, 0) if origin is None else (90, 270, 0, 45, 135, 315, 225, 180)
    for cost, angle in enumerate((270, 90, 0, 180) if origin == target else degrees):
        way = cmath.rect(1, math.radians(angle))
        edge = 1 / max(abs(way.real) / _HALF.real, abs(way.imag) / _HALF.imag)
        if origin == target:
            yield cost, centre + way * (edge + 12 - 22 * np.exp(2j * np.pi * _STEPS))
        else:
            yield cost, centre + way * (edge + 50) * (_STEPS[::-1] if origin is None else _STEPS)


def _between_boxes(origin: complex, target: complex) -> Iterator[Points]:
    """Along the lanes between rows and columns, which are always free, with the corners rounded."""
    for up, side in product((-1, 1), repeat=2):
        lane = complex(target.real + side * (_HALF.real + 20), origin.imag + up * (_HALF.imag + 24))
        leaving, arriving = origin.real + math.copysign(34, lane.real - origin.real), target.imag + 14
        corners = np.array(
            [complex(leaving, origin.imag), complex(leaving, lane.imag), lane]
            + [complex(lane.real, arriving), complex(target.real, arriving)]
        )
        along = np.append(0, abs(np.diff(corners)).cumsum())
        points = np.interp(np.arange(0, along[-1], 2), along, corners)
        yield np.convolve(points, np.ones(7) / 7, "valid").astype(complex)


def _within(points: Points, centres: Points, margin: float) -> NDArray[np.bool_]:
    gaps = points[:, None] - centres
    return np.asarray(
        ((abs(gaps.real) < _HALF.real + margin) & (abs(gaps.imag) < _HALF.imag + margin)).any(axis=1)
    )


def _within_span(points: Points, curve: Points) -> NDArray[np.bool_]:
    across, down = (
        (part(points) > part(curve).min() - 10) & (part(points) < part(curve).max() + 10)
        for part in (np.real, np.imag)
    )
    return np.asarray(across & down)


def _near(points: Points, others: Points, distance: float) -> NDArray[np.bool_]:
    return np.asarray((abs(points[:, None] - others) < distance).any(axis=1))


def _heading(route: Route) -> complex:
    step = route.points[-1] - route.points[-3]
    return complex(step / abs(step))


def _head(route: Route) -> str:
    return _listed(route.points[-1] + _heading(route) * np.array([0, -11 + 4.5j, -11 - 4.5j]))


def _listed(points: Points, last: complex | None = None) -> str:
    shown = points if last is None else [*points[abs(points - last) > 7], last]
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in shown)


def _lettering(box: Box) -> tuple[str, float, list[str]]:
    """The name, its size, and the lines below it."""
    name = box.name if len(box.name) <= 18 else f"{box.name[:17]}…"
    room = len(name) + (4 if box.members > 1 else 0)
    return name, min(17, 160 / room), textwrap.wrap(box.description, 21, max_lines=2, placeholder="…")
