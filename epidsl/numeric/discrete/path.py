"""A candidate answer or a guess: every variable in every period, and what stands for the time after."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.periods import Periods, select


@dataclass(frozen=True)
class Tail:
    """All periods from the last on, treated as one at their discount-weighted `mean` state.

    With discount factor b and law of motion f, that mean obeys `mean = (1 - b)*last + b*f(mean)`. This is
    exact at a steady state and gives the right shadow values there. For the `geometric` states the mean is
    taken in logs, which is exact under steady growth too.
    """

    mean: Array
    geometric: Mask


def tail_mean(last: ca.SX, following: ca.SX, factor: ca.SX, geometric: ca.SX) -> ca.SX:
    """`following` is the law of motion at the mean."""
    in_logs = ca.exp((1 - factor) * ca.log(last) + factor * ca.log(following))
    return ca.if_else(geometric, in_logs, (1 - factor) * last + factor * following)


@dataclass(frozen=True, kw_only=True)
class Path:
    """Periods `first` to `first + end`, a column each. A solver keeps the first column of `states`.

    The last column's controls and multipliers belong to the tail. Without a tail its controls repeat those
    before, and its multipliers are those of the end.
    """

    states: Array
    controls: Array
    name: str  # of the start that it came from
    first: int = 0
    tail: Tail | None = None
    cycle: int = 0  # in place of a tail, so many of the last periods repeat for ever
    prices: Mapping[str, Array] = field(default_factory=dict)  # shadow values and path multipliers
    numbers: Mapping[str, float] = field(default_factory=dict)  # multipliers of the other constraints
    objective: float = np.nan

    @property
    def end(self) -> int:
        return self.states.shape[1] - 1

    @property
    def goes_on(self) -> bool:
        """Return whether anything stands for the time after the last period."""
        return self.tail is not None or self.cycle > 0

    def points(self, system: System) -> Points:
        t = self.first + np.arange(self.end + 1.0)
        points = Points(t, t, self.states, self.controls, t, {**self.prices, **self.numbers})
        factors = _discount_factors(system, points)
        return replace(points, discount=np.append(1.0, factors[:-1].cumprod()))

    def weighted_points(self, system: System) -> Points:
        """The periods in which something is chosen, with their weights in a discounted sum as `discount`."""
        points = self.points(system)
        if self.cycle:
            left = points.discount[-1] / points.discount[-1 - self.cycle]
            points = select(points, np.r_[: self.end, self.end - self.cycle : self.end])
            points.discount[self.end :] *= left / (1 - left)
            return points
        if self.tail is None:
            return select(points, slice(-1))
        points = replace(points, states=np.column_stack([self.states[:, :-1], self.tail.mean]))
        points.discount[-1] /= 1 - _discount_factors(system, select(points, slice(-1, None)))[0]
        return points

    def run(self, system: System, end: int | None = None) -> Periods:
        """As the solver sees it, or with `end` as an infinite run that is shown up to there."""
        is_infinite, end = end is not None, self.end if end is None else end
        has_later = self.goes_on or end < self.end
        later = select(self.weighted_points(system), slice(end, None)) if has_later else None
        return Periods(system, select(self.points(system), slice(end + 1)), is_infinite, later)

    def with_rows(self, change: Callable[[Array], Array]) -> "Path":
        """A guess made by applying `change` to the states, the controls and the prices."""
        prices = {name: change(row[None])[0] for name, row in self.prices.items()}
        changed = replace(self, states=change(self.states), controls=change(self.controls), prices=prices)
        return changed.ending_in(self.tail)

    def ending_in(self, tail: Tail | None) -> "Path":
        """A guess with the same kind of tail as `tail`."""
        return replace(self, tail=tail and Tail(self.states[:, -1], tail.geometric), cycle=0)

    def starting_from(self, state: Array) -> "Path":
        return replace(self, states=np.column_stack([state, self.states[:, 1:]]))

    def from_period(self, period: int) -> "Path":
        return replace(
            self.with_rows(lambda rows: rows[:, period:]), first=self.first + period, tail=self.tail
        )

    def until(self, period: int) -> "Path":
        return self.with_rows(lambda rows: rows[:, : period + 1])

    def stretched(self, end: int) -> "Path":
        """A guess for another horizon, with the same beginning and ending."""
        columns = np.rint(np.linspace(0, self.end, end + 1)).astype(int)
        return self.with_rows(lambda rows: rows[:, columns])

    @property
    def is_far_from_its_tail(self) -> bool:
        """Then Newton's method does better from the continuation that does not head for the tail's mean."""
        if self.tail is None:
            return False
        gaps = abs(self.states[:, 2 * self.end // 3] - self.tail.mean)
        return bool((gaps > 0.1 * abs(self.states).max(axis=1))[~self.tail.geometric].any())

    def continuations(self, end: int) -> Iterator["Path"]:
        """Guesses for a longer cut of an infinite horizon, likeliest first."""
        added, joint = end - self.end, 2 * self.end // 3  # after the joint come end effects
        if self.tail is None:
            yield self.with_rows(lambda rows: _continued(rows, joint, added, trends=True))
            yield self.stretched(end)
            return
        trends = bool((_steady_rates(self.states, joint) * self.tail.geometric).any())
        guess = self.with_rows(lambda rows: _continued(rows, joint, added, trends, rows[:, -1]))
        states = _continued(self.states, joint, added, trends, self.tail.mean)
        growth = np.where(trends & self.tail.geometric, self.tail.mean / self.states[:, -1], 1)
        yield replace(guess, states=states, tail=replace(self.tail, mean=states[:, -1] * growth))
        yield self.with_rows(lambda rows: _continued(rows, joint, added, trends))


def _discount_factors(system: System, points: Points) -> Array:
    model = system.model
    is_constant = system.shared(
        "has a constant discount",
        lambda: model.depends_on(model.discount_factor) <= model.parameter_values.keys(),
    )
    factors = system.evaluate([model.discount_factor], select(points, slice(1)) if is_constant else points)[0]
    return np.broadcast_to(factors, len(points.t))


def _steady_rates(rows: Array, period: int) -> Array:
    """The rate of each row that grows or decays steadily up to `period`, and zero for the others."""
    early, late = (np.log(rows[:, i] / rows[:, i - 1]) for i in (2 * period // 3, period))
    return np.where((abs(late - early) < 0.1 * abs(late)) & (abs(late) * period > 0.1), late, 0)


def _continued(rows: Array, joint: int, added: int, trends: bool, target: Array | None = None) -> Array:
    """With `added` columns put in at `joint`. Rows stay at their level there, or move on to `target`.

    A row that is dying out goes on doing so, and with `trends` so does any that grows or decays steadily.
    """
    rates = _steady_rates(rows, joint)
    rates *= trends | ((rates < 0) & (abs(rows[:, joint]) < 1e-4 * abs(rows).max(axis=1)))
    growth = np.exp(np.clip(np.outer(rates, np.arange(added + 1)), -200, 200))
    later = np.hstack([rows[:, joint, None] * growth[:, :-1], rows[:, joint:] * growth[:, -1:]])
    if target is not None:
        left = np.exp(-10 * np.arange(later.shape[1]) / max(joint, 1))
        later = np.where(rates[:, None], later, target[:, None] + np.outer(rows[:, joint] - target, left))
    return np.hstack([rows[:, :joint], later])
