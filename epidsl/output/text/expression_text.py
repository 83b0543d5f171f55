"""Expressions written in the language's own notation, so that they can be pasted back into a model."""

from collections.abc import Iterable

import sympy
from sympy.core.relational import Relational
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from epidsl.model.expressions import Series, names_in
from epidsl.model.model import Model
from epidsl.output.text.families import Omitted, Origins


def expression_text(expr: sympy.Basic, model: Model | None = None) -> str:
    """`expr` as a user would type it. Given the model, factors follow the order of its declarations."""
    return ExpressionPrinter(model).doprint(expr)


class ExpressionPrinter(StrPrinter):
    """A sympy printer: subclass it and add `_print_<Class>` methods for further kinds of node."""

    def __init__(self, model: Model | None = None, origins: Origins | None = None) -> None:
        super().__init__()
        self.model = model
        parts = (*model.parameters, *model.definitions, *model.controls, *model.states) if model else ()
        self._rank = {part.name: rank for rank, part in enumerate(parts)}
        for name, (member, _) in (origins or {}).items():
            if member in self._rank:
                self._rank.setdefault(name, self._rank[member])

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if isinstance(expr, Series) and self.model is not None:
            return self.model.series[int(expr.args[0])].label
        return super()._print(expr, **settings)

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.12g}".replace("e-0", "e-").replace("e+", "e")

    def _print_Dummy(self, argument: sympy.Dummy) -> str:
        return argument.name

    def _print_Infinity(self, _: sympy.Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, _: sympy.Expr) -> str:
        return "-inf"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Abs(self, expr: sympy.Abs) -> str:
        return f"abs({self._print(expr.args[0])})"

    def _print_Add(self, expr: sympy.Add, order: str | None = None) -> str:
        terms = in_sum_order(self._in_order(expr.args))
        first, *rest = (f"({self._print(term)})" if term.is_Add else self._print(term) for term in terms)
        return first + "".join(f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text in rest)

    def _print_Mul(self, expr: sympy.Expr) -> str:
        coefficient, factors = expr.as_coeff_mul(rational=False)
        size = abs(coefficient)
        numerator, denominator = size.as_numer_denom() if size.is_Rational else (size, sympy.S.One)
        above = [] if (numerator - 1).is_zero else [numerator]
        below = [] if denominator == 1 else [denominator]
        for factor in sorted(self._in_order(factors), key=lambda factor: not factor.as_base_exp()[0].is_Atom):
            if self._goes_below(factor):
                base, exponent = factor.as_base_exp()
                below.append(base if (exponent + 1).is_zero else sympy.Pow(base, -exponent, evaluate=False))
            else:
                above.append(factor)
        text = self._ratio(above, below)
        return self._negated(text) if coefficient.is_extended_negative else text

    def _negated(self, text: str) -> str:
        return f"-{text}"

    def _goes_below(self, factor: sympy.Expr) -> bool:
        return _is_reciprocal(factor)

    def _ratio(self, above: list[sympy.Expr], below: list[sympy.Expr]) -> str:
        text = self._product(above) or "1"
        if below:
            text += f"/{self._product(below)}" if len(below) == 1 else f"/({self._product(below)})"
        return text

    def _print_Pow(self, expr: sympy.Pow, rational: bool = False) -> str:
        if _is_reciprocal(expr):
            return self._print_Mul(expr)
        if expr.exp is sympy.S.Half:
            return f"sqrt({self._print(expr.base)})"
        return "^".join(self.parenthesize(part, PRECEDENCE["Pow"]) for part in expr.args)

    def _print_Relational(self, expr: Relational) -> str:
        left, right = self._print(expr.lhs), self._print(expr.rhs)
        return f"not ({left} == {right})" if expr.rel_op == "!=" else f"{left} {expr.rel_op} {right}"

    def _print_And(self, expr: sympy.And) -> str:
        return " and ".join(
            f"({self._print(part)})" if isinstance(part, sympy.Or) else self._print(part)
            for part in expr.args
        )

    def _print_Or(self, expr: sympy.Or) -> str:
        return " or ".join(map(self._print, expr.args))

    def _print_Not(self, expr: sympy.Not) -> str:
        return f"not ({self._print(expr.args[0])})"

    def _product(self, factors: Iterable[sympy.Expr]) -> str:
        return "*".join(self.parenthesize(factor, PRECEDENCE["Mul"]) for factor in factors)

    def _in_order(self, parts: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        def key(part: sympy.Expr) -> list[tuple[int, bool, str]]:
            # Names that the model does not rank: `beta` before `S`, as coefficients are usually lower case.
            last = len(self._rank)
            return sorted((self._rank.get(name, last), name[0].isupper(), name) for name in names_in(part))

        return sorted(parts, key=key)


def in_sum_order(terms: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Put gains before losses: `1 - theta*L`, where sympy has `-L*theta + 1`."""
    return sorted(terms, key=lambda term: (isinstance(term, Omitted), _is_negated(term), term.is_Number))


def _is_negated(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def _is_reciprocal(factor: sympy.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative)
