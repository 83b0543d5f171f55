"""Block cyclic reduction eliminates the controls, and joins neighbouring stretches until few are left.

Over any stretch, the prices at its start and the stocks at its end are linear in the stocks at its start and
the prices at its end. Two such maps join into one, as in the doubling algorithm for Riccati equations. All
the joins of a round are independent, so they run as whole-array operations, which a banded LU cannot.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.linear.banded import BandedLU, Stripe, product, strided
from epidsl.numeric.discrete.stage import Layout
from epidsl.numeric.evaluation.arrays import Array

_FEW_STRETCHES = 24  # on so few, a banded LU is quicker than another round
_SMALL_BLOCK = 16  # up to this size, LAPACK's overhead for each matrix exceeds the arithmetic
_CACHED = 100_000  # numbers, which fit in a processor's cache
_ACCURACY = 1e-5  # of a test solve; Newton's method needs no more from a step


class CyclicReduction:
    """It factorises `[given, period, *ends]`. Only the last few stretches are pivoted: see `is_accurate`.

    The periods that are `alike` have a single row among the values of `period`, and share their factors.
    """

    def __init__(
        self, layout: Layout, stripes: Sequence[Stripe], scale: Array, alike: range = range(0)
    ) -> None:
        given, period, *ends = stripes
        self._layout, self._given, self._scale = layout, given, scale
        width, stocks, size = layout.width, len(given.rows), layout.carried.stop
        shared = alike.start + bool(alike)
        parts = period.values[: alike.start], period.values[alike.start : shared], period.values[shared:-1]
        count = self._count = alike.stop + len(parts[2])
        self._spans = [
            _Span(layout, replace(period, values=values), dates)
            for values, dates in zip(
                parts, (range(alike.start), alike, range(alike.stop, count)), strict=True
            )
            if dates
        ]
        maps = np.concatenate([span.maps for span in self._spans])

        # The last period is kept whole, since the end reads its controls.
        last = Stripe(period.rows + count * width, period.columns + count * width, period.values[-1:], width)
        self._ends, shift = [last, *ends], count * width - len(maps) * size
        moved = [replace(end, rows=end.rows - shift, columns=end.columns - shift) for end in self._ends]
        rows, inputs = stocks + np.arange(size), layout.carried.start + np.arange(size)
        outputs = np.r_[layout.priced, size + layout.carried.start : 2 * size]
        stretches = [
            Stripe(np.repeat(rows, size), np.tile(inputs, size), -maps.reshape(len(maps), -1), size),
            Stripe(rows, outputs, np.ones((len(maps), size)), size),
        ]
        dates = np.concatenate([span.firsts for span in self._spans])
        scales = [scale.reshape(-1, width)[dates, :size].ravel(), scale[count * width :]]
        self._rest = BandedLU([given, *stretches, *moved], np.concatenate(scales))

    def is_accurate(self) -> bool:
        """Return whether a test solve is accurate. It is not where a period leaves its controls open."""
        scale, width = self._scale, self._layout.width
        right, pairs = (
            product([self._given, *self._ends], scale),
            strided(scale, 0, (self._count, 2 * width), width),
        )
        for span in self._spans:
            self._table(right, len(self._given.rows))[span.dates] = span.product(pairs[span.dates])
        return bool(abs(self.solve(right) / scale - 1).max() <= _ACCURACY)

    def solve(self, right: Array) -> Array:
        layout, stocks = self._layout, len(self._given.rows)
        size, prices, stop = layout.carried.stop, layout.priced.stop, self._count * layout.width
        reduced = [span.reduced(self._table(right, stocks)[span.dates]) for span in self._spans]
        offsets = (constants[-1].ravel() for constants in reduced)
        coarse = self._rest.solve(np.concatenate([right[:stocks], *offsets, right[stocks + stop :]]))
        found, done = np.empty(len(right)), 0
        for span, constants in zip(self._spans, reduced, strict=True):
            inputs = coarse[done + prices :][: constants[-1].size].reshape(-1, size)
            table, done = self._table(found, 0)[span.dates], done + inputs.size
            table[0, :prices] = coarse[done - inputs.size :][:prices]
            span.expand(inputs, constants, table)
        found[stop:] = coarse[done:]
        return found

    def _table(self, vector: Array, first: int) -> Array:
        return vector[first : first + self._count * self._layout.width].reshape(self._count, -1)


def evenly_reducible(dates: range) -> range:
    """Return the most of the dates that halve evenly down to a few stretches."""
    length = 2 ** (len(dates) // _FEW_STRETCHES).bit_length()
    return dates[len(dates) % length :]


class _Span:
    """Periods in a row become a few `maps` from `[stocks, later prices]` to `[prices, later stocks]`."""

    def __init__(self, layout: Layout, period: Stripe, dates: range) -> None:
        self._layout, self._period, self.dates = layout, period, slice(dates.start, dates.stop)
        maps, self._joins = self._without_controls(), []
        while len(dates) > _FEW_STRETCHES:
            self._joins.append(join := _Join(layout.priced.stop, len(dates) // 2))
            maps, dates = join.maps(maps), dates[::2]
        self.maps, self.firsts = np.broadcast_to(maps, (len(dates), *maps.shape[1:])), np.array(dates)

    def product(self, pairs: Array) -> Array:
        """Return the product of each period's rows with its unknowns and the next period's."""
        layout, period = self._layout, self._period
        rows = period.rows - (layout.carried.stop - layout.carried.start)
        if len(period.values) == 1:
            matrix = np.zeros((2 * layout.width, layout.width))
            matrix[period.columns, rows] = period.values[0]
            return pairs.copy() @ matrix
        unknowns, edges = pairs.T.copy(), np.searchsorted(rows, np.arange(layout.width + 1))
        entries = (
            (period.values.T[row], unknowns[period.columns[row]]) for row in map(slice, edges, edges[1:])
        )
        return np.transpose([np.einsum("kt,kt->t", *factors) for factors in entries])

    def reduced(self, right: Array) -> list[Array]:
        """Return the constant terms of the controls, of the middles of each round, and last of `maps`."""
        prices, later = self._layout.priced.stop, self._layout.priced.stop + self._inverse.shape[1]
        constants = [_apply(self._inverse, right[:, prices:later])]
        offsets = np.hstack([right[:, :prices], right[:, later:]]) - _apply(self._effects, constants[0])
        for join in self._joins:
            offsets, middle = join.offsets(offsets)
            constants.append(middle)
        return [*constants, offsets]

    def expand(self, inputs: Array, constants: list[Array], table: Array) -> None:
        """Fill in all the unknowns but the first period's prices, from the inputs of `maps`."""
        layout, stocks = self._layout, self._layout.carried.stop - self._layout.carried.start
        for join, middle in zip(self._joins[::-1], constants[-2:0:-1], strict=True):
            inputs = join.inputs(inputs, middle)
        table[1:, layout.priced], table[:, layout.carried] = inputs[:-1, stocks:], inputs[:, :stocks]
        table[:, layout.instant] = constants[0] - _apply(self._responses, inputs)

    def _without_controls(self) -> Array:
        period, values, width = self._period, self._period.values, self._layout.width
        prices, size = self._layout.priced.stop, self._layout.carried.stop
        stocks, own = size - prices, width - size
        # One square matrix for each period: outputs and then own conditions, by inputs and then own unknowns.
        rows = np.r_[:prices, size:width, prices:size][period.rows - stocks]
        columns = np.r_[[-1] * prices, :stocks, size:width, stocks:size, [-1] * (stocks + own)][
            period.columns
        ]
        places = (rows * width + columns)[kept := columns >= 0].astype(int)
        maps, self._inverse, self._effects, self._responses = (
            np.empty((len(values), *shape)) for shape in ((size, size), (own, own), (size, own), (own, size))
        )
        chunk = max(_CACHED // width**2, 1)
        table = np.zeros((min(chunk, len(values)), width, width))
        for first in range(0, len(values), chunk):
            dates, blocks = slice(first, first + chunk), table[: len(values) - first]
            blocks.reshape(len(blocks), -1)[:, places] = values[dates, kept]
            self._inverse[dates], self._effects[dates] = (
                _inverses(blocks[:, size:, size:]),
                blocks[:, :size, size:],
            )
            np.matmul(self._inverse[dates], blocks[:, size:, :size], out=self._responses[dates])
            np.matmul(self._effects[dates], self._responses[dates], out=maps[dates])
            maps[dates] -= blocks[:, :size, :size]
        return maps


class _Join:
    """One round joins each stretch with the next. An odd one at the end waits for another round."""

    def __init__(self, prices: int, pairs: int) -> None:
        self._prices, self._pairs = prices, pairs

    def maps(self, maps: Array) -> Array:
        """Return the maps of the joined stretches. A single one stands for them all."""
        prices, stocks = self._prices, maps.shape[1] - self._prices
        first, second = self._split(maps) if len(maps) > 1 else (maps, maps)
        self._by_stocks = second[:, :, :stocks].copy()
        self._pull, self._push = first[:, :prices, stocks:].copy(), first[:, prices:, stocks:].copy()
        coupled = self._push @ second[:, :prices]
        self._inverse = _inverses(np.eye(stocks) - coupled[:, :, :stocks])
        coupled[:, :, :stocks] = first[:, prices:, :stocks]
        # The stocks and the prices in the middle, from the joined stretch's inputs.
        self._middle = np.empty(first.shape)
        middle_stocks = np.matmul(self._inverse, coupled, out=self._middle[:, :stocks])
        joined = self._by_stocks @ middle_stocks
        joined[:, :, stocks:] += second[:, :, stocks:]
        self._middle[:, stocks:] = joined[:, :prices]
        np.matmul(self._pull, self._middle[:, stocks:], out=joined[:, :prices])
        joined[:, :prices, :stocks] += first[:, :prices, :stocks]
        return np.concatenate([joined, maps[-1:]]) if len(maps) > 2 * self._pairs else joined

    def offsets(self, offsets: Array) -> tuple[Array, Array]:
        """Return the constant terms of the joined maps, and of the stocks and the prices in the middle."""
        prices, (first, second) = self._prices, self._split(offsets)
        stocks = _apply(self._inverse, first[:, prices:] + _apply(self._push, second[:, :prices]))
        joined = second + _apply(self._by_stocks, stocks)
        middle = np.concatenate([stocks, joined[:, :prices]], axis=1)
        joined[:, :prices] = first[:, :prices] + _apply(self._pull, joined[:, :prices])
        return np.concatenate([joined, offsets[-1:]]) if len(offsets) % 2 else joined, middle

    def inputs(self, joined: Array, middle: Array) -> Array:
        """Return the inputs of each stretch, from those of the joined ones."""
        inputs, stocks = (
            np.empty((len(joined) + self._pairs, joined.shape[1])),
            joined.shape[1] - self._prices,
        )
        (first, second), outer = self._split(inputs), joined[: self._pairs]
        middle = middle + _apply(self._middle, outer)
        first[:, :stocks], first[:, stocks:] = outer[:, :stocks], middle[:, stocks:]
        second[:, :stocks], second[:, stocks:] = middle[:, :stocks], outer[:, stocks:]
        inputs[2 * self._pairs :] = joined[self._pairs :]
        return inputs

    def _split(self, rows: Array) -> tuple[Array, Array]:
        return rows[0 : 2 * self._pairs : 2], rows[1::2]


def _apply(matrices: Array, vectors: Array) -> Array:
    return vectors @ matrices[0].T if len(matrices) == 1 else np.einsum("tij,tj->ti", matrices, vectors)


def _inverses(matrices: Array) -> Array:
    """Return the inverses, not finite where singular. Small ones take Gauss-Jordan without pivoting."""
    if matrices.shape[1] > _SMALL_BLOCK:
        try:
            return np.asarray(np.linalg.inv(matrices), float)
        except np.linalg.LinAlgError:
            return np.full(matrices.shape, np.nan)
    table = matrices.transpose(1, 2, 0).copy()
    for k, row in enumerate(table):
        column = table[:, k].copy()
        table[:, k], row[k] = 0, 1
        row /= column[k]
        column[k] = 0
        table -= column[:, None] * row
    return np.ascontiguousarray(table.transpose(2, 0, 1))
