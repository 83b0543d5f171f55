"""From sympy expressions to CasADi ones, by walking the tree. No user text ever becomes code."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce

import casadi as ca
import sympy
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from epidsl.model.expressions import TIME, Abs, Aggregate, If, Max, Min, Node, Series
from epidsl.model.memo import Memo
from epidsl.model.model import Model
from epidsl.numeric.problem.lookup import interpolated

# CasADi's operators spend ten times as long as these on finding the right overload.
add, multiply, divide, power = (
    partial(ca.SX.binary, code) for code in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_POW)
)

_FUNCTIONS: dict[type, Callable[..., ca.SX]] = {
    sympy.exp: ca.exp,
    sympy.log: ca.log,
    sympy.sin: ca.sin,
    sympy.cos: ca.cos,
    sympy.tan: ca.tan,
    sympy.tanh: ca.tanh,
    sympy.sinh: ca.sinh,
    sympy.cosh: ca.cosh,
    sympy.sign: ca.sign,
    sympy.Abs: ca.fabs,
    Aggregate: lambda inner: inner,
}
_COMPARISONS: dict[str, Callable[[ca.SX, ca.SX], ca.SX]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class Profile(Node):
    """A profile is a function of time that a solver supplies, by a subclass of its own."""

    keyword = "profile"
    lowered: Callable[[ca.SX, ca.SX], ca.SX]  # of the time and the side


class Lowering:
    """Translates expressions, given what each name stands for. Definitions are lowered once, on demand.

    Conditions on the date read `side` for `t`. It is a time strictly inside the current mesh interval, so
    that a point which lies on a date takes the branch of its own interval.
    """

    def __init__(self, model: Model, bindings: Mapping[str, ca.SX], side: ca.SX | None = None) -> None:
        self.model = model
        self.bindings = dict(bindings)
        self.side = side
        self._definitions = {definition.name: definition.expr for definition in model.definitions}
        self._moving = {state.name for state in model.states}
        self._moving |= {control.name for control in model.controls if not control.constant}
        self._lowered: Memo[sympy.Basic, ca.SX] = Memo()
        self._at_side: Lowering | None = None

    def __call__(self, expr: sympy.Basic) -> ca.SX:
        return self._lowered.of(expr, self._as_sx)

    def bind(self, node: sympy.Basic, value: ca.SX) -> None:
        """Let a whole subexpression, such as `peak(I)` or `aggregate(y)`, stand for `value`."""
        self._lowered[node] = value

    def moves_with_path(self, expr: sympy.Basic) -> bool:
        return not self._moving.isdisjoint(self.model.depends_on(expr))

    def larger(self, a: sympy.Expr, b: sympy.Expr) -> ca.SX:
        # fmax would hide a NaN in either argument.
        return ca.fmax(self(a), self(b)) + _nan_of(self(a), self(b))

    def choice(self, condition: sympy.Basic, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        return ca.if_else(self(condition), then, otherwise)

    def _as_sx(self, expr: sympy.Basic) -> ca.SX:
        lowered = self._lower(expr)
        return lowered if isinstance(lowered, ca.SX) else ca.SX(lowered)

    def _lower(self, expr: sympy.Basic) -> ca.SX | float:
        if expr.is_Symbol:
            if expr.name in self.bindings:
                return self.bindings[expr.name]
            return self(self._definitions[expr.name])
        if expr is sympy.true or expr is sympy.false:
            return float(bool(expr))
        if expr.is_Atom:
            return float(expr) if expr.is_extended_real else math.nan
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul:
            return self._product(expr) if (safe := self._without_overflow(expr)) is expr else self(safe)
        if expr.is_Pow:
            return power(self(expr.base), self(expr.exp))
        if isinstance(expr, Relational):
            return self._comparison(expr)
        if isinstance(expr, sympy.And | sympy.Or):
            return reduce(ca.logic_and if isinstance(expr, sympy.And) else ca.logic_or, map(self, expr.args))
        if isinstance(expr, sympy.Not):
            return ca.logic_not(self(expr.args[0]))
        return self._call(expr)

    def _call(self, expr: sympy.Basic) -> ca.SX:
        if isinstance(expr, If):
            return self.choice(expr.args[0], self(expr.args[1]), self(expr.args[2]))
        if isinstance(expr, Max):
            return self.larger(*expr.args)
        if isinstance(expr, Min):
            return -self.larger(-expr.args[0], -expr.args[1])
        if isinstance(expr, Abs):
            return self.larger(expr.args[0], -expr.args[0])
        if isinstance(expr, Series):
            series = self.model.series[int(expr.args[0])]
            return interpolated(series.times, series.values, self(expr.args[1]))
        if isinstance(expr, Profile):
            time = self(expr.args[0])
            return expr.lowered(time, time if self.side is None else self.side)
        if isinstance(expr, AppliedUndef):
            return self(self.model.inline_functions(expr))
        return _FUNCTIONS[type(expr)](*map(self, expr.args))

    def _sum(self, expr: sympy.Add) -> ca.SX:
        # As it is written, 1 - exp(-x) loses its digits where x is small, as the risk of infection can be.
        number, terms = expr.args[0], expr.args[1:]
        for i, term in enumerate(terms if number.is_Number else ()):
            factor, core = term.as_coeff_Mul()
            if isinstance(core, sympy.exp) and factor + number == 0:
                pair = multiply(self(factor), ca.expm1(self(core.args[0])))
                return reduce(add, map(self, terms[:i] + terms[i + 1 :]), pair)
        return reduce(add, map(self, expr.args))

    def _without_overflow(self, expr: sympy.Mul) -> sympy.Expr:
        """Return a product with each E/(a + k*E) as 1/(a/E + k), which is finite where E = exp(x) is not."""
        for growth in (factor for factor in expr.args if isinstance(factor, sympy.exp)):
            for below in (f.base for f in expr.args if f.is_Pow and f.base.is_Add and f.exp.is_negative):
                rest, scaled = below.as_independent(growth, as_Add=True)
                weight, core = scaled.as_independent(growth, as_Add=False)
                if core == growth and not self.moves_with_path(growth):
                    others = (factor for factor in expr.args if factor != growth)
                    return sympy.Mul(*others, below) / (rest * sympy.exp(-growth.args[0]) + weight)
        return expr

    def _product(self, expr: sympy.Mul) -> ca.SX:
        # x/y stays finite where x * (1/y) overflows, as in a nearly empty compartment.
        below = [factor.base for factor in expr.args if factor.is_Pow and factor.exp == -1]
        above = [factor for factor in expr.args if not (factor.is_Pow and factor.exp == -1)]
        return reduce(divide, map(self, below), reduce(multiply, map(self, above or [sympy.S.One])))

    def _comparison(self, expr: Relational) -> ca.SX:
        if self.side is not None and expr.rel_op != "==" and not self.moves_with_path(expr):
            if self._at_side is None:
                self._at_side = Lowering(self.model, {**self.bindings, TIME.name: self.side})
            return self._at_side(expr)
        return _COMPARISONS[expr.rel_op](self(expr.lhs), self(expr.rhs))


def _nan_of(a: ca.SX, b: ca.SX) -> ca.SX:
    """Return NaN if either argument is NaN, and else zero."""
    return ca.if_else(ca.logic_or(a <= b, a > b), 0, math.nan)
