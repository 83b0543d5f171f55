"""A wedge is a difference of two similar sums. Here the terms that cancel are taken out."""

import itertools
import math

import sympy

from epidsl.model.expressions import Aggregate
from epidsl.model.model import Model
from epidsl.symbolic.calculus import size, without_aggregates
from epidsl.symbolic.tidy import tidy
from epidsl.symbolic.wedges import Wedge

_MOST_TERMS = 40  # multiplying out can explode, and a long formula stays long


def wedge_formulas(wedge: Wedge, model: Model) -> dict[str, sympy.Expr]:
    parts = {
        "static": wedge.static,
        "dynamic": wedge.dynamic,
        "total": wedge.total,
        "external": wedge.at_same_values,
    }
    # A ratio such as a/aggregate(a) is a plain number once the derivatives are taken.
    symmetric = {
        part.symbol: without_aggregates(part.expr) for part in model.definitions if part.expr.has(Aggregate)
    }
    numbers = {name: value for name, value in symmetric.items() if value.is_Number}
    return {part: _shortest(without_aggregates(expr).xreplace(numbers)) for part, expr in parts.items()}


def _shortest(expr: sympy.Expr) -> sympy.Expr:
    forms = [expr]
    if _count_terms(expr) <= _MOST_TERMS:
        forms.append(sympy.factor_terms(sympy.Add(*_terms(expr)), clear=False, fraction=False))
    return min(map(tidy, forms), key=size)


def _count_terms(expr: sympy.Expr) -> int:
    if expr.is_Add:
        return sum(map(_count_terms, expr.args))
    return math.prod(map(_count_terms, expr.args)) if expr.is_Mul else 1


def _terms(expr: sympy.Expr) -> list[sympy.Expr]:
    """Multiplied out, but not inside powers and calls."""
    if expr.is_Add:
        return [term for part in expr.args for term in _terms(part)]
    if expr.is_Mul:
        return [sympy.Mul(*factors) for factors in itertools.product(*map(_terms, expr.args))]
    return [expr]
