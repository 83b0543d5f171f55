"""Optima that ride along a jump, such as a cost that doubles once `I > K`, without crossing it.

Along a sharply rounded jump the solver slips into other optima. Staying on one side is a plain constraint.
"""

from dataclasses import replace

import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.model.model import Model
from epidsl.model.parts import Constraint
from epidsl.model.rewriting import rewrite_expressions
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.setup import Setup

_NEAR = 8  # widths of the rounding


def ridden_sides(setup: Setup, candidate: Candidate) -> frozenset[tuple[sympy.Expr, bool]]:
    """The gaps of the jumps that it approaches and never crosses, each with whether it stays above."""
    smoothing = setup.kernels.smoothing
    widths = dict(zip(smoothing.sizes, _NEAR * candidate.smoothing * setup.scaling.gaps, strict=True))
    points = replace(candidate.path.at_nodes((0.0, 0.5, 1.0)), extras=candidate.quantities)
    rows = zip(smoothing.steps, setup.problem.system.evaluate(smoothing.steps, points), strict=True)
    return frozenset(
        (gap, bool(row[0] > 0))
        for gap, row in rows
        if (np.sign(row) == np.sign(row[0])).all() and abs(row).min() < min(widths[gap], abs(row[0]))
    )


def kept_to(model: Model, sides: frozenset[tuple[sympy.Expr, bool]]) -> Model:
    """The model with those conditions settled, and constraints that keep them so."""
    above = dict(sides)

    def is_settled(node: sympy.Basic) -> bool:
        return (
            isinstance(node, Relational) and node.rel_op not in ("==", "!=") and node.gts - node.lts in above
        )

    def settle(expr: sympy.Expr) -> sympy.Expr:
        inlined = model.inline_functions(expr)
        return inlined.replace(
            is_settled, lambda node: sympy.true if above[node.gts - node.lts] else sympy.false
        )

    limits = [
        Constraint(
            left=gap,
            relation=">=" if is_above else "<=",
            right=sympy.S.Zero,
            text=str(gap),
            source=model.source,
        )
        for gap, is_above in sorted(sides, key=str)
    ]
    settled = rewrite_expressions(model, settle)
    return replace(settled, constraints=(*settled.constraints, *limits))
