"""Axes, the meshes that they span, and interpolation on them."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array

Indices = NDArray[np.intp]
Stencil = list[tuple[Indices, Array]]  # nodes and their weights
# A `firm` end is one that the dynamics or a constraint never let a path cross. The grid itself imposes the
# others: a `movable` one is moved if it matters, and a `given` one is the user's.
End = Literal["firm", "movable", "given"]


@dataclass(frozen=True)
class Axis:
    """Differences and interpolation are linear in `position`, a log between `floor` and `ceiling`."""

    nodes: Array
    ends: tuple[End, End]
    floor: float = math.inf
    ceiling: float = 1.0
    is_asked_for: bool = False  # the user named the range, and so wants the policy over all of it

    @property
    def in_logs(self) -> bool:
        return self.floor < math.inf

    def position(self, x: Array) -> Array:
        return np.arcsinh(x / self.floor) + x / self.ceiling if self.in_logs else x / self.ceiling

    @cached_property
    def positions(self) -> Array:
        return self.position(self.nodes)

    @cached_property
    def stretch(self) -> Array:
        """Return the slope of `position` at each node."""
        return 1 / np.hypot(self.nodes, self.floor) + 1 / self.ceiling

    def through(self, positions: Array) -> "Axis":
        """Return the axis with these positions for nodes. Its ends stay exactly where they are."""
        nodes = np.interp(positions, self.positions, self.nodes)
        if self.in_logs:
            # Position is convex in this variable, so Newton's method converges from any start.
            log = np.interp(positions, self.positions, np.arcsinh(self.nodes / self.floor))
            ratio = self.floor / self.ceiling
            for _ in range(40):
                log -= (step := (log + ratio * np.sinh(log) - positions) / (1 + ratio * np.cosh(log)))
                if abs(step).max() < 1e-12:
                    break
            nodes = self.floor * np.sinh(log)
        nodes[[0, -1]] = self.nodes[[0, -1]]
        return replace(self, nodes=nodes)

    def divided(self, parts: int) -> "Axis":
        """Return the axis with every cell cut into equal parts."""
        count = len(self.nodes)
        return self.through(
            np.interp(np.arange((count - 1) * parts + 1) / parts, np.arange(count), self.positions)
        )

    @cached_property
    def _counts(self) -> Array:
        return np.arange(len(self.nodes), dtype=float)

    def locate(self, x: Array) -> tuple[Indices, Array]:
        """Return the cell, and the fraction of the way across it.

        Beyond an end, and for NaN, an end serves.
        """
        place = np.fmax(np.interp(self.position(x), self.positions, self._counts), 0)
        cell = np.minimum(place.astype(np.intp), len(self.nodes) - 2)
        return cell, place - cell

    def locate_one(self, x: float) -> tuple[int, float]:
        """Locate one number as `locate` does, in plain Python."""
        position = x / self.ceiling + (math.asinh(x / self.floor) if self.in_logs else 0.0)
        positions = self._listed_positions
        if not position > positions[0]:
            return 0, 0.0
        cell = bisect(positions, position, 1, len(positions) - 1) - 1
        return cell, min((position - positions[cell]) / (positions[cell + 1] - positions[cell]), 1.0)

    @cached_property
    def _listed_positions(self) -> list[float]:
        return self.positions.tolist()

    def linear(self, x: Array) -> Stencil:
        cell, fraction = self.locate(x)
        return [(cell, 1 - fraction), (cell + 1, fraction)]

    def cubic(self, x: Array) -> Stencil:
        first = np.clip(self.locate(x)[0] - 1, 0, len(self.nodes) - 4)
        at = np.clip(self.position(x), self.positions[0], self.positions[-1])
        near = [self.positions[first + k] for k in range(4)]
        return [
            (first + k, math.prod((at - near[j]) / (near[k] - near[j]) for j in range(4) if j != k))  # type: ignore[misc]
            for k in range(4)
        ]


@dataclass(frozen=True)
class Mesh:
    """A table on a mesh is flat, with the last axis running fastest."""

    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def strides(self) -> list[int]:
        return [math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))]

    @cached_property
    def points(self) -> Array:
        """Return the nodes, with a row for each axis, and a column for each node."""
        return np.array([self.on_nodes(i, axis.nodes) for i, axis in enumerate(self.axes)]).reshape(
            -1, self.size
        )

    def on_nodes(self, i: int, along: Array) -> Array:
        """Return the table that varies as `along` does on axis i, and not on the others."""
        table = np.empty(self.shape, along.dtype)
        table[...] = along.reshape(-1, *[1] * (len(self.shape) - i - 1))
        return table.ravel()

    def divided(self, parts: int) -> "Mesh":
        return Mesh(tuple(axis.divided(parts) for axis in self.axes))

    def stencil(self, x: Sequence[Array] | Array, cubic: bool = False) -> Stencil:
        corners: Stencil = [(np.zeros((), np.intp), np.ones(()))]
        for axis, stride, values in zip(self.axes, self.strides, x, strict=True):
            along = [
                (node * stride, weight) for node, weight in (axis.cubic if cubic else axis.linear)(values)
            ]
            corners = [(node + more, weight * share) for node, weight in corners for more, share in along]
        return corners

    def interpolate(self, table: Array, x: Sequence[Array] | Array) -> Array:
        """Interpolate multilinearly. `table` may have leading dimensions."""
        return weighted(table, self.stencil(x))

    def at_point(self, table: Array, x: Sequence[float]) -> Array:
        """Interpolate a table with rows at a single point, much faster than `interpolate` does."""
        values = table.reshape(-1, *self.shape)
        for axis, coordinate in zip(reversed(self.axes), reversed(x), strict=True):
            cell, fraction = axis.locate_one(coordinate)
            values = values[..., cell : cell + 2].dot((1 - fraction, fraction))
        return values

    def interpolate_smoothly(self, table: Array, x: Sequence[Array] | Array) -> Array:
        """Interpolate by cubics.

        They are held within the values at the cell's corners, so that a cliff raises no false summit.
        """
        corners = np.array([table[node] for node, _ in self.stencil(x)])
        return np.clip(weighted(table, self.stencil(x, cubic=True)), corners.min(axis=0), corners.max(axis=0))

    def slopes(self, table: Array) -> Array:
        """Return second-order derivatives in each state, a row each."""
        shaped = table.reshape(self.shape)
        rows = [
            np.gradient(shaped, axis.positions, axis=i).ravel() * self.on_nodes(i, axis.stretch)
            for i, axis in enumerate(self.axes)
        ]
        return np.array(rows).reshape(-1, self.size)


def weighted(table: Array, stencil: Stencil) -> Array:
    return sum((table.take(node, axis=-1) * weight for node, weight in stencil), np.zeros(()))
