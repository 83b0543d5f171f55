"""Typical sizes of states, controls and the objective, taken from trial runs and from the current guess."""

from dataclasses import dataclass, replace

import numpy as np
import sympy

from epidsl.numeric.collocation.candidate import Guess
from epidsl.numeric.collocation.kernels import Kernels
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.collocation.radau import POINTS, WEIGHTS
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.constraints import size_on
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.piecewise import Piecewise

_MOST_KEPT = 12


@dataclass(frozen=True)
class Scaling:
    problem: Problem
    typical_z: Array
    typical_cost: float
    gaps: Array  # of the kinks that are rounded
    costs: dict[int, tuple[Path, float]]  # by the id of the path, for the last few
    least_cost: float = 0.0

    @classmethod
    def from_trials(cls, problem: Problem, kernels: Kernels, guesses: list[Guess]) -> "Scaling":
        coordinates, probe = guesses[0].path.coordinates, problem.probe
        trials = [guess.path for guess in guesses]
        gaps = [
            kernels.smoothing.measure(problem.system, replace(g.path.at_nodes(POINTS), extras=g.quantities))
            for g in (guesses if kernels.smoothing.sizes else ())
        ]
        largest = np.max([_early_largest(trial, trial.z) for trial in trials], axis=0)
        fallback = np.append(probe.size, np.ones(coordinates.size - coordinates.count))
        costs = {id(trial): (trial, _cost_size(problem, trial)) for trial in trials}
        sizes = [size for _, size in costs.values() if 0 < size < np.inf]
        return cls(
            problem,
            np.where(largest > 0, largest, fallback),
            min(sizes, default=1.0),
            np.median(gaps, axis=0) if kernels.smoothing.sizes else np.empty(0),
            costs,
        )

    def states(self, path: Path) -> Array:
        """A size for z in each interval. It follows growth, from a seed or in an economy, but not decay."""
        coordinates = path.coordinates
        running, early = np.maximum.accumulate(path.z.magnitudes), _early_largest(path, path.z)
        floor = np.where(
            coordinates.start == 0, np.maximum(early, 1e-2 * self.typical_z), 1e-3 * self.typical_z
        )
        sizes = np.where(coordinates.in_logs, 1.0, np.maximum(running, floor))
        sizes[:, coordinates.count :] = 1.0
        return sizes

    def with_depths(self, sizes: Array, path: Path) -> Array:
        """Return the sizes for an optimiser, in which a log that has sunk far may also move far."""
        highest = path.z.values.max(axis=1)
        return np.where(path.coordinates.in_logs, np.maximum(1, (highest.max(axis=0) - highest) / 10), sizes)

    def ceiling(self, path: Path) -> Array:
        """Return a bound on each log for a cold start: well above `path`, and above the population.

        From far below, Newton's method cannot see where the payoff will begin to feel a log. A barrier can.
        The bound also ends a runaway that lives on the errors of a first mesh.
        """
        coordinates, probe, count = path.coordinates, self.problem.probe, path.coordinates.count
        ceiling = path.z.values.max(axis=(0, 1)) + 5
        people = np.maximum(np.log(probe.size), ceiling[:count] - 5) + 1
        ceiling[:count] = np.where(probe.is_compartment, people, ceiling[:count])
        return np.where(coordinates.in_logs, ceiling, np.inf)

    def controls(self, path: Path, solved: bool) -> Array:
        """A size for each control in each interval. Until a solve has shown its size, it may be large."""
        floor = self.problem.probe.control_size * (1e-3 if solved else 0.1)
        running = np.maximum.accumulate(path.u.magnitudes)
        return np.maximum(running, np.maximum(floor, _early_largest(path, path.u)))

    def cost(self, path: Path) -> float:
        """The size of the objective's terms, before any cancel."""
        if id(path) not in self.costs:
            if len(self.costs) >= _MOST_KEPT:
                del self.costs[next(iter(self.costs))]
            self.costs[id(path)] = path, _cost_size(self.problem, path)
        size = self.costs[id(path)][1]
        return (
            max(size, 1e-4 * self.typical_cost, self.least_cost) if np.isfinite(size) else self.typical_cost
        )

    def yardstick(self, path: Path, cost: float) -> float:
        """What errors in the objective are relative to: the objective itself, unless that is all but zero."""
        return max(abs(cost), 1e-2 * self.cost(path))


def _early_largest(path: Path, part: Piecewise) -> Array:
    """The largest magnitudes before discounting has made the path matter little."""
    return np.maximum.reduce(part.magnitudes[path.start_discounts > 0.05], initial=0.0)


def _cost_size(problem: Problem, path: Path) -> float:
    points, system = path.at_nodes(POINTS), problem.system
    weights = ((path.edges[1:] - path.edges[:-1])[:, None] * WEIGHTS).ravel() * points.discount
    with np.errstate(all="ignore"):
        size = abs(system.evaluate([problem.payoff], points)[0]) @ weights
    terminal = {q.symbol: q.expr for q in problem.quantities if q.kind == "terminal"}
    for term in sympy.Add.make_args(problem.outer) if problem.outer != 0 else ():
        if term.has(*terminal):
            size += points.discount[-1] * abs(system.evaluate([term.xreplace(terminal)], points)[0, -1])
        else:
            size += size_on(system, term.xreplace({q.symbol: q.original for q in problem.quantities}), points)
    return float(size)
