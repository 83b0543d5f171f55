"""What both methods need to know about a discrete-time optimisation."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import Abs, Discounted, Functional, If, Max, Min
from epidsl.model.model import Agent, Model
from epidsl.model.parts import Constraint, Control, Horizon
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.weights import require_summable
from epidsl.numeric.problem.form import Form, TerminalValue
from epidsl.numeric.problem.period_probing import DiscreteProbe
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.constraints import constraint_size, size_on
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.search.thresholds import FIRST_CUT
from epidsl.numeric.simulation.discrete import period_count
from epidsl.numeric.simulation.recursion import Recursion
from epidsl.symbolic.conditions import Conditions, derive_conditions
from epidsl.symbolic.problem import PathConstraint


class Problem:
    """The `Form` of a model in discrete time, whose measures are `totals`, with its derived conditions.

    With `is_cut`, an infinite horizon is treated as a finite one that ends wherever the guess does.
    """

    def __init__(self, model: Model, agent: Agent = "planner", is_cut: bool = False) -> None:
        assert model.objective is not None
        self.model, self.agent, self.source = model, agent, model.objective.source
        self.system = System(model)
        self.probe, self.recursion = DiscreteProbe(self.system), Recursion(self.system)
        self.infinite = model.horizon.kind == "infinite"
        if model.horizon.kind == "finite" and self.probe.fixed_end is None:
            hint = "use `horizon: free`, which searches over whole numbers of periods"
            raise refusal("in discrete time a control cannot set the horizon", model.horizon.source, hint)
        if self.probe.dates.moving:
            hint = "make it a parameter, and compare its whole-number values with separate solves"
            message = f"in discrete time a control cannot set the date in {self.probe.dates.moving[0]}"
            raise refusal(message, self.source, hint)
        self.has_tail = self.infinite and not is_cut
        self.conditions = conditions = self._derived()
        self.sign = conditions.sign
        levels = {conditions.constants[extreme.bound]: extreme.bound for extreme in conditions.extremes}
        form = Form(self.probe, not self.has_tail, levels)
        self.payoff, self.outer, self.end_rows = form.payoff, form.outer, form.end_rows
        self.totals, self._outer = form.measures, form.whole
        self.terminal_value = form.whole.args[0] if isinstance(form.whole, TerminalValue) else sympy.S.Zero
        for measure in self.totals.items:
            require_summable(measure)

    def _derived(self) -> Conditions:
        """With every bound that the solvers impose, declared or not, as a constraint with a multiplier."""
        states = []
        for state, lowest, overshoots in zip(
            self.model.states, self.probe.state_bounds[0], ~self.probe.stays_positive, strict=True
        ):
            bounds = replace(state.bounds, lower_open=False, upper_open=False)
            bounds = replace(bounds, lower=sympy.S.Zero) if lowest == 0 else bounds
            states.append(
                replace(state, bounds=bounds, is_compartment=state.is_compartment and not overshoots)
            )
        horizon = self.model.horizon
        if not self.has_tail:
            horizon = Horizon(kind="finite", source=horizon.source, expr=sympy.S.One)
        return derive_conditions(replace(self.model, states=tuple(states), horizon=horizon), self.agent)

    @cached_property
    def derived(self) -> System:
        """Evaluates the conditions."""
        return System(self.conditions.model)

    def with_symbols(self, path: Path) -> Points:
        """Its periods, with a value for every symbol that the conditions use."""
        conditions, points = self.conditions, path.points(self.system)
        extras = dict(points.extras)
        for adjoint in conditions.adjoints:
            row = path.prices[adjoint.symbol.name]
            extras[adjoint.next.name] = np.append(row[1:], row[-1])
        for limit in conditions.path_constraints:
            if limit.end_multiplier is not None:
                extras[limit.end_multiplier.name] = path.prices[limit.multiplier.name][-1]
        if conditions.discount.is_Symbol:
            extras[conditions.discount.name] = points.discount
        reporter = Reporter(path.run(self.derived), path.numbers)
        for name, expr in conditions.constants.items():
            try:
                extras[name.name] = reporter.value(expr)
            except NoValue:
                extras[name.name] = np.nan
        return replace(points, extras=extras)

    def multiplier_name(self, constraint: Constraint) -> str:
        priced = (c.multiplier.name for c in self.conditions.constraints if c.constraint is constraint)
        return next(priced, f"mu_{constraint.name}")

    def is_given_at_first(self, limit: PathConstraint) -> bool:
        """Whether no choice can move it in the first period."""
        chosen = {control.name for control in self.model.controls}
        return limit.origin != "peak" and chosen.isdisjoint(self.model.depends_on(limit.excess))

    def bounded_state(self, bound: PathConstraint) -> int:
        return next(i for i, state in enumerate(self.model.states) if bound.excess.has(state.symbol))

    def limit_size(self, limit: PathConstraint, points: Points) -> float:
        if limit.constraint is not None:
            return constraint_size(self.system, limit.constraint, points)
        levels = dict.fromkeys((extreme.bound for extreme in self.conditions.extremes), sympy.S.Zero)
        return size_on(self.system, limit.excess.xreplace(levels), points) or 1.0

    @cached_property
    def tails(self) -> list[Tail | None]:
        """The ways to end, likeliest first."""
        if not self.has_tail:
            return [None]
        is_discounted = self.payoff != 0 or self._outer.has(Discounted)
        late = self.probe.values(
            [self.model.discount_factor], self.probe.start, self.probe.controls_at(0.5), self.first_end
        )
        if not (is_discounted and late[0, 0] < 1):
            return []
        growing = self.probe.can_grow_steadily
        masks = [growing & ~self.probe.refills_when_empty, growing, np.zeros_like(growing)]
        masks = list({mask.tobytes(): mask for mask in masks}.values())
        return [Tail(self.probe.start, mask) for mask in masks]

    @cached_property
    def first_end(self) -> int:
        """The horizon, or where there is none to begin with, a first idea of the time that matters."""
        end = self.probe.fixed_end
        return self.telling_end if end is None else period_count(self.model, end)

    @cached_property
    def telling_end(self) -> int:
        """A horizon long enough to show how things go."""
        probe = self.probe
        fades = -np.log(FIRST_CUT) / np.log1p(probe.discount_rate) if probe.discount_rate > 0 else np.inf
        dates = [time for total in self.totals.items for time in total.dates if time and time < np.inf]
        last_date = max(probe.dates.last_known, *dates, 0.0)
        return period_count(
            self.model, max(np.clip(min(fades, 80 * probe.quick_time), 12, 600), 1.5 * last_date)
        )

    def gross_size(self, path: Path) -> float:
        """How large the objective would be if none of its terms cancelled."""
        points = path.weighted_points(self.system)
        payoffs = np.nan_to_num(abs(self.system.evaluate([self.payoff], points)[0]), posinf=0)
        terms = sympy.Add.make_args(self._outer) if self._outer.has(Functional) else ()
        everywhere = path.points(self.system)
        weights = (everywhere.discount[-1] if isinstance(term, TerminalValue) else 1 for term in terms)
        sizes = (size_on(self.system, term, everywhere) for term in terms)
        return float(payoffs @ points.discount + np.dot(list(weights), list(sizes)))

    def objective(self, path: Path) -> float:
        try:
            return Reporter(path.run(self.system)).objective()
        except NoValue:
            return np.nan

    @cached_property
    def linear_controls(self) -> list[Control]:
        """Those chosen anew in each period that enter linearly."""
        return [c.control for c in self.conditions.controls if c.is_linear and not c.control.constant]

    @cached_property
    def kinks(self) -> list[sympy.Expr]:
        """The gaps, moved by states or controls, whose sign decides a kink or a jump."""
        return self.system.shared("kinks", lambda: _kinks(self.model))

    @property
    def has_capital(self) -> bool:
        """Return whether an unlimited control meets a stock that can grow, which a held policy would ruin."""
        return bool(self.probe.can_grow_steadily.any() and np.isinf(self.probe.control_bounds).any())

    @property
    def is_rough(self) -> bool:
        return bool(self.kinks or self.linear_controls)

    @property
    def unknowns_per_period(self) -> int:
        return len(self.model.states) + len(self.model.controls)


def _kinks(model: Model) -> list[sympy.Expr]:
    gaps = []
    for expr, _ in placed_expressions(model):
        for node in model.inline_functions(expr).atoms(Max, Min, Abs, If):
            if isinstance(node, If):
                gaps += [test.lhs - test.rhs for test in node.args[0].atoms(sympy.Rel)]
            else:
                gaps.append(node.args[0] - (node.args[1] if len(node.args) > 1 else 0))
    chosen = {part.name for part in (*model.states, *model.controls)}
    return [gap for gap in gaps if chosen & model.depends_on(gap) and not gap.has(Functional)]
