"""Roots are told apart, and those that lie on one continuum are recognised."""

from dataclasses import dataclass, field

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.steady.newton import Batch, Newton


@dataclass(eq=False)
class Root:
    """`point` is a batch of one. A continuum also has a `dimension`, and some other `members`."""

    point: Batch
    varies: Mask  # the states and controls that move along the continuum
    loose_prices: Mask  # the prices that could move on their own
    dimension: int = 0
    members: list[Batch] = field(default_factory=list)

    @property
    def z(self) -> Array:
        return self.point.z[0]


class DistinctRoots:
    """A continuum is represented by its point nearest to the states `anchor`."""

    def __init__(self, newton: Newton, anchor: Array) -> None:
        self.equations, self._newton, self._anchor = newton.equations, newton, anchor
        self.roots: list[Root] = []

    def add(self, batch: Batch) -> bool:
        """Add the roots, and return whether any is new. Of equal ones, keep the one with fewest unknowns."""
        batch = self._nearest_first(batch)
        before = list(self.roots)
        for root in before:
            batch = self._absorbed(root, batch)
        while len(batch):
            root = self._classified(batch[[0]])
            batch = self._absorbed(root, batch[np.arange(1, len(batch))])
            if any(self._covers(old, root) for old in self.roots):
                continue
            for old in [old for old in self.roots if self._covers(root, old)]:
                self.roots.remove(old)
                self._absorbed(root, old.point)
            self.roots.append(root)
        return any(root not in before for root in self.roots)

    def _absorbed(self, root: Root, batch: Batch) -> Batch:
        """Return what is left of `batch` without the points of `root`."""
        inside = self._agrees(root, batch.z, root.varies)
        same = np.flatnonzero(inside)
        if root.dimension and len(same):
            root.point = self._nearest_first(Batch.joined([root.point, batch[same[:1]]]))[[0]]
            alike = same[(batch.free[same] == root.point.free).all(axis=1)]
            root.members += [batch[[i]] for i in alike[:: max(len(alike) // 3, 1)][: 8 - len(root.members)]]
        return batch[~inside]

    def _covers(self, root: Root, other: Root) -> bool:
        """An end of a continuum belongs to it, even if a control has no effect there."""
        states = self.equations.states
        if not root.dimension or (other.varies & ~root.varies)[states].any():
            return False
        ignored, controls = root.varies | other.varies, self.equations.controls
        slopes = self._newton.measured(other.point)[0][0, controls]
        ignored[controls] |= (slopes == 0) & ~other.point.free[0, controls]
        return bool(self._agrees(root, other.point.z, ignored)[0])

    def _nearest_first(self, batch: Batch) -> Batch:
        equations, x = self.equations, self.equations.states
        gaps = abs(batch.z[:, x] - self._anchor) / equations.size[x]
        distance = gaps[:, ~equations.accumulates[x]].sum(axis=1).round(7)
        return batch[np.lexsort((batch.free.sum(axis=1), distance))]

    def _agrees(self, root: Root, z: Array, ignored: Mask) -> Mask:
        equations, choices = self.equations, self.equations.choices
        is_stock = np.isin(choices, equations.states) & np.isfinite(equations.lower[choices])
        allowed = 2e-5 * abs(root.z[choices]) + np.where(is_stock, 1e-16, 1e-7) * equations.size[choices]
        return ((abs(z - root.z)[:, choices] <= allowed) | ignored[choices]).all(axis=1)

    def _classified(self, point: Batch) -> Root:
        """A singular Jacobian marks a continuum only if a step along it leads to another root."""
        equations, newton, choices = self.equations, self._newton, self.equations.choices
        slopes = newton.measured(point)[1][0]
        flat = _flat_directions(slopes, point.free[0])
        root = Root(point, np.zeros(equations.count, bool), np.zeros(equations.count, bool))
        if not len(flat):
            return root
        is_price = np.isin(np.arange(equations.count), equations.prices)
        root.loose_prices = (
            abs(_flat_directions(slopes, point.free[0] & is_price)).max(axis=0, initial=0) > 1e-6
        )
        nearby = point[[0] * (2 * len(flat))]
        nearby.z = newton.moved(nearby.z, 0.05 * np.concatenate([flat, -flat]))
        nearby, solved = newton.solve(nearby)
        with np.errstate(invalid="ignore"):
            moves = np.nan_to_num((nearby.z - point.z) / newton.scales(point.z))[solved][:, choices]
        moves = moves[abs(moves).max(axis=1, initial=0) > 1e-3]
        if len(moves):
            root.varies[choices] = (abs(moves) > 1e-8).any(axis=0)
            root.dimension = int(np.linalg.matrix_rank(flat[:, choices], 1e-6))
        return root


def _flat_directions(slopes: Array, free: Mask) -> Array:
    """Return rows that span the changes in the `free` unknowns which no equation notices."""
    norms = np.maximum(np.linalg.norm(slopes[:, free], axis=0), 1e-13)
    _, singular, directions = np.linalg.svd(slopes[:, free] / norms)
    flat = np.zeros((np.count_nonzero(singular < 1e-10), len(free)))
    flat[:, free] = directions[singular < 1e-10] / norms
    return flat / abs(flat).max(axis=1, keepdims=True, initial=0)
