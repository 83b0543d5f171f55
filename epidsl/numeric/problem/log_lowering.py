"""Lowering with some states in logs, such that `beta*S*I / I` survives an I of exp(-5000)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product

import casadi as ca
import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.expressions import Aggregate, If
from epidsl.model.memo import Memo
from epidsl.model.model import Model
from epidsl.numeric.problem.lowering import Lowering, add, multiply

_MOST_TERMS = 400  # of an expanded product: twenty groups that each meet twenty
_ZERO, _LARGEST_EXPONENT = ca.SX(0.0), ca.SX(300.0)  # the square of exp(300) is still a double


@dataclass(frozen=True)
class Term:
    """A term stands for `factor * exp(sum(power * logs[name]))`."""

    factor: ca.SX
    powers: Mapping[str, ca.SX]

    def __mul__(self, other: "Term") -> "Term":
        powers = {**self.powers, **other.powers}
        for name in self.powers.keys() & other.powers.keys():
            powers[name] = add(self.powers[name], other.powers[name])
            if powers[name].is_zero():
                del powers[name]
        return Term(multiply(self.factor, other.factor), powers)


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
        self._terms: Memo[sympy.Basic, list[Term]] = Memo()
        states = {name: self.total(terms) for name, terms in expansions.items()}
        super().__init__(model, {**bindings, **states}, side)

    @property
    def inputs(self) -> ca.SX:
        """Return the symbols of its own that the lowered expressions need values for."""
        return ca.SX(0, 1)

    def total(self, terms: list[Term]) -> ca.SX:
        # The cap keeps a term whose factor is zero at zero.
        capped = (ca.SX.binary(ca.OP_FMIN, self._exponent(term), _LARGEST_EXPONENT) for term in terms)
        sizes = (ca.SX.unary(ca.OP_EXP, exponent) for exponent in capped)
        return reduce(add, map(multiply, (term.factor for term in terms), sizes), _ZERO)

    def terms(self, expr: sympy.Basic) -> list[Term]:
        return self._terms.of(expr, self._find_terms)

    def _find_terms(self, expr: sympy.Basic) -> list[Term]:
        plain = self.expansions.keys().isdisjoint(self.model.depends_on(expr))
        return (not plain and self._expand(expr)) or [Term(self(expr), {})]

    def _exponent(self, term: Term) -> ca.SX:
        return reduce(add, (multiply(power, self.logs[name]) for name, power in term.powers.items()), _ZERO)

    def _expand(self, expr: sympy.Basic) -> list[Term] | None:
        if expr.is_Symbol:
            return self.expansions.get(expr.name) or self.terms(self._definitions[expr.name])
        if expr.is_Add:
            # Plain terms are summed first: divided by a tiny state, two that cancel would swamp the rest.
            terms = [term for arg in expr.args for term in self.terms(arg)]
            plain = [term.factor for term in terms if not term.powers]
            return [term for term in terms if term.powers] + ([Term(reduce(add, plain), {})] if plain else [])
        if expr.is_Mul:
            return reduce(self._multiply, map(self.terms, sympy.Mul.make_args(self._without_overflow(expr))))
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
        powers = {name: power * exponent for name, power in base[0].powers.items() if not exponent.is_zero()}
        return [Term(base[0].factor ** exponent, powers)]

    def _divides_by_log(self, factor: sympy.Basic) -> bool:
        return (
            factor.is_Pow
            and factor.exp == -1
            and len(self.expansions.get(getattr(factor.base, "name", ""), ())) == 1
        )

    def _lower(self, expr: sympy.Basic) -> ca.SX | float:
        if expr.is_Pow and (power := self._power(expr)):
            return self.total(power)
        if expr.is_Mul and any(self._divides_by_log(factor) for factor in expr.args):
            return self.total(self.terms(expr))
        if isinstance(expr, sympy.log) and len(inner := self.terms(expr.args[0])) == 1:
            return ca.log(inner[0].factor) + self._exponent(inner[0])
        return super()._lower(expr)
