"""The times of a mesh as variables of a program, so that a free end or a chosen date can move."""

import numpy as np

from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.program import Block, Index, Program


class MeshTimes:
    """Each node's time is a weighted mean of the two anchors around it."""

    def __init__(self, program: Program, problem: Problem, mesh: Mesh) -> None:
        self.mesh, self._one = mesh, program.constants(1.0)
        if not mesh.moments:
            return
        anchors = mesh.anchors
        times, moves = mesh.edges[anchors], ~np.isin(anchors, mesh.pinned)
        latest = np.inf
        if problem.end:
            ahead = [date for date in problem.named_dates if date > times[-1]]
            latest = min([*ahead, *problem.probe.dates.between(times[-1], 1e3 * times[-1]), np.inf])
        size = max(times[moves].max(initial=0.0), 1e-3 * times[-1])
        variables = program.variables(times, size, np.where(moves, 0, times), np.where(moves, latest, times))
        stretch = np.searchsorted(anchors[:-1], np.arange(mesh.count + 1), "right") - 1
        later = (mesh.edges - times[stretch]) / np.diff(times)[stretch]
        self._anchors = np.stack([variables[stretch], variables[stretch + 1]], axis=-1)
        self._weights = np.stack([1 - later, later], axis=-1)
        elastic = np.flatnonzero(moves[1:] | moves[:-1])
        in_order = program.rows(np.full(len(elastic), size), 1e-9 * size, np.inf)
        program.add_linear(in_order, variables[elastic + 1])
        program.add_linear(in_order, variables[elastic], -1.0)

    def feed(self, block: Block, slots: Index, interval: Index | int, fraction: Array | float) -> None:
        """Into the last axis of `slots`: the time at `fraction` of the interval, its length and middle."""
        if not self.mesh.moments:
            start, end = self.mesh.edges[interval], self.mesh.edges[interval + 1]
            for slot, times in enumerate((start + fraction * (end - start), end - start, (start + end) / 2)):
                block.feed(slots[..., slot], self._one, times)
            return
        for slot, shares in enumerate(((1 - fraction, fraction), (-1.0, 1.0), (0.5, 0.5))):
            for node, share in zip((interval, interval + 1), shares, strict=True):
                weights = np.asarray(share)[..., None] * self._weights[node]
                block.feed(slots[..., slot, None], self._anchors[node], weights)

    def solved(self, values: Array) -> Mesh:
        mesh = self.mesh
        edges = (values[self._anchors] * self._weights).sum(axis=1) if mesh.moments else mesh.edges
        return Mesh(edges, mesh.pinned, mesh.moments)
