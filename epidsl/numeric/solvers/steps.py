"""The banded methods share these Newton steps on a program's optimality conditions."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas
from epidsl.numeric.evaluation.sparse import Index, Sparse, largest, product, summed
from epidsl.numeric.solvers.banded import BandedSystem, Unsuitable
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate, Verdict
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.frontal import FrontalSystem
from epidsl.numeric.solvers.wiring import Wiring

TOLERANCE = 1e-9  # of the scaled optimality conditions, far below that of any check

_STIFFNESS, _MOST_STIFFNESS = 1e8, 1e14  # of a constraint, over the curvature from its stage on
_FLATTEST = 1e-7  # a floor on that curvature, which keeps the stiffness of a flat stage above zero
_USUAL_ROW = 100.0  # its squared length; a longer row is made less stiff
_MANY_IN_A_STAGE = 36  # variables, from which dense fronts are quicker than a band


class Steps:
    """A point `v` holds the free variables and then a slack for each inequality. Raises Unsuitable.

    Multipliers `y` and residuals have a place for every row. `barrier_hessian` is diagonal.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        program, jacobian = evaluator.program, evaluator.wiring.jacobian
        self.evaluator, self.size = evaluator, len(program.free)
        count = np.count_nonzero(jacobian.rows == OBJECTIVE_ROW)
        self._in_objective, self._in_rows = slice(count), slice(count, None)
        self._rows = jacobian.rows[self._in_rows]
        if (wiring := evaluator.wiring).newton_system is None:
            wiring.newton_system = _system(wiring, self._rows, jacobian.columns[self._in_rows])
        self._system: BandedSystem | FrontalSystem = wiring.newton_system
        is_equality = program.row_lower == program.row_upper
        self.slack_rows = program.imposed[~is_equality[program.imposed]]
        self._is_imposed = np.zeros(len(is_equality))
        self._is_imposed[program.imposed] = 1
        self._idle_rows = (self._is_imposed == 0).nonzero()[0]
        self._targets = np.where(is_equality, program.row_lower, 0)
        self.lower = np.concatenate([program.lower[program.free], program.row_lower[self.slack_rows]])
        self.upper = np.concatenate([program.upper[program.free], program.row_upper[self.slack_rows]])
        self._stiffness = _STIFFNESS

    def rows_and_residual(self, v: Array) -> tuple[Array, Array]:
        rows = self.evaluator.rows(v[: self.size])
        residual = rows - self._targets
        residual[self._idle_rows] = 0
        if len(self.slack_rows):
            residual[self.slack_rows] -= v[self.size :]
        return rows, residual

    def gradient(self, y: Array) -> Array:
        """Return the gradient of the Lagrangian, without bounds, at the point that steps then start from."""
        jacobian = self.evaluator.wiring.jacobian
        self._slopes, self._hessian = self.evaluator.derivatives(y)
        gradient = product(jacobian.columns, jacobian.rows, self._slopes, y, len(self.lower))
        if len(self.slack_rows):
            gradient[self.size :] = -y[self.slack_rows]
        return gradient

    def objective_gradient(self) -> Array:
        columns = self.evaluator.wiring.jacobian.columns
        return summed(columns[self._in_objective], self._slopes[self._in_objective], len(self.lower))

    def curvatures(self) -> Array:
        """Return the diagonal of the Hessian."""
        return self._diagonal.times(self._hessian, len(self.lower))

    def hessian_shares(self) -> Array:
        """Return how much of the Hessian each variable's row holds, over the mean of all rows."""
        pattern, sizes = self.evaluator.wiring.hessian, abs(self._hessian)
        totals = summed(pattern.rows, sizes, len(self.lower)) + summed(
            pattern.columns, sizes, len(self.lower)
        )
        return totals / (totals.mean() + 1e-300)

    @cached_property
    def _diagonal(self) -> Sparse:
        hessian = self.evaluator.wiring.hessian
        entries = (hessian.rows == hessian.columns).nonzero()[0]
        return Sparse(hessian.rows[entries], entries, np.ones(len(entries)))

    def fitted_multipliers(self, bound_forces: Array | float, weights: Array) -> Array | None:
        """Return least-squares multipliers. A condition counts for less where `weights` is large."""
        y = np.zeros(len(self._targets))
        y[OBJECTIVE_ROW] = 1
        gradient = self.gradient(y) - bound_forces
        self._assemble(0 * self._hessian, np.full(len(y), 1e-9), weights)
        if not self._system.factorise(weights[: self.size]):
            return None
        return y + self.step(gradient, 0 * y, accuracy=np.inf)[1]

    def towards_feasibility(
        self, push: Array, barrier_hessian: Array, residual: Array, weight: float
    ) -> Array | None:
        """Return the Gauss-Newton step on `weight` times half the squared residual, plus the barrier."""
        self.gradient(np.zeros(len(residual)))
        self._assemble(self._hessian, np.full(len(residual), 1 / weight), barrier_hessian)
        return self.step(push, residual, accuracy=np.inf)[0] if self.factorise(barrier_hessian) else None

    def prepare(self, barrier_hessian: Array, least_curvature: float = 0.0) -> None:
        curvature = summed(self.evaluator.wiring.hessian.columns, abs(self._hessian), self.size)
        # Discounting makes late stages flat, and a uniform stiffness would drown their curvature in rounding.
        ahead = np.maximum.accumulate(curvature[::-1])[::-1] + max(least_curvature, _FLATTEST)
        slopes = self._slopes[self._in_rows]
        lengths = summed(self._rows, slopes * slopes, len(self._targets))
        regularisation = np.maximum(lengths / _USUAL_ROW, 1) / (self._stiffness * ahead[self._system.first])
        self._assemble(self._hessian, regularisation, barrier_hessian)

    def factorise(self, barrier_hessian: Array) -> bool:
        """Factorise the Newton system, and return whether its step goes downhill."""
        return self._system.factorise(barrier_hessian[: self.size])

    def step(self, gradient: Array, residual: Array, accuracy: float = 1e-3) -> tuple[Array, Array]:
        """Return the changes in `v` and `y`, which leave at most the share `accuracy` of the residual."""
        size, slack_rows = self.size, self.slack_rows
        wanted = accuracy * max(largest(residual), 100 * TOLERANCE)
        if len(slack_rows):
            residual = residual.copy()
            residual[slack_rows] += gradient[size:] * self._slack_regularisation
        dx, dy = self._system.solve(gradient[:size], residual)
        missed = self._regularisation * dy
        for _ in range(3):
            if (before := largest(missed)) <= wanted:
                break
            more_x, more_y = self._system.solve(np.zeros(size), missed)
            dx, dy, missed = dx + more_x, dy + more_y, self._regularisation * more_y
        else:
            if largest(missed) > 0.1 * before:  # as where a state is on its limit
                self._stiffness = min(100 * self._stiffness, _MOST_STIFFNESS)
        if len(slack_rows):
            dx = np.concatenate([dx, (dy[slack_rows] - gradient[size:]) * self._slack_regularisation])
        return dx, dy

    def result(self, verdict: Verdict, y: Array, bound_forces: Array, iterations: int) -> Iterate:
        """Return the iterate at the point last evaluated."""
        program = self.evaluator.program
        bounds = np.zeros(len(program.guess))
        bounds[program.free] = -bound_forces[: self.size]
        return Iterate(verdict, self.evaluator.values.copy(), y[program.imposed], bounds, iterations)

    def _assemble(self, hessian: Array, regularisation: Array, barrier_hessian: Array) -> None:
        """The dual `regularisation` is how far a row may be missed for a unit change in its multiplier."""
        self._regularisation = total = regularisation
        if len(self.slack_rows):
            self._slack_regularisation, total = 1 / barrier_hessian[self.size :], regularisation.copy()
            total[self.slack_rows] += self._slack_regularisation
        self._system.assemble(hessian, self._slopes[self._in_rows], self._is_imposed / total)


def _system(wiring: Wiring, rows: Index, columns: Index) -> BandedSystem | FrontalSystem:
    stages = wiring.program.stages[wiring.program.free]
    if np.count_nonzero(stages < 1) > _MANY_IN_A_STAGE:
        with suppress(Unsuitable):
            return FrontalSystem(wiring, rows, columns)
    return BandedSystem(wiring, rows, columns)


def dual_unit(y: Array, bound_multipliers: Array) -> float:
    """Return the unit of the gradient (IPOPT's s_d), since large multipliers bring large rounding errors."""
    multipliers = np.concatenate([y, bound_multipliers])
    return max(1.0, blas().dasum(multipliers) / (100 * len(multipliers)))
