"""Lowering with some states in logs, such that `beta*S*I / I` survives an I of exp(-5000)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product

import casadi as ca
import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.expressions import Aggregate, If
from epidsl.model.model import Model
from epidsl.numeric.lowering import Lowering

_MOST_TERMS = 400
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Term:
    """`factor * exp(sum(power * logs[name]))`."""

    factor: ca.SX
    powers: Mapping[str, ca.SX]

    def __mul__(self, other: "Term") -> "Term":
        names = {**self.powers, **other.powers}
        powers = {name: self.powers.get(name, 0) + other.powers.get(name, 0) for name in names}
        return Term(
            self.factor * other.factor, {n: power for n, power in powers.items() if not power.is_zero()}
        )


class LogLowering(Lowering):
    """`expansions` writes each state that is kept in logs as terms over the named `logs`."""

    def __init__(
        self,
        model: Model,
        bindings: Mapping[str, ca.SX],
        side: ca.SX,
        logs: Mapping[str, ca.SX],
        expansions: Mapping[str, list[Term]],
    ) -> None:
        self.logs, self.expansions = logs, expansions
        self._terms: dict[sympy.Basic, list[Term]] = {}
        states = {name: self.total(terms) for name, terms in expansions.items()}
        super().__init__(model, {**bindings, **states}, side)

    @property
    def inputs(self) -> ca.SX:
        """Symbols of its own that the lowered expressions need values for."""
        return ca.SX(0, 1)

    def total(self, terms: list[Term]) -> ca.SX:
        # The cap keeps a term whose factor is zero at zero.
        return sum(
            (t.factor * ca.exp(ca.fmin(self._exponent(t), _LARGEST_EXPONENT)) for t in terms), ca.SX(0)
        )

    def terms(self, expr: sympy.Basic) -> list[Term]:
        if expr not in self._terms:
            plain = self.expansions.keys().isdisjoint(self.model.depends_on(expr))
            self._terms[expr] = (not plain and self._expand(expr)) or [Term(self(expr), {})]
        return self._terms[expr]

    def _exponent(self, term: Term) -> ca.SX:
        return sum((power * self.logs[name] for name, power in term.powers.items()), ca.SX(0))

    def _expand(self, expr: sympy.Basic) -> list[Term] | None:
        if expr.is_Symbol:
            return self.expansions.get(expr.name) or self.terms(self._definitions[expr.name])
        if expr.is_Add:
            return [term for arg in expr.args for term in self.terms(arg)]
        if expr.is_Mul:
            return reduce(self._multiply, map(self.terms, expr.args))
        if expr.is_Pow:
            return self._power(expr)
        if isinstance(expr, Aggregate):
            return self.terms(expr.args[0])
        if isinstance(expr, AppliedUndef):
            return self.terms(self.model.inline_functions(expr))
        if isinstance(expr, If):
            condition, zero = expr.args[0], ca.SX(0)
            then = [Term(self.choice(condition, t.factor, zero), t.powers) for t in self.terms(expr.args[1])]
            other = [Term(self.choice(condition, zero, t.factor), t.powers) for t in self.terms(expr.args[2])]
            return then + other
        return None

    def _multiply(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > _MOST_TERMS:
            left, right = sorted((left, right), key=len)
            left = [Term(self.total(left), {})]
        return [a * b for a, b in product(left, right)]

    def _power(self, expr: sympy.Pow) -> list[Term] | None:
        base = self.terms(expr.base)
        if len(base) > 1 or not base[0].powers:
            return None
        exponent = self(expr.exp)
        return [Term(base[0].factor ** exponent, {n: p * exponent for n, p in base[0].powers.items()})]

    def _lower(self, expr: sympy.Basic) -> ca.SX | float:
        if expr.is_Pow and (power := self._power(expr)):
            return self.total(power)
        if isinstance(expr, sympy.log) and len(inner := self.terms(expr.args[0])) == 1:
            return ca.log(inner[0].factor) + self._exponent(inner[0])
        return super()._lower(expr)
