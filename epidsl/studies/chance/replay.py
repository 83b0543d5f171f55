"""One policy played against thousands of draws at once, with fixed steps and no solver.

Arrays have a row for each time and a column for each draw.
"""

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np
import sympy

from epidsl.model import expressions as nodes
from epidsl.model.expressions import TIME, Functional, If, symbol
from epidsl.numeric.lowering import Lowering
from epidsl.numeric.outcome import Outcome
from epidsl.numeric.system import Array, call_at_columns, column
from epidsl.studies.chance.dependence import Dependence
from epidsl.studies.sampling import drawn_values

_NUMBERS_AT_ONCE = 2_000_000


class Replay:
    """`excess` of a constraint under the controls of `outcome`, stepping through the times `t`."""

    def __init__(self, dependence: Dependence, excess: sympy.Expr, outcome: Outcome, t: Array) -> None:
        self.model = model = dependence.model
        self.t, self._is_discrete = t, model.clock == "discrete"
        self._excess = model.inline_functions(excess if excess.has(Functional) else nodes.Peak(excess))
        self._draw = ca.SX.sym("draw", len(model.uncertain))
        self._time, self._side = ca.SX.sym("t"), ca.SX.sym("side")
        self._x = ca.SX.sym("x", len(model.states) + 1)  # the last is the discount
        self._u = ca.SX.sym("u", len(model.controls))
        self._bindings = self._bound_names(dependence.random)
        self._schedule = self._scheduled(outcome)
        self._states = self._integrator()
        behind = dependence.random_behind(excess)
        self._states_differ = any(state.name in behind for state in model.states)
        self._formulas: dict[sympy.Basic, ca.Function] = {}

    @np.errstate(all="ignore")
    def worst_excess(self, scores: Array) -> Array:
        """For each row of `scores`: at most zero if the constraint holds, infinite in an undefined run."""
        draws = np.array(list(drawn_values(self.model, scores).values()))
        batches = -(-len(scores) * len(self.t) * self._x.numel() // _NUMBERS_AT_ONCE)
        found = np.concatenate(
            [self._measure(part) for part in np.array_split(draws, batches, axis=1) if part.size]
        )
        return np.where(np.isnan(found), np.inf, found)

    def _bound_names(self, random: set[str]) -> dict[str, ca.SX]:
        model = self.model
        names = {uncertain.name: self._draw[i] for i, uncertain in enumerate(model.uncertain)}
        for parameter in model.parameters:
            if parameter.name not in names:
                is_random = parameter.name in random
                names[parameter.name] = (
                    Lowering(model, names)(parameter.expr) if is_random else parameter.value
                )
        names |= {state.name: self._x[i] for i, state in enumerate(model.states)}
        names |= {control.name: self._u[i] for i, control in enumerate(model.controls)}
        return names | {TIME.name: self._time}

    def _scheduled(self, outcome: Outcome) -> Array:
        """A column for each step: its time, its length, and the controls at its start, middle and end."""
        assert outcome.sampler is not None
        steps = np.append(np.diff(self.t), 0.0)
        just_before_next = np.maximum(steps - 1e-9 * self.t - 1e-9 * steps, 0)
        sampled = [outcome.sampler(self.t + ahead) for ahead in (0 * steps, steps / 2, just_before_next)]
        controls = [paths[control.name] for paths in sampled for control in self.model.controls]
        return np.array([self.t, steps, *controls])

    def _at_step(self, exprs: list[ca.SX], extras: ca.SX) -> tuple[ca.SX, ca.SX]:
        """A column of the schedule as symbols, and `exprs` at the start of that step."""
        step = ca.SX.sym("step", len(self._schedule))
        inputs = [self._x, self._draw, extras]
        values = ca.Function("values", [self._time, self._side, self._u, *inputs], [column(exprs)])
        side = step[0] if self._is_discrete else step[0] + step[1] / 2
        return step, values(step[0], side, step[2 : 2 + self._u.numel()], *inputs)

    def _integrator(self) -> ca.Function:
        """From a draw to the states at every time."""
        model, x, draw = self.model, self._x, self._draw
        lower = Lowering(model, self._bindings, self._side)
        discounting = lower(model.discount_factor if self._is_discrete else -model.discount_rate) * x[-1]
        laws = [*map(lower, model.laws.values()), discounting]
        step, after = self._at_step(laws, ca.SX(0, 1))
        if not self._is_discrete:
            law = ca.Function("law", [self._time, self._side, x, self._u, draw], [column(laws)])
            time, length, controls = step[0], step[1], ca.reshape(step[2:], self._u.numel(), 3)
            middle, first = time + length / 2, after
            second = law(middle, middle, x + length / 2 * first, controls[:, 1], draw)
            third = law(middle, middle, x + length / 2 * second, controls[:, 1], draw)
            fourth = law(time + length, middle, x + length * third, controls[:, 2], draw)
            after = x + length / 6 * (first + 2 * second + 2 * third + fourth)
        march = ca.Function("step", [x, step, draw], [after]).mapaccum(len(self.t) - 1)
        initial = ca.Function("start", [draw], [column([*(lower(s.initial) for s in model.states), 1])])
        given = ca.MX.sym("draw", draw.numel())
        path = ca.horzcat(initial(given), march(initial(given), self._schedule[:, :-1], given))
        return ca.Function("states", [given], [ca.vec(path)])

    def _measure(self, draws: Array) -> Array:
        states = call_at_columns(self._states, draws if self._states_differ else draws[:, :1])[0]
        numbers: dict[str, Array] = {}

        def values(expr: sympy.Basic) -> Array:
            extras = np.reshape(list(numbers.values()), (len(numbers), draws.shape[1]))
            return call_at_columns(self._formula(expr, numbers), states, draws, extras)[0]

        def constant(expr: sympy.Expr) -> Array:
            return values(expr)[0] if expr.free_symbols else np.full(draws.shape[1], float(expr))

        def named(node: Functional) -> sympy.Symbol:
            inner = node.args[0]
            if isinstance(node, nodes.When):
                inner = _progress_towards(inner)
            series = values(inner)
            if isinstance(node, nodes.Discounted):
                series = self._discounted(series, states[self._x.numel() - 1 :: self._x.numel()], values)
            elif isinstance(node, nodes.Peak | nodes.Trough | nodes.PeakTime) and self._is_chosen(inner):
                series = series[:-1]
            name = f"#{len(numbers)}"
            numbers[name] = self._summary(node, series, [constant(time) for time in node.args[1:]])
            return symbol(name)

        outer = self._excess.replace(lambda node: isinstance(node, Functional), named)
        return numbers[outer.name] if outer.is_Symbol else constant(outer)

    def _formula(self, expr: sympy.Basic, numbers: Mapping[str, Array]) -> ca.Function:
        """From the states, the draw and the numbers so far, to `expr` at every time."""
        if (key := sympy.Tuple(expr, len(numbers))) not in self._formulas:
            extras = ca.SX.sym("extras", len(numbers))
            bindings = self._bindings | {name: extras[i] for i, name in enumerate(numbers)}
            step, value = self._at_step([Lowering(self.model, bindings, self._side)(expr)], extras)
            along = ca.Function("value", [self._x, step, self._draw, extras], [ca.densify(value)])
            sizes = self._x.numel() * len(self.t), self._draw.numel(), len(numbers)
            states, *others = inputs = [ca.MX.sym("input", size) for size in sizes]
            path = ca.reshape(states, self._x.numel(), len(self.t))
            series = along.map(len(self.t))(path, self._schedule, *others)
            self._formulas[key] = ca.Function("series", inputs, [series.T])
        return self._formulas[key]

    def _is_chosen(self, expr: sympy.Basic) -> bool:
        """Whether `expr` has no value at the end of a discrete run, where nothing is chosen."""
        policies = [part.name for part in self.model.controls if not part.constant]
        policies += [part.name for part in self.model.definitions if part.origin == "control"]
        return self._is_discrete and not self.model.depends_on(expr).isdisjoint(policies)

    def _discounted(self, series: Array, discount: Array, values: Callable[[sympy.Basic], Array]) -> Array:
        total = self._running_total(series * discount)[-1]
        if self.model.horizon.kind != "infinite":
            return total
        rate = values(1 - self.model.discount_factor if self._is_discrete else self.model.discount_rate)[-1]
        return total + discount[-1] * series[-1] / np.where(rate > 0, rate, np.inf)

    def _running_total(self, series: Array) -> Array:
        heights = series[:-1] if self._is_discrete else (series[:-1] + series[1:]) / 2
        return np.vstack([np.zeros(series.shape[1]), (heights * np.diff(self.t)[:, None]).cumsum(axis=0)])

    def _summary(self, node: Functional, series: Array, times: list[Array]) -> Array:
        match node:
            case nodes.Initial() | nodes.Final():
                return series[0 if isinstance(node, nodes.Initial) else -1]
            case nodes.At():
                return self._at(series, np.floor(times[0] + 1e-9) if self._is_discrete else times[0])
            case nodes.Peak() | nodes.Trough():
                return series.max(axis=0) if isinstance(node, nodes.Peak) else series.min(axis=0)
            case nodes.PeakTime():
                return self.t[series.argmax(axis=0)]
            case nodes.When():
                return self._first_time(series, isinstance(node.args[0], sympy.Eq))
            case nodes.Integral():
                total = self._running_total(series)
                times = [np.ceil(time - 1e-9) for time in times] if self._is_discrete else times
                return self._at(total, times[1]) - self._at(total, times[0]) if times else total[-1]
        return series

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
