"""Optima that ride along a jump, such as a cost that doubles once `I > K`, without crossing it.

Along a sharply rounded jump the solver slips into other optima. Staying on one side is a plain constraint.
"""

from dataclasses import replace

import numpy as np
import sympy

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
