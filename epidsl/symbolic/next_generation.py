"""The next-generation matrix of van den Driessche and Watmough (2002), and R0 as a formula."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from itertools import islice

import sympy

from epidsl.model.expressions import Max, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Flow
from epidsl.symbolic.rest_forms import MOST_WORK, AtPoint, Work

_MOST_INFECTED = 8  # the symbolic inverse of a larger matrix is slow, and too long to read


def is_new_infection(flow: Flow, model: Model) -> bool:
    return flow.target in model.infected and flow.origin not in model.infected


def infection_terms(model: Model) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """Return, for each infected compartment, its new infections, and its other flows out less those in."""
    new, net_exits = [], []
    for name in model.infected:
        arriving = [flow for flow in model.flows if flow.target == name]
        new.append(sympy.Add(*(flow.expr for flow in arriving if is_new_infection(flow, model))))
        moved_in = sympy.Add(*(flow.expr for flow in arriving if not is_new_infection(flow, model)))
        net_exits.append(sympy.Add(*(flow.expr for flow in model.flows if flow.origin == name)) - moved_in)
    return new, net_exits


def reproduction_formula(point: AtPoint, forms: Mapping[str, sympy.Expr], number: float) -> sympy.Expr | None:
    """Return R0 at the disease-free `point`, if a little work finds a formula that gives `number`.

    `forms` are the point's closed forms; a state or control that has none stays in the formula.
    """
    if len(point.calculus.model.infected) > _MOST_INFECTED:
        return None
    found: list[sympy.Expr] = []
    work = Work(MOST_WORK)
    agreeing = (radius for radius in _radii(point, forms, work) if point.agrees(radius, number))
    with suppress(ValueError):  # some infection never ends
        work.run(lambda: found.extend(islice(agreeing, 1)))
    return found[0] if found else None


def _solved(matrix: "sympy.Matrix", right: "sympy.Matrix") -> "sympy.Matrix":
    """Solve as `LUsolve` does, which spends longer on importing permutations than on solving.

    Raise ValueError if it cannot.
    """
    lower, upper, swaps = matrix.LUdecomposition(iszerofunc=lambda entry: entry == 0)
    for rows in swaps:
        right.row_swap(*rows)
    return upper.upper_triangular_solve(lower.lower_triangular_solve(right))


def _radii(point: AtPoint, forms: Mapping[str, sympy.Expr], work: Work) -> Iterator[sympy.Expr]:
    """Yield the spectral radius of a next-generation matrix that has rank one, two rows, or is triangular."""
    model = point.calculus.model
    infected = [symbol(name) for name in model.infected]

    def slope(term: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        expr = point.written(point.calculus.derivative(term, variable))
        for name, form in reversed(list(forms.items())):
            expr = expr.xreplace({symbol(name): form})
        return work.on(expr)

    new, exits = (
        sympy.Matrix([[slope(t, x) for x in infected] for t in terms]) for terms in infection_terms(model)
    )
    entered = [i for i in range(len(infected)) if any(entry != 0 for entry in new.row(i))]
    if not entered:
        yield sympy.S.Zero
        return
    arrivals = sympy.eye(len(infected))[:, entered]
    matrix = new[entered, :] * _solved(exits, arrivals)
    matrix = matrix.applyfunc(lambda entry: sympy.factor_terms(work.on(entry)))
    yield matrix.trace()
    if len(entered) > 1:
        yield reduce(Max, matrix.diagonal())
    if len(entered) == 2:
        a, b, c, d = matrix
        yield sympy.sqrt(b * c) if a == d == 0 else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
