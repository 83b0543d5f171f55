"""The derived conditions stacked over time, as one banded system of equations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.linear.banded import BandedLU, Stripe, strided
from epidsl.numeric.discrete.linear.cyclic_reduction import CyclicReduction, evenly_reducible
from epidsl.numeric.discrete.linear.sweeping import Sweeping
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.stage import Point, Stage
from epidsl.numeric.discrete.stages import Stages
from epidsl.numeric.discrete.weights import period_weights
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.solvers.newton import Factors

_FOREVER = 1 - 1e-7  # the tail's factor when it stands for the steady state
_HAIR = 1e-12
_MANY_PERIODS = 120  # from which cyclic reduction is quicker than a banded LU
_ALIKE, _MANY_ALIKE = 1e-3, 500  # relative, and periods
_WIDE = 100  # unknowns in a period
_FEW_CONTROLS = 1 / 8  # and multipliers, as a share of those


class Stacked:
    """The unknowns are those of periods 0 to `end`, and with a tail one more set for what follows its mean.

    `slack` rounds off complementarity, as a barrier would. With `to_rest` the tail is the steady state.
    A `thrifty` solve of a wide system fails rather than fall back on factors, which may take gigabytes.
    """

    def __init__(
        self, stages: Stages, guess: Path, slack: float = 0.0, to_rest: bool = False, thrifty: bool = False
    ) -> None:
        self.stages, self.guess, self.layout, self.slack = stages, guess, stages.layout, slack
        self.problem, self.probe = stages.problem, stages.problem.probe
        self._count = guess.end + 1 + (guess.tail is not None)
        self._geometric = guess.tail.geometric if guess.tail else np.zeros(len(guess.states), bool)
        self._forever = _FOREVER * to_rest
        self._shared: Array = np.concatenate(
            [stages.system.parameters, [slack, self._forever], self._geometric, *stages.sizes.values()]
        )
        self._dated = self._dated_inputs().T.copy()
        self._scratch: dict[object, object] = {}
        own = self.layout.width - self.layout.carried.stop
        is_wide = self.layout.width > _WIDE and own <= _FEW_CONTROLS * self.layout.width and guess.end > 1
        self._may_sweep, self._may_reduce = is_wide, guess.end >= _MANY_PERIODS and not is_wide
        self._is_thrifty, self.was_too_thrifty = thrifty, False
        self.bounds = self._bounds()
        self.start = np.clip(self._packed().ravel(), *self.bounds)
        self.start[self.layout.states] = guess.states[:, 0]
        self._given = self.start[self.layout.carried].copy()
        if stages.totals.items:
            self._start_the_sums()

    def residual(self, z: Array) -> Array:
        parts = [
            stage.residual(self._at(z, first, dates)).ravel() for stage, _, first, dates in self._pieces()
        ]
        return np.concatenate([z[self.layout.carried] - self._given, *parts])

    def factors(self, z: Array, scale: Array) -> Factors:
        if self._may_sweep:
            at, ends = self.periods_at(z), self.stripes(z, range(self.guess.end))[1:]
            return Sweeping(self.stages.period, at, ends, scale, lambda: self._exact_factors(z, scale))
        if self._may_reduce:
            alike = self._alike(z, scale) if z is self.start else range(0)
            reduction = CyclicReduction(self.layout, self.stripes(z, alike[1:]), scale, alike)
            if reduction.is_accurate():
                return reduction
            self._may_reduce = False
            del reduction
        return BandedLU(self.stripes(z), scale)

    def stripes(self, z: Array, skipped: range = range(0)) -> list[Stripe]:
        """The Jacobian of the given stocks and of each stage, without the periods that are `skipped`."""
        width, given = self.layout.width, np.arange(len(self._given))
        stripes = [Stripe(given, self.layout.carried.start + given, np.ones((1, len(given))), width)]
        for stage, row, first, dates in self._pieces():
            at = self._at(z, first, dates)
            if skipped and stage is self.stages.period:
                if len(skipped) == self.guess.end:
                    continue
                at = at.on(np.r_[: skipped.start, skipped.stop : self.guess.end])
            rows, columns, values = stage.slopes(at)
            stripes.append(Stripe(len(given) + row * width + rows, first * width + columns, values, width))
        return stripes

    def periods_at(self, z: Array) -> Point:
        return self._at(z, 0, slice(0, self.guess.end))

    def _alike(self, z: Array, scale: Array) -> range:
        """A long run of periods that one Jacobian serves. A lengthened guess mostly rests for a while."""
        end, table = self.guess.end, z.reshape(self._count, -1)
        if (middle := 2 * end // 3) < max(_MANY_ALIKE, self.probe.dates.last_known - self.guess.first + 1):
            return range(0)
        differs = (abs(table - table[middle]) > _ALIKE * scale.reshape(table.shape)[middle]).any(axis=1)
        differs |= (self._dated[:, 1:] != self._dated[middle, 1:]).any(axis=1)
        differs |= self._dated[:, 0] <= self.probe.dates.last_known
        differs[[0, end]] = True
        run = range(middle + 1 - differs[middle::-1].argmax(), middle - 1 + differs[middle:].argmax())
        if len(run := evenly_reducible(run)) < _MANY_ALIKE:
            return range(0)
        dates = np.random.default_rng(0).choice(run, 16)
        # The date alone may still move the slopes, as a season does.
        at = self.periods_at(z).on(dates)
        values = self.stages.period.slopes(at._replace(pairs=at.pairs[[0] * len(dates)]))[2]
        return run if np.allclose(values, values[0], _ALIKE, 0) else range(0)

    def _exact_factors(self, z: Array, scale: Array) -> BandedLU | None:
        self._may_sweep = self.was_too_thrifty = self._is_thrifty
        return None if self._is_thrifty else BandedLU(self.stripes(z), scale)

    def scale(self, z: Array) -> Array:
        layout, starts = self.layout, self.stages.starts
        sizes = abs(z.reshape(self._count, -1))
        floors = np.zeros_like(sizes) + 1e-2 * sizes.max(axis=0)
        natural = np.full(layout.width, 1e-3 * starts.stake)
        natural[: len(starts.state_size)] = 1e-2 * starts.worth / starts.state_size
        natural[layout.constants] = 1e-3 * self._constant_sizes()
        natural[layout.states] = 1e-6 * starts.state_size
        natural[layout.controls] = 1e-1 * self.probe.control_size[self.stages.varying]
        natural[layout.multipliers] = 1e-1 * starts.worth / self.stages.limit_sizes
        floors = np.maximum(floors, natural)
        growing = np.flatnonzero(self._geometric)
        stocks = np.maximum(sizes[:, layout.states.start + growing], 1e-200)
        floors[:, growing], floors[:, layout.states.start + growing] = 1e-2 * starts.worth / stocks, stocks
        floors[:, layout.controls.start + np.flatnonzero(starts.never_zero[self.stages.varying])] = 1e-200
        floors[:, layout.discount] = 1e-200
        return np.maximum(sizes, floors).ravel()

    def control_step(self) -> Array:
        """Newton's step for the controls of each period of the guess alone, with all else held fixed."""
        stage, count, first = self.stages.period, len(self.stages.varying), self.layout.priced.stop
        at, dates = self.periods_at(self.start), slice(0, self.guess.end)
        slopes, residual = (
            stage.own_slopes(at)[:, :count, :count],
            stage.residual(at)[:, first : first + count],
        )
        step = np.zeros_like(self.guess.controls)
        step[self.stages.varying, dates] = -(np.linalg.pinv(np.nan_to_num(slopes)) @ residual[..., None])[
            ..., 0
        ].T
        return np.nan_to_num(step)

    def read(self, z: Array) -> Path:
        stages, layout, conditions = self.stages, self.layout, self.stages.conditions
        lower, upper = self.bounds
        hair = _HAIR * self.scale(z)
        table = (
            np.where(z - lower < hair, lower, np.where(upper - z < hair, upper, z)).reshape(self._count, -1).T
        )
        table[layout.states] = z.reshape(self._count, -1).T[layout.states]
        table[layout.states, 0] = self.guess.states[:, 0]
        shown = table[:, : self.guess.end + 1]
        controls = np.empty_like(self.guess.controls)
        controls[stages.varying], controls[stages.held] = (
            shown[layout.controls],
            shown[layout.constants][: len(stages.held), :1],
        )
        prices = {
            adjoint.symbol.name: row
            for adjoint, row in zip(conditions.adjoints, shown[layout.adjoints], strict=True)
        }
        for limit, row, size in zip(
            conditions.path_constraints, shown[layout.multipliers], stages.limit_sizes, strict=True
        ):
            prices[limit.multiplier.name] = np.where(
                limit.is_equality | (row * size > _HAIR * stages.starts.worth), row, 0
            )
        constants = zip(
            conditions.end_constraints, table[layout.constants, 0][len(stages.held) :], strict=False
        )
        numbers = {
            c.multiplier.name: float(value if c.is_equality else max(value, 0)) for c, value in constants
        }
        path = replace(
            self.guess, states=shown[layout.states], controls=controls, prices=prices, numbers=numbers
        )
        if path.tail is not None:
            path = replace(path, tail=Tail(self._mean(path, table[layout.states, -1]), self._geometric))
        return replace(path, objective=self.problem.objective(path))

    def _start_the_sums(self) -> None:
        """While they are zero, the residual of each running total is minus what its period adds."""
        layout, count = self.layout, len(self._given)
        rows = self.residual(self.start)[count : count + (self._count - 1) * layout.width]
        added = -rows.reshape(-1, layout.width)[:, layout.sums.start - layout.sums.stop :]
        self.start.reshape(self._count, -1)[1:, layout.sums] = np.nan_to_num(added).cumsum(axis=0)

    def _mean(self, path: Path, following: Array) -> Array:
        return (
            self.stages.mean(path.states[:, -1], following, self._factor(path), self._geometric * 1.0)
            .full()
            .ravel()
        )

    def _factor(self, path: Path) -> float:
        at_end = path.states[:, -1], path.controls[:, -1], float(path.first + path.end)
        return self._forever or float(self.probe.values([self.problem.model.discount_factor], *at_end)[0, 0])

    def _pieces(self) -> Iterator[tuple[Stage, int, int, slice]]:
        """Each stage with the period of its rows, the first period that it reads, and its dates."""
        end, last = self.guess.end, self._count - 1
        if end:
            yield self.stages.period, 0, 0, slice(0, end)
        if self.guess.tail and self.stages.tail:
            yield self.stages.tail, end, end, slice(end, end + 1)
        yield self.stages.last, last, last - 1, slice(last, last + 1)

    def _at(self, z: Array, first: int, dates: slice) -> Point:
        width = self.layout.width
        pairs = strided(z, first * width, (dates.stop - dates.start, 2 * width), width)
        return Point(pairs, self._dated[dates], self._shared, self._scratch)

    def _dated_inputs(self) -> Array:
        problem, guess, count = self.problem, self.guess, self._count
        limits = self.stages.conditions.path_constraints
        applies = np.ones((len(limits), count))
        for row, limit in zip(applies, limits, strict=True):
            row[0] = guess.end == 0 or not problem.is_given_at_first(limit)
            row[-1] = guess.tail is None and limit.on_states_only
            if limit.origin == "bound" and self._geometric[problem.bounded_state(limit)]:
                row[:] = 0
        totals = self.stages.totals.items
        run = guess.run(problem.system) if totals else None
        weights = np.array([period_weights(total, run, {}) for total in totals if run]).reshape(
            len(totals), guess.end + 2
        )
        in_tail = np.repeat(weights[:, -1:], count, axis=1)
        return np.vstack([guess.first + np.arange(count), applies, weights[:, :count], in_tail])

    def _bounds(self) -> tuple[Array, Array]:
        layout, probe, stages = self.layout, self.probe, self.stages
        lower, upper = (np.full((self._count, layout.width), side) for side in (-np.inf, np.inf))
        held = slice(layout.constants.start, layout.constants.start + len(stages.held))
        for table, states, controls in zip(
            (lower, upper), probe.state_bounds, probe.control_bounds, strict=True
        ):
            table[: self.guess.end + 1, layout.states] = states
            table[:, layout.controls], table[:, held] = controls[stages.varying], controls[stages.held]
        positive = layout.states.start + np.flatnonzero(probe.stays_positive | self._geometric)
        lower[:, positive] = np.maximum(lower[:, positive], 0)
        return lower.ravel(), upper.ravel()

    def _constant_sizes(self) -> Array:
        stages = self.stages
        sizes = np.ones(len(stages.constants))
        sizes[: len(stages.held)] = self.probe.control_size[stages.held]
        return sizes

    def _packed(self) -> Array:
        stages, layout, guess, conditions = self.stages, self.layout, self.guess, self.stages.conditions
        table = np.zeros((layout.width, guess.end + 1))
        names = [adjoint.symbol.name for adjoint in conditions.adjoints]
        names += [limit.multiplier.name for limit in conditions.path_constraints]
        for place, name in zip(np.r_[layout.adjoints, layout.multipliers], names, strict=True):
            table[place] = np.nan_to_num(guess.prices.get(name, 0.0), posinf=0, neginf=0)
        table[layout.states], table[layout.controls] = guess.states, guess.controls[stages.varying]
        if layout.discount.stop > layout.discount.start:
            table[layout.discount] = guess.points(self.problem.system).discount
        table[layout.constants] = np.reshape(self._guessed_constants(), (-1, 1))
        if guess.tail is not None:
            table = np.column_stack([table, table[:, -1]])
            # The mean of the last state and the one that follows, solved for the latter.
            weight = 1 / (self._factor(guess) or 1.0)
            following = stages.mean(guess.states[:, -1], guess.tail.mean, weight, self._geometric * 1.0)
            table[layout.states, -1] = following.full().ravel()
        return table.T

    def _guessed_constants(self) -> list[float]:
        conditions, guess = self.stages.conditions, self.guess
        numbers = {
            c.multiplier.name: guess.numbers.get(c.multiplier.name, 0.0) for c in conditions.end_constraints
        }
        values = [*guess.controls[self.stages.held, 0], *numbers.values()]
        for expr in conditions.constants.values():
            try:
                values.append(Reporter(guess.run(self.stages.system), numbers).value(expr))
            except NoValue:
                values.append(0.0)
        return values
