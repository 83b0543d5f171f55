"""A program is restated in CasADi's matrix expressions, and solved by IPOPT."""

import casadi as ca
import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.native import quiet_native_code
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Block, Entries, Iterate, Statement, Verdict

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # so that log(c) never sees a c below its bound
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "compl_inf_tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-7,
    "acceptable_iter": 5,
    "constr_mult_init_max": 1e9,
    "bound_mult_init_method": "mu-based",
    "diverging_iterates_tol": 1e15,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 100,
}
_COLD = {"mu_init": 1e-1}
_WARM = {
    "mu_init": 1e-4,
    "barrier_tol_factor": 1e3,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "compl_inf_tol": 1e-11,
}
_VERDICTS: dict[str, Verdict] = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "converged",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "diverging",
    "Invalid_Number_Detected": "not a number",
}
_WORK_PER_STEP = 5  # an iteration takes about this many times as long as one of the banded method's


def solve_by_ipopt(program: Statement, warm: bool, most_iterations: int) -> Iterate:
    """Return where IPOPT stops. `warm` says that the guess is close to a solution."""
    if program.is_overdetermined:  # IPOPT would free the fixed variables, find no room around them, and crash
        return Iterate("stalled", program.guess, np.zeros(len(program.imposed)), 0 * program.guess, 0)
    options = {**_OPTIONS, **(_WARM if warm else _COLD), "max_iter": most_iterations}
    solver = _solver(program, options | {"max_wall_time": float(np.clip(budget.seconds_left(), 1e-9, 1e20))})
    limits = {"lbg": program.row_lower[program.imposed], "ubg": program.row_upper[program.imposed]}
    with quiet_native_code():
        found = solver(x0=program.guess, lbx=program.lower, ubx=program.upper, **limits)
    values, multipliers, bounds = (np.array(found[key].nonzeros()) for key in ("x", "lam_g", "lam_x"))
    stats = solver.stats()
    verdict = _VERDICTS.get(stats["return_status"], "stalled")
    budget.spend(len(program.free), _WORK_PER_STEP * stats["iter_count"])
    if verdict == "stalled" and budget.is_spent():
        verdict = "stopped"
    return Iterate(verdict, values, multipliers, bounds, stats["iter_count"])


def _solver(program: Statement, ipopt: dict[str, object]) -> ca.Function:
    imposed, size = program.imposed.tolist(), len(program.scale)
    w, nothing = ca.MX.sym("w", size), ca.MX.sym("p", 0)
    objective_weight, multipliers = ca.MX.sym("objective"), ca.MX.sym("multipliers", len(imposed))
    weights = ca.MX.zeros(len(program.row_scale))
    weights[[OBJECTIVE_ROW, *imposed]] = ca.vertcat(objective_weight, multipliers)
    linear = _matrix(program.linear, 1 / program.row_scale, program.scale)
    totals = [linear @ w, ca.MX(linear), ca.MX(size, size)]
    for block in program.blocks:
        totals = [a + b for a, b in zip(totals, _terms(program, block, w, weights), strict=True)]
    rows, jacobian, hessian = ca.densify(totals[0]), *totals[1:]
    objective, constraints = rows[OBJECTIVE_ROW], rows[imposed, 0]
    options = {
        "ipopt": ipopt,
        "print_time": False,
        "show_eval_warnings": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "grad_f": ca.Function("grad_f", [w, nothing], [objective, ca.densify(jacobian[0, :].T)]),
        "jac_g": ca.Function("jac_g", [w, nothing], [constraints, jacobian[imposed, :]]),
        "hess_lag": ca.Function("hess_lag", [w, nothing, objective_weight, multipliers], [ca.triu(hessian)]),
    }
    return ca.nlpsol("program", "ipopt", {"x": w, "f": objective, "g": constraints}, options)


def _terms(program: Statement, block: Block, w: ca.MX, weights: ca.MX) -> list[ca.MX]:
    """Return a block's part of the rows, of their Jacobian and of the Hessian of their weighted sum."""
    kernel, count = block.kernel, block.count
    gather = _matrix(block.fed, np.ones(block.inputs.size), program.scale)
    scatter = _matrix(block.collected, 1 / program.row_scale, np.ones(block.outputs.size))
    inputs = ca.reshape(gather @ w, -1, count)

    def diagonal(function: ca.Function, *more: ca.MX) -> ca.MX:
        mapped = function.map(count)
        # CasADi returns no entries at all where it can see that they are zero.
        blocks = ca.project(mapped(inputs, block.settings, *more), mapped.sparsity_out(0))
        return ca.sparsity_cast(blocks, ca.kron(ca.Sparsity.diag(count), function.sparsity_out(0)))

    return [
        scatter @ ca.vec(kernel.value.map(count)(inputs, block.settings)),
        scatter @ diagonal(kernel.jacobian) @ gather,
        gather.T @ diagonal(kernel.hessian, ca.reshape(scatter.T @ weights, -1, count)) @ gather,
    ]


def _matrix(entries: Entries, row_factors: Array, column_factors: Array) -> ca.DM:
    rows, columns, values = entries.triplets()
    height, width = len(row_factors), len(column_factors)
    places, which = np.unique(columns * height + rows, return_inverse=True)
    columns, rows = np.divmod(places, max(height, 1))
    values = np.bincount(which, values, len(places)) * row_factors[rows] * column_factors[columns]
    starts = np.searchsorted(columns, np.arange(width + 1))
    return ca.DM(ca.Sparsity(height, width, starts.tolist(), rows.tolist()), values.tolist())
