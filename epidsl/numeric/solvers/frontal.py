"""With many states, the Newton system of `banded` is factorised in one dense front for each stage.

A stage hands only its last states on to the next, so this needs under half the work of a band, and dense
routines do it three times as fast. The chain rule is not written out: the Jacobian is kept as the product
`B J A` of the program's maps and its kernels' slopes, and the Hessian as `A' H A`.
"""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas, lapack
from epidsl.numeric.evaluation.sparse import Sparse, summed
from epidsl.numeric.solvers.banded import corner_inverse
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.fronts import Front, Fronts

_MOST_KEPT = 6e6  # entries of assembled fronts, which serve again if the Hessian has to be shifted


class FrontalSystem:
    """This is a `NewtonSystem`. Raises Unsuitable.

    The fronts are in the model's own units, which makes no difference to a Cholesky factor's accuracy.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        program, wiring = evaluator.program, evaluator.wiring
        self._evaluator, self._layout = evaluator, Fronts(wiring)
        self.first, self._size = self._layout.first, len(program.free)
        self._units, self._row_units = program.scale[program.free], program.row_scale
        self._fed, self._input_count = evaluator.fed, len(wiring.inputs)
        self._copies = len(wiring.outputs) - len(wiring.values) + program.free
        self._collected, self._output_count = program.collected, len(wiring.outputs)
        self._slope_places, self._hessian_places = wiring.kernel_places
        self._on_diagonal = np.flatnonzero(np.equal(*self._hessian_places))

    def linearise(self, y: Array) -> Array:
        self._slopes, self._hessians = self._evaluator.kernel_derivatives(y)
        self._jacobian = Sparse(*self._slope_places, self._slopes[:-1])
        return self._transposed_times(self._jacobian, y)

    def objective_gradient(self) -> Array:
        return self._transposed_times(
            self._jacobian, 1.0 * (np.arange(len(self._row_units)) == OBJECTIVE_ROW)
        )

    def diagonal(self) -> Array:
        """Return the Hessian's diagonal, but for the cross terms of a variable that feeds two inputs."""
        inputs, entries = self._hessian_places[0][self._on_diagonal], self._hessians[self._on_diagonal]
        return _squared(self._fed).transposed.times(summed(inputs, entries, self._input_count), self._size)

    def hessian_sums(self) -> Array:
        fed = self._fed._replace(values=abs(self._fed.values))
        hessian = Sparse(*self._hessian_places, abs(self._hessians[:-1]))
        by_input = hessian.times(fed.times(np.ones(self._size), self._input_count), self._input_count)
        return fed.transposed.times(by_input, self._size)

    column_sums = hessian_sums

    def row_lengths(self) -> Array:
        collected, jacobian, fed = map(_squared, (self._collected, self._jacobian, self._fed))
        return self._chained(collected, jacobian, fed, np.ones(self._size))

    def assemble(self, stiffness: Array, has_hessian: bool) -> None:
        self._stiffness, self._has_hessian = stiffness, has_hessian
        self._factorised = self._jacobian._replace(
            values=self._jacobian.values.copy()
        )  # outlives `linearise`
        self._roots, self._assembled = np.sqrt(stiffness) / self._row_units, list[Array]()

    def factorise(self, diagonal: Array) -> bool:
        layout, diagonal = self._layout, diagonal / self._units**2
        self._factors: list[tuple[Array, Array]] = []
        border, carried = layout.border, np.zeros((layout.border, layout.border))
        for k, stage in enumerate(layout.fronts):
            if layout.entry_count > _MOST_KEPT:
                front = self._front(stage)
            else:
                self._assembled += [self._front(stage)] if k == len(self._assembled) else []
                front = self._assembled[k].copy("F")
            own, passed, edge = stage.split - stage.start, len(carried) - border, len(front) - border
            front.T.ravel()[: own * (len(front) + 1) : len(front) + 1] += diagonal[stage.start : stage.split]
            front[:passed, :passed] += carried[:passed, :passed]
            if border:
                front[edge:, :passed] += carried[passed:, :passed]
                front[edge:, edge:] += carried[passed:, passed:]
            factor, reach, carried = front[:own, :own], front[own:, :own], front[own:, own:]
            if own:
                factor, failure = lapack().dpotrf(factor, 1, 0, 1)
                if failure:
                    return False
            if reach.size:
                reach = blas().dtrsm(1.0, factor, reach, 1, 1, 1)
                carried = blas().dsyrk(-1.0, reach, 1.0, carried, 0, 1)
            self._factors.append((factor, reach))
        if not border:
            return True
        corner = np.tril(carried) + np.tril(carried, -1).T
        corner += np.diag(np.append(diagonal[layout.timed :], -1 / self._stiffness[layout.long]))
        self._corner, negative_count = corner_inverse(corner)
        return negative_count == len(layout.long)

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        layout, pulls, substitute = self._layout, self._stiffness * residual, blas().dtrsv
        pulls[layout.long] = 0
        x = np.append(
            (-gradient - self._transposed_times(self._factorised, pulls)) / self._units,
            -residual[layout.long],
        )
        rest = x[layout.timed :]
        fronts = [
            (f, *factors)
            for f, factors in zip(layout.fronts, self._factors, strict=True)
            if f.split > f.start
        ]
        for (start, split, end, *_), factor, reach in fronts:
            x[start:split] = substitute(factor, x[start:split], lower=1)
            handed = reach @ x[start:split]
            x[split:end] -= handed[: end - split]
            rest -= handed[end - split :]
        if layout.border:
            rest[:] = self._corner @ rest
        for (start, split, end, *_), factor, reach in reversed(fronts):
            known = np.concatenate([x[split:end], rest]) @ reach
            x[start:split] = substitute(factor, x[start:split] - known, lower=1, trans=1)
        step = x[: self._size] / self._units
        y = self._stiffness * self._chained(self._collected, self._factorised, self._fed, step) + pulls
        y[layout.long] = x[self._size :]
        return step, y

    def _front(self, stage: Front) -> Array:
        """Return the lower triangle of the stage's share of `H + J'DJ`."""
        template, width = stage.template, stage.end - stage.start + self._layout.border
        flat, slopes = np.zeros(width * width), np.concatenate([self._slopes[part] for part in stage.slopes])
        if self._has_hessian:
            template.hessian.add_product(
                np.concatenate([self._hessians[part] for part in stage.hessians]), flat
            )
        template.long.add_product(slopes, flat)
        entries = template.jacobian.times(slopes, template.squaring.size)
        template.squaring.add(entries, self._roots[stage.rows], flat)
        return flat.reshape(width, width).T

    def _chained(self, collected: Sparse, jacobian: Sparse, fed: Sparse, x: Array) -> Array:
        outputs = jacobian.times(fed.times(x, self._input_count), self._output_count)
        outputs[self._copies] = x
        return collected.times(outputs, len(self._row_units))

    def _transposed_times(self, jacobian: Sparse, y: Array) -> Array:
        weights = self._collected.transposed.times(y, self._output_count)
        by_input = jacobian.transposed.times(weights, self._input_count)
        return self._fed.transposed.times(by_input, self._size) + weights[self._copies]


def _squared(matrix: Sparse) -> Sparse:
    return matrix._replace(values=matrix.values**2)
