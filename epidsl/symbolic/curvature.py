"""Proofs that an expression is concave or convex, by the rules for sums, powers and compositions."""

from collections.abc import Set
from enum import Flag

import sympy

from epidsl.model.expressions import Abs, Aggregate, If, Max, Min
from epidsl.model.memo import Memo
from epidsl.symbolic.ranges import Ranges, rounded_sum


class Shape(Flag):
    UNKNOWN = 0
    CONCAVE = 1
    CONVEX = 2
    AFFINE = 3

    def times(self, sign: int) -> "Shape":
        """Return the shape after multiplying by a constant of this sign, which is 0 if not known."""
        if sign > 0 or self in (Shape.AFFINE, Shape.UNKNOWN):
            return self
        return self ^ Shape.AFFINE if sign else Shape.UNKNOWN


class Curvature:
    """This finds the shape in `variables` jointly, wherever the expression is defined within `ranges`."""

    def __init__(self, ranges: Ranges, variables: Set[sympy.Symbol]) -> None:
        self.ranges, self.calculus, self.variables = ranges, ranges.calculus, variables
        self._shapes: Memo[sympy.Basic, Shape] = Memo()

    def __call__(self, expr: sympy.Expr) -> Shape:
        return self._shapes.of(expr, self._find) if self._varies(expr) else Shape.AFFINE

    def _varies(self, expr: sympy.Basic) -> bool:
        return not self.variables.isdisjoint(self.calculus.reads(expr))

    def _shared(self, parts: tuple[sympy.Expr, ...]) -> Shape:
        shape = Shape.AFFINE
        for part in parts:
            shape &= self(part)
        return shape

    def _find(self, expr: sympy.Expr) -> Shape:
        inner = expr.args[0] if isinstance(expr, Aggregate) else self.calculus.body(expr)
        if inner is not None:
            return self(inner)
        if expr.is_Symbol:
            return Shape.AFFINE
        if expr.is_Add:
            return self._shared(expr.args)
        if expr.is_Mul:
            factors = [factor for factor in expr.args if self._varies(factor)]
            constant = sympy.Mul(*(factor for factor in expr.args if not self._varies(factor)))
            shape = self(factors[0]) if len(factors) == 1 else self._product_of_powers(factors)
            return shape.times(self.ranges(constant).sign)
        if expr.is_Pow:
            return self._power(*expr.args)
        if isinstance(expr, If):
            return Shape.UNKNOWN if self._varies(expr.args[0]) else self._shared(expr.args[1:])
        if isinstance(expr, sympy.log | Min):
            return self._shared(expr.args) & Shape.CONCAVE
        if isinstance(expr, sympy.exp | Max):
            return self._shared(expr.args) & Shape.CONVEX
        if isinstance(expr, Abs) and self(expr.args[0]) == Shape.AFFINE:
            return Shape.CONVEX
        return Shape.UNKNOWN

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Shape:
        power, shape = self.ranges(exponent).value, self(base)
        if not self._varies(base):
            is_exponential = self(exponent) == Shape.AFFINE and self.ranges(base).low > 0
            return Shape.CONVEX if is_exponential else Shape.UNKNOWN
        if power is None or self._varies(exponent):
            return Shape.UNKNOWN
        if power <= 1:
            return (
                shape if power == 1 else self._product_of_powers([sympy.Pow(base, exponent, evaluate=False)])
            )
        on_convex_part = power % 2 == 0 or not power.is_integer()
        rises_with_base = Shape.CONVEX in shape and self.ranges(base).sign > 0
        return (
            Shape.CONVEX if rises_with_base or (on_convex_part and shape == Shape.AFFINE) else Shape.UNKNOWN
        )

    def _product_of_powers(self, factors: list[sympy.Expr]) -> Shape:
        """Return the shape of a Cobb-Douglas product in concave, non-negative inputs."""
        powers = []
        for factor in factors:
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            power = self.ranges(exponent).value
            if power is None or self._varies(exponent) or Shape.CONCAVE not in self(base):
                return Shape.UNKNOWN
            if power.is_integer() and self.ranges(base).sign <= 0:
                return Shape.UNKNOWN
            powers.append(power)
        if max(powers) <= 0:
            return Shape.CONVEX
        return Shape.CONCAVE if min(powers) >= 0 and rounded_sum([*powers, -1]) <= 0 else Shape.UNKNOWN
