"""Euler equations: the conditions with shadow values and multipliers eliminated."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.expressions import TIME, symbol
from epidsl.symbolic.calculus import ONE, ZERO, Calculus, size, without_aggregates
from epidsl.symbolic.conditions import Conditions, Costate
from epidsl.symbolic.names import NEXT, next_period, rate_of
from epidsl.symbolic.ranges import Ranges
from epidsl.symbolic.tidy import balanced, equation, tidy

Symbols = tuple[sympy.Symbol, ...]

_LARGEST_MULTIPLIED_OUT = 120  # symbols and numbers; the work grows much faster than the size

# A condition with more shadow values than this, as under a contact matrix, gives nothing readable.
_MOST_PRICES = 12


@dataclass(frozen=True)
class EulerEquation:
    """The equation holds while `controls` are between bounds and, if `needs_slack`, no inequality binds.

    `name` is the state whose costate equation it comes from. For an equation that links controls at one
    date, it is the control whose first-order condition it comes from.
    `c'` is a rate of change, and `c(+1)` next period's value.
    If `is_impossible`, its sides differ everywhere at the parameters' values, so no such arc exists.
    """

    equation: sympy.Eq
    name: str
    controls: tuple[str, ...]
    needs_slack: bool
    is_impossible: bool


def euler_equations(conditions: Conditions, calculus: Calculus) -> tuple[EulerEquation, ...]:
    """`calculus` is a planner's on `conditions.model`, since aggregates too move over time."""
    inequalities = [c for c in conditions.path_constraints if not c.is_equality]
    on_states = tuple(c.multiplier for c in inequalities if c.on_states_only)
    all_slack = tuple(c.multiplier for c in inequalities)
    # A budget constraint's multiplier can often be eliminated too. Only failing that is it taken as zero.
    attempts = product(
        dict.fromkeys([on_states, all_slack]), dict.fromkeys([(), tuple(conditions.always_zero)])
    )
    best: tuple[EulerEquation, ...] = ()
    for slack, idle in attempts:
        found = _Elimination(conditions, calculus, slack, idle).equations()
        if any(euler.name in conditions.model.laws for euler in found):
            return found
        best = best or found
    return best


@dataclass(frozen=True)
class _Solved:
    """This states `unknown = value - sum(weight * other)`, with constant weights on other costates."""

    value: sympy.Expr
    others: dict[sympy.Symbol, sympy.Expr]
    controls: frozenset[str]
    needs_slack: bool


class _Elimination:
    def __init__(self, conditions: Conditions, calculus: Calculus, slack: Symbols, idle: Symbols) -> None:
        self.conditions, self.calculus, self.model = conditions, calculus, conditions.model
        self.is_discrete = self.model.clock == "discrete"
        self.slack, self.zeros = slack, dict.fromkeys((*slack, *idle), ZERO)
        self.costates = {c.next if self.is_discrete else c.symbol: c for c in conditions.costates}
        multipliers = [c.multiplier for c in conditions.path_constraints if c.multiplier not in self.slack]
        self.unknowns = [*multipliers, *self.costates]
        self.controls = [control.symbol for control in self.model.controls if not control.constant]
        self.moving = [*self.controls, *(state.symbol for state in self.model.states)]
        self.moving += [conditions.value.symbol, conditions.value.next] if conditions.value else []
        self.moving += [conditions.discount] if conditions.discount.is_Symbol else []
        self.solved: dict[sympy.Symbol, _Solved] = {}
        self.ranges = Ranges(calculus)

    def equations(self) -> tuple[EulerEquation, ...]:
        within_period = list(self._solve_first_order_conditions())
        over_time = (self._over_time(unknown) for unknown in self.costates if unknown in self.solved)
        return (*filter(None, over_time), *within_period)

    def _solve_first_order_conditions(self) -> Iterator[EulerEquation]:
        """Fill `solved`. A condition with no unknown left is an equation in its own right."""
        pending = {c.control.name: c.reduced for c in self.conditions.controls if not c.control.constant}
        priced = set(self.unknowns) - self.zeros.keys()
        pending = {
            name: slope
            for name, slope in pending.items()
            if 0 < len(slope.free_symbols & priced) <= _MOST_PRICES
        }
        while pending:
            name = min(pending, key=lambda name: len(pending[name].free_symbols & self._open()))
            row = self._substituted(pending.pop(name))
            controls = row.controls | {name}
            if not row.others:
                if row.value != 0:
                    yield self._equation(balanced(tidy(row.value)), name, controls, row.needs_slack)
                continue
            pivot, scale = next(iter(row.others.items()))
            others = {
                unknown: -ONE if weight + scale == 0 else weight / scale
                for unknown, weight in row.others.items()
                if unknown != pivot
            }
            if pivot not in self.costates or not any(map(self._moves, others.values())):
                self.solved[pivot] = _Solved(_quotient(-row.value, scale), others, controls, row.needs_slack)

    def _open(self) -> set[sympy.Symbol]:
        return set(self.unknowns) - self.solved.keys()

    def _substituted(self, expr: sympy.Expr) -> _Solved:
        """Write `expr`, which is linear in the unknowns, as `value + sum(weight * other)` in open ones."""
        needs_slack = not expr.free_symbols.isdisjoint(self.slack)
        expr = expr.xreplace(self.zeros)
        value = expr.xreplace(dict.fromkeys(self.unknowns, ZERO))
        weights = {unknown: self.calculus.derivative(expr, unknown) for unknown in self.unknowns}
        controls: frozenset[str] = frozenset()
        for unknown, solved in self.solved.items():  # each refers only to those solved later, or never
            if (weight := weights.pop(unknown)) != 0:
                value += solved.value * weight
                controls, needs_slack = controls | solved.controls, needs_slack or solved.needs_slack
                for other, share in solved.others.items():
                    weights[other] -= share * weight
        others = {unknown: weight for unknown, weight in weights.items() if _multiplied_out(weight) != 0}
        return _Solved(value, others, controls, needs_slack)

    def _moves(self, expr: sympy.Expr) -> bool:
        return not self.calculus.reads(expr).isdisjoint([TIME, *self.moving])

    def _over_time(self, unknown: sympy.Symbol) -> EulerEquation | None:
        """Return the law of the combination of costates that a first-order condition pins down."""
        solved = self.solved[unknown]
        if not solved.others.keys() <= self.costates.keys():
            return None
        costate: Costate = self.costates[unknown]
        shares = (share * self.costates[other].law for other, share in solved.others.items())
        law = self._substituted(sympy.Add(costate.law, *shares))
        if law.others or costate.state is None:
            return None
        found = (self._dated if self.is_discrete else self._keynes_ramsey)(solved.value, law.value)
        controls, needs_slack = solved.controls | law.controls, solved.needs_slack or law.needs_slack
        return (
            None
            if found.lhs == found.rhs
            else self._equation(found, costate.state.name, controls, needs_slack)
        )

    def _keynes_ramsey(self, level: sympy.Expr, change: sympy.Expr) -> sympy.Eq:
        """Return the rate of change of `level`, which is `change`, with the controls' rates on the left."""
        slopes = {variable: self.calculus.derivative(level, variable) for variable in self.moving}
        own = {control: slope for control in self.controls if (slope := slopes.pop(control)) != 0}
        change -= self.calculus.derivative(level, TIME)
        rest = change - sympy.Add(*(slope * rate_of(variable) for variable, slope in slopes.items()))
        # With the laws of motion put in, terms often cancel.
        laws = {
            rate_of(symbol(name)): self.calculus.body(law) or law for name, law in self.model.laws.items()
        }
        rest = min(rest, tidy(_multiplied_out(without_aggregates(rest.xreplace(laws)))), key=size)
        if not own:
            return balanced(tidy(rest))
        if len(own) > 1 or any(slope.is_Add for slope in own.values()):
            total = sympy.Add(*(slope * rate_of(control) for control, slope in own.items()))
            return min((equation(_quotient(total, x), _quotient(rest, x)) for x in (ONE, level)), key=size)
        ((control, slope),) = own.items()
        rate = _quotient(rest, slope)
        growth = _quotient(rate, control)
        if size(growth) < size(rate):
            return equation(rate_of(control) / control, growth)
        return equation(rate_of(control), rate)

    def _dated(self, level: sympy.Expr, envelope: sympy.Expr) -> sympy.Eq:
        """Equate next period's costate from this period's choice with its value from next period's."""
        factor = without_aggregates(self.model.discount_factor)
        return equation(tidy(factor * level), tidy(factor * self._one_period_on(tidy(envelope))))

    def _one_period_on(self, expr: sympy.Expr) -> sympy.Expr:
        def hides_a_date(node: sympy.Basic) -> bool:
            return isinstance(node, AppliedUndef) and self._moves(self.calculus.functions[node.name].expr)

        expr = without_aggregates(self.calculus.written_out(expr, hides_a_date))
        later = {
            name: symbol(name.name.replace(NEXT, "(+2)")) if name.name.endswith(NEXT) else next_period(name)
            for name in expr.free_symbols
            if self._moves(name)
        }
        return expr.xreplace(later | {TIME: TIME + 1})

    def _equation(
        self, found: sympy.Eq, name: str, controls: frozenset[str], needs_slack: bool
    ) -> EulerEquation:
        names = tuple(control.name for control in self.controls if control.name in controls)
        left, right = map(without_aggregates, found.args)
        return EulerEquation(equation(left, right), name, names, needs_slack, self._never_zero(left - right))

    def _never_zero(self, gap: sympy.Expr) -> bool:
        # Written out, terms may cancel that interval arithmetic would take as independent.
        written_out = self.calculus.written_out(gap)
        if size(written_out) <= _LARGEST_MULTIPLIED_OUT:
            written_out = tidy(sympy.expand_mul(without_aggregates(written_out)))
        return self.ranges.never_zero(gap) or self.ranges.never_zero(written_out)


def _quotient(above: sympy.Expr, below: sympy.Expr) -> sympy.Expr:
    """Divide term by term where that is no longer, since then something cancels."""
    # Factor by factor, or sympy would turn -(a + b) into -a - b, which cancels with nothing.
    inverse = [1 / factor for factor in sympy.Mul.make_args(below)]
    by_term = sympy.Add(*(tidy(sympy.Mul(term, *inverse)) for term in sympy.Add.make_args(above)))
    return min(by_term, tidy(sympy.Mul(above, *inverse)), key=size)


def _multiplied_out(expr: sympy.Expr) -> sympy.Expr:
    return sympy.expand_mul(expr) if size(expr) <= _LARGEST_MULTIPLIED_OUT else expr
