"""Whether the Hamiltonian is concave in states and controls together (convex, under `minimize`).

The answer is for the parameters' values and the declared bounds. "yes" rests on a proof, "no" on a point at
which the Hessian has the wrong sign whatever the shadow values are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Literal

import sympy

from epidsl.model.expressions import TIME, If
from epidsl.symbolic.calculus import ONE, ZERO, Calculus
from epidsl.symbolic.conditions import Conditions
from epidsl.symbolic.curvature import Curvature, Shape
from epidsl.symbolic.ranges import NON_NEGATIVE, NON_POSITIVE, Range, Ranges, exactly, rounded_sum

Verdict = Literal["yes", "no", "not known"]
LinearForm = dict[sympy.Expr, float]  # each price's coefficient; the key 1 holds the constant

_TRIAL_POSITIONS = (0.23, 0.61, 0.07)  # shares of each range, uneven so that nothing cancels by accident
_ROUNDING = 1e-9  # ratios that are equal on paper must not pass for a saddle


@dataclass(frozen=True)
class Concavity:
    verdict: Verdict
    signs: tuple[tuple[sympy.Symbol, int], ...] = ()  # for "yes": what the first-order conditions imply
    variables: tuple[sympy.Symbol, ...] = ()  # for "no": those in which it is not concave


def concavity(conditions: Conditions) -> Concavity:
    hamiltonian = _Hamiltonian(conditions)
    # Where the agent moves the discount rate, the discount is a hidden state that multiplies the payoff.
    if conditions.value is None and hamiltonian.is_proved_concave():
        return Concavity(
            "yes", signs=tuple((price, known.sign) for price, known in hamiltonian.signs.items())
        )
    culprits = hamiltonian.wrongly_curved()
    return Concavity("no" if culprits else "not known", variables=culprits)


class _Hamiltonian:
    """This is `sign * H`, which should be concave.

    It is linear in its prices: costates and constant weights.
    """

    def __init__(self, conditions: Conditions) -> None:
        self.conditions, model = conditions, conditions.original
        self.calculus = Calculus(model, conditions.agent)
        self.expr = conditions.sign * conditions.hamiltonian.xreplace(conditions.always_zero)
        self.variables = [part.symbol for part in (*model.states, *model.controls)]
        known = {TIME, conditions.discount, *self.variables, *(part.symbol for part in model.parameters)}
        self.prices = sorted(self.calculus.reads(self.expr) - known, key=str)
        self.domain = self._domain()
        self.signs = dict(self._implied_signs())

    def is_proved_concave(self) -> bool:
        inequalities = {
            c.multiplier: NON_NEGATIVE for c in self.conditions.end_constraints if not c.is_equality
        }
        ranges = Ranges(self.calculus, self.domain | inequalities | self.signs)
        shape = Curvature(ranges, set(self.variables))(self.expr)
        return Shape.CONCAVE in shape or self._is_concave_quadratic(ranges)

    def wrongly_curved(self) -> tuple[sympy.Symbol, ...]:
        """Return one or two variables in which the Hamiltonian is not concave, if any are found."""
        if self.conditions.value and self.conditions.model.clock == "discrete":
            return ()  # next period's states multiply the prices
        for position in _TRIAL_POSITIONS:
            point = Ranges(self.calculus, self._trial_point(position))
            point(self.expr)
            if not point.met_undefined and (culprits := self._wrongly_curved_at(point)):
                return culprits
        return ()

    def _domain(self) -> dict[sympy.Symbol, Range]:
        """Return the declared bounds. A variable whose logarithm or root is always taken is also positive."""
        declared = Ranges(self.calculus)
        domain = {variable: declared(variable) for variable in self.variables}
        if self.conditions.discount.is_Symbol:
            domain[self.conditions.discount] = NON_NEGATIVE
        pending, seen = [self.expr], set()
        while pending:
            node = pending.pop()
            if node in seen or isinstance(node, If):
                continue
            seen.add(node)
            pending += node.args if (body := self.calculus.body(node)) is None else [body]
            is_root = node.is_Pow and not (declared(node.exp).value or 0.0).is_integer()
            if (is_root or isinstance(node, sympy.log)) and node.args[0] in domain:
                low, high = domain[node.args[0]]
                domain[node.args[0]] = Range(max(low, 0.0), high)
        return domain

    def _implied_signs(self) -> Iterator[tuple[sympy.Symbol, Range]]:
        """Yield a price's sign from each condition `a * price + b` whose control has no bound to stop at."""
        calculus = Calculus(self.conditions.model)
        ranges = Ranges(calculus, self.domain)
        multipliers = {constraint.multiplier for constraint in self.conditions.path_constraints}
        for condition in self.conditions.controls:
            slope = self.conditions.sign * condition.reduced.xreplace(self.conditions.always_zero)
            bounds = condition.control.bounds
            prices = slope.free_symbols & {*self.prices, *multipliers}
            if condition.control.constant or len(prices) != 1 or prices <= multipliers:
                continue
            (price,) = prices
            a, b = ranges(calculus.derivative(slope, price)), ranges(slope.xreplace({price: ZERO}))
            limit, is_open = (
                (bounds.upper, bounds.upper_open) if b.sign > 0 else (bounds.lower, bounds.lower_open)
            )
            if a.excludes_zero and b.sign and (is_open or limit.is_infinite):
                yield price, NON_NEGATIVE if a.sign != b.sign else NON_POSITIVE

    def _second(self, first: sympy.Symbol, second: sympy.Symbol) -> sympy.Expr:
        return self.calculus.derivative(self.calculus.derivative(self.expr, first), second)

    def _is_concave_quadratic(self, ranges: Ranges) -> bool:
        """Return whether the Hessian is constant, and elimination meets only negative pivots or zero rows."""
        if any(node.is_Function and self.calculus.body(node) is None for node in self._varying_nodes()):
            return False  # a kink has no second derivative to show it
        rows: list[list[float]] = []
        for first in self.variables:
            rows.append([])
            for second in self.variables:
                if (entry := ranges(self._second(first, second)).value) is None:
                    return False
                rows[-1].append(entry)
        while rows:
            (pivot, *top), *others = rows
            if pivot > 0 or (pivot == 0 and any(top)):
                return False
            rows = [
                [
                    rounded_sum([entry, -lead * above / (pivot or 1)])
                    for entry, above in zip(row, top, strict=True)
                ]
                for lead, *row in others
            ]
        return True

    def _varying_nodes(self) -> Iterator[sympy.Basic]:
        constants = {TIME, *(parameter.symbol for parameter in self.conditions.model.parameters)}
        return (node for node in self.calculus.nodes([self.expr]) if self.calculus.reads(node) - constants)

    def _trial_point(self, position: float) -> dict[sympy.Symbol, Range]:
        point = {TIME: exactly(position)}
        for i, (variable, (low, high)) in enumerate(self.domain.items()):
            share = position * (1 + 0.3 * math.sin(i))  # unequal, so that nothing cancels by accident
            if math.isfinite(low) and math.isfinite(high):
                point[variable] = exactly(low + share * (high - low))
            else:
                point[variable] = exactly(high - share if math.isfinite(high) else max(low, 0) + share)
        return point

    def _wrongly_curved_at(self, point: Ranges) -> tuple[sympy.Symbol, ...]:
        @cache
        def entry(first: sympy.Symbol, second: sympy.Symbol) -> LinearForm | None:
            expr = self._second(first, second)
            parts = {price: self.calculus.derivative(expr, price) for price in self.prices}
            parts[ONE] = expr.xreplace(dict.fromkeys(self.prices, ZERO))
            values = {price: point(part).value for price, part in parts.items()}
            return None if None in values.values() else {price: x for price, x in values.items() if x}

        for first, second in combinations(self.variables, 2):
            a, b = entry(first, first), entry(second, second)
            if a is not None and b is not None and (not a or not b or _ratio(a, b)):
                cross = entry(first, second)
                if cross and _is_saddle(a, b, cross):
                    return first, second
        signs = {ONE: 1} | {price: known.sign for price, known in self.signs.items()}
        for variable in self.variables:
            form = entry(variable, variable)
            if form and all(signs.get(price, 0) * coefficient > 0 for price, coefficient in form.items()):
                return (variable,)
        return ()


def _ratio(form: LinearForm, unit: LinearForm) -> float | None:
    """Return `form / unit`, if that is the same for all prices."""
    if form.keys() != unit.keys():
        return None
    first, *others = (form[price] / unit[price] for price in unit)
    return first if all(math.isclose(first, other, rel_tol=_ROUNDING) for other in others) else None


def _is_saddle(a: LinearForm, b: LinearForm, cross: LinearForm) -> bool:
    """Return whether `a * b < cross^2` wherever `cross` is not zero."""
    if not a or not b:
        return True
    first, second = _ratio(a, cross), _ratio(b, cross)
    return first is not None and second is not None and first * second < 1 - _ROUNDING
