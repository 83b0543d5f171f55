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
    """NaN where the result is undefined, complex or too large. A condition is 1 or 0.

    Calls of the user's functions must have been written out.
    """
    if expr.is_Symbol:
        return values[expr.name]
    if expr is sympy.true or expr is sympy.false:
        return float(bool(expr))
    if expr.is_Atom:
        number = float(expr) if expr.is_extended_real else math.nan
        return math.nan if math.isinf(number) and expr.is_finite else number
    if isinstance(expr, If):
        holds = evaluate(expr.args[0], values)
        return holds if math.isnan(holds) else evaluate(expr.args[1 if holds else 2], values)
    arguments = [evaluate(argument, values) for argument in expr.args]
    if any(map(math.isnan, arguments)):
        return math.nan
    try:
        number = float(_OPERATIONS[type(expr)](*arguments))
    except (ArithmeticError, KeyError, ValueError):  # KeyError: what sympy makes of sin(inf) and the like
        return math.nan
    return math.nan if math.isinf(number) and all(map(math.isfinite, arguments)) else number
