"""The banded methods share these Newton steps on a program's optimality conditions."""

from contextlib import suppress
from typing import Protocol

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas
from epidsl.numeric.evaluation.sparse import Index, largest
from epidsl.numeric.solvers.banded import BandedSystem, Unsuitable
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate, Verdict
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.frontal import FrontalSystem
from epidsl.numeric.solvers.riccati import RiccatiSystem

TOLERANCE = 1e-9  # of the scaled optimality conditions, far below that of any check

_STIFFNESS, _MOST_STIFFNESS = 1e8, 1e14  # of a constraint, over the curvature from its stage on
_FLATTEST = 1e-7  # a floor on that curvature, which keeps the stiffness of a flat stage above zero
_USUAL_ROW = 100.0  # its squared length; a longer row is made less stiff
_MANY_IN_A_STAGE = 50  # variables, from which dense fronts are quicker than a band


class NewtonSystem(Protocol):
    """This holds the Jacobian J and the Hessian H at one point, and factorises `H + J'DJ`.

    All is scaled, and in the free variables. `first` has the earliest variable that each row reads.
    """

    first: Index

    def linearise(self, y: Array) -> Array:
        """Take the derivatives at the point last evaluated, with multipliers y, and return J'y."""

    def objective_gradient(self) -> Array: ...

    def diagonal(self) -> Array: ...

    def hessian_sums(self) -> Array:
        """Return about the sum of the magnitudes in each row of H."""

    def column_sums(self) -> Array:
        """Return the same, perhaps only from the diagonal on."""

    def row_lengths(self) -> Array:
        """Return about the squared length of each row of J."""

    def assemble(self, stiffness: Array, has_hessian: bool) -> None:
        """Set D, and whether H counts."""

    def factorise(self, diagonal: Array) -> bool:
        """Factorise with `diagonal` added to H, and return whether the step goes downhill."""

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """Return the x and y for which `H x + J'y = -gradient` and `J x - y/D = -residual`."""


class Steps:
    """A point `v` holds the free variables and then a slack for each inequality. Raises Unsuitable.

    Multipliers `y` and residuals have a place for every row. `barrier_hessian` is diagonal.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        program = evaluator.program
        self.evaluator, self.size, self._system = evaluator, len(program.free), _system(evaluator)
        is_equality = program.row_lower == program.row_upper
        self.slack_rows = program.imposed[~is_equality[program.imposed]]
        self._is_imposed = np.zeros(len(is_equality))
        self._is_imposed[program.imposed] = 1
        self._idle_rows = (self._is_imposed == 0).nonzero()[0]
        self._targets = np.where(is_equality, program.row_lower, 0)
        self.lower = np.concatenate([program.lower[program.free], program.row_lower[self.slack_rows]])
        self.upper = np.concatenate([program.upper[program.free], program.row_upper[self.slack_rows]])
        weights = program.weights[program.free]
        self.weights = np.concatenate([weights, weights[self._system.first[self.slack_rows]]])
        self._stiffness, self._exact_rows = _STIFFNESS, np.empty(0, int)
        # With many states, fronts are several times quicker than the recursion.
        self._may_become_exact = (
            not isinstance(self._system, FrontalSystem) and (program.determined >= 0).any()
        )
        self.is_strained = False  # whether a step has missed its rows, even after refinement

    def become_exact(self) -> None:
        """Solve the states' own equations exactly from the next `gradient` on, if the program allows it."""
        may_change, self._may_become_exact = self._may_become_exact, False
        if may_change:
            with suppress(Unsuitable):
                self._system = system = RiccatiSystem(self.evaluator)
                self._stiffness, self._exact_rows = _STIFFNESS, system.exact_rows

    def give_up_exactness(self) -> None:
        """Go back to the band, whose slack is needed where no control can hold an unstable state."""
        if len(self._exact_rows):
            self._system, self._exact_rows = BandedSystem(self.evaluator), np.empty(0, int)

    def rows_and_residual(self, v: Array) -> tuple[Array, Array]:
        rows = self.evaluator.rows(v[: self.size])
        residual = rows - self._targets
        residual[self._idle_rows] = 0
        if len(self.slack_rows):
            residual[self.slack_rows] -= v[self.size :]
        return rows, residual

    def gradient(self, y: Array) -> Array:
        """Return the gradient of the Lagrangian, without bounds, at the point that steps then start from."""
        gradient = self._system.linearise(y)
        return np.concatenate([gradient, -y[self.slack_rows]]) if len(self.slack_rows) else gradient

    def objective_gradient(self) -> Array:
        return self._with_slacks(self._system.objective_gradient())

    def curvatures(self) -> Array:
        """Return the diagonal of the Hessian."""
        return self._with_slacks(self._system.diagonal())

    def hessian_shares(self) -> Array:
        """Return how much of the Hessian each variable's row holds, over the mean of all rows."""
        totals = self._with_slacks(self._system.hessian_sums())
        return totals / (totals.mean() + 1e-300)

    def _with_slacks(self, by_variable: Array) -> Array:
        count = len(self.slack_rows)
        return np.concatenate([by_variable, np.zeros(count)]) if count else by_variable

    def row_weights(self) -> Array:
        """Return what brings each long row of the Jacobian, as of a stiff interval, to the usual length."""
        return np.maximum(self._system.row_lengths() / _USUAL_ROW, 1) ** -0.5

    def fitted_multipliers(self, bound_forces: Array | float, weights: Array) -> Array | None:
        """Return least-squares multipliers. A condition counts for less where `weights` is large."""
        y = np.zeros(len(self._targets))
        y[OBJECTIVE_ROW] = 1
        gradient = self.gradient(y) - bound_forces
        self._assemble(1e-9 * self.row_weights() ** -2, weights, has_hessian=False)
        if not self._system.factorise(weights[: self.size]):
            return None
        return y + self.step(gradient, 0 * y, accuracy=np.inf)[1]

    def towards_feasibility(
        self, push: Array, barrier_hessian: Array, residual: Array, stiffness: Array | float
    ) -> Array | None:
        """Return the Gauss-Newton step on half the squared residual times `stiffness`, plus the barrier."""
        self.gradient(np.zeros(len(residual)))
        self._assemble(np.ones(len(residual)) / stiffness, barrier_hessian)
        return self.step(push, residual, accuracy=np.inf)[0] if self.factorise(barrier_hessian) else None

    def prepare(self, barrier_hessian: Array, least_curvature: float = 0.0) -> None:
        curvature = self._system.column_sums()
        # Discounting makes late stages flat, and a uniform stiffness would drown their curvature in rounding.
        ahead = np.maximum.accumulate(curvature[::-1])[::-1] + max(least_curvature, _FLATTEST)
        regularisation = self.row_weights() ** -2 / (self._stiffness * ahead[self._system.first])
        self._assemble(regularisation, barrier_hessian)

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
                self._stiffness, self.is_strained = min(100 * self._stiffness, _MOST_STIFFNESS), True
        if len(slack_rows):
            dx = np.concatenate([dx, (dy[slack_rows] - gradient[size:]) * self._slack_regularisation])
        return dx, dy

    def result(self, verdict: Verdict, y: Array, bound_forces: Array, iterations: int) -> Iterate:
        """Return the iterate at the point last evaluated."""
        program = self.evaluator.program
        bounds = np.zeros(len(program.guess))
        bounds[program.free] = -bound_forces[: self.size]
        return Iterate(verdict, self.evaluator.values.copy(), y[program.imposed], bounds, iterations)

    def _assemble(self, regularisation: Array, barrier_hessian: Array, has_hessian: bool = True) -> None:
        """The dual `regularisation` is how far a row may be missed for a unit change in its multiplier."""
        self._regularisation = total = regularisation
        if len(self.slack_rows):
            self._slack_regularisation, total = 1 / barrier_hessian[self.size :], regularisation.copy()
            total[self.slack_rows] += self._slack_regularisation
        self._system.assemble(self._is_imposed / total, has_hessian)
        self._regularisation[self._exact_rows] = 0


def _system(evaluator: Evaluator) -> NewtonSystem:
    program = evaluator.program
    if np.count_nonzero(program.stages[program.free] < 1) > _MANY_IN_A_STAGE:
        with suppress(Unsuitable):
            return FrontalSystem(evaluator)
    return BandedSystem(evaluator)


def dual_unit(y: Array, bound_multipliers: Array) -> float:
    """Return the unit of the gradient (IPOPT's s_d), since large multipliers bring large rounding errors."""
    multipliers = np.concatenate([y, bound_multipliers])
    return max(1.0, blas().dasum(multipliers) / (100 * len(multipliers)))
