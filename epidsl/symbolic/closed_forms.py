"""A control solved from its first-order condition, by undoing operations or as the root of a quadratic."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from epidsl.symbolic.calculus import ONE, Calculus, without_aggregates
from epidsl.symbolic.conditions import Conditions, ControlCondition
from epidsl.symbolic.ranges import Ranges
from epidsl.symbolic.tidy import tidy


@dataclass(frozen=True)
class ClosedForm:
    """This is the control's value between its bounds. It may use controls whose closed forms come earlier."""

    control: sympy.Symbol
    expr: sympy.Expr
    assumes: Mapping[sympy.Symbol, sympy.Expr]  # parameters in exponents, where their values were needed


def closed_forms(conditions: Conditions) -> tuple[ClosedForm, ...]:
    calculus = Calculus(conditions.model)
    ranges = Ranges(calculus)
    unsolved = {c.control.symbol: c for c in conditions.controls if not c.control.constant}
    tried: set[sympy.Symbol] = set()
    found = []

    def is_ready(control: sympy.Symbol) -> bool:
        return control not in tried and calculus.reads(unsolved[control].reduced) & {*unsolved} == {control}

    while control := next(filter(is_ready, unsolved), None):
        tried.add(control)
        if form := _Equation(unsolved[control], conditions.sign, ranges).closed_form():
            found.append(form)
            del unsolved[control]
    return tuple(found)


class _Equation:
    def __init__(self, condition: ControlCondition, sign: int, ranges: Ranges) -> None:
        self.control, self.sign, self.ranges = condition.control.symbol, sign, ranges
        calculus = ranges.calculus
        opened = calculus.written_out(condition.reduced, lambda node: self.control in calculus.reads(node))
        self.slope = without_aggregates(opened)

    def closed_form(self) -> ClosedForm | None:
        for assumes in ({}, self._whole_exponents()):
            slope = self.slope.xreplace(assumes)
            solution = self._undo(slope, sympy.S.Zero)
            if solution is None:
                solution = self._polynomial_root(slope)
            if solution is not None:
                return ClosedForm(self.control, tidy(solution), assumes)
        return None

    def _whole_exponents(self) -> dict[sympy.Symbol, sympy.Expr]:
        exponents = [power.exp for power in self.slope.atoms(sympy.Pow) if power.base.has(self.control)]
        return {
            parameter.symbol: sympy.Integer(int(parameter.value))
            for parameter in self.ranges.calculus.model.parameters
            if parameter.value.is_integer() and any(exponent.has(parameter.symbol) for exponent in exponents)
        }

    def _split(self, expr: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
        """Return the factors that hold the control, each with its coefficient. The key 1 has the rest."""
        parts: dict[sympy.Expr, sympy.Expr] = {}
        for term in sympy.Add.make_args(expr):
            coefficient, factor = term.as_independent(self.control, as_Add=False)
            factor = tidy(factor) if factor.is_Mul else factor
            inner = self._split(factor) if factor.is_Add and not expr.is_Mul else {factor: ONE}
            for part, weight in inner.items():
                parts[part] = parts.get(part, 0) + coefficient * weight
        return parts

    def _undo(self, expr: sympy.Expr, value: sympy.Expr) -> sympy.Expr | None:
        """Return the control at which `expr` equals `value`, if it stands in one place or as two powers."""
        if expr == self.control:
            return value
        if expr.is_Add or (expr.is_Mul and not all(factor.has(self.control) for factor in expr.args)):
            return self._undo_sum(expr, value)
        if isinstance(expr, sympy.log):
            return self._undo(expr.args[0], sympy.exp(value))
        if value == 0:
            return None
        if isinstance(expr, sympy.exp):
            return self._undo(expr.args[0], sympy.log(value))
        if expr.is_Pow and not expr.base.has(self.control):
            return self._undo(expr.exp, sympy.log(value) / sympy.log(expr.base))
        if expr.is_Pow and not expr.exp.has(self.control):
            power = self.ranges(expr.exp).value
            if power and (abs(power) == 1 or not power.is_integer() or self.ranges(expr.base).sign > 0):
                return self._undo(expr.base, tidy(value) ** (1 / expr.exp))
        return None

    def _undo_sum(self, expr: sympy.Expr, value: sympy.Expr) -> sympy.Expr | None:
        rest, held = expr.as_independent(self.control, as_Add=True)
        parts = self._split(held)
        value = value - rest - parts.pop(ONE, 0)
        parts = {factor: coefficient for factor, coefficient in parts.items() if coefficient != 0}
        if len(parts) == 1:
            ((factor, coefficient),) = parts.items()
            return self._undo(factor, value / coefficient)
        if len(parts) == 2 and value == 0:
            (first, a), (second, b) = parts.items()
            ratio = tidy(first / second)
            return self._undo(ratio, -b / a) if ratio.is_Pow or ratio.is_Symbol else None
        return None

    def _polynomial_root(self, slope: sympy.Expr) -> sympy.Expr | None:
        """Return the root of a polynomial.

        Of a quadratic's two, it is the one that meets the second-order condition.
        """
        constants: dict[sympy.Expr, sympy.Dummy] = {}

        def masked(node: sympy.Expr) -> sympy.Expr:
            if node.is_Number or node == self.control:
                return node
            if not node.has(self.control):
                return constants.setdefault(node, sympy.Dummy())
            return node.func(*map(masked, node.args))

        powers = [node for node in sympy.preorder_traversal(slope) if node.args and node.has(self.control)]
        if not all(node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer) for node in powers):
            return None
        if any(node.is_Pow and abs(node.exp) > 2 for node in powers):
            return None
        above, below = masked(slope).as_numer_denom()
        unmask = {dummy: node for node, dummy in constants.items()}
        scale, below = below.as_independent(self.control, as_Add=False)
        if sympy.degree(above, self.control) not in (1, 2):
            return None
        coefficients = sympy.Poly(above, self.control).all_coeffs()
        *higher, b, c = (sympy.factor_terms(sympy.expand(x / scale)).xreplace(unmask) for x in coefficients)
        if not higher:
            return -c / b
        falling = self.sign * self.ranges(below.xreplace(unmask)).sign
        if not falling or c == 0:
            return None
        # This form stays finite as the squared term vanishes, with the infection.
        return sympy.Mul(2 * falling, c, 1 / (sympy.sqrt(b**2 - 4 * higher[0] * c) - falling * b))
