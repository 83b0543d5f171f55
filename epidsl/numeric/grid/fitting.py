"""Fitting the meshes to the solution: wide enough to hold the process, and fine where errors arise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.domain import walls
from epidsl.numeric.grid.iteration import Level
from epidsl.numeric.grid.mesh import Axis, Mesh
from epidsl.numeric.grid.problem import Problem

_EVEN_SHARE = 0.3  # of the nodes, which keep the policy useful away from the path
_EVEN_SHARE_IF_ASKED = 0.6  # whoever gives a range wants the policy all over it
_MOST_LOPSIDED = 2.5  # a rough pilot may understate what an axis needs
_BAND = 0.1  # of an axis
_GRADING = 0.5  # by how much a cell may be wider than its neighbour
_FEWEST_CELLS = 4  # cubic interpolation needs nodes on both sides of a cell
_MOST_WIDENINGS = 10  # a state that grows without bound presses on every end


@dataclass(frozen=True)
class Pressure:
    """This is how much an axis's end that the model does not impose may move the objective, relatively."""

    regime: int
    axis: int
    end: int
    effect: float


def fitted_meshes(
    problem: Problem, meshes: list[Mesh], solve: Callable[[list[Mesh], Level | None], Level], tol: float
) -> tuple[list[Mesh], Level]:
    """Return meshes with as many cells as `meshes`, and the last of the pilot solutions that shaped them."""
    cells = len(meshes[0].axes[0].nodes) - 1 if problem.kept else 0
    pilot, fits, widenings = None, 0, 0
    while fits < 2:
        pilot = solve(meshes, pilot)
        if pilot.traffic is None or not problem.kept or not np.isfinite(pilot.values).all():
            break
        pressed = [p for p in pressures(problem, pilot) if p.effect > 0.02 * tol]
        pressed = [p for p in pressed if meshes[p.regime].axes[p.axis].ends[p.end] != "given"]
        if pressed and widenings < _MOST_WIDENINGS:
            meshes, fits, widenings = _widened(problem, meshes, pressed, cells), 0, widenings + 1
        else:
            meshes, fits = [respaced(problem, pilot, k, cells) for k in range(len(meshes))], fits + 1
    assert pilot is not None
    return meshes, pilot


def pressures(problem: Problem, level: Level) -> Iterator[Pressure]:
    """Yield the discounted chance of reaching an end, times the change of value over a band beside it."""
    traffic = level.traffic
    assert traffic is not None
    for k, mesh in enumerate(level.meshes):
        values, visits = (_shaped(level, k, flat) for flat in (level.values, traffic.visits))
        for i, axis in enumerate(mesh.axes):
            crossings = _shaped(level, k, traffic.crossings[:, i])
            for end, (outer, inner) in enumerate(((0, 1), (-1, -2))):
                jump = abs(values.take(outer, i + 1) - values.take(inner, i + 1))
                if axis.ends[end] != "firm":
                    weight = visits.take(outer, i + 1) + crossings.take(inner, i + 1)
                    cells = (
                        _BAND * np.ptp(axis.positions) / abs(axis.positions[outer] - axis.positions[inner])
                    )
                    weight *= max(cells, 1) / max(weight.sum(), 1)
                elif end == 0 and axis.in_logs and _never_empties(problem, k, i):
                    weight = crossings.take(
                        inner, i + 1
                    )  # the chain can step down to zero, but a path cannot
                else:
                    continue
                yield Pressure(k, i, end, float((weight * jump).sum() / (traffic.size or 1.0)))


def _never_empties(problem: Problem, regime: int, axis: int) -> bool:
    i = problem.kept[axis]
    return bool(problem.regimes[regime].probe.stays_positive[i] and problem.start[i] > 0)


def _shaped(level: Level, regime: int, flat: Array) -> Array:
    return level.tables(flat)[regime].reshape(len(flat), *level.meshes[regime].shape)


def _widened(problem: Problem, meshes: list[Mesh], pressed: list[Pressure], cells: int) -> list[Mesh]:
    """Widen the pressed ends in every regime alike, since the state carries over from one to the next."""
    wider = []
    for regime, mesh in zip(problem.regimes, meshes, strict=True):
        axes = list(mesh.axes)
        for i, end in {(pressure.axis, pressure.end) for pressure in pressed}:
            axes[i] = _moved(axes[i], end, walls(problem, regime, problem.kept[i])).divided(cells)
        wider.append(Mesh(tuple(axes)))
    return wider


def _moved(axis: Axis, end: int, limits: tuple[float, float]) -> Axis:
    low, high, floor = axis.nodes[0], axis.nodes[-1], axis.floor
    is_positive_log = axis.in_logs and low >= 0
    if end == 1 and axis.ends[1] == "movable":
        high = min(10 * high if is_positive_log else 2 * high - low, limits[1])
    elif end == 0 and is_positive_log and axis.ends[0] != "given":
        low, floor = low * 1e-3, floor * 1e-3
    elif end == 0 and axis.ends[0] == "movable":
        low = max(2 * low - high, limits[0])
    ends = "firm" if low == limits[0] else axis.ends[0], "firm" if high == limits[1] else axis.ends[1]
    return replace(axis, nodes=np.array([low, high]), floor=floor, ends=ends)


def respaced(problem: Problem, pilot: Level, regime: int, cells: int) -> Mesh:
    """A cell's error is its traffic times the value's curvature. Nodes go as the root of that."""
    assert pilot.traffic is not None
    axes, values = pilot.meshes[regime].axes, _shaped(pilot, regime, pilot.values)
    needs = []
    for i, axis in enumerate(axes):
        along, traffic = (
            np.moveaxis(table, i + 1, -1).reshape(-1, len(axis.nodes))
            for table in (values, _shaped(pilot, regime, pilot.traffic.crossings[:, i]))
        )
        widths = np.diff(axis.positions)
        bends = abs(np.diff(np.diff(along) / widths)) * (widths[1:] + widths[:-1]) / 2
        errors = np.pad((traffic[:, 1:-1] * bends).sum(axis=0), 1, "edge")
        needs.append(np.sqrt(errors[1:] + errors[:-1]))
    totals = np.array([need.sum() for need in needs])
    least = np.array([0.7 if axis.is_asked_for else _MOST_LOPSIDED**-2 for axis in axes])
    totals = np.maximum(totals, least * totals.max()) + 1e-300
    counts = np.maximum(np.round(cells * totals / np.exp(np.log(totals).mean())), _FEWEST_CELLS).astype(int)
    starts = problem.start[problem.kept]
    return Mesh(tuple(map(_spaced, axes, needs, counts, starts)))


def _spaced(axis: Axis, need: Array, cells: int, start: float) -> Axis:
    widths = np.diff(axis.positions)
    even = _EVEN_SHARE_IF_ASKED if axis.is_asked_for else _EVEN_SHARE
    lengths = np.diff(axis.nodes) if axis.is_asked_for else widths
    density = (
        even * (widths / widths.sum() + lengths / lengths.sum()) / 2 + (1 - even) * need / (need.sum() or 1.0)
    ) / widths
    for _ in range(2):
        padded = np.log(np.pad(density, 1, "edge"))
        density = np.exp(np.convolve(padded, [0.25, 0.5, 0.25], "valid"))
    table = np.interp(np.arange(8 * len(widths) + 1) / 8, np.arange(len(widths) + 1), axis.positions)
    spacing = _graded((density @ widths / cells / density).repeat(8), (table[1:] + table[:-1]) / 2)
    cumulative = np.append(0, np.cumsum(np.diff(table) / spacing))
    positions = np.interp(np.linspace(0, cumulative[-1], cells + 1), cumulative, table)
    # On a node, the initial state's value has no interpolation error to disturb the extrapolation. Zero is
    # where a path most often comes to rest.
    for wanted in axis.position(np.array([0.0, start])):
        if 0 < (nearest := np.argmin(abs(positions - wanted))) < cells:
            positions[nearest] = wanted
    return axis.through(positions)


def _graded(spacing: Array, at: Array) -> Array:
    """Leave no wide cell beside a narrow one, since the true path strays a little from the pilot's."""
    ramp = _GRADING * at
    from_below = np.minimum.accumulate(spacing - ramp) + ramp
    return np.minimum(from_below, np.minimum.accumulate((spacing + ramp)[::-1])[::-1] - ramp)
