"""A program's rows and their derivatives in the free variables are evaluated as entries that add up."""

from functools import cached_property

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import Sparse
from epidsl.numeric.solvers.blocks import Statement
from epidsl.numeric.solvers.wiring import Wiring


class Evaluator:
    """All is scaled. Derivatives are taken at the point last given to `rows`, with weights on the rows."""

    def __init__(self, program: Statement, wiring: Wiring | None = None) -> None:
        """A `wiring` that is given must fit, and is no longer of use to any earlier evaluator."""
        self.program, self.wiring = program, wiring or Wiring(program)
        wiring, self.values = self.wiring, self.wiring.values
        self.values[:] = program.guess
        self._fixed_inputs = program.fed.times(
            np.where(wiring.position < 0, program.guess, 0), len(wiring.inputs)
        )
        self.fed = Sparse(wiring.slots, wiring.feeders, program.fed.values[wiring.moving])
        self.linearisations = 0
        self._weighing = program.collected.transposed

    def rows(self, x: Array) -> Array:
        wiring, program = self.wiring, self.program
        wiring.inputs[:] = self._fixed_inputs
        self.fed.add_product(x, wiring.inputs)
        self.values[program.free] = x
        for call in wiring.value_calls:
            call()
        return program.collected.times(wiring.outputs, len(program.row_scale))

    def kernel_derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the entries of the kernels' Jacobians and weighted Hessians, until the next call."""
        output_weights, slopes, hessian, calls = self.wiring.derivative_calls
        self.linearisations += 1
        output_weights.fill(0)
        self._weighing.add_product(weights, output_weights)
        for call in calls:
            call()
        return slopes, hessian

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the entries of the Jacobian, and of the Hessian of the rows' weighted sum."""
        wiring, (slopes, hessian) = self.wiring, self.kernel_derivatives(weights)
        return (
            self._slope_factors * slopes[wiring.jacobian.sources],
            self._hessian_factors * hessian[wiring.hessian.sources],
        )

    def slopes(self) -> Array:
        """Return the entries of the Jacobian alone."""
        slopes, calls = self.wiring.slope_calls
        for call in calls:
            call()
        return self._slope_factors * slopes[self.wiring.jacobian.sources]

    @cached_property
    def _slope_factors(self) -> Array:
        pattern = self.wiring.jacobian
        return self.program.collected.values[pattern.outer] * np.append(self.fed.values, 1)[pattern.inner]

    @cached_property
    def _hessian_factors(self) -> Array:
        pattern = self.wiring.hessian
        return self.fed.values[pattern.outer] * self.fed.values[pattern.inner]
