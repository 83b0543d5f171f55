"""The current-value Hamiltonian and Lagrangian, and their slopes. `conditions` states the conventions."""

from functools import cached_property

import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import TIME, Aggregate, If, Integral, shadow_symbol
from epidsl.model.model import Agent, Model
from epidsl.symbolic.calculus import ONE, ZERO, Calculus, without_aggregates
from epidsl.symbolic.names import FreshNames, next_period
from epidsl.symbolic.problem import Problem

Term = tuple[sympy.Expr, sympy.Expr]  # a price, and the quantity that it values


class Lagrangian:
    """The Lagrangian is kept as priced terms.

    Each flow is priced once, by the gap between the shadow values of its ends.
    """

    def __init__(self, model: Model, agent: Agent) -> None:
        self.model, self.calculus, self.names = model, Calculus(model, agent), FreshNames(model)
        self.is_discrete = model.clock == "discrete"
        self.costates = {state.name: self._dated(shadow_symbol(state.name).name) for state in model.states}
        self.problem = problem = Problem(self.calculus, self.names)
        self.terminal_value = ZERO if model.horizon.kind == "infinite" else problem.terminal_value
        if agent == "private":
            self._require_aggregate()

        variables = {part.symbol for part in (*model.states, *model.controls)}
        moves_discount = not variables.isdisjoint(self.calculus.reads(model.discount_rate))
        self.value = self._dated("W", "V", "W_togo") if moves_discount else None
        self.discount = self._accumulated_discount()
        # In discrete time the laws of motion pay off one period later.
        self.delay = model.discount_factor if self.is_discrete else ONE

        self.payoff: list[Term] = [(ONE, problem.discounted), (1 / self.discount, problem.undiscounted)]
        self.motion = self._motion()
        self.patience: list[Term] = []
        if self.value:
            now, later = self.value
            self.patience = [(later, self.delay) if self.is_discrete else (-now, model.discount_rate)]
        self.limits: list[Term] = [(-problem.sign * c.multiplier, c.excess) for c in problem.path_constraints]
        self._present = self._by_variable(self.payoff + self.patience + self.limits)
        self._delayed = self._by_variable(self.motion)
        self._note_discontinuities()

    @cached_property
    def hamiltonian(self) -> sympy.Expr:
        motion = self.motion
        if self.is_discrete and self.value:
            # Written as a gap that is zero along the path, so that the factor's slope meets W(+1) alone.
            arrivals = [(-self.costates[x.name][1], next_period(x.symbol)) for x in self.model.states]
            motion = motion + arrivals
        return _total(self.payoff) + self.delay * _total(motion) + _total(self.patience)

    @cached_property
    def expr(self) -> sympy.Expr:
        return self.hamiltonian + _total(self.limits)

    def slope(self, variable: sympy.Symbol) -> sympy.Expr:
        """Return dL/d`variable` as the agent sees it, with the aggregates replaced afterwards."""
        return without_aggregates(self._own_slope(variable))

    def is_linear_in(self, variable: sympy.Symbol) -> bool:
        return variable not in self.calculus.reads(self._own_slope(variable))

    def _own_slope(self, variable: sympy.Symbol) -> sympy.Expr:
        present = self._slope(self._present.get(variable, []), variable)
        return present + self.delay * self._slope(self._delayed.get(variable, []), variable)

    def _by_variable(self, terms: list[Term]) -> dict[sympy.Symbol, list[Term]]:
        """Return the terms that each variable moves, so that a slope does not visit all the others."""
        moved: dict[sympy.Symbol, list[Term]] = {}
        for term in terms:
            for variable in self.calculus.reads(term[1]):
                moved.setdefault(variable, []).append(term)
        return moved

    def _slope(self, terms: list[Term], variable: sympy.Symbol) -> sympy.Expr:
        slopes = ((price, self.calculus.derivative(quantity, variable)) for price, quantity in terms)
        return _total([(price, slope) for price, slope in slopes if slope is not ZERO])

    def _dated(self, *candidates: str) -> tuple[sympy.Symbol, sympy.Symbol]:
        now = self.names.take(*candidates)
        return now, next_period(now)

    def _motion(self) -> list[Term]:
        states = self.model.states
        prices = {name: later if self.is_discrete else now for name, (now, later) in self.costates.items()}
        terms = [(prices[state.name], state.law.expr) for state in states if state.law]
        stocks: dict[str | None, sympy.Expr] = {x.name: prices[x.name] for x in states if not x.law}
        if self.is_discrete:
            terms += [(prices[state.name], state.symbol) for state in states if not state.law]
        for flow in self.model.flows:
            terms.append((stocks.get(flow.target, ZERO) - stocks.get(flow.origin, ZERO), flow.expr))
        return terms

    def _accumulated_discount(self) -> sympy.Expr:
        model = self.model
        moving = {TIME.name, *(part.name for part in (*model.states, *model.controls))}
        if not moving.isdisjoint(model.depends_on(model.discount_rate)):
            return self.names.take("Delta", "discount", "Delta_t")
        if self.is_discrete or (model.discount and model.discount.form == "factor"):
            return without_aggregates(model.discount_factor) ** TIME
        return sympy.exp(-TIME * without_aggregates(model.discount_rate))

    def _written_by_user(self) -> list[sympy.Expr]:
        model = self.model
        formulas = [part.expr for part in (model.objective, model.discount, model.terminal_value) if part]
        return [*formulas, *model.laws.values(), *(constraint.excess for constraint in model.constraints)]

    def _require_aggregate(self) -> None:
        if not any(isinstance(node, Aggregate) for node in self.calculus.nodes(self._written_by_user())):
            raise refusal(
                "there is no externality: nothing in this model's problem is an aggregate, "
                "so private agents choose as the planner does",
                self.problem.source,
                "wrap what one agent takes as given, as in beta*a*S*aggregate(a*I)",
            )

    def _note_discontinuities(self) -> None:
        """In continuous time, moving the date at which an `if` changes branch has a first-order effect."""
        if self.is_discrete:
            return
        model = self.model
        movers = {part.symbol for part in (*model.states, *(c for c in model.controls if c.constant))}
        running = [quantity for _, quantity in self.motion + self.patience] + [self.problem.discounted]
        running += [node.args[0] for node in self.problem.weights if isinstance(node, Integral)]
        nodes = self.calculus.nodes(running)
        calls = [model.inline_functions(node) for node in nodes if isinstance(node, If | AppliedUndef)]
        tests = {node.args[0] for call in calls for node in call.atoms(If)}
        for test in sorted((test for test in tests if self.calculus.reads(test) & movers), key=str):
            self.problem.leave_out(f"the jump terms at the dates where {test} changes", self.problem.source)


def _total(terms: list[Term]) -> sympy.Expr:
    return sympy.Add(*(price * quantity for price, quantity in terms))
