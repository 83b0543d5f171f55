"""The direct transcription: the states and controls of every period as the variables of one program."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from epidsl.numeric.discrete.kernels import TRACE, Kernels
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.discrete.weights import period_weights
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate.relaxations import CLEAR_BREACH
from epidsl.numeric.runs.constraints import constraint_size, size_on
from epidsl.numeric.runs.periods import select
from epidsl.numeric.runs.reports import NoValue, Reporter, with_numbers
from epidsl.numeric.solvers.program import OBJECTIVE_ROW, Answer, Block, Index, Kernel, Program

_MOST_EMPTY_PERIODS = 8


class Transcription:
    """Its columns are the periods 0 to `end` and then, where there is one, the tail.

    The variables are scaled by the guess if `is_close`, and otherwise by the model's own sizes. `rounding`
    is the share of their size over which kinks and jumps are smoothed. Aggregates that are taken as given
    are read from the path `given`. No control moves by more than `reach` times its size.
    """

    def __init__(
        self,
        kernels: Kernels,
        starts: Starts,
        guess: Path,
        is_close: bool,
        rounding: float,
        given: Path | None = None,
        reach: float = np.inf,
    ) -> None:
        self.kernels, self.starts, self.guess, self.is_close = kernels, starts, guess, is_close
        problem = self.problem = starts.problem
        self._reach = reach
        self.system, self.end = problem.system, guess.end
        self.points = self._columns(guess)
        self._periods = np.append(np.arange(self.end), self.end + 1) if guess.tail else np.arange(self.end)
        worth = starts.worth
        if is_close:
            reached = problem.gross_size(guess) / self.points.discount[self._periods].sum()
            worth = float(np.clip(reached, 1e-4 * worth, 1e4 * worth if self._grows.any() else worth))
        self.program = Program(worth)
        self._add_variables()
        widths = np.append(rounding, kernels.smoothing.measure(self.system, self.points))
        geometric = guess.tail.geometric if guess.tail else self._grows
        self._settings: Array = np.concatenate([self.system.parameters, widths, geometric])
        self._data = self.program.constants(kernels.data(self.system, self._columns(given or guess)))
        self._add_motion()
        self._add_totals()
        self._add_constraints()

    def value_what_is_left(self, prices: Array, constant: float) -> None:
        """Add `constant + prices @ states` at the end, discounted, to the objective."""
        block = self._applied(self.kernels.holdings, np.array([self.end]))
        block.collect(OBJECTIVE_ROW, block.outputs, -self.problem.sign * np.append(prices, constant))

    def price_controls(self, prices: Array) -> None:
        """Add to the cost each control in each period, times its price in present value."""
        self.program.add_linear(OBJECTIVE_ROW, self._u[: self.end + 1], prices.T)

    def read(self, answer: Answer) -> Path:
        states = self.kernels.states(answer.values[self._z].T)
        states[:, 0], tail = self.guess.states[:, 0], self.guess.tail
        names = (self.problem.multiplier_name(constraint) for _, constraint in self.problem.end_rows)
        return replace(
            self.guess,
            states=states[:, : self.end + 1],
            controls=answer.values[self._u[: self.end + 1]].T,
            tail=tail and Tail(states[:, -1], tail.geometric),
            prices=self._shadow_values(answer, states) | self._path_multipliers(answer, states),
            numbers=dict(zip(names, answer.multipliers[self._end_rows].tolist(), strict=True)),
            objective=-self.problem.sign * float(answer.rows[OBJECTIVE_ROW]) + 0.0,
        )

    def _columns(self, path: Path) -> Points:
        points = replace(path.points(self.system), extras={})
        if path.tail is None:
            return points
        points = select(points, np.append(np.arange(self.end + 1), self.end))
        points.states[:, -1] = path.tail.mean
        points.discount[-1] = path.weighted_points(self.system).discount[-1]
        return points

    @property
    def _grows(self) -> np.ndarray:
        return self.problem.probe.can_grow_steadily

    def _add_variables(self) -> None:
        program, points, in_logs = self.program, self.points, self.kernels.in_logs[:, None]
        floor = self.starts.state_size * np.where(self._grows & self.is_close, 1e-3, 1)
        if self.is_close:
            floor = np.where(self.starts.in_logs, 1e-4 * floor, floor)
        if self.is_close and self.guess.tail:
            floor = np.where(self.guess.tail.geometric, 1e-100, floor)
        self._scale = np.where(in_logs, 1.0, np.maximum(abs(points.states), floor[:, None])).T
        lower, upper = (
            np.repeat(bound[:, None], len(points.t), axis=1) for bound in self.problem.probe.state_bounds
        )
        lower = np.where(in_logs & (lower <= 0), -np.inf, self.kernels.coordinates(lower))
        upper = self.kernels.coordinates(upper)
        lower[:, 0], upper[:, 0] = -np.inf, np.inf
        self._stages = stages = np.minimum(np.arange(len(points.t)), self.end + 0.5)
        guess = self.kernels.coordinates(self._with_traces()).T
        self._z = program.variables(guess, self._scale, lower.T, upper.T, stage=stages[:, None])

        model = self.problem.model
        chosen = {part.name for part in (*model.states, *model.controls)}
        self._moves_discount = not chosen.isdisjoint(model.depends_on(model.discount_factor))
        self._discount_scale = np.maximum(np.nan_to_num(points.discount), 1e-100)
        fixed = np.full(len(points.t), not self._moves_discount) & (np.arange(len(points.t)) <= self.end)
        bounds = (np.where(fixed, points.discount, side) for side in (-np.inf, np.inf))
        self._discount = program.variables(points.discount, self._discount_scale, *bounds, stage=stages)
        self._u = np.column_stack(
            [np.empty((len(points.t), 0), int), *map(self._control, range(len(model.controls)))]
        )
        self._add_constants()

    def _with_traces(self) -> Array:
        """The guess's states. One that is empty at first holds a trace in logs, which its law passes on."""
        states = self.points.states.copy()
        is_empty = self.kernels.in_logs[:, None] & (states == 0)
        states[is_empty] = TRACE
        for t in range(min(self.end, _MOST_EMPTY_PERIODS)):
            if not (empty := is_empty[:, t + 1]).any():
                break
            point = select(replace(self.points, states=states), slice(t, t + 1))
            arriving = self.system.evaluate(self.problem.probe.next_states, point)[empty, 0]
            states[empty, t + 1] += np.where(arriving < 1e3 * TRACE, arriving, 0)
        return states

    def _control(self, j: int) -> Index:
        """Its variable in each column. At the end it is that of the tail, or of the period before."""
        probe, control = self.problem.probe, self.problem.model.controls[j]
        lower, upper, size = probe.control_bounds[0][j], probe.control_bounds[1][j], probe.control_size[j]
        values = self.points.controls[j, self._periods[:1] if control.constant else self._periods]
        scale = np.maximum(abs(values), 0.1 * size) if np.isinf(upper - lower) else size
        if self.is_close and self.starts.never_zero[j]:
            scale = np.maximum(abs(values), 1e-100)
        room = self._reach * np.maximum(scale, size)
        if self.end and not control.constant and self._is_idle_at_first[j]:
            room = np.where(np.arange(len(values)) > 0, room, 0)
        bounds = np.fmax(lower, values - room), np.fmin(upper, values + room)
        stages = np.nan if control.constant else self._stages[self._periods] + 0.25
        variables = self.program.variables(values, scale, *bounds, stage=stages)
        return variables[np.minimum(np.arange(len(self.points.t)), len(variables) - 1)]

    @cached_property
    def _is_idle_at_first(self) -> np.ndarray:
        """The controls of a compartment that starts empty. Left free, they would drift."""
        factors = [condition.factor for condition in self.problem.conditions.controls]
        return self.problem.derived.evaluate(factors, select(self.points, slice(1)))[:, 0] == 0

    def _add_constants(self) -> None:
        """A variable for each total, and for each peak that bounds the path."""
        run, conditions = self.guess.run(self.system), self.problem.conditions
        numbers, sizes = {}, {}
        for extreme in conditions.extremes:
            node = conditions.constants[extreme.bound]
            try:
                numbers[extreme.bound.name] = Reporter(run).value(node)
            except NoValue:
                numbers[extreme.bound.name] = 0.0
            sizes[extreme.bound.name] = size_on(self.system, node, self.points)
        self._weights = []
        for total in self.problem.totals.items:
            self._weights.append(period_weights(total, run, numbers)[: len(self.points.t)])
            values = np.nan_to_num(
                self.system.evaluate([total.expr], with_numbers(self.points, numbers))[0], posinf=0, neginf=0
            )
            weights = self._weights[-1] * (self.points.discount if total.is_discounted else 1)
            numbers[total.symbol.name] = float(values @ weights)
            sizes[total.symbol.name] = (abs(values) + 1e-3 * abs(values).max()) @ abs(weights)
        self.points = with_numbers(self.points, numbers)
        names = [symbol.name for symbol in self.kernels.constants]
        self._constant_scale = np.array([sizes[name] or 1.0 for name in names])
        self._constants = self.program.variables([numbers[name] for name in names], self._constant_scale)

    def _applied(self, kernel: Kernel, columns: Index, *more: Index) -> Block:
        block = self.program.block(kernel, len(columns), self._settings)
        constants = np.broadcast_to(self._constants, (len(columns), len(self._constants)))
        unknowns = self._z[columns], self._discount[columns, None], self._u[columns], constants, *more
        block.feed(block.inputs, np.hstack([self._data[columns], *unknowns]))
        return block

    def _add_motion(self) -> None:
        """Row t ties the states of period t to the past, so that its multiplier is their shadow value."""
        program, end, count = self.program, self.end, self._z.shape[1]
        given = np.zeros((end + 1, count))
        given[0] = -self.kernels.coordinates(self.guess.states[:, :1])[:, 0]
        self._arrivals = program.rows(self._scale[: end + 1], given, given)
        program.add_linear(self._arrivals, self._z[: end + 1], -1.0)
        block = self._applied(self.kernels.period, self._periods)
        block.collect(self._arrivals[1:], block.outputs[:end, :count])
        block.collect(OBJECTIVE_ROW, block.outputs[:, -1], -self.problem.sign)
        if self._moves_discount:
            first = -1.0 * (np.arange(end + 1) == 0)
            self._discount_rows = program.rows(self._discount_scale[: end + 1], first, first)
            program.add_linear(self._discount_rows, self._discount[: end + 1], -1.0)
            block.collect(self._discount_rows[1:], block.outputs[:end, count])
        if self.guess.tail:
            lower = np.where(self.guess.tail.geometric & ~self.kernels.in_logs, 0, -np.inf)
            mean = self.kernels.coordinates(self.guess.tail.mean[:, None])[:, 0]
            following = program.variables(mean, self._scale[-1], lower, stage=end + 1)
            rows = program.rows(self._scale[-1])
            block.collect(rows, block.outputs[-1, :count])
            program.add_linear(rows, following, -1.0)
            last = np.concatenate([self._z[end], self._discount[end, None], following])
            link = self._applied(self.kernels.tail, self._periods[-1:], last[None])
            # The mean is close to what follows it, by a gap that shrinks with the discount rate.
            patience = self.points.discount[end] / self.points.discount[-1]
            link.collect(
                program.rows(np.append(self._scale[-1] * patience**0.5, self._discount_scale[end])),
                link.outputs,
            )

    def _add_totals(self) -> None:
        for i, (kernel, weights) in enumerate(zip(self.kernels.total_kernels, self._weights, strict=True)):
            row, columns = self.program.rows(self._constant_scale[i]), np.flatnonzero(weights)
            self.program.add_linear(row, self._constants[i], -1.0)
            if len(columns):
                block = self._applied(kernel, columns)
                block.collect(row, block.outputs[:, 0], weights[columns])

    def _add_constraints(self) -> None:
        problem, program = self.problem, self.program
        self._limit_rows = []
        for limit, kernel in zip(self.kernels.limits, self.kernels.limit_kernels, strict=True):
            columns = self._periods
            if limit.on_states_only:
                columns = columns if self.guess.tail else np.append(columns, self.end)
                columns = columns[columns > 0] if problem.is_given_at_first(limit) else columns
            size = np.full(len(columns), problem.limit_size(limit, self.points))
            rows = program.rows(size, 0.0 if limit.is_equality else -np.inf)
            block = self._applied(kernel, columns)
            block.collect(rows, block.outputs[:, 0])
            self._limit_rows.append((np.minimum(columns, self.end), columns, rows))
        constraints = [constraint for _, constraint in problem.end_rows]
        sizes = [constraint_size(self.system, constraint, self.points) for constraint in constraints]
        self._end_rows = program.rows(sizes, [0.0 if c.relation == "==" else -np.inf for c in constraints])
        block = self._applied(self.kernels.outer, np.zeros(1, int))
        block.collect(OBJECTIVE_ROW, block.outputs[0, 0], -problem.sign)
        block.collect(self._end_rows, block.outputs[0, 1:])
        program.allow_surplus([self._end_rows, *(rows for _, _, rows in self._limit_rows)], CLEAR_BREACH)

    def _shadow_values(self, answer: Answer, states: Array) -> dict[str, Array]:
        conditions, shown = self.problem.conditions, slice(self.end + 1)
        units = (
            np.where(self.kernels.in_logs[:, None], states, 1)[:, shown]
            * answer.values[self._discount[shown]]
        )
        values = -self.problem.sign * answer.multipliers[self._arrivals].T / units
        prices = {costate.symbol.name: row for costate, row in zip(conditions.costates, values, strict=True)}
        if conditions.value is not None:
            prices[conditions.value.symbol.name] = (
                -self.problem.sign * answer.multipliers[self._discount_rows]
            )
        return prices

    def _path_multipliers(self, answer: Answer, states: Array) -> dict[str, Array]:
        discount, found = answer.values[self._discount], {}
        for limit, (periods, columns, rows) in zip(self.kernels.limits, self._limit_rows, strict=True):
            found[limit.multiplier.name] = np.zeros(self.end + 1)
            found[limit.multiplier.name][periods] = answer.multipliers[rows] / discount[columns]
        units = np.where(self.kernels.in_logs[:, None], np.maximum(states, 1e-100), 1) * discount
        pressure = answer.bound_multipliers[self._z].T / units
        pressure = np.delete(pressure, self.end, axis=1) if self.guess.tail else pressure
        for bound in self.problem.conditions.path_constraints:
            if bound.origin == "bound":
                i = self.problem.bounded_state(bound)
                outward = float(bound.excess.coeff(self.problem.model.states[i].symbol))
                found[bound.multiplier.name] = np.maximum(outward * pressure[i], 0)
        return found
