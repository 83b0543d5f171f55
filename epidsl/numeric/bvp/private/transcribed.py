"""On one mesh, an equilibrium solves the optimality conditions of each agent's transcription.

The transcription is the planner's, at Radau points. So bounds hold at all times, a constraint on the states
has a multiplier with atoms, and a control that enters linearly may rest between its bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from epidsl.model.parts import Constraint
from epidsl.numeric.bvp.private.central_path import CentralPath
from epidsl.numeric.bvp.private.own_slopes import OwnSlopes, slope_factors
from epidsl.numeric.bvp.private.reach import Reach
from epidsl.numeric.bvp.private.stationarity import Stationarity, Worth
from epidsl.numeric.bvp.private.upwinding import upwinding
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.transcription import DirectSetup, Transcription
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.piecewise import node_times
from epidsl.numeric.solvers.blocks import Entries, Statement

_MOST_ITERATIONS = 60  # nine in ten solves that converge take under 25, but swings settle one by one


@dataclass(frozen=True)
class TranscribedSetup(DirectSetup):
    is_upwinded: bool = False

    method = "bvp"

    def solve(
        self, guess: Guess, warm: bool, patience: float, known: Sequence[Candidate], insist: bool
    ) -> Candidate:
        stages = Transcription(self, guess, warm)
        stated = self._within_reach(stages)
        slopes = partial(self._slopes.of, units=self._units)
        worth = _worth(stages)
        pulls = upwinding(stages, worth.shares, self.linear_controls) if self.is_upwinded else Entries()
        problem = Stationarity(stated, slopes, worth, self._pressures(stages, stated), pulls)
        controls = np.append(stages.u, stages.tail.controls) if stages.tail else stages.u.ravel()
        most = int(min(patience, _MOST_ITERATIONS * (2 if self.is_upwinded else 1)))
        answer = CentralPath(problem, controls, warm).solve(most)
        return self._priced_in_z(stages.read(answer))

    @property
    def peers(self) -> Sequence[Setup]:
        """Swings that did not settle on a halved mesh will not on one that is finer still."""
        return [] if self.is_upwinded else [self]

    @cached_property
    def linear_controls(self) -> list[int]:
        """Return the controls that move, and whose own condition does not depend on them."""
        point, first = self.kernels.point, self.kernels.u.start
        return [j for j in np.flatnonzero(self.kernels.varying).tolist() if point.is_linear_in(first + j)]

    @cached_property
    def _units(self) -> Array:
        coordinates = self.coordinates
        return np.where(coordinates.in_logs, np.append(self.problem.probe.size, 1.0)[: coordinates.size], 1.0)

    @cached_property
    def _slopes(self) -> OwnSlopes:
        factors = slope_factors(self)
        return self.problem.system.shared(
            (self.kernels, factors), lambda: OwnSlopes(self.problem, self.coordinates, self.kernels, factors)
        )

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self.problem.model)

    def _within_reach(self, stages: Transcription) -> Statement:
        """Return the program less the limits that no one agent can affect, since those have no price."""
        stated, problem = stages.program.statement(), self.problem
        sources = [row.source for row in problem.path_rows] + [source for _, source in problem.end_rows]
        for source, rows in zip(
            sources, [*(rows for rows, _ in stages.path_rows), *stages.end_rows], strict=True
        ):
            if isinstance(source, Constraint) and not self._reach.includes(source.excess):
                stated.row_lower[rows], stated.row_upper[rows] = -np.inf, np.inf
        return stated

    def _pressures(self, stages: Transcription, stated: Statement) -> Array:
        """Return the multipliers of the states' bounds and of the rows, as the guess's parent had them."""
        bounds, rows, parent = (
            np.zeros(len(stated.scale)),
            np.zeros(len(stated.row_scale)),
            stages.guess.solved,
        )
        if parent is not None and parent.converged:
            duals, moved = parent.duals, partial(_moved, parent.mesh.edges, stages.mesh.edges)
            in_units = (duals.upper_bounds - duals.lower_bounds) / self._levels(parent.path)[:, 1:]
            for i in np.flatnonzero(in_units.any(axis=(0, 1))).tolist():
                bounds[stages.z[:, 1:, i]] = moved(in_units[..., i])
            for i, (path_rows, _) in enumerate(stages.path_rows):
                rows[path_rows] = moved(duals.path_rows[..., i])
            rows[stages.end_rows] = duals.end_rows
        return np.append(bounds, rows)

    def _levels(self, path: Path) -> Array:
        """Return the slope in z of each state, in its unit."""
        return np.where(
            self.coordinates.in_logs, np.exp(np.clip(path.z.values, -350, 350)) / self._units, 1.0
        )

    def _priced_in_z(self, candidate: Candidate) -> Candidate:
        duals, levels = candidate.duals, self._levels(candidate.path)
        duals = replace(
            duals,
            costates=replace(duals.costates, values=duals.costates.values * levels),
            lower_bounds=duals.lower_bounds * levels[:, 1:],
            upper_bounds=duals.upper_bounds * levels[:, 1:],
        )
        return replace(candidate, duals=duals)


def _worth(stages: Transcription) -> Worth:
    """The time after an infinite horizon's cut-off is one more stage."""
    path = stages.guess.path
    middles, ends = path.at_nodes((0.5, 1.0)).discount.reshape(-1, 2).T
    times = np.append(stages.mesh.lengths * middles, ends[-1] / path.lasting_rate() if stages.tail else 0.0)
    return Worth(stages.cost_size, np.append(middles, ends[-1]), times / times.sum())


def _moved(old_edges: Array, edges: Array, masses: Array) -> Array:
    """Return masses at the Radau points of one mesh as masses on another, with the same running total."""
    old, new = (np.append(0, node_times(each, radau.POINTS)[0]) for each in (old_edges, edges))
    return np.diff(np.interp(new, old, np.append(0, masses.cumsum()))).reshape(-1, len(radau.POINTS))
