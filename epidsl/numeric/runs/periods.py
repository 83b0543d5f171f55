"""A discrete-time run, and the report functions on it."""

import math
from dataclasses import dataclass, field

import numpy as np
import sympy

from epidsl.model.expressions import If
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.period_probing import reads_policy
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.atoms import Atoms, atom_terms
from epidsl.numeric.runs.constraints import Breach, breaches
from epidsl.numeric.runs.limits import Extrapolated, Provisional, error_of, limit, may_overtake, still_to_come
from epidsl.numeric.runs.reports import NoValue, Numbers, Reporter, named_paths, with_numbers

_NOISE = 1e-9


def select(points: Points, columns: slice | np.ndarray) -> Points:
    extras = {
        name: row[columns] if isinstance(row, np.ndarray) else row for name, row in points.extras.items()
    }
    t = points.t[columns]
    return Points(
        t, t, points.states[:, columns], points.controls[:, columns], points.discount[columns], extras
    )


def period_of(time: Array | float) -> Array:
    """The period that a time falls in."""
    return np.floor(np.asarray(time) + _NOISE)


@dataclass(frozen=True)
class Periods:
    """`points` holds periods 0 to `end`. If `infinite`, the run goes on after that.

    `later` stands for all periods from `end` on, each point weighted by its `discount`. `rest` is the steady
    state that the run approaches. Either may be unknown. Sums stop before the end of a finite run, so the
    multipliers of that date count as `atoms`.
    """

    system: System
    points: Points
    infinite: bool = False
    later: Points | None = None
    rest: Points | None = None
    atoms: Atoms = field(default_factory=dict)

    @property
    def end(self) -> int:
        return len(self.points.t) - 1

    def paths(self, t: Array) -> dict[str, Array]:
        """Every named path at any times. Past the end of an infinite run, a settled path stays put."""
        periods = period_of(t)
        if not ((periods >= 0) & (periods <= (np.inf if self.infinite else self.end))).all():
            raise ValueError(f"times must lie between 0 and {'infinity' if self.infinite else self.end}")
        columns = np.minimum(periods, self.end).astype(int)
        return {
            name: np.where((periods <= self.end) | _has_settled(row), row[columns], np.nan)
            for name, row in named_paths(self.system, self.points).items()
        }

    def is_at_rest(self, accuracy: float) -> bool:
        return all(_has_settled(row, accuracy) and not _is_taking_off(row) for row in self.points.states)

    def breaches(self) -> list[Breach]:
        """Worst first. A constraint on the controls does not apply at the end, where nothing is chosen."""
        reporter, model = Reporter(self), self.system.model
        has_choices = any(reads_policy(model, constraint.excess) for constraint in model.constraints)
        found = [
            breach
            for stop in ((None, -1) if has_choices else (None,))
            for breach in breaches(reporter, select(self.points, slice(stop)))
            if reads_policy(model, breach.constraint.excess) == (stop is not None)
        ]
        return sorted(found, key=lambda breach: -breach.relative)

    def everywhere(self) -> Points:
        return self.points

    def start(self) -> Points:
        return select(self.points, slice(1))

    def at(self, expr: sympy.Expr, numbers: Numbers, time: float) -> float:
        values, period = self._values(expr, numbers), period_of(time)
        if self.infinite and period > self.end:
            return self._after_the_end(values)
        if not 0 <= period <= self.end:
            raise NoValue(f"time {time:g} is outside the run, which ends at {self.end}")
        return float(values[int(period)])

    def final(self, expr: sympy.Expr, numbers: Numbers) -> float:
        values = self._values(expr, numbers)
        if not self.infinite:
            return float(values[-1])
        if self.rest is not None:
            steady = self._values(expr, numbers, self.rest)[0]
            gaps = abs(values - steady)
            if gaps[-max(self.end // 10, 1) :].max() <= 0.1 * gaps.max() + _NOISE * abs(steady) < np.inf:
                return float(steady)
        return self._limit(values, float(np.median(abs(values))))

    def final_discount(self) -> float:
        discount = self.points.discount
        never_ends = self.infinite or self.later is not None
        return 0.0 if never_ends and discount[-1] < discount[max(self.end - 1, 0)] else float(discount[-1])

    def peak(self, expr: sympy.Expr, numbers: Numbers) -> tuple[float, float]:
        values = self._chosen_values(expr, numbers)
        if np.isnan(values).any():
            raise NoValue(f"it is not a number at t = {np.argmax(np.isnan(values))}")
        noise = _NOISE * np.nan_to_num(abs(values), posinf=0).max()
        top, first = float(values.max()), int(np.argmax(values >= values.max() - noise))
        # A quantity that reaches a plateau has a peak; one that creeps up to its limit has none.
        arrives = first == 0 or (first < 0.9 * self.end and top - values[first - 1] > 1e3 * noise)
        if self.infinite and values[-1] >= top - noise and not arrives:
            return self.final(expr, numbers), math.inf
        if self.infinite and may_overtake(lambda t: np.interp(t, self.points.t, values), self.end, top, 1e-6):
            return Provisional(top, 0.0), Provisional(first, 0.0)
        return top, float(first)

    def when(self, condition: sympy.Basic, numbers: Numbers) -> float:
        if isinstance(condition, sympy.Eq):
            gap = condition.lhs - condition.rhs
            condition = gap >= 0 if self.at(gap, numbers, 0.0) <= 0 else gap <= 0
        holds = self._chosen_values(If(condition, 1, 0), numbers) > 0
        if not holds.any():
            raise NoValue("its condition never holds", self.infinite)
        return float(np.argmax(holds))

    def integral(self, expr: sympy.Expr, numbers: Numbers, start: float, end: float | None) -> float:
        """The sum over the periods with `start <= t < end`."""
        if end is not None and end < start:
            return -self.integral(expr, numbers, end, start)
        first, stop = math.ceil(start - _NOISE), self.end if end is None else math.ceil(end - _NOISE)
        if first < 0 or (not self.infinite and max(first, stop) > self.end):
            raise NoValue(f"its times are outside the run, which goes from 0 to {self.end}")
        values = self._values(expr, numbers)
        counted = np.where(self.points.t >= first, values, 0)[:-1]
        if self.infinite and end is None:
            if first > self.end:
                self._after_the_end(values)
            return self._limit(_running_sum(counted), abs(counted).sum())
        beyond = max(stop - max(first, self.end), 0)
        settled = self._after_the_end(values) if beyond else 0.0
        at_the_end = self._atoms_of(expr, numbers) if first < stop == self.end else 0.0
        return Extrapolated(counted[:stop].sum() + at_the_end + beyond * settled, beyond * error_of(settled))

    def discounted(self, expr: sympy.Expr, numbers: Numbers) -> float:
        terms = self._values(expr, numbers) * self.points.discount
        if self.later is not None:
            return float(terms[:-1].sum() + self._values(expr, numbers, self.later) @ self.later.discount)
        if not self.infinite:
            return float(terms[:-1].sum() + self._atoms_of(expr, numbers) * self.points.discount[-1])
        sums, scale = _running_sum(terms[:-1]), abs(terms).sum()
        factor = self._values(self.system.model.discount_factor, numbers)
        try:
            return self._limit(sums + terms / np.where(factor < 1, 1 - factor, np.inf), scale)
        except NoValue:
            return self._limit(sums, scale)

    def _values(self, expr: sympy.Expr, numbers: Numbers, points: Points | None = None) -> Array:
        return self.system.evaluate([expr], with_numbers(points or self.points, numbers))[0]

    def _atoms_of(self, expr: sympy.Expr, numbers: Numbers) -> float:
        def points_at(t: Array) -> Points:
            return with_numbers(select(self.points, t.astype(int)), numbers)

        return float(atom_terms(self.system, self.atoms, expr, points_at)[1].sum())

    def _chosen_values(self, expr: sympy.Expr, numbers: Numbers) -> Array:
        ends_early = not self.infinite and self.end > 0 and reads_policy(self.system.model, expr)
        return self._values(expr, numbers)[: -1 if ends_early else None]

    def _after_the_end(self, values: Array) -> float:
        if not _has_settled(values):
            raise NoValue(f"it reads past t = {self.end}, where the computed path ends", True)
        return Extrapolated(values[-1], still_to_come(values[3 * self.end // 4 :]))

    def _limit(self, values: Array, scale: float) -> float:
        # Extrapolation reads at simple fractions of the end, which must be whole periods.
        end = self.end - self.end % 40 or self.end
        if (found := limit(lambda t: values[np.rint(t).astype(int)], end, scale)) is None:
            raise NoValue(f"it diverges or does not settle by t = {self.end}", True)
        return found


def _running_sum(terms: Array) -> Array:
    return np.append(0.0, terms.cumsum())


def _has_settled(row: Array, accuracy: float = 1e-6) -> bool:
    late = row[3 * (len(row) - 1) // 4 :]
    return bool(np.isfinite(late).all() and np.ptp(late) <= accuracy * np.nanmax(abs(row)))


def _is_taking_off(row: Array) -> bool:
    """Like the seed of a second wave: too small to see, but growing."""
    return bool(
        abs(row[-1]) > 1.5 * abs(row[: 3 * len(row) // 4][-4:]).max(initial=0.0) > 0 and (row > 0).all()
    )
