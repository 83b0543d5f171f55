"""Closed forms of a steady state that is already known in numbers.

The numbers say which factor of an equation vanishes and which branch of an `if` holds, so unknowns can be
eliminated one by one. Every formula is checked against them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache

import sympy

from epidsl.model.constants import evaluate
from epidsl.model.expressions import TIME, Abs, Aggregate, If, Max, Min, Series, symbol
from epidsl.model.memo import memoised
from epidsl.model.model import Model
from epidsl.symbolic.calculus import Calculus, size, with_arguments
from epidsl.symbolic.time_limit import run_within

_LARGEST_EQUATION = 120  # symbols and numbers; factoring grows much faster than the size
_LARGEST_INLINE = 10  # a longer form reads better with the earlier unknowns left as names
_MOST_TERMS = 200  # of an equation that is multiplied out
# Work is counted in the symbols and numbers of the expressions that are factored or solved, and not in
# seconds, so that every machine finds the same forms. One of them takes about 0.2 ms.
MOST_WORK = 3000
_SECONDS_PER_WORK = 0.004  # twenty times the usual, against an expression that no count foresaw


class TooMuchWork(Exception):
    """This ends a search for formulas, which keeps those that it has."""


class Work:
    """This is what is left of the work allowed for one search."""

    def __init__(self, allowed: float) -> None:
        self._left = allowed

    def on(self, expr: sympy.Expr) -> sympy.Expr:
        """Charge for one pass over `expr`, and return it."""
        self._left -= size(expr)
        if self._left < 0:
            raise TooMuchWork
        return expr

    def run(self, search: Callable[[], object]) -> None:
        """Run a search that charges its work here, until it is done or the work is used up."""
        with suppress(TooMuchWork, TimeoutError):
            run_within(self._left * _SECONDS_PER_WORK, search)


class AtPoint:
    """This writes expressions out as they stand near one point, where the names in `held` are fixed."""

    def __init__(self, model: Model, values: Mapping[str, float], held: Mapping[str, sympy.Expr]) -> None:
        self.calculus = Calculus(model)
        self.values = {**model.parameter_values, **values}
        self._held = {symbol(name): expr for name, expr in held.items()}
        # Expressions share most of their parts, which are rewritten once.
        self._smooth, self._without_powers_of_zero = memoised(self._smoothed), memoised(self._zeroed)

    def value(self, expr: sympy.Basic) -> float:
        try:
            return evaluate(expr, self.values)
        except KeyError:  # a state that only accumulates
            return math.nan

    def written(self, expr: sympy.Expr) -> sympy.Expr:
        return self._without_powers_of_zero(self._smooth(expr).xreplace(self._held))

    def imbalance(self, expr: sympy.Expr) -> float:
        """Return a measure that runs from 0, where the terms of `expr` cancel, to 1."""
        terms = [self.value(term) for term in sympy.Add.make_args(expr)]
        return abs(sum(terms)) / (sum(map(abs, terms)) or 1)

    def agrees(self, expr: sympy.Expr, value: float) -> bool:
        return math.isclose(self.value(expr), value, rel_tol=1e-7, abs_tol=0 if value else 1e-13)

    def _smoothed(self, node: sympy.Basic) -> sympy.Basic:
        """Return `node` without definitions, aggregates and the branches that do not hold."""
        if (body := node.args[0] if isinstance(node, Aggregate) else self.calculus.body(node)) is not None:
            return self._smooth(body)
        if isinstance(node, If):
            return self._smooth(node.args[1 if self.value(self._smooth(node.args[0])) else 2])
        node = with_arguments(node, self._smooth)
        return self._branch(node) if isinstance(node, Max | Min | Abs) else node

    def _zeroed(self, node: sympy.Basic) -> sympy.Basic:
        node = with_arguments(node, self._without_powers_of_zero)
        return sympy.S.Zero if node.is_Pow and node.base == 0 and self.value(node.exp) > 0 else node

    def _branch(self, node: sympy.Expr) -> sympy.Expr:
        if isinstance(node, Abs):
            return node.args[0] if self.value(node.args[0]) >= 0 else -node.args[0]
        return (max if isinstance(node, Max) else min)(node.args, key=self.value)


def rest_forms(
    point: AtPoint, relations: Iterable[sympy.Expr], unknowns: Iterable[str], work: Work
) -> dict[str, sympy.Expr]:
    """Return the unknowns that `work` suffices for, each in parameters and in those that come before it."""
    open_names = {symbol(name) for name in unknowns}
    steps: list[tuple[sympy.Symbol, sympy.Expr]] = []
    work.run(lambda: steps.extend(_eliminations(point, relations, set(open_names), work)))
    forms: dict[sympy.Symbol, sympy.Expr] = {}
    while ready := [
        (x, e) for x, e in steps if x not in forms and (e.free_symbols & open_names) <= forms.keys()
    ]:
        unknown, expr = ready[0]
        inline = expr.xreplace(forms)
        forms[unknown] = inline if size(inline) <= _LARGEST_INLINE else expr
    return {unknown.name: _with_whole_numbers(expr) for unknown, expr in forms.items()}


def _with_whole_numbers(expr: sympy.Expr) -> sympy.Expr:
    """Shares such as 0.9 + 0.1 would leave factors of 1.0 in every formula built on them."""
    whole = (x for x in expr.atoms(sympy.Float) if math.isclose(x, round(x), rel_tol=1e-15) and abs(x) < 1e15)
    return expr.xreplace({x: sympy.Integer(round(x)) for x in whole})


def _eliminations(
    point: AtPoint, relations: Iterable[sympy.Expr], unknowns: set[sympy.Symbol], work: Work
) -> Iterator[tuple[sympy.Symbol, sympy.Expr]]:
    pending = [
        expr for expr in map(point.written, relations) if not expr.has(TIME, Series, sympy.nan, sympy.zoo)
    ]
    stuck: set[sympy.Expr] = set()

    @cache
    def vanishing_factor(expr: sympy.Expr) -> sympy.Expr:
        factors = sympy.Mul.make_args(sympy.factor_terms(work.on(expr)))
        moving = (factor for factor in factors if factor.free_symbols & unknowns)
        return min(moving, key=point.imbalance, default=sympy.S.Zero)

    while usable := [
        e for e in pending if e not in stuck and e.free_symbols & unknowns and size(e) <= _LARGEST_EQUATION
    ]:
        equation = min(usable, key=lambda e: (len(vanishing_factor(e).free_symbols & unknowns), size(e)))
        if (found := _isolated(point, vanishing_factor(equation), unknowns, work)) is None:
            stuck.add(equation)
            continue
        unknown, expr = found
        yield found
        unknowns.remove(unknown)
        pending.remove(equation)
        if expr.is_Atom or expr.free_symbols & unknowns:
            pending = [other.xreplace({unknown: expr}) for other in pending]


def _isolated(
    point: AtPoint, equation: sympy.Expr, unknowns: set[sympy.Symbol], work: Work
) -> tuple[sympy.Symbol, sympy.Expr] | None:
    present = equation.free_symbols & unknowns
    for unknown in sorted(present, key=lambda x: (equation.count(x), x.name)):
        for root in _roots(work.on(equation), unknown, alone=len(present) == 1):
            if not root.has(unknown) and point.agrees(root, point.values[unknown.name]):
                return unknown, sympy.factor_terms(work.on(root))
    return None


def _roots(expr: sympy.Expr, unknown: sympy.Symbol, alone: bool) -> Iterator[sympy.Expr]:
    """Yield candidate roots, where the unknown stands as one power or logarithm, or in a quadratic."""
    parts: dict[sympy.Expr, sympy.Expr] = {}
    for term in _terms(expr, unknown):
        coefficient, core = term.as_independent(unknown, as_Add=False)
        core = sympy.powsimp(core) if core.is_Mul else core
        parts[core] = parts.get(core, 0) + coefficient
    rest = parts.pop(sympy.S.One, sympy.S.Zero)
    if len(parts) == 1:
        ((core, coefficient),) = parts.items()
        base, exponent = core.as_base_exp()
        if base == unknown:
            yield (-rest / coefficient) ** (1 / exponent)
        elif core == sympy.log(unknown):
            yield sympy.exp(-rest / coefficient)
        elif alone and base.is_Add and not exponent.has(unknown):
            yield from _roots(base - (-rest / coefficient) ** (1 / exponent), unknown, alone)
    elif alone and parts.keys() == {unknown, unknown**2}:
        a, b = parts[unknown**2], parts[unknown]
        yield from (
            [-b / a] if rest == 0 else ((-b + s * sympy.sqrt(b**2 - 4 * a * rest)) / (2 * a) for s in (1, -1))
        )


def _terms(expr: sympy.Expr, unknown: sympy.Symbol) -> list[sympy.Expr]:
    """Return `expr` as a sum, with only the brackets that hold the unknown multiplied out."""
    if not expr.has(unknown) or not (expr.is_Add or expr.is_Mul):
        return [expr]
    if expr.is_Add:
        return [term for part in expr.args for term in _terms(part, unknown)]
    terms = [sympy.S.One]
    for factor in expr.args:
        parts = _terms(factor, unknown)
        if len(terms) * len(parts) > _MOST_TERMS:
            raise TooMuchWork
        terms = [term * part for term in terms for part in parts]
    return terms
