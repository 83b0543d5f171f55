"""Reading a run that slides along thresholds, so that every formula agrees with the states.

On a threshold a formula's value is its mean over the two sides, weighted as the laws were. The sides are
reached by moving the states a hair off the threshold, so it does not matter how a condition is written.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.numeric.evaluation.arrays import Array, Mask, column
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.piecewise import Piecewise, node_times
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.simulation.events import RuledMarch
from epidsl.numeric.simulation.rules import corner_weights, corners
from epidsl.numeric.simulation.stepping import NODES

_HAIR = 1e-12  # of a gap's size: well above rounding, and well below the error of the run


def ruled_trajectory(march: RuledMarch, infinite: bool, at_full_swing: bool = False) -> Trajectory:
    """Return the run. With `at_full_swing` it keeps to the crests of the swings that were left out."""
    path, stretches = march.path(), march.stretches[: len(march.values)]
    if not any(stretch.mode.holds or stretch.touching for stretch in stretches):
        return path.trajectory(infinite)
    z, times = path.z.values.copy(), node_times(path.edges, NODES)[0].reshape(-1, len(NODES))
    shares = np.empty((*times.shape, len(march.rules.conditions)))
    for k, (mode, held_shares, _) in enumerate(stretches):
        shares[k] = mode.sides
        shares[k][:, [hold.rules[0] for hold in mode.holds]] = held_shares.T.clip(0, 1)
        for rule, swing in mode.swings.items() if at_full_swing else ():
            elapsed = times[k] - swing.start
            fades, rises = np.exp(-swing.fading * elapsed), np.exp(-swing.stiffness * elapsed)
            z[k] += np.outer(swing.lead * fades * (1 - rises), swing.direction) + np.outer(
                fades**2, swing.offset
            )
            shares[k, :, rule] += swing.lead * fades * (swing.stiffness * rises - swing.fading * (1 - rises))
    path = replace(path, z=Piecewise(path.edges, NODES, z))
    system = _SlidingSystem(march, Piecewise(path.edges, NODES, shares))
    return Trajectory(system, path.edges, path.sample, infinite)


class _SlidingSystem(System):
    """The formulas of this system take their means wherever one run slides."""

    def __init__(self, march: RuledMarch, shares: Piecewise) -> None:
        super().__init__(march.stepper.coordinates.system.model)
        self._shares, self._conditions = shares, march.rules.conditions
        self._largest = abs(march.path().at_nodes(NODES).states).max(axis=1)
        kinds = [(tuple(hold.rules[0] for hold in s.mode.holds), s.touching) for s in march.stretches]
        self._kinds = list(dict.fromkeys(kinds))
        self._kind_of_interval = np.array([self._kinds.index(kind) for kind in kinds])

    def evaluate(self, exprs: Sequence[sympy.Basic], points: Points) -> Array:
        values = super().evaluate(exprs, points)
        if not (rows := [i for i, expr in enumerate(exprs) if self._may_jump(expr)]):
            return values
        intervals, fractions = self._shares.locate(points.t, points.side)
        for kind, (held, touching) in enumerate(self._kinds):
            if not (held or touching) or not len(
                at := np.flatnonzero(self._kind_of_interval[intervals] == kind)
            ):
                continue
            part, shares = _columns(points, at), self._shares.at(intervals[at], fractions[at])
            # Where the path only touches a threshold, it is moved if rounding has put it on the wrong side.
            is_moved = np.ones((len(held) + len(touching), len(at)), bool)
            as_written = super().evaluate([self._conditions[rule] for rule in touching], part)
            is_moved[len(held) :] = as_written != shares[list(touching)]
            states, hairs = self._onto_thresholds([*held, *touching], is_moved, part)
            mean = np.zeros((len(rows), len(at)))
            for corner, weight in zip(corners(len(held)), corner_weights(shares[list(held)]), strict=True):
                sides = shares[[*held, *touching]]
                sides[: len(held)] = [[i in corner] for i in range(len(held))] if held else 0
                moved = replace(part, states=states + np.einsum("kij,jk->ik", hairs, 2 * sides - 1))
                mean += np.where(weight, weight * super().evaluate(exprs, moved)[rows], 0)
            values[np.array(rows)[:, None], at] = mean
        return values

    def _may_jump(self, expr: sympy.Basic) -> bool:
        return self._has_condition(expr) or not self._jumping.isdisjoint(self.model.depends_on(expr))

    def _has_condition(self, expr: sympy.Basic) -> bool:
        return any(map(self.lower.moves_with_path, self.model.inline_functions(expr).atoms(Relational)))

    @cached_property
    def _jumping(self) -> set[str]:
        return {part.name for part in self.model.definitions if self._has_condition(part.expr)}

    def _onto_thresholds(self, rules: list[int], is_moved: Mask, points: Points) -> tuple[Array, Array]:
        """Return the nearest states on these thresholds, and for each point the moves that open each gap."""
        gaps = [self._conditions[rule].gts - self._conditions[rule].lts for rule in rules]

        def build() -> ca.Function:
            lowered = column([*map(self.lower, gaps)])
            slopes = ca.densify(ca.vec(ca.jacobian(lowered, self.x).T))
            return ca.Function("gaps", [self.t, self.side, self.x, self.p], [lowered, slopes])

        function, states = self.shared(("gaps", *gaps), build), points.states
        scale = (abs(states) + 1e-3 * self._largest[:, None] + 1e-30).T
        for _ in range(2):  # Newton's second step takes a curved gap from the height of a swing to rounding
            values, slopes = call_at_columns(
                function, points.t[None], points.side[None], states, self.parameters
            )
            scaled = (
                np.nan_to_num(slopes.T.reshape(len(scale), len(gaps), -1), posinf=0, neginf=0)
                * scale[:, None]
            )
            scaled *= is_moved.T[:, :, None]
            sizes = abs(scaled).sum(axis=2) + 1e-300
            moves = scale[:, :, None] * np.linalg.pinv(scaled / sizes[:, :, None])
            states = states - np.einsum("kij,kj->ik", moves, np.where(is_moved.T, values.T / sizes, 0))
        return states, _HAIR * moves


def _columns(points: Points, at: np.ndarray) -> Points:
    """Return some of the points of a simulation, whose extras are single numbers."""
    parts = points.t, points.side, points.states, points.controls, points.discount
    t, side, states, controls, discount = (part[..., at] for part in parts)
    return Points(t, side, states, controls, discount, points.extras)
