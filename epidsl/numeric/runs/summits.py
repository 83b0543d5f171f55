"""One quantity over a continuous run: its highest point, and the date on which it reaches a level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.limits import Extrapolated

_CLIMB_NODES = np.linspace(0, 1, 129)
_AT_ZERO = np.array([[3, -3, 1], [-2.5, 4, -1.5]])  # a parabola's value and slope, from it at 1, 2 and 3
_ROUNDING = 1e-9  # of the quantity's size


@dataclass(frozen=True)
class Graph:
    """`values` are those at `times`, which cover the run finely. The quantity is smooth between `edges`."""

    at: Callable[[Array], Array]
    times: Array
    values: Array
    edges: Array

    def first_reaching(self, level: float) -> float:
        """Return the first time at which the quantity is at least `level`, which one of `values` is."""
        first = int(np.argmax(self.values >= level))
        low, high = self.times[max(first - 1, 0)], self.times[first]
        for _ in range(7):
            grid = np.linspace(low, high, 33)
            first = int(np.argmax(np.append(self.at(grid[:-1]) >= level, True)))
            low, high = grid[max(first - 1, 0)], grid[first]
        return float(high)

    @property
    def creeps_up(self) -> bool:
        """Whether it rises to the very end, as towards a limit, and reaches no plateau at a kink."""
        times, values, noise = self.times, self.values, _ROUNDING * abs(self.values).max()
        if not (values[-1] >= values.max() - noise and values[-1] > values[0] + noise):
            return False
        gap = (values.max() - values) / np.ptp(values)
        near, there = (times[np.argmax(gap <= share)] for share in (1e-4, 1e-8))
        return not (there < 0.75 * times[-1] and there - near < 0.05 * there)

    def summit(self, accuracy: float, goes_on: bool) -> tuple[float, Extrapolated]:
        """Return the highest value and its first date. Relative changes below `accuracy` may be noise."""
        times, values, noise = self.times, self.values, _ROUNDING * abs(self.values).max()
        padded = np.concatenate([[-np.inf], values, [-np.inf]])
        summits = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        summits = summits[values[summits] >= values.max() - 1e-2 * np.ptp(values)]
        highest = summits[np.argsort(-values[summits], kind="stable")[:4]]
        brackets = times[np.maximum(highest - 2, 0)], times[np.minimum(highest + 2, len(times) - 1)]
        found = [*zip(*self._climb(*brackets), strict=True), *((values[i], times[i]) for i in summits)]
        top = float(max(value for value, _ in found))
        date = float(min(time for value, time in found if value >= top - 1e-3 * noise))
        if not np.ptp(values) > noise:
            return top, Extrapolated(date, 0.0)
        start = self._start_of_plateau(top, accuracy / 20 * np.ptp(values))
        if start is None and goes_on and top - values[-1] < 50 * accuracy * np.ptp(values):
            return top, Extrapolated(date, times[-1] - date)  # it may be a ripple on the way to a limit
        return top, self._of_a_smooth_summit(date, top) if start is None else start

    def _climb(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the highest value between each pair of times, and when it is reached."""
        each = np.arange(len(low))
        for _ in range(4):
            grid = low[:, None] + (high - low)[:, None] * _CLIMB_NODES
            grid[:, -1] = high
            values = self.at(grid.ravel()).reshape(grid.shape)
            best = values.argmax(axis=1)
            low, high = (
                grid[each, np.maximum(best - 1, 0)],
                grid[each, np.minimum(best + 1, grid.shape[1] - 1)],
            )
        return values[each, best], grid[each, best]

    def _start_of_plateau(self, top: float, margin: float) -> Extrapolated | None:
        """Return when a lasting peak is reached, as on a binding limit, where noise decides the very top."""
        lengths = np.diff(self.times)
        near, fairly_near = (self.values >= top - each for each in (margin, 10 * margin))
        stays, lingers = (lengths @ (each[1:] & each[:-1]) for each in (near, fairly_near))
        # At a smooth summit, the time spent within a margin grows at least as its fourth root.
        if not stays > max(0.7 * lingers, 4 * lengths[near[1:]].max(initial=0.0)):
            return None
        first, earlier = self.first_reaching(top - margin), self.first_reaching(top - 10 * margin)
        return Extrapolated(first, first - earlier)

    def _of_a_smooth_summit(self, date: float, top: float) -> Extrapolated:
        """Return the date of a summit with its error, which is that of the slope over the curvature.

        The slope's error shows in the slight steps and kinks between intervals. One of those can also hold a
        summit on its node on mesh after mesh, so such a date is moved to the vertex of a parabola.
        """
        edges, lengths = self.edges, np.diff(self.edges)
        node = int(abs(edges - date).argmin())
        reach = min(lengths[max(node - 1, 0) : node + 1].min(), date, edges[-1] - date)
        if not reach > 1e-9 * date:
            return Extrapolated(date, 0.0)
        far, close = top - self.at(date + reach * np.array([-1, 1, -1 / 8, 1 / 8])).reshape(2, 2)
        if (close > 0.09 * far).all() or close.max() > max(1e-3 * np.ptp(self.values), 0.3 * far.max()):
            return Extrapolated(date, 0.0)  # a corner or a jump, which falls away at once
        curvature, nodes = far.sum() / reach**2, edges[1:-1][np.argsort(abs(edges[1:-1] - date))[:2]]
        if not (curvature > 0 and len(nodes)):
            return Extrapolated(date, reach if len(nodes) else 0.0)
        step = 1e-3 * reach
        sides = self.at((nodes + step * np.array([[-1], [-2], [-3], [1], [2], [3]])).ravel())
        left, right = _AT_ZERO @ sides.reshape(2, 3, -1)
        errors = (3 * abs(right[0] - left[0]) / reach + abs(right[1] + left[1]) / step) / curvature
        is_stuck = abs(nodes[0] - date) < 1e-4 * reach
        shift = np.clip((far[0] - far[1]) / (2 * reach * curvature), -errors[0], errors[0]) * is_stuck
        # Of the two nodes, one may be a date with a true kink.
        return Extrapolated(date + shift, min(errors.min(), reach))
