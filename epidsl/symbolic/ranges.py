"""Bounds on an expression while each symbol stays within its own: interval arithmetic."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import sympy
from sympy.core.relational import Relational

from epidsl.model.expressions import TIME, Abs, Aggregate, If, Max, Min
from epidsl.model.memo import Memo
from epidsl.model.parts import Control, State
from epidsl.symbolic.calculus import Calculus

# A sum this small beside its terms is rounding error, as in 1 - 0.3 - 0.7.
_CANCELLATION = 1e-12


class Range(NamedTuple):
    low: float
    high: float

    @property
    def sign(self) -> int:
        """Return 1 if never negative, -1 if never positive, and 0 if it may be either."""
        return 1 if self.low >= 0 else -1 if self.high <= 0 else 0

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    @property
    def value(self) -> float | None:
        return self.low if self.low == self.high and math.isfinite(self.low) else None


ANYTHING = Range(-math.inf, math.inf)
NON_NEGATIVE = Range(0.0, math.inf)
NON_POSITIVE = Range(-math.inf, 0.0)


def exactly(value: float) -> Range:
    return Range(value, value)


def rounded_sum(values: Iterable[float]) -> float:
    terms = list(values)
    total = sum(terms)
    return 0.0 if abs(total) < _CANCELLATION * max(map(abs, terms), default=0) else total


class Ranges:
    """Parameters have their values, and states and controls their declared bounds, unless `given` others.

    A range covers the points where the expression is defined.
    """

    def __init__(self, calculus: Calculus, given: Mapping[sympy.Symbol, Range] | None = None) -> None:
        model, self.calculus = calculus.model, calculus
        self.met_undefined = False  # something had no value anywhere in its range
        self._known: Memo[sympy.Basic, Range] = Memo(
            {part.symbol: exactly(part.value) for part in model.parameters}
        )
        self._known[TIME] = NON_NEGATIVE
        variables: tuple[State | Control, ...] = (*model.states, *model.controls)
        for part in variables:
            self._known[part.symbol] = Range(self(part.bounds.lower).low, self(part.bounds.upper).high)
        self._known.update(given or {})

    def __call__(self, expr: sympy.Basic) -> Range:
        return self._known.of(expr, self._find_or_anything)

    def never_zero(self, expr: sympy.Basic) -> bool:
        """Return whether `expr` is shown not to vanish. Like exp(-t), it may still tend to zero."""
        if self(expr).excludes_zero or isinstance(expr, sympy.exp):
            return True
        if expr.is_Pow:
            return self(expr.exp).high < 0 or self.never_zero(expr.base)
        if expr.is_Add:
            signs = {self(term).sign for term in expr.args}
            return signs in ({1}, {-1}) and any(map(self.never_zero, expr.args))
        return expr.is_Mul and all(map(self.never_zero, expr.args))

    def _find_or_anything(self, expr: sympy.Basic) -> Range:
        try:
            found = self._find(expr)
        except OverflowError:
            return ANYTHING
        return ANYTHING if math.isnan(found.low) or math.isnan(found.high) else found

    def _find(self, expr: sympy.Basic) -> Range:
        if expr.is_Number or expr.is_NumberSymbol:
            return exactly(float(expr))
        inner = expr.args[0] if isinstance(expr, Aggregate) else self.calculus.body(expr)
        if inner is not None:
            return self(inner)
        if isinstance(expr, If):
            holds = self._holds(expr.args[0])
            branches = [self(e) for e in (expr.args[1:] if holds is None else [expr.args[1 if holds else 2]])]
            return _hull(end for branch in branches for end in branch)
        parts = [self(argument) for argument in expr.args]
        if expr.is_Add:
            return Range(rounded_sum(part.low for part in parts), rounded_sum(part.high for part in parts))
        if expr.is_Mul:
            return reduce(_product, parts)
        if expr.is_Pow:
            return self._power(*parts)
        if isinstance(expr, Max | Min):
            choose = max if isinstance(expr, Max) else min
            return Range(choose(part.low for part in parts), choose(part.high for part in parts))
        if isinstance(expr, Abs | sympy.Abs):
            return _magnitude(parts[0])
        if isinstance(expr, sympy.log):
            return self._logarithm(parts[0])
        if isinstance(expr, sympy.exp | sympy.tanh):
            return _hull(map(_exp if isinstance(expr, sympy.exp) else math.tanh, parts[0]))
        if isinstance(expr, sympy.sin | sympy.cos):
            wave: Callable[[float], float] = math.sin if isinstance(expr, sympy.sin) else math.cos
            return Range(-1, 1) if parts[0].value is None else exactly(wave(parts[0].value))
        return ANYTHING

    def _holds(self, condition: sympy.Basic) -> bool | None:
        """Return True or False if the condition is so throughout, and otherwise None."""
        if isinstance(condition, Relational):
            gap = self(condition.lhs - condition.rhs)
            return bool(condition.func(gap.sign, 0)) if gap.excludes_zero else None
        verdicts = [self._holds(part) for part in condition.args]
        return None if None in verdicts else bool(condition.func(*verdicts) if verdicts else condition)

    def _logarithm(self, of: Range) -> Range:
        if of.high <= 0:
            self.met_undefined = True
            return ANYTHING
        return Range(math.log(of.low) if of.low > 0 else -math.inf, math.log(of.high))

    def _power(self, base: Range, exponent: Range) -> Range:
        power = exponent.value
        if power is None:
            if base.low < 0:
                return ANYTHING
            return _hull(map(_exp, _product(self._logarithm(base), exponent)))
        if not power.is_integer():
            self.met_undefined |= base.high < 0
            base = Range(max(base.low, 0), max(base.high, 0))
        elif power % 2 == 0:
            base = _magnitude(base)
        elif base.low < 0 <= base.high and power < 0:
            return ANYTHING
        return _hull(math.inf if end == 0 and power < 0 else end**power for end in base)


def _hull(values: Iterable[float]) -> Range:
    ends = list(values)
    return Range(min(ends), max(ends))


def _product(a: Range, b: Range) -> Range:
    return _hull(0.0 if x == 0 or y == 0 else x * y for x in a for y in b)


def _magnitude(of: Range) -> Range:
    return Range(max(of.low, -of.high, 0.0), max(-of.low, of.high))


def _exp(x: float) -> float:
    return math.exp(x) if x < 700 else math.inf
