"""The sympy nodes that model expressions are made of.

Besides these: numbers, `+ * ^`, sympy's `exp log sin cos tanh`, comparisons joined by `And Or Not`, and
calls of the user's own functions as undefined sympy functions. Parameters, states, controls, definitions
and reports all stand as symbols.
"""

from functools import lru_cache
from typing import Any

import sympy


@lru_cache(maxsize=100_000)
def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


TIME = symbol("t")
OBJECTIVE = symbol("objective")


def shadow_symbol(state: str) -> sympy.Symbol:
    """Return what `shadow(S)` reads as."""
    return symbol(f"lambda_{state}")


def names_in(expr: sympy.Basic) -> set[str]:
    return set(_names_in(expr))


@lru_cache(maxsize=4096)
def _names_in(expr: sympy.Basic) -> tuple[str, ...]:
    return tuple(free.name for free in expr.free_symbols)


def with_exponents_rejoined(expr: sympy.Basic) -> sympy.Basic:
    """Return `expr` with each vast or tiny factor of an exponential put back in its exponent.

    sympy splits exp(900.0 - 3*t) into exp(900.0)*exp(-3*t), which is infinity times zero in doubles.
    """

    def is_split(node: sympy.Basic) -> bool:
        is_scaled = node.is_Mul and node.args[0].is_Float and not 1e-100 < abs(node.args[0]) < 1e100
        return bool(is_scaled) and any(isinstance(factor, sympy.exp) for factor in node.args)

    def rejoined(node: sympy.Mul) -> sympy.Expr:
        number, *factors = node.args
        power = factors.pop([isinstance(factor, sympy.exp) for factor in factors].index(True))
        exact = sympy.Rational(f"{float(sympy.log(abs(number))):.15g}")  # a fraction is not split off again
        return sympy.Mul(sympy.sign(number), sympy.exp(power.args[0] + exact), *factors)

    return expr.replace(is_split, rejoined) if expr.has(sympy.exp) else expr


class Node(sympy.Function):
    """A node is a function of the language. sympy's own Piecewise, Max and Abs rewrite arguments, slowly."""

    keyword: str
    is_commutative = True
    is_real = True

    @classmethod
    def _should_evalf(cls, arg: sympy.Basic) -> int:
        return -1

    def _sympystr(self, printer: Any) -> str:
        return f"{self.keyword}({', '.join(printer.doprint(arg) for arg in self.args)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = self.keyword.replace("_", r"\_")
        call = rf"\operatorname{{{name}}}\left({', '.join(printer._print(arg) for arg in self.args)}\right)"
        return call if exp is None else f"{{{call}}}^{{{exp}}}"


class If(Node):
    keyword = "if"

    @classmethod
    def eval(cls, condition: sympy.Basic, then: sympy.Expr, otherwise: sympy.Expr) -> sympy.Expr | None:
        if condition is sympy.true or then == otherwise:
            return then
        return otherwise if condition is sympy.false else None

    def _eval_derivative(self, variable: sympy.Symbol) -> sympy.Expr:
        condition, then, otherwise = self.args
        return If(condition, then.diff(variable), otherwise.diff(variable))


class Max(Node):
    """This is the larger of two arguments. Longer lists nest."""

    keyword = "max"

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return max(a, b) if a.is_Number and b.is_Number else None

    def _eval_derivative(self, variable: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return If(sympy.Gt(a, b, evaluate=False), a.diff(variable), b.diff(variable))


class Min(Node):
    """This is the smaller of two arguments. Longer lists nest."""

    keyword = "min"

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return min(a, b) if a.is_Number and b.is_Number else None

    def _eval_derivative(self, variable: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return If(sympy.Lt(a, b, evaluate=False), a.diff(variable), b.diff(variable))


class Abs(Node):
    keyword = "abs"

    @classmethod
    def eval(cls, a: sympy.Expr) -> sympy.Expr | None:
        return abs(a) if a.is_Number else None

    def _eval_derivative(self, variable: sympy.Symbol) -> sympy.Expr:
        (a,) = self.args
        return If(sympy.Lt(a, 0, evaluate=False), -1, 1) * a.diff(variable)


class Aggregate(Node):
    """A private agent takes an aggregate as given, and the planner reads it as its argument."""

    keyword = "aggregate"

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One


class Series(Node):
    """`Series(index, t)` is the data in `model.series[index]`, linear between its rows."""

    keyword = "series"


class Functional(Node):
    """A functional is a number taken from a whole run."""


class Initial(Functional):
    keyword = "initial"


class Final(Functional):
    keyword = "final"


class At(Functional):
    keyword = "at"


class Peak(Functional):
    keyword = "peak"


class Trough(Functional):
    keyword = "trough"


class PeakTime(Functional):
    keyword = "peak_time"


class When(Functional):
    keyword = "when"


class Integral(Functional):
    """This is the total of `e` over the run, `Integral(e)`, or between two dates, `Integral(e, from, to)`."""

    keyword = "integral"


class Discounted(Functional):
    keyword = "discounted"
