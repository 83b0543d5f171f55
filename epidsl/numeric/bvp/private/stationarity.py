"""The Karush-Kuhn-Tucker conditions of an agent's transcription, as a mixed complementarity problem.

The unknowns are the program's variables x, a slack s for each inequality, and a multiplier y for each row.
Each has one function, which is zero unless the unknown is on a bound:

    x: the agent's slope of cost + y'rows      s: -y      y: its target or slack, less the row

The slopes hold the aggregates fixed, and Newton's method on them does not. So the Jacobian is not symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epidsl.numeric.bvp.private.bordered import BorderedBand
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Block, Entries, Kernel, Statement, Verdict
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.program import Answer, Index, Program

WithSlopes = Callable[[Block], tuple[Kernel, Array]]


class Worth(NamedTuple):
    """This has the size of the cost, and each stage's discount factor and share of discounted time."""

    cost: float
    discounts: Array
    shares: Array


class Stationarity:
    """Unknowns are scaled, and in order of time. Multipliers are in current value, for a cost of size 1.

    `pressures` guesses the multipliers of the program's bounds, and then those of its rows. `pulls` are
    further terms of the slopes in its variables, and are linear in those.
    """

    def __init__(
        self, stated: Statement, with_slopes: WithSlopes, worth: Worth, pressures: Array, pulls: Entries
    ) -> None:
        program, scale, row_scale = Program(1.0), stated.scale, stated.row_scale
        is_imposed = np.isfinite(stated.row_lower) | np.isfinite(stated.row_upper)
        has_slack = is_imposed & (stated.row_lower < stated.row_upper)
        row_stages = _row_stages(stated)
        stage = np.nan_to_num(np.concatenate([stated.stages, row_stages, row_stages]), nan=-1).astype(int)
        discount, share = (np.append(each, 1.0)[stage] for each in (worth.discounts, worth.shares))

        # Every row has a slack and a multiplier. Those that it does not need are fixed.
        values = (each * scale for each in (stated.guess, 1.0, stated.lower, stated.upper))
        self._x = program.variables(*values, stage=stated.stages)
        limits = np.where(is_imposed, [stated.row_lower, stated.row_upper], 0) * row_scale
        self._s = s = program.variables(0.0, row_scale, *limits, stage=row_stages + 0.4)
        held = np.arange(len(row_scale)) == OBJECTIVE_ROW
        limits = np.where(is_imposed, [[-np.inf], [np.inf]], held)
        self._y = y = program.variables(
            0.0, worth.cost * discount[s] / row_scale, *limits, stage=row_stages - 0.05
        )
        units = np.concatenate([worth.cost * discount[: y[0]] / np.append(scale, row_scale), row_scale])
        is_free = np.concatenate([stated.lower < stated.upper, has_slack, is_imposed])
        self._rows = rows = program.rows(units, *np.where(is_free, 0, [[-np.inf], [np.inf]]))
        self._add_functions(program, stated, with_slopes)
        pulled, variable, factor = pulls.triplets()
        program.add_linear(rows[pulled], variable, factor)

        self._whole = whole = program.statement()
        self._evaluator, free = Evaluator(whole), whole.free
        self._functions, self._position = rows[free], np.full(len(rows), -1)
        self._position[free] = np.arange(len(free))
        self.lower, self.upper, self.guess = whole.lower[free], whole.upper[free], whole.guess[free]
        self.forces = (-np.append(pressures, np.zeros(len(y))) / units)[free]  # of bounds, inwards
        self.weights = (share / discount)[free]  # of a stage's conditions, which are sums over its time
        self.is_multiplier = free >= y[0]
        self.slacks, self.prices = self.unknowns(s), self.unknowns(y[has_slack])
        pattern = self._evaluator.wiring.jacobian
        places = self._position[pattern.rows - rows[0]], pattern.columns
        self.matrix = BorderedBand(*places, whole.stages[free])

    def _add_functions(self, program: Program, stated: Statement, with_slopes: WithSlopes) -> None:
        rows, s, y = self._rows, self._s, self._y
        program.add_linear(rows[s], y, -1.0)
        program.add_linear(rows[y], s)
        row, variable, factor = stated.linear.triplets()
        program.add_linear(rows[y[row]], variable, -factor)
        program.add_linear(rows[variable], y[row], factor)
        for block in stated.blocks:
            kernel, settings = with_slopes(block)
            both = program.block(kernel, block.count, settings)
            inputs, outputs = block.kernel.input_count, block.kernel.output_count
            slot, variable, factor = block.fed.triplets()
            both.feed(both.inputs[:, :inputs].ravel()[slot], variable, factor)
            both.collect(rows[variable], both.outputs[:, outputs:].ravel()[slot], factor)
            row, slot, factor = block.collected.triplets()
            both.feed(both.inputs[:, inputs:].ravel()[slot], y[row], factor)
            both.collect(rows[y[row]], both.outputs[:, :outputs].ravel()[slot], -factor)

    def unknowns(self, variables: Index) -> Index:
        """Return the places of those of the variables that are free."""
        places = self._position[variables]
        return places[places >= 0]

    def functions(self, v: Array) -> Array:
        return self._evaluator.rows(v)[self._functions]

    def jacobian(self) -> Array:
        """Return the entries of `matrix` at the point last evaluated."""
        return self._evaluator.slopes()

    def answer(self, verdict: Verdict, v: Array, forces: Array, iterations: int) -> Answer:
        """Return the answer to the program, given the force with which bounds push each unknown inwards."""
        whole, x, s, y = self._whole, self._x, self._s, self._y
        rows = (self._evaluator.rows(v) * whole.row_scale)[self._rows]
        values, pressures = self._evaluator.values * whole.scale, np.zeros(len(rows))
        pressures[whole.free] = -forces * whole.row_scale[self._functions]
        return Answer(verdict, values[x], values[s] - rows[y], values[y], pressures[x], iterations)


def _row_stages(stated: Statement) -> Array:
    """Return the last stage that each row reads, or NaN for one that reaches across several."""
    stages = np.where(stated.lower < stated.upper, np.floor(stated.stages), np.nan)
    row, variable, _ = stated.linear.triplets()
    rows, reached = [row], [stages[variable]]
    for block in stated.blocks:
        slot, variable, _ = block.fed.triplets()
        at_points = np.full(block.count, np.nan)
        np.fmax.at(at_points, slot // block.kernel.input_count, stages[variable])
        row, slot, _ = block.collected.triplets()
        rows.append(row)
        reached.append(at_points[slot // block.kernel.output_count])
    first, last = np.full((2, len(stated.row_scale)), np.nan)
    np.fmin.at(first, np.concatenate(rows), np.concatenate(reached))
    np.fmax.at(last, np.concatenate(rows), np.concatenate(reached))
    return np.where(last - first <= 1, last, np.nan)
