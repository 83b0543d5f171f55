"""Policy iteration on one grid, stage by stage from the last."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.chains import Solver
from epidsl.numeric.grid.choosing import Chooser
from epidsl.numeric.grid.equations import Equations
from epidsl.numeric.grid.mesh import Mesh
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.schemes import Bellman, Chain, Scheme, Upwind
from epidsl.numeric.grid.stages import Stage

_MOST_ITERATIONS = 60  # policy iteration converges like Newton's method, so more means a cycle
_MOST_PER_STEP = 12  # a step in time starts close to its answer, from the next stage's values
_ROUNDING = 1e-9  # no closer agreement can be asked of the linear solves
_MOST_TRACED = 700_000  # nodes over all stages, whose chains must all be kept to trace the visits


class OutOfBudget(Exception):
    """The budget ran out before every stage of a grid had its values."""


@dataclass(frozen=True)
class Traffic:
    """Traffic is where the process spends its discounted time, from the start and over all switches."""

    visits: Array  # a row for each stage
    crossings: Array  # the visits that end by a move along each axis: stage, axis, node
    size: float  # the objective with every payoff counted as positive
    faded: float  # the share of that size that the scheme's own slight discounting removes


@dataclass(frozen=True)
class Level:
    """A level is the solution on one grid.

    `values` has a row for each stage, in which one regime follows another.
    """

    meshes: Sequence[Mesh]
    stages: Sequence[Stage]
    values: Array
    penalties: Array  # the part of the values that stands for broken constraints
    braking: float
    unsettled: float = 0.0  # how much the last iteration moved the values
    traffic: Traffic | None = None

    def tables(self, flat: Array) -> list[Array]:
        """Return each regime's part of an array whose last dimension runs over the nodes."""
        return np.split(flat, np.cumsum([mesh.size for mesh in self.meshes])[:-1], axis=-1)

    def at_start(self, problem: Problem, table: Array | None = None) -> float:
        first = (self.values if table is None else table)[0]
        return float(self.meshes[0].interpolate(first, problem.start[problem.kept]))

    def extrapolated(self, coarser: "Level", weight: float) -> "Level":
        """Apply Richardson's extrapolation, with a level that has every second node and stage of this one."""
        places, coarse_places = ([stage.place for stage in level.stages] for level in (self, coarser))
        shared = self.values[np.searchsorted(places, coarse_places)]
        errors = coarser.carried_to(self.meshes, self.carried_to(coarser.meshes, shared) - coarser.values)
        between = np.interp(places, coarse_places, np.arange(len(coarse_places)))
        errors = (errors[np.floor(between).astype(int)] + errors[np.ceil(between).astype(int)]) / 2
        return replace(self, values=self.values + weight * errors)

    def carried_to(self, meshes: Sequence[Mesh], values: Array) -> Array:
        """Return `values`, which lie on this level's nodes, at the nodes of other meshes."""
        pairs = zip(self.meshes, self.tables(values), meshes, strict=True)
        return np.concatenate(
            [old.interpolate(table, new.points).reshape(*values.shape[:-1], -1) for old, table, new in pairs],
            axis=-1,
        )


def solve_level(
    problem: Problem,
    meshes: Sequence[Mesh],
    stages: Sequence[Stage],
    parts: int,
    tol: float,
    near: Level | None,
) -> Level:
    """`parts` says how fine the meshes are, and `near` is a solution to start from."""
    braking = problem.quick_time / (16 * parts)
    # Slopes across small cells magnify whatever is left unsettled.
    accuracy = tol * min(1, 16 / parts) ** 4
    kind = Bellman if problem.is_discrete else Upwind
    schemes = [
        kind(
            Chooser(Equations(problem, regime, braking, meshes[k]), max(0.2 * accuracy**0.5, 1e-6)), meshes, k
        )
        for k, regime in enumerate(problem.regimes)
    ]
    iteration = _Iteration(problem, schemes, max(accuracy, _ROUNDING))
    later = near.carried_to(meshes, near.values[-1]) if near else np.zeros(iteration.size)
    values, penalties = np.zeros((2, len(stages) + 1, iteration.size))
    chains = []
    for k in reversed(range(len(stages))):
        values[k], chain, solver = iteration.settle(stages[k], later)
        later = values[k]
        if (charged := chain.penalty + chain.later.expected(penalties[k + 1])).any():
            penalties[k] = solver(charged, False)
        if values.size <= _MOST_TRACED:
            chains.append((chain, solver))
    traffic = _trace(problem, meshes[0], chains[::-1], values[-2]) if chains else None
    return Level(meshes, stages, values[:-1], penalties[:-1], braking, iteration.unsettled, traffic)


class _Iteration:
    def __init__(self, problem: Problem, schemes: Sequence[Scheme], tol: float) -> None:
        self.problem, self.schemes, self.tol = problem, schemes, tol
        self.size = schemes[-1].part.stop
        self.controls: list[Array | None] = [None] * len(schemes)
        self.unsettled = 0.0

    def settle(self, stage: Stage, later: Array) -> tuple[Array, Chain, Solver]:
        """For the last stage, `later` is a guess at its own values."""
        values, change = later, np.zeros(1)
        is_direct = stage.kind in ("jump", "end") or (stage.kind == "step" and self.problem.is_discrete)
        for count in range(_MOST_PER_STEP if stage.kind == "step" else _MOST_ITERATIONS):
            if not budget.spend(self.size):
                raise OutOfBudget
            chain = self._chain(stage, values)
            solver = chain.now.solver(self.size, len(self.problem.kept))
            before, values = values, solver(chain.gain + chain.later.expected(later), False)
            if is_direct or not self.problem.model.controls:
                return values, chain, solver
            sizes = abs(values)
            median = np.partition(sizes, self.size // 2)[self.size // 2]
            change = abs(values - before) / (sizes + median + 1e-300)
            if count and change.mean() < 0.01 * self.tol and change.max() < 2 * self.tol:
                break
        self.unsettled = max(self.unsettled, float(change.mean()))
        return values, chain, solver

    def _chain(self, stage: Stage, values: Array) -> Chain:
        gain, penalty, faded = np.zeros((3, self.size))
        chain = Chain(gain, penalty, np.zeros((len(self.problem.kept), self.size)), faded)
        for k, scheme in enumerate(self.schemes):
            if stage.kind == "jump":
                scheme.add_jump(chain, stage)
            elif stage.kind == "end":
                scheme.add_end(chain, stage)
            else:
                self.controls[k] = controls = scheme.improve(stage, values, self.controls[k])
                scheme.add_step(chain, stage, controls)
        return chain


def _trace(problem: Problem, first: Mesh, chains: Sequence[tuple[Chain, Solver]], last: Array) -> Traffic:
    arrivals = np.zeros(len(chains[0][0].gain))
    for node, weight in first.stencil(problem.start[problem.kept]):
        arrivals[node] += weight
    visits, crossings, size = [], [], 0.0
    for chain, solver in chains:
        visits.append(here := np.maximum(solver(arrivals, True), 0))
        crossings.append(here * chain.crossing)
        size += float(here @ abs(chain.gain - chain.penalty))
        arrivals = chain.later.arrivals(here)
    faded = visits[-1] @ abs(chains[-1][0].faded * last)
    return Traffic(np.array(visits), np.array(crossings), float(size), float(faded / (size or 1.0)))
