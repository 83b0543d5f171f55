"""The value, as a float, of an expression in which every name is known."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from epidsl.model.expressions import Abs, Aggregate, If, Max, Min

_OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: math.pow,
    sympy.exp: math.exp,
    sympy.log: math.log,
    sympy.sin: math.sin,
    sympy.cos: math.cos,
    sympy.tanh: math.tanh,
    sympy.Abs: abs,
    sympy.Lt: operator.lt,
    sympy.Le: operator.le,
    sympy.Gt: operator.gt,
    sympy.Ge: operator.ge,
    sympy.Eq: operator.eq,
    sympy.Ne: operator.ne,
    sympy.And: lambda *conditions: all(conditions),
    sympy.Or: lambda *conditions: any(conditions),
    sympy.Not: operator.not_,
    Abs: abs,
    Max: max,
    Min: min,
    Aggregate: float,
}


def evaluate(expr: sympy.Basic, values: Mapping[str, float]) -> float:
    """Return the value, or NaN where it is undefined, complex or too large. A condition is 1 or 0.

    Calls of the user's functions must have been written out.
    """
    return _value(expr, values, {})


def _value(expr: sympy.Basic, values: Mapping[str, float], known: dict[int, float]) -> float:
    """Definitions that are written out may share a part many times over, so each is worked out once."""
    if expr.is_Symbol:
        return values[expr.name]
    if id(expr) not in known:
        known[id(expr)] = _combined(expr, lambda part: _value(part, values, known))
    return known[id(expr)]


def _combined(expr: sympy.Basic, value: Callable[[sympy.Basic], float]) -> float:
    if expr is sympy.true or expr is sympy.false:
        return float(bool(expr))
    if expr.is_Atom:
        number = float(expr) if expr.is_Number or expr.is_extended_real else math.nan
        return math.nan if math.isinf(number) and expr.is_finite else number
    if isinstance(expr, If):
        holds = value(expr.args[0])
        return holds if math.isnan(holds) else value(expr.args[1 if holds else 2])
    arguments = list(map(value, expr.args))
    if any(map(math.isnan, arguments)):
        return math.nan
    try:
        number = float(_OPERATIONS[type(expr)](*arguments))
    except (ArithmeticError, KeyError, ValueError):  # KeyError: what sympy makes of sin(inf) and the like
        return math.nan
    return math.nan if math.isinf(number) and all(map(math.isfinite, arguments)) else number
