"""A policy on a mesh: first a guess, then the solution of a transcription."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.radau import STATE_NODES
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.runs.path import CONTROL_NODES, Path
from epidsl.numeric.runs.piecewise import Piecewise, over_nodes
from epidsl.numeric.search.thresholds import FIRST_SMOOTHING, SHARPENING


@dataclass(frozen=True)
class Tail:
    """Mean states after the horizon, as a change in z, with the controls and the value there."""

    change: Array
    controls: Array
    value: float

    def is_near(self, in_logs: Mask) -> bool:
        """Return whether the mean is near the path's end, and so shows how the path would go on."""
        return bool((self.change[in_logs] < 1).all())


@dataclass(frozen=True)
class Duals:
    """Derivatives of the minimised objective, in present value."""

    costates: Piecewise  # with respect to z
    path_rows: Array  # the mass at each collocation point
    lower_bounds: Array  # likewise, for the bounds on z
    upper_bounds: Array
    end_rows: Array
    quantities: Mapping[str, float]  # the weight of each, by its symbol


@dataclass(frozen=True, eq=False)
class Guess:
    start: str
    mesh: Mesh
    path: Path
    quantities: Mapping[str, float] = field(default_factory=dict)
    smoothing: float = FIRST_SMOOTHING
    tail: Tail | None = None
    parent: "Candidate | None" = None  # the solution that this guess was made from

    @property
    def solved(self) -> "Candidate | None":
        return self if isinstance(self, Candidate) else self.parent

    def on(self, mesh: Mesh) -> "Guess":
        path = on_edges(self.path, mesh.edges)
        return Guess(self.start, mesh, path, self.quantities, self.smoothing, self.tail, self.solved)

    def rounder(self, steps: int) -> "Guess":
        smoothing = self.smoothing * SHARPENING**steps
        return Guess(self.start, self.mesh, self.path, self.quantities, smoothing, self.tail)

    def sharpened(self, rounder: "Guess | None") -> "Guess":
        """A path that rides a kink moves in step with the rounding, so the last move predicts the next."""
        path = self.path
        if rounder is not None:
            behind = on_edges(rounder.path, self.mesh.edges)
            z, u = (
                replace(now, values=now.values + (now.values - before.values) / SHARPENING)
                for now, before in ((path.z, behind.z), (path.u, behind.u))
            )
            path = Path(path.coordinates, z, u)
        return Guess(self.start, self.mesh, path, self.quantities, self.smoothing / SHARPENING, self.tail)


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate(Guess):
    """`cost` is the minimised objective, tail included. Errors in it count relative to `size`."""

    verdict: str
    cost: float
    size: float
    duals: Duals
    row_sizes: Array
    iterations: int
    costate_errors: Array | None = None  # for each interval, where the method has its own estimate

    @property
    def converged(self) -> bool:
        return self.verdict == "converged"

    def distance(self, other: "Candidate") -> float:
        return abs(self.cost - other.cost) / min(self.size, other.size)


def on_edges(path: Path, edges: Array) -> Path:
    # Between the nodes of a coarse mesh a log may overshoot, to a share of the population far above 1.
    highest = over_nodes(np.maximum, path.z.values).max(axis=0)
    ceiling = np.where(path.coordinates.in_logs, highest + 0.1, np.inf)
    z = Piecewise(edges, STATE_NODES, np.minimum(path.z.on(edges, STATE_NODES), ceiling))
    return Path(path.coordinates, z, Piecewise(edges, CONTROL_NODES, path.u.on(edges, CONTROL_NODES)))
