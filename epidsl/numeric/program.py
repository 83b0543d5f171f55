"""A large sparse nonlinear program made of small functions, each applied at many points, solved by IPOPT.

Objective and constraints are `B f(A w) + C w`, with sparse constant A, B and C. Derivatives follow from
those of the small functions, so building the program for a new mesh costs almost nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from epidsl.numeric.native import quiet_native_code
from epidsl.numeric.system import Array, call_at_columns

Index = NDArray[np.int_]
OBJECTIVE_ROW = 0

_IPOPT = {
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


class Kernel:
    """A small function and its derivatives. The first `inert` inputs never depend on a variable.

    `has_branches` keeps to forward differentiation, since in reverse a NaN leaks out of the branch not taken.
    """

    def __init__(
        self, inputs: ca.SX, settings: ca.SX, outputs: ca.SX, inert: int = 0, has_branches: bool = False
    ):
        outputs = ca.cse(outputs)
        options = {"allow_reverse": False} if has_branches else {}
        jacobian = ca.jacobian(outputs, inputs[inert:], options)
        self._parts = inputs, settings, outputs, jacobian, inert, has_branches
        jacobian = ca.horzcat(ca.SX(outputs.numel(), inert), jacobian)
        self.value = ca.Function("value", [inputs, settings], [ca.densify(outputs)])
        self.jacobian = ca.Function("jacobian", [inputs, settings], [jacobian], {"cse": True})

    @cached_property
    def hessian(self) -> ca.Function:
        inputs, settings, outputs, jacobian, inert, has_branches = self._parts
        weights, active = ca.SX.sym("weights", outputs.numel()), inputs[inert:]
        gradient = jacobian.T @ weights if has_branches else ca.gradient(ca.dot(weights, outputs), active)
        hessian = ca.diagcat(ca.SX(inert, inert), ca.jacobian(gradient, active, {"allow_reverse": False}))
        return ca.Function("hessian", [inputs, settings, weights], [hessian], {"cse": True})

    def reads(self, index: int) -> bool:
        starts = self.jacobian.sparsity_out(0).colind()
        return bool(starts[index + 1] > starts[index])

    def is_linear_in(self, index: int) -> bool:
        return not self.hessian.sparsity_out(0).has_nz(index, index)


class _Entries:
    """A sparse matrix, gathered from index arrays that broadcast together. Repeated entries add up."""

    def __init__(self) -> None:
        self._parts: list[list[NDArray]] = [[np.empty(0, int), np.empty(0, int), np.empty(0)]]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0) -> None:
        self._parts.append([array.ravel() for array in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, row_factors: Array, column_factors: Array) -> ca.DM:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        height, width = len(row_factors), len(column_factors)
        used = values != 0
        places, which = np.unique((columns * height + rows)[used], return_inverse=True)
        columns, rows = np.divmod(places, max(height, 1))
        values = np.bincount(which, values[used], len(places)) * row_factors[rows] * column_factors[columns]
        starts = np.searchsorted(columns, np.arange(width + 1))
        return ca.DM(ca.Sparsity(height, width, starts.tolist(), rows.tolist()), values.tolist())


class Block:
    """A kernel applied `count` times. Index `inputs` and `outputs` to `feed` and `collect` them."""

    def __init__(self, kernel: Kernel, count: int, settings: Array) -> None:
        self.kernel, self.count, self.settings = kernel, count, settings
        self.inputs = np.arange(count * kernel.value.nnz_in(0)).reshape(count, -1)
        self.outputs = np.arange(count * kernel.value.nnz_out(0)).reshape(count, -1)
        self._fed, self._collected = _Entries(), _Entries()
        self.feed, self.collect = self._fed.add, self._collected.add

    def terms(self, w: ca.MX, weights: ca.MX | None, scale: Array, row_scale: Array) -> list[ca.MX]:
        """Its part of the rows, their Jacobian and, given weights, the Hessian of their weighted sum."""
        gather = self._fed.matrix(np.ones(self.inputs.size), scale)
        scatter = self._collected.matrix(1 / row_scale, np.ones(self.outputs.size))
        inputs = ca.reshape(gather @ w, -1, self.count)

        def diagonal(function: ca.Function, *more: ca.MX) -> ca.MX:
            blocks = function.map(self.count)(inputs, self.settings, *more)
            return ca.sparsity_cast(blocks, ca.kron(ca.Sparsity.diag(self.count), function.sparsity_out(0)))

        values = scatter @ ca.vec(self.kernel.value.map(self.count)(inputs, self.settings))
        terms = [values, scatter @ diagonal(self.kernel.jacobian) @ gather]
        if weights is not None:
            output_weights = ca.reshape(scatter.T @ weights, -1, self.count)
            terms.append(gather.T @ diagonal(self.kernel.hessian, output_weights) @ gather)
        return terms


@dataclass(frozen=True)
class SparseEquations:
    """A program's equality rows in its free variables, all scaled. `values` gives every variable and row."""

    guess: Array
    lower: Array
    upper: Array
    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], tuple[Array, Index, Index]]  # compressed by columns
    values: Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Answer:
    """Unscaled. The Lagrangian is the objective plus `multipliers` times the rows plus the bounds' share."""

    verdict: Literal["converged", "infeasible", "diverging", "not a number", "stalled"]
    values: Array
    rows: Array
    multipliers: Array
    bound_multipliers: Array
    iterations: int


class Program:
    """Minimises row 0. Everything is stated in its own units, with a typical size beside it."""

    def __init__(self, objective_scale: float) -> None:
        self._variables = np.empty((4, 0))
        self._rows = np.array([[objective_scale], [-np.inf], [np.inf]])
        self._blocks: list[Block] = []
        self._linear = _Entries()
        self.add_linear = self._linear.add

    def variables(
        self, guess: ArrayLike, scale: ArrayLike = 1.0, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Index:
        first, table = (
            self._variables.shape[1],
            np.array(np.broadcast_arrays(guess, scale, lower, upper), float),
        )
        self._variables = np.hstack([self._variables, table.reshape(4, table[0].size)])
        return first + np.arange(table[0].size).reshape(table.shape[1:])

    def constants(self, values: ArrayLike) -> Index:
        return self.variables(values, 1.0, values, values)

    def rows(self, scale: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> Index:
        first, table = self._rows.shape[1], np.array(np.broadcast_arrays(scale, lower, upper), float)
        self._rows = np.hstack([self._rows, table.reshape(3, table[0].size)])
        return first + np.arange(table[0].size).reshape(table.shape[1:])

    def block(self, kernel: Kernel, count: int, settings: Array) -> Block:
        self._blocks.append(Block(kernel, count, settings))
        return self._blocks[-1]

    def solve(self, warm: bool, patience: float = np.inf) -> Answer:
        scale, row_scale = self._variables[1], self._rows[0]
        guess, lower, upper = self._variables[[0, 2, 3]] / scale
        imposed = np.flatnonzero(np.isfinite(self._rows[1:]).any(axis=0))
        row_lower, row_upper = (self._rows[1:] / row_scale)[:, imposed]
        if np.isnan(np.concatenate([lower, upper, row_lower, row_upper])).any():  # CasADi would raise
            rows = np.full(len(row_scale), np.nan)
            return Answer("not a number", self._variables[0], rows, rows, np.zeros(len(scale)), 0)
        options = {
            **_IPOPT,
            **(_WARM if warm else _COLD),
            "max_iter": int(min(patience, 250 if warm else 400)),
        }
        solver, evaluate = self._solver(options, imposed)
        with quiet_native_code():
            found = solver(x0=guess, lbx=lower, ubx=upper, lbg=row_lower, ubg=row_upper)
        w, bound_multipliers = (np.array(found[key].nonzeros()) for key in ("x", "lam_x"))
        multipliers = np.zeros(len(row_scale))
        multipliers[np.append(OBJECTIVE_ROW, imposed)] = 1.0, *found["lam_g"].nonzeros()
        rows = np.array(evaluate(w).nonzeros())
        # An interior-point method stops a hair short of its bounds. Users want L = 0, not 1e-11.
        for hair in (1e-3, 1e-5, 1e-7, 1e-9):
            snapped = np.where(w - lower < hair, lower, np.where(upper - w < hair, upper, w))
            snapped_rows = np.array(evaluate(snapped).nonzeros())
            change = abs(snapped_rows - rows)
            if change[0] <= 1e-5 and (change[1:] <= 1e-6).all():
                w, rows = snapped, snapped_rows
                break
        stats = solver.stats()
        return Answer(
            _VERDICTS.get(stats["return_status"], "stalled"),
            np.clip(w * scale, *self._variables[2:]),
            rows * row_scale,
            multipliers * row_scale[0] / row_scale,
            bound_multipliers * row_scale[0] / scale,
            stats["iter_count"],
        )

    def equations(self) -> SparseEquations:
        scale, row_scale = self._variables[1], self._rows[0]
        guess, lower, upper = self._variables[[0, 2, 3]] / scale
        free, equal = np.flatnonzero(lower < upper), np.flatnonzero(self._rows[1] == self._rows[2])
        w = ca.MX.sym("w", len(scale))
        rows, jacobian = self._assembled(w, None)
        jacobian = jacobian[equal.tolist(), free.tolist()]
        pattern = np.array(jacobian.sparsity().row()), np.array(jacobian.sparsity().colind())
        all_rows, entries = ca.Function("rows", [w], [rows]), ca.Function("entries", [w], [jacobian])

        def whole(unknowns: Array) -> Array:
            values = guess.copy()
            values[free] = unknowns
            return values

        def call(function: ca.Function, unknowns: Array) -> Array:
            return call_at_columns(function, whole(unknowns)[:, None])[0][:, 0]

        return SparseEquations(
            guess[free],
            lower[free],
            upper[free],
            lambda unknowns: (call(all_rows, unknowns) - self._rows[1] / row_scale)[equal],
            lambda unknowns: (call(entries, unknowns), *pattern),
            lambda unknowns: (whole(unknowns) * scale, call(all_rows, unknowns) * row_scale),
        )

    def _assembled(self, w: ca.MX, weights: ca.MX | None) -> list[ca.MX]:
        scale, row_scale = self._variables[1], self._rows[0]
        linear = self._linear.matrix(1 / row_scale, scale)
        totals = [linear @ w, ca.MX(linear), ca.MX(len(scale), len(scale))][: 2 if weights is None else 3]
        for block in self._blocks:
            totals = [a + b for a, b in zip(totals, block.terms(w, weights, scale, row_scale), strict=True)]
        return [ca.densify(totals[0]), *totals[1:]]

    def _solver(self, ipopt: dict[str, object], imposed: Index) -> tuple[ca.Function, ca.Function]:
        w, nothing = ca.MX.sym("w", self._variables.shape[1]), ca.MX.sym("p", 0)
        objective_weight, multipliers = ca.MX.sym("objective"), ca.MX.sym("multipliers", len(imposed))
        weights = ca.MX.zeros(self._rows.shape[1])
        weights[[OBJECTIVE_ROW, *imposed.tolist()]] = ca.vertcat(objective_weight, multipliers)
        rows, jacobian, hessian = self._assembled(w, weights)
        objective, constraints = rows[OBJECTIVE_ROW], rows[imposed.tolist(), 0]
        options = {
            "ipopt": ipopt,
            "print_time": False,
            "show_eval_warnings": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "grad_f": ca.Function("grad_f", [w, nothing], [objective, ca.densify(jacobian[0, :].T)]),
            "jac_g": ca.Function("jac_g", [w, nothing], [constraints, jacobian[imposed.tolist(), :]]),
            "hess_lag": ca.Function(
                "hess_lag", [w, nothing, objective_weight, multipliers], [ca.triu(hessian)]
            ),
        }
        solver = ca.nlpsol("program", "ipopt", {"x": w, "f": objective, "g": constraints}, options)
        return solver, ca.Function("rows", [w], [rows])


_VERDICTS: dict[str, Literal["converged", "infeasible", "diverging", "not a number"]] = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "converged",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "diverging",
    "Invalid_Number_Detected": "not a number",
}
