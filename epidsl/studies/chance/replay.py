"""One policy played against thousands of draws at once, with fixed steps and no solver.

Arrays have a row for each time and a column for each draw.
"""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np
import sympy

from epidsl.model import expressions as nodes
from epidsl.model.expressions import TIME, Functional, If, symbol
from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.evaluation.vectorised import Vectorised
from epidsl.numeric.problem.lowering import Lowering
from epidsl.numeric.runs.outcome import Outcome
from epidsl.studies.chance.dependence import Dependence
from epidsl.studies.sampling import drawn_values

_NUMBERS_AT_ONCE = 8_000_000
_DISCOUNT = symbol("#discount")


class Replay:
    """`excess` of a constraint under the controls of `outcome`, stepping through the times `t`."""

    def __init__(self, dependence: Dependence, excess: sympy.Expr, outcome: Outcome, t: Array) -> None:
        self.model = model = dependence.model
        self.t, self._is_discrete = t, model.clock == "discrete"
        self._excess = model.inline_functions(excess if excess.has(Functional) else nodes.Peak(excess))
        self._random = dependence.random
        discounts = excess.has(nodes.Discounted)
        needed = dependence.behind(sympy.Tuple(excess, model.discount_rate if discounts else 0))
        self._states = {s.name: (s.initial, model.laws[s.name]) for s in model.states if s.name in needed}
        if discounts:
            change = model.discount_factor if self._is_discrete else -model.discount_rate
            self._states[_DISCOUNT.name] = sympy.S.One, change * _DISCOUNT
        self._schedule = self._scheduled(outcome)

    @np.errstate(all="ignore")
    def worst_excess(self, scores: Array) -> Array:
        """For each row of `scores`: at most zero if the constraint holds, infinite in an undefined run."""
        batches = np.array_split(scores, math.ceil(len(scores) * len(self.t) / _NUMBERS_AT_ONCE))
        found = np.concatenate([self._measure(drawn_values(self.model, batch)) for batch in batches])
        return np.where(np.isnan(found), np.inf, found)

    def _scheduled(self, outcome: Outcome) -> list[list[float]]:
        """For each step: its time, its length, and the controls at its start, middle and end."""
        assert outcome.sampler is not None
        steps = np.append(np.diff(self.t), 0.0)
        just_before_next = np.maximum(steps - 1e-9 * self.t - 1e-9 * steps, 0)
        sampled = [outcome.sampler(self.t + ahead) for ahead in (0 * steps, steps / 2, just_before_next)]
        controls = [paths[control.name] for paths in sampled for control in self.model.controls]
        return np.transpose([self.t, steps, *controls]).tolist()

    def _measure(self, drawn: Mapping[str, Array]) -> Array:
        numbers = dict(drawn)

        def constant(expr: sympy.Expr) -> Array:
            return self._series(expr, numbers, steps=1)[0]

        def named(node: Functional) -> sympy.Symbol:
            inner = _progress_towards(node.args[0]) if isinstance(node, nodes.When) else node.args[0]
            if isinstance(node, nodes.Discounted):
                found = self._discounted(inner, numbers)
            else:
                series = self._series(inner, numbers)
                if isinstance(node, nodes.Peak | nodes.Trough | nodes.PeakTime) and self._is_chosen(inner):
                    series = series[:-1]
                found = self._summary(node, series, [constant(time) for time in node.args[1:]])
            numbers[name := f"#{len(numbers)}"] = found
            return symbol(name)

        return constant(self._excess.replace(lambda node: isinstance(node, Functional), named))

    def _series(self, expr: sympy.Basic, numbers: Mapping[str, Array], steps: int | None = None) -> Array:
        """`expr` at each time. `numbers` are the uncertain parameters, and what was measured before."""
        given = list(numbers.values())
        start, step = self._functions(expr, list(numbers))
        series, states = np.empty((steps or len(self.t), len(given[0]))), start(*given)
        for row, timing in zip(series, self._schedule, strict=False):
            row[:], *states = step(*states, *given, *timing)
        return series

    def _functions(self, expr: sympy.Basic, names: list[str]) -> tuple[Vectorised, Vectorised]:
        """One that gives the initial states, and one that gives `expr` and takes the states a step on."""
        model = self.model
        x, given = ca.SX.sym("x", len(self._states)), ca.SX.sym("given", len(names))
        time, length, controls = ca.SX.sym("t"), ca.SX.sym("length"), ca.SX.sym("u", len(model.controls), 3)
        constants = {name: given[i] for i, name in enumerate(names)}
        for part in (parameter for parameter in model.parameters if parameter.name not in names):
            constants[part.name] = (
                Lowering(model, constants)(part.expr) if part.name in self._random else part.value
            )

        def lowering(states: ca.SX, half_steps: int) -> Lowering:
            moving = {name: states[i] for i, name in enumerate(self._states)}
            moving |= {control.name: controls[i, half_steps] for i, control in enumerate(model.controls)}
            moving[TIME.name] = time + half_steps * length / 2
            return Lowering(model, constants | moving, None if self._is_discrete else time + length / 2)

        def laws(states: ca.SX, half_steps: int) -> ca.SX:
            lower = lowering(states, half_steps)
            return column([lower(law) for _, law in self._states.values()])

        after = first = laws(x, 0)
        if not self._is_discrete:  # the classical Runge-Kutta rule
            second = laws(x + length / 2 * first, 1)
            third = laws(x + length / 2 * second, 1)
            after = x + length / 6 * (first + 2 * second + 2 * third + laws(x + length * third, 2))
        initial = column([Lowering(model, constants)(value) for value, _ in self._states.values()])
        inputs = ca.vertcat(x, given, time, length, ca.vec(controls))
        step = Vectorised(ca.vertsplit(inputs), [lowering(x, 0)(expr), *ca.vertsplit(after)])
        return Vectorised(ca.vertsplit(given), ca.vertsplit(initial)), step

    def _is_chosen(self, expr: sympy.Basic) -> bool:
        """Whether `expr` has no value at the end of a discrete run, where nothing is chosen."""
        policies = [part.name for part in self.model.controls if not part.constant]
        policies += [part.name for part in self.model.definitions if part.origin == "control"]
        return self._is_discrete and not self.model.depends_on(expr).isdisjoint(policies)

    def _discounted(self, expr: sympy.Expr, numbers: Mapping[str, Array]) -> Array:
        series = self._series(expr * _DISCOUNT, numbers)
        total = self._running_total(series)[-1]
        if self.model.horizon.kind != "infinite":
            return total
        decay = 1 - self.model.discount_factor if self._is_discrete else self.model.discount_rate
        rate = self._series(decay, numbers)[-1]
        return total + series[-1] / np.where(rate > 0, rate, np.inf)

    def _running_total(self, series: Array) -> Array:
        heights = series[:-1] if self._is_discrete else (series[:-1] + series[1:]) / 2
        return np.vstack([np.zeros(series.shape[1]), (heights * np.diff(self.t)[:, None]).cumsum(axis=0)])

    def _summary(self, node: Functional, series: Array, times: list[Array]) -> Array:
        match node:
            case nodes.Initial() | nodes.Final():
                return series[0 if isinstance(node, nodes.Initial) else -1].copy()
            case nodes.At():
                return self._at(series, np.floor(times[0] + 1e-9) if self._is_discrete else times[0])
            case nodes.Peak() | nodes.Trough():
                return series.max(axis=0) if isinstance(node, nodes.Peak) else series.min(axis=0)
            case nodes.PeakTime():
                return self.t[series.argmax(axis=0)]
            case nodes.When():
                return self._first_time(series, isinstance(node.args[0], sympy.Eq))
        total = self._running_total(series)
        times = [np.ceil(time - 1e-9) for time in times] if self._is_discrete else times
        return self._at(total, times[1]) - self._at(total, times[0]) if times else total[-1]

    def _at(self, series: Array, times: Array) -> Array:
        place = np.interp(times, self.t, np.arange(len(self.t)))
        before = np.minimum(np.nan_to_num(place).astype(int), len(self.t) - 2)
        early, late = (series[before + ahead, np.arange(len(times))] for ahead in (0, 1))
        return early + (place - before) * (late - early)

    def _first_time(self, gap: Array, either_side: bool) -> Array:
        """When `gap` first reaches zero. If it never does, later than any time that a constraint can name."""
        gap = np.where(either_side & (gap[0] > 0), -gap, gap)
        first, draws = (gap >= 0).argmax(axis=0), np.arange(gap.shape[1])
        before = np.maximum(first - 1, 0)
        late, early = gap[first, draws], gap[before, draws]
        overshoot = 0 if self._is_discrete else np.where(first > 0, late / (late - early), 0)
        return np.where(late >= 0, self.t[first] - overshoot * (self.t[first] - self.t[before]), np.inf)


def _progress_towards(condition: sympy.Basic) -> sympy.Expr:
    """Negative until the condition holds."""
    if isinstance(condition, sympy.Eq):
        return condition.lhs - condition.rhs
    if isinstance(condition, sympy.Le | sympy.Ge):
        return condition.gts - condition.lts
    if isinstance(condition, sympy.Lt | sympy.Gt):
        return condition.gts - condition.lts - 1e-300
    return If(condition, 1, -1)
