"""The value, its slopes and the policy at any state, time and regime, read off a solved grid."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.choosing import Chooser, Merit
from epidsl.numeric.grid.equations import Equations, Place, Rows
from epidsl.numeric.grid.iteration import Level
from epidsl.numeric.grid.mesh import weighted
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.schemes import Lookup, best_everywhere, expectation, hamiltonian

_CLEAR_PENALTY = 0.05  # of the objective's size


class Feedback:
    """Values are those of the maximised payoff. A `Place` holds flat arrays, or single times."""

    def __init__(self, problem: Problem, level: Level, precision: float) -> None:
        self.problem, self.level, self.meshes, self.stages = problem, level, level.meshes, level.stages
        self.precision = precision
        self._times = np.array([stage.t for stage in level.stages])
        self._values = level.tables(level.values)
        self.equations = [Equations(problem, regime, level.braking) for regime in problem.regimes]
        self.choosers = [Chooser(equations, precision) for equations in self.equations]
        # A path may leave the mesh, but a choice must not count on values beyond it.
        self._kept_on_mesh = [
            Chooser(Equations(problem, regime, level.braking, mesh), precision)
            for regime, mesh in zip(problem.regimes, level.meshes, strict=True)
        ]
        self.policy = cache(self._policy_table)
        self._slopes = lru_cache(maxsize=8)(
            lambda regime, k: self.meshes[regime].slopes(self._values[regime][k])
        )

    def value(self, regime: int, at: Place) -> Array:
        return self._read(regime, at, lambda k: self._values[regime][k, None], 1)[0]

    def slopes(self, regime: int, at: Place) -> Array:
        return self._read(regime, at, lambda k: self._slopes(regime, k), len(at.x))

    def is_feasible(self, regime: int, at: Place) -> NDArray[np.bool_]:
        """Return whether some policy keeps the constraints from there on."""
        penalties = self.level.tables(self.level.penalties)[regime]
        return (
            self._read(regime, at, lambda k: penalties[k, None], 1)[0]
            > -_CLEAR_PENALTY * self.problem.value_size
        )

    def controls(self, regime: int, at: Place) -> Array:
        chooser = self.choosers[regime]
        if not self.problem.is_discrete:
            return chooser.allowed(
                at, self._read(regime, at, lambda k: self.policy(regime, k), chooser.count, True)
            )
        found = np.empty((chooser.count, _count(at)))
        for k, columns, here in self._by_stage(at):
            value_at = self.lookup(min(k + 1, len(self.stages) - 1))
            merit = partial(expectation, chooser.equations, regime, value_at=value_at)
            found[:, columns] = self._kept_on_mesh[regime].best(here, merit, _count(here))
        return found

    def lookup(self, stage: int) -> Lookup:
        def value_at(regime: int, x: Rows) -> Array:
            mesh, table = self.meshes[regime], self._values[regime][stage]
            return (
                mesh.interpolate_smoothly(table, x)
                if self.problem.is_discrete
                else mesh.interpolate(table, x)
            )

        return value_at

    def stage_at(self, side: Array | float) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(self._times, side, "right") - 1, 0)

    def _policy_table(self, regime: int, k: int) -> Array:
        """Choose the controls afresh from second-order slopes, which the upwind differences are not."""
        mesh, chooser, slopes = self.meshes[regime], self._kept_on_mesh[regime], self._slopes(regime, k)
        values, value_at = self._values[regime][k], self.lookup(k)

        def merit_on(part: slice) -> Merit:
            return hamiltonian(chooser.equations, values[part], slopes[:, part], slopes[:, part], value_at)

        return best_everywhere(chooser, self.stages[k], mesh.points, merit_on, None)

    def _by_stage(self, at: Place) -> Iterator[tuple[int, slice | NDArray[np.bool_], Place]]:
        stages = self.stage_at(at.side)
        if stages.min() == stages.max():
            yield int(stages.min()), slice(None), at
            return
        for k in np.unique(stages).tolist():
            columns = stages == k
            t, side, *x = (np.asarray(row)[columns] for row in (at.t, at.side, *at.x))
            yield k, columns, Place(t, side, x)

    def _read(
        self, regime: int, at: Place, table: Callable[[int], Array], rows: int, may_jump: bool = False
    ) -> Array:
        """Read a table linearly in state and time.

        What `may_jump` at a date is held over the step before one.
        """
        found = np.empty((rows, _count(at)))
        for k, columns, here in self._by_stage(at):
            stage, stencil = self.stages[k], self.meshes[regime].stencil(here.x)
            if may_jump and stage.kind == "end":
                k -= 1 + (self.stages[k - 1].kind == "jump")
            values = weighted(table(k), stencil).reshape(rows, -1 if rows else 1)
            if stage.kind == "step" and not (may_jump and stage.ends_on_date):
                share = np.clip((here.t - stage.t) / stage.length, 0, 1)
                values = values + share * (weighted(table(k + 1), stencil).reshape(values.shape) - values)
            found[:, columns] = values
        return found


def _count(at: Place) -> int:
    return np.broadcast(at.t, *at.x).size
