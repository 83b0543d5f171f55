"""With many states and few controls, an iteration on the controls alone costs in proportion to the states.

Given the controls and what happens at the end, the stocks follow from one sweep forwards and the prices from
one backwards. No matrix of a period is ever formed.
"""

from collections.abc import Callable, Sequence

import numpy as np

from epidsl.numeric.discrete.linear.banded import BandedLU, Stripe, product
from epidsl.numeric.discrete.stage import Period, Point
from epidsl.numeric.evaluation.arrays import Array

_ACCURACY = 1e-7  # of a step, so that two of Newton's reach its tolerance
_MOST_DIRECTIONS = 300  # each is stored, and every new one is made orthogonal to them all
_LEAST_SLOPE = 1e-3  # of a condition in its own unknown, as the preconditioner sees it


class Sweeping:
    """`ends` are the rows after the periods'. Where the iteration fails, `otherwise` gives exact factors."""

    def __init__(
        self,
        period: Period,
        at: Point,
        ends: Sequence[Stripe],
        scale: Array,
        otherwise: Callable[[], BandedLU | None],
    ) -> None:
        self._period, self._at, self._ends, self._otherwise = period, at, ends, otherwise
        self._exact: BandedLU | None = None
        layout, count = period.layout, len(at.pairs)
        places = np.arange(len(scale)).reshape(-1, layout.width)
        self._stocks = layout.carried.stop - layout.carried.start
        self._first_end = self._stocks + count * layout.width
        # Each of the last unknowns goes with the row of the same rank.
        self._last = np.delete(places[count:].ravel(), layout.carried)
        self._unknowns = np.append(places[:count, layout.instant], self._last)
        self._scale = scale[self._unknowns]

        own, diagonal = period.own_slopes(at), np.arange(layout.width - layout.carried.stop)
        own[:, diagonal, diagonal] = _floored(
            own[:, diagonal, diagonal], scale[places[:count, layout.instant]]
        )
        self._own_inverse = np.linalg.pinv(np.nan_to_num(own, posinf=0, neginf=0))
        self._end_factors = self._end_alone(scale[self._last])
        self._directions, self._images = np.empty((2, _MOST_DIRECTIONS, len(self._unknowns)))
        self._known = 0

    def solve(self, right: Array) -> Array:
        """Return the solution, which is not finite if both the iteration and `otherwise` fail."""
        if self._exact is None:
            found = self._iterated(self._swept(np.zeros(len(self._unknowns)), right)[1])
            if found is not None:
                return self._swept(found, right)[0]
            self._exact = self._otherwise()
        return self._exact.solve(right) if self._exact else np.full(len(right), np.nan)

    def _iterated(self, miss: Array) -> Array | None:
        """Iterate by generalised conjugate residuals. Directions are kept, so later solves need few more."""
        size, nothing = np.linalg.norm(miss), np.zeros(self._first_end + len(self._last))
        weights = self._images[: self._known] @ miss
        found, miss = weights @ self._directions[: self._known], miss - weights @ self._images[: self._known]
        direction = miss
        while not (left := np.linalg.norm(miss)) <= _ACCURACY * size:
            if self._known == _MOST_DIRECTIONS or not np.isfinite(left):
                return None
            directions, images = self._directions[: self._known], self._images[: self._known]
            image = -self._swept(direction, nothing)[1]
            for _ in range(2):
                weights = images @ image
                image, direction = image - weights @ images, direction - weights @ directions
            length = np.linalg.norm(image)
            self._directions[self._known], self._images[self._known] = direction / length, image / length
            self._known += 1
            gain = image @ miss / length**2
            found, miss = found + gain * direction, miss - gain * image
            # A miss that has hardly changed would only give the same direction again.
            direction = miss if abs(gain) * length > 0.1 * left else image
        return found

    def _swept(self, chosen: Array, right: Array) -> tuple[Array, Array]:
        """Return the whole step with these controls and last unknowns, and the change they still need."""
        period, layout, count = self._period, self._period.layout, len(self._at.pairs)
        step = np.zeros(len(right))
        step[self._unknowns], step[layout.carried] = chosen * self._scale, right[: self._stocks]
        rows = right[self._stocks : self._first_end].reshape(count, layout.width)
        misses = period.sweep(self._at, step.reshape(-1, layout.width)[: count + 1], rows)
        at_end = (right - product(self._ends, step))[self._first_end :]
        needed = np.append(self._own_inverse @ misses[:, :, None], self._end_factors.solve(at_end))
        return step, needed / self._scale

    def _end_alone(self, scale: Array) -> BandedLU:
        layout, matrix = self._period.layout, np.zeros((len(scale), len(scale)))
        for end in self._ends:
            kept = np.isin(end.columns, self._last)
            columns = np.searchsorted(self._last, end.columns[kept])
            matrix[end.rows[kept] - self._first_end, columns] = end.values[0, kept]
        may_be_open = np.isin(self._last % layout.width, np.r_[layout.constants, layout.instant])
        (weak,) = np.nonzero(may_be_open)
        matrix[weak, weak] = _floored(matrix[weak, weak], scale[weak])
        rows, columns = np.nonzero(matrix)
        return BandedLU([Stripe(rows, columns, matrix[rows, columns][None], 1)], scale)


def _floored(slopes: Array, scale: Array) -> Array:
    return np.copysign(np.maximum(abs(slopes), _LEAST_SLOPE / scale), slopes)
