"""Meshes: which nodes stay on their dates, which move, and how intervals are split."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epidsl.numeric.collocation.problem import Moment, Problem, Time
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.program import Index


@dataclass(frozen=True)
class Mesh:
    """`pinned` nodes are fixed dates. The others keep their relative place between those and the moments."""

    edges: Array
    pinned: Index
    moments: Mapping[Moment, int] = field(default_factory=dict)

    @classmethod
    def through(cls, problem: Problem, edges: Array, moments: Mapping[Moment, float]) -> "Mesh":
        """Like `edges`, with nodes on every date and moment. The end is theirs, unless it is a moment."""
        end = moments[problem.end] if problem.end else edges[-1]
        named = np.array([date for date in problem.named_dates if 0 < date < end])
        dates = np.concatenate([[0.0], np.union1d(problem.probe.dates.between(0, end), named)])
        dates = dates[np.diff(dates, prepend=-np.inf) > 1e-11 * end]
        times = {moment: np.clip(time, 1e-3 * edges[1], (1 - 1e-4) * end) for moment, time in moments.items()}
        anchors = np.append(dates, end)
        for moment in moments:
            while moment != problem.end and abs(anchors - times[moment]).min() < 1e-7 * end:
                times[moment] += 2e-7 * end
            times[moment] = end if moment == problem.end else times[moment]
            anchors = np.union1d(anchors, [times[moment]])
        inner = edges[1:-1][edges[1:-1] < end]
        room = np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:])[: len(inner)]
        after = np.searchsorted(anchors, inner)
        apart = np.minimum(anchors[after] - inner, inner - anchors[after - 1]) > 0.3 * room
        merged = np.union1d(anchors, inner[apart])
        pinned = np.searchsorted(merged, dates if problem.end else np.append(dates, end))
        mesh = cls(merged, pinned, {moment: int(np.searchsorted(merged, t)) for moment, t in times.items()})
        if not moments:
            return mesh
        # A short stretch between moments may grow long, so it needs intervals of its own.
        stretch = np.searchsorted(mesh.anchors, np.arange(mesh.count), "right") - 1
        return mesh.split(np.ceil(6 / np.diff(mesh.anchors)[stretch]).astype(int))

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def lengths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def anchors(self) -> Index:
        return np.array(sorted({*self.pinned.tolist(), *self.moments.values()}), int)

    @property
    def moment_times(self) -> dict[Moment, float]:
        return {moment: float(self.edges[node]) for moment, node in self.moments.items()}

    def node(self, time: Time) -> int:
        if isinstance(time, Moment):
            return self.moments[time]
        if time == "end" or time >= self.edges[-1]:
            return self.count
        return int(self.pinned[np.argmin(abs(self.edges[self.pinned] - time))])

    def split(self, pieces: Index) -> "Mesh":
        """Interval k in `pieces[k]` equal parts."""
        renumbered = np.append(0, np.cumsum(pieces))
        edges = np.interp(np.arange(renumbered[-1] + 1), renumbered, self.edges)
        return Mesh(
            edges, renumbered[self.pinned], {m: int(renumbered[node]) for m, node in self.moments.items()}
        )

    def joined(self, problem: Problem, later_edges: Array) -> "Mesh":
        """Lengthened by `later_edges`, which start at its end."""
        later = np.union1d(
            later_edges, dates := problem.probe.dates.between(later_edges[0] * (1 - 1e-9), later_edges[-1])
        )
        later = later[(np.diff(later, prepend=self.edges[-1]) > 1e-9 * later[-1]) & (later > self.edges[-1])]
        edges = np.append(self.edges, later)
        pinned = abs(edges[:, None] - np.append(dates, edges[-1])).argmin(axis=0)
        return Mesh(edges, np.union1d(self.pinned[:-1], pinned), self.moments)


def graded_edges(
    start: float, end: float, quick_time: float, guides: list[Array], most: int, rate: float = 0.0
) -> Array:
    """Edges that are dense wherever any of the `guides` is, and near time zero.

    The guides count for less as discounting at `rate` fades, or late waves would take the first one's share.
    """
    grid = np.concatenate([*guides, np.linspace(start, end, 17), quick_time * 1.3 ** np.arange(120)])
    grid = np.unique(np.clip(grid, start, end))
    middles = (grid[1:] + grid[:-1]) / 2
    density = 1 / np.minimum((end - start) / (most / 6), 2 * quick_time + middles / 2)
    for guide in guides:
        inside = (middles > guide[0]) & (middles < guide[-1])
        local = np.diff(guide)[np.searchsorted(guide, middles[inside]) - 1]
        density[inside] = np.maximum(
            density[inside], 1.5 / local * np.minimum(1, 1.5 * np.exp(-rate * middles[inside] / 2))
        )
    total = np.append(0, np.cumsum(density * np.diff(grid)))
    return np.interp(np.linspace(0, total[-1], int(np.clip(total[-1], most / 3, most)) + 1), total, grid)
