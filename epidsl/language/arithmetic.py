"""Arithmetic that cannot hang: sympy would work out 9^9^9^9 to the last digit."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

import sympy
from sympy.core.function import AppliedUndef

from epidsl.language.limits import FEWER_FUNCTIONS
from epidsl.language.parsing import DEEPEST_NESTING
from epidsl.language.tree import Node
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import ModelError, refusal
from epidsl.model.expressions import Functional, with_exponents_rejoined

LARGEST_EXPRESSION = 200_000  # in nodes, with shared parts counted each time, as sympy's own walks do
UNDEFINED_HINT = "look for a division by zero, a root or log of a negative number, or a result above 1e308"
_LARGEST_EXACT_EXPONENT = 64  # an exact power has this many times the digits of its base
_LARGEST_EXACT_PART = 1000  # of an exponent
_MOST_EXACT_BITS = 256  # a longer fraction becomes a float


class Shape(NamedTuple):
    size: int
    depth: int
    is_number: bool
    is_defined: bool


class Shapes:
    """This measures expressions, and each shared part only once."""

    def __init__(self) -> None:
        self._known: dict[sympy.Basic, Shape] = {}

    def of(self, expr: sympy.Basic) -> Shape:
        if expr not in self._known:
            parts = [self.of(argument) for argument in expr.args]
            is_open = expr.is_Symbol or isinstance(expr, AppliedUndef | Functional)
            is_number = not is_open and all(part.is_number for part in parts)
            self._known[expr] = Shape(
                size=1 + sum(part.size for part in parts),
                depth=1 + max((part.depth for part in parts), default=0),
                is_number=is_number,
                is_defined=all(part.is_defined for part in parts)
                and not (is_number and math.isnan(evaluate(expr, {}))),
            )
        return self._known[expr]

    def stands_for(self, call: sympy.Expr, body: sympy.Expr) -> None:
        """A call of a user's function counts with the size that it has once written out."""
        self._known[call] = self.of(body)._replace(is_number=False)

    def checked(self, expr: sympy.Expr, node: Node) -> sympy.Expr:
        if expr.is_Symbol:
            return expr
        if sum(map(_bits, _exact_factors(expr))) > _MOST_EXACT_BITS:
            expr = _rounded(expr)
        shape = self.of(expr)
        if not shape.is_defined:
            raise undefined(node)
        if shape.size > LARGEST_EXPRESSION or shape.depth > 2 * DEEPEST_NESTING:
            raise too_large(node)
        return expr

    def power(self, base: sympy.Expr, exponent: sympy.Expr, node: Node) -> sympy.Expr:
        if self.of(base).is_number and self.of(exponent).is_number:
            value = evaluate(sympy.Pow(base, exponent, evaluate=False), {})
            if math.isnan(value):
                raise undefined(node)
            if not (base.is_Rational and _is_small(exponent)):
                return sympy.Float(value)
        # Deriving conditions may split 9^(9^9 + x) in two.
        large = (n for n in exponent.atoms(sympy.Rational) if abs(n.p) > _LARGEST_EXACT_PART * n.q)
        exponent = exponent.xreplace({n: _inexact(n) for n in large})
        for factor in sympy.Mul.make_args(base):  # the names cancel in (9^x)^(9^9/x)
            if factor.is_Pow and not factor.exp.is_Rational:
                joint = factor.exp * exponent
                if joint.is_Rational and not _is_small(joint):
                    exponent = sympy.Float(1) * exponent
        return base ** (_inexact(exponent) if exponent.is_Rational else exponent)


def total(terms: list[sympy.Expr]) -> sympy.Expr:
    denominators = {number.q for term in terms for number in _exact_factors(term)}
    is_long = sum(number.bit_length() for number in denominators) > 4 * _MOST_EXACT_BITS
    return sympy.Add(*(map(_rounded, terms) if is_long else terms))


def product(factors: list[sympy.Expr]) -> sympy.Expr:
    is_long = sum(_bits(number) for each in factors for number in _exact_factors(each)) > 4 * _MOST_EXACT_BITS
    return sympy.Mul(*(map(_rounded, factors) if is_long else factors))


def exponential(argument: sympy.Expr) -> sympy.Expr:
    if argument.has(sympy.log):  # sympy turns exp(n*log(2)) into 2^n
        argument = argument.xreplace({n: _inexact(n) for n in argument.atoms(sympy.Rational)})
    return with_exponents_rejoined(sympy.exp(argument))


def literal(node: Node) -> sympy.Expr:
    digits = node.text.removesuffix("%")
    value = float(digits)
    if math.isinf(value):
        raise refusal("this number is too large", node.source, "the largest is about 1e308; or write 'inf'")
    if node.text.endswith("%"):
        return sympy.Float(float(Decimal(repr(value)) / 100))
    return sympy.Integer(int(Decimal(digits))) if re.fullmatch("-?[0-9]+", digits) else sympy.Float(value)


def undefined(node: Node) -> ModelError:
    return refusal(f"{quoted(node)} is not a finite real number", node.source, UNDEFINED_HINT)


def too_large(node: Node) -> ModelError:
    message = "this is too large or too deeply nested once it is written out"
    return refusal(message, node.source, FEWER_FUNCTIONS)


def quoted(node: Node) -> str:
    return f"'{node.text}'" if len(node.text) <= 60 else f"'{node.text[:57]}...'"


def _is_small(number: sympy.Expr) -> bool:
    return bool(number.is_Rational) and max(abs(number.p), number.q) <= _LARGEST_EXACT_EXPONENT


def _inexact(number: sympy.Rational) -> sympy.Expr:
    return number if _is_small(number) else sympy.Float(float(number))


def _exact_factors(term: sympy.Expr) -> list[sympy.Rational]:
    """Return the fractions that multiply a term, those under a root included."""
    factors = (
        each.base if each.is_Pow and each.exp.is_Rational else each for each in sympy.Mul.make_args(term)
    )
    return [factor for factor in factors if factor.is_Rational]


def _bits(number: sympy.Rational) -> int:
    return max(abs(number.p), number.q).bit_length() - 1


def _rounded(term: sympy.Expr) -> sympy.Expr:
    return sympy.Mul(*(each.evalf() if _exact_factors(each) else each for each in sympy.Mul.make_args(term)))
