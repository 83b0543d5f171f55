"""Tracing a NaN or an overflow to the line of the model where it starts."""

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import Functional, If, names_in, symbol
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.problem.system import Points, System


def first_fault(system: System, points: Points) -> Diagnostic | None:
    """Return the earliest place, if any, where an expression that the run needs is not finite."""
    model = system.model
    placed = [(part, source) for expr, source in placed_expressions(model) for part in _pointwise(expr)]
    count = len(model.definitions)
    needed = set().union(*(model.depends_on(expr) for expr, _ in placed[count:]))
    placed = [item for i, item in enumerate(placed) if i >= count or model.definitions[i].name in needed]
    broken = ~np.isfinite(system.evaluate([expr for expr, _ in placed], points))
    broken &= np.isfinite(points.states).all(axis=0)
    if not broken.any():
        return None
    moment = int(np.argmax(broken.any(axis=0)))
    expr, source = placed[int(np.argmax(broken[:, moment]))]
    one = slice(moment, moment + 1)
    point = Points(
        points.t[one], points.side[one], points.states[:, one], points.controls[:, one], points.t[one]
    )
    culprit = _innermost(system, model.inline_functions(expr), point)
    names = sorted(names_in(culprit) - {"t"})
    result, *values = system.evaluate([culprit, *map(symbol, names)], point)[:, 0]
    where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
    text = sympy.sstr(culprit, full_prec=False).replace("**", "^")
    return Diagnostic(
        f"{text} is {'not a number (NaN)' if np.isnan(result) else 'infinite'} at t = {point.t[0]:.6g}"
        + (f", where {where}" if where else ""),
        source,
        "use bounds to keep the arguments of log, sqrt and powers positive, and divisors away from zero",
    )


def _pointwise(expr: sympy.Basic) -> list[sympy.Expr]:
    if not expr.has(Functional):
        return [expr]
    inner = [node.args[0] for node in expr.atoms(Functional)]
    return [part for part in inner if isinstance(part, sympy.Expr) and not part.has(Functional)]


def _innermost(system: System, expr: sympy.Basic, point: Points) -> sympy.Basic:
    parts = expr.args
    if isinstance(expr, If):
        parts = (expr.args[1] if system.evaluate([expr.args[0]], point)[0, 0] else expr.args[2],)
    for part in parts:
        if not np.isfinite(system.evaluate([part], point)[0, 0]):
            return _innermost(system, part, point)
    return expr
