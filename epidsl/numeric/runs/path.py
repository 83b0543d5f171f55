"""States and controls over time, in a solver's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.piecewise import Piecewise, inside_node_times, node_times
from epidsl.numeric.runs.trajectory import Trajectory

CONTROL_NODES = (0.0, 0.5, 1.0)


@dataclass(frozen=True)
class Path:
    coordinates: Coordinates
    z: Piecewise
    u: Piecewise

    @classmethod
    def fitted(
        cls, coordinates: Coordinates, edges: Array, sample: Callable[[Array, Array], Points]
    ) -> "Path":
        """Through the user's variables, as `sample(t, side)` gives them."""
        points = sample(*inside_node_times(edges, CONTROL_NODES))
        z = coordinates.from_states(points.t, points.states, points.discount)
        shape = len(edges) - 1, len(CONTROL_NODES)
        return cls(
            coordinates,
            Piecewise(edges, CONTROL_NODES, z.T.reshape(*shape, len(z))),
            Piecewise(edges, CONTROL_NODES, points.controls.T.reshape(*shape, len(points.controls))),
        )

    @property
    def edges(self) -> Array:
        return self.z.edges

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def sample(self, t: Array, side: Array) -> Points:
        where = self.z.locate(t, side)
        u = self.u.at(*where) if self.u.edges is self.edges else self.u(t, side)
        return self.points_from(t, side, self.z.at(*where), u)

    def points_from(self, t: Array, side: Array, z: Array, u: Array) -> Points:
        coordinates = self.coordinates
        states = coordinates.to_states(t, z)
        if np.count_nonzero(coordinates.probe.domain[0]):
            rounding = 1e-5 * coordinates.probe.size * coordinates.probe.domain[0]
            states = np.where((states < 0) & (states > -rounding[:, None]), 0, states)
        lower, upper = coordinates.probe.control_bounds
        controls = np.minimum(np.maximum(u, lower[:, None]), upper[:, None])
        return Points(t, side, states, controls, coordinates.discount(t, z))

    def at_nodes(self, nodes: Array | tuple[float, ...]) -> Points:
        """The result is kept, and so must not be changed."""
        if (key := tuple(nodes)) not in self._at_nodes:
            t, side = node_times(self.edges, key)
            u = self.u.columns_at(key) if self.u.edges is self.edges else self.u(t, side)
            self._at_nodes[key] = self.points_from(t, side, self.z.columns_at(key), u)
        return self._at_nodes[key]

    @cached_property
    def _at_nodes(self) -> dict[tuple[float, ...], Points]:
        return {}

    @cached_property
    def start_discounts(self) -> Array:
        """The discount factor at the start of each interval."""
        return self.coordinates.discount(self.edges[:-1], self.z.columns_at((0.0,)))

    def is_at_rest(self, accuracy: float) -> bool:
        """Whether the states are still over the last third of the run, and none is growing from a seed."""
        coordinates = self.coordinates
        times = self.edges.repeat(2)[1:-1]
        ends = self._amounts(coordinates.to_states(times, self.z.columns_at((0.0, 1.0))))
        sizes = abs(ends).max(axis=1)
        # Most runs that still move show it at their edges, which are quick to read.
        late_moves = abs(ends[:, times.searchsorted(0.7 * self.end)] - ends[:, -1])
        if np.count_nonzero(late_moves > 2 * accuracy * sizes):
            return False
        t = self.end * np.linspace(0.7, 1, 24) ** 1.1
        z = self.z(t)
        states, z = self._amounts(coordinates.to_states(t, z)), z[: coordinates.count]
        logs = coordinates.in_logs[: coordinates.count]
        growing = np.where(logs, z[:, -1] - z.min(axis=1) > 100 * accuracy, False)
        growing |= ~logs & (abs(z[:, -1]) > 2 * abs(z[:, :12]).max(axis=1)) & (abs(z[:, -1]) > 1e-10 * sizes)
        growing[coordinates.probe.multiples] = False
        return bool((np.ptp(states, axis=1) <= accuracy * sizes).all() and not growing.any())

    def _amounts(self, states: Array) -> Array:
        """With each multiple of another state multiplied out, in place."""
        probe = self.coordinates.probe
        if len(probe.multiples):
            states[probe.multiples] *= states[probe.measured_against[probe.multiples]]
        return states

    def lasting_rate(self) -> float:
        if self.coordinates.carries_discount:
            return self.trajectory().lasting_rate()
        return max(self.coordinates.probe.discount_rate, 0.0)

    def trajectory(self, infinite: bool = False) -> Trajectory:
        return Trajectory(self.coordinates.system, self.edges, self.sample, infinite)
