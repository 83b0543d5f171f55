"""A program's equality rows are a square system, in the form that Newton's method takes."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.newton import Factors
from epidsl.numeric.solvers.program import Program


class SparseEquations:
    """The unknowns are the program's free variables, scaled. `jacobians` counts the factorisations so far."""

    def __init__(self, program: Program) -> None:
        self._program = statement = program.statement()
        self._evaluator, free = Evaluator(statement), statement.free
        self._is_equal = statement.row_lower == statement.row_upper
        self.guess, self.bounds = statement.guess[free], (statement.lower[free], statement.upper[free])
        self.jacobians = 0

    def residual(self, z: Array) -> Array:
        return (self._evaluator.rows(z) - self._program.row_lower)[self._is_equal]

    def factors(self, z: Array, scale: Array) -> Factors:
        self.jacobians += 1
        self._evaluator.rows(z)
        pattern = self._evaluator.wiring.jacobian
        kept = self._is_equal[pattern.rows]
        places = (np.cumsum(self._is_equal) - 1)[pattern.rows[kept]], pattern.columns[kept]
        entries = self._evaluator.slopes()[kept], tuple(index.astype(np.intc) for index in places)
        try:
            return splu(csc_array(entries, shape=(len(z), len(z))))
        except RuntimeError:
            return _Singular()

    def scale(self, z: Array) -> Array:
        return np.maximum(1, abs(z))

    def values(self, z: Array) -> tuple[Array, Array]:
        """Return every variable and every row of the program, in their own units."""
        rows = self._evaluator.rows(z)
        return self._evaluator.values * self._program.scale, rows * self._program.row_scale


class _Singular:
    def solve(self, right: Array) -> Array:
        return np.full(len(right), np.nan)
