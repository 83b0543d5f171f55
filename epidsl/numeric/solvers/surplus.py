"""Equalities beyond what the variables can meet are fitted by least squares, through a quadratic penalty.

Two targets for one constant agree only up to rounding and the error of the mesh, so no point meets both
exactly. See Nocedal and Wright, Numerical Optimization, section 17.1.
"""

from copy import deepcopy
from dataclasses import replace

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.sparse import Index
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Block, Iterate, Kernel, Statement
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.ipopt import solve_by_ipopt

# A row gives way by its multiplier times the square of this. That is 1e-8 for a usual multiplier of 1e3.
_MISS_UNIT = 3e-6


def solve_despite_surplus(
    evaluator: Evaluator, targets: Index, leeway: float, warm: bool, most_iterations: int
) -> Iterate:
    """Solve by IPOPT. If the rows `targets` just fail to agree, let them miss by up to `leeway`."""
    program = evaluator.program

    def is_near(found: Iterate) -> bool:
        rows = evaluator.rows(found.values[program.free])
        misses = np.maximum(program.row_lower - rows, rows - program.row_upper)
        return bool(misses[program.imposed].max() <= leeway)

    exact = solve_by_ipopt(program, warm, most_iterations)
    if not len(targets) or exact.verdict not in ("infeasible", "stalled"):
        return exact
    if not (program.is_overdetermined or is_near(exact)):
        return exact
    fitted, size = solve_by_ipopt(_penalised(program, targets), warm, most_iterations), len(program.guess)
    fitted = replace(
        fitted,
        values=fitted.values[:size],
        bound_multipliers=fitted.bound_multipliers[:size],
        iterations=exact.iterations + fitted.iterations,
    )
    return fitted if is_near(fitted) else replace(fitted, verdict="infeasible")


def _penalised(program: Statement, rows: Index) -> Statement:
    """Return the program with a variable e for the miss of each row, and e^2/2 in its objective."""
    misses, e = len(program.guess) + np.arange(len(rows)), ca.SX.sym("e")
    penalty = Block(Kernel(e, ca.SX.sym("none", 0), e**2 / 2), len(rows), np.empty(0))
    penalty.feed(penalty.inputs[:, 0], misses)
    penalty.collect(OBJECTIVE_ROW, penalty.outputs, program.row_scale[OBJECTIVE_ROW])
    linear = deepcopy(program.linear)
    linear.add(rows, misses, -_MISS_UNIT * program.row_scale[rows])
    added = {"scale": 1.0, "guess": 0.0, "lower": -np.inf, "upper": np.inf, "stages": np.nan}
    longer = {name: np.append(getattr(program, name), [value] * len(rows)) for name, value in added.items()}
    return replace(program, blocks=[*program.blocks, penalty], linear=linear, **longer)
