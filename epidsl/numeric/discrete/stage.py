"""Equations in the unknowns of two adjacent periods, compiled to be evaluated at many dates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.tape import Tape
from epidsl.numeric.problem.system import call_at_columns
from epidsl.numeric.simulation.recursion import Recurrence
from epidsl.numeric.solvers.program import Index

_MANY_DATES = 150  # from which numpy is quicker than CasADi's own loop
_CACHED, _LEAST_CHUNK = 600_000, 512  # numbers that stay in the processor's cache, and dates at a time
# Differentiation in reverse takes half the operations, but lets a NaN leak out of a branch that is not taken.
_FORWARD, _REVERSE = {"allow_reverse": False}, {"allow_forward": False}


@dataclass(frozen=True)
class Layout:
    """Where things are among a period's unknowns, in the order that keeps the band narrow.

    A constant of the run is copied into every period, and a sum over the run is carried as a running total,
    so that no equation reaches beyond the next period.
    """

    adjoints: slice
    constants: slice
    states: slice
    discount: slice
    sums: slice
    controls: slice
    multipliers: slice

    @classmethod
    def of(cls, *counts: int) -> "Layout":
        edges = np.cumsum([0, *counts]).tolist()
        return cls(*map(slice, edges, edges[1:]))

    @property
    def priced(self) -> slice:
        """What the future determines."""
        return slice(0, self.constants.stop)

    @property
    def carried(self) -> slice:
        """What the past determines."""
        return slice(self.states.start, self.sums.stop)

    @property
    def instant(self) -> slice:
        """What a period determines for itself."""
        return slice(self.controls.start, self.multipliers.stop)

    @property
    def width(self) -> int:
        return int(self.multipliers.stop)


class Point(NamedTuple):
    """`pairs` and `dated` have a row for each date. `scratch` keeps work space while `shared` is the same."""

    pairs: Array
    dated: Array
    shared: Array
    scratch: dict[Any, Any]

    def on(self, dates: Index) -> "Point":
        return self._replace(pairs=self.pairs[dates], dated=self.dated[dates])


class _Formulas:
    def __init__(self, inputs: list[ca.SX], outputs: ca.SX) -> None:
        pair, dated, shared = inputs
        self._function = ca.Function("formulas", [ca.vertcat(pair, dated), shared], [outputs], {"cse": True})

    @np.errstate(all="ignore")
    def __call__(self, at: Point) -> Array:
        """A row for each date."""
        count, width = at.pairs.shape
        if count < _MANY_DATES or not self._tape.is_complete:
            return call_at_columns(self._function, np.hstack([at.pairs, at.dated]).T, at.shared)[0].T
        chunk = max(_CACHED // (self._function.sz_w() + width + self._function.nnz_out(0)), _LEAST_CHUNK)
        size = math.ceil(count / math.ceil(count / chunk))
        if (self, size) not in at.scratch:
            inputs, outputs = (
                np.empty((n, size)) for n in (self._function.nnz_in(0), self._function.nnz_out(0))
            )
            at.scratch[self, size] = inputs, outputs, self._tape.bound(size, at.shared, [*inputs, *outputs])
        inputs, outputs, run = at.scratch[self, size]
        values = np.empty((len(outputs), count))
        for first in (*range(0, count - size, size), count - size):
            dates = slice(first, first + size)
            inputs[:width], inputs[width:] = at.pairs[dates].T, at.dated[dates].T
            run()
            values[:, dates] = outputs
        return values.T

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._function, shared=(1,))


class Stage:
    """Equations in `[now, later]`, `dated` inputs and `shared` ones."""

    def __init__(self, inputs: list[ca.SX], equations: ca.SX) -> None:
        self._inputs, self._equations = inputs, ca.cse(equations)
        self.residual = _Formulas(inputs, self._equations)

    def slopes(self, at: Point) -> tuple[Index, Index, Array]:
        """The rows, the columns and at each date the values of the Jacobian's nonzeros, row by row."""
        values = self._quick_slopes(at)
        if not np.isfinite(values.sum()):
            dates = np.flatnonzero(~np.isfinite(values).all(axis=1))
            values[dates] = self._safe_slopes(at.on(dates))
        return *self._places, values

    @cached_property
    def _places(self) -> tuple[Index, Index]:
        columns, rows = ca.jacobian_sparsity(self._equations, self._inputs[0]).T.get_triplet()
        return np.array(rows, int), np.array(columns, int)

    @cached_property
    def _quick_slopes(self) -> _Formulas:
        return _Formulas(self._inputs, ca.jacobian(self._equations, self._inputs[0], _REVERSE).T)

    @cached_property
    def _safe_slopes(self) -> _Formulas:
        return _Formulas(self._inputs, ca.jacobian(self._equations, self._inputs[0], _FORWARD).T)


class Period(Stage):
    """Its rows give what is `priced` now, then fix what is `instant`, then give what is `carried` on."""

    def __init__(self, inputs: list[ca.SX], equations: ca.SX, layout: Layout) -> None:
        super().__init__(inputs, equations)
        self.layout = layout
        self._own_rows = slice(layout.priced.stop, layout.priced.stop + layout.width - layout.carried.stop)

    def own_slopes(self, at: Point) -> Array:
        """At each date, the Jacobian of the instant unknowns' conditions in those unknowns."""
        count = self._own_rows.stop - self._own_rows.start
        return self._own_slopes(at).reshape(len(at.pairs), count, count)

    def sweep(self, at: Point, steps: Array, right: Array) -> Array:
        """Fills in the `steps` of what is carried and priced, so that their linearised rows equal `right`.

        The first stocks, the last prices and the instant unknowns are given. Returns what the rows of
        those still lack.
        """
        layout, (forwards, backwards, is_mixed) = self.layout, self._sweeps
        own, split = steps[:-1, layout.instant], self._own_rows.stop
        last = np.append(steps[-1, layout.priced], np.zeros(own.shape[1]))
        # A constant control moves the stocks, and its running total reads the prices.
        for is_forward in (False, True, False, True) if is_mixed else (True, False):
            if is_forward:
                rows = at.pairs, at.dated, own, steps[1:, layout.priced], right[:, split:]
                inputs = (row.T for row in rows)
                steps[:, layout.carried] = forwards(steps[0, layout.carried], at.shared, *inputs).T
            else:
                rows = at.pairs, at.dated, own, steps[:-1, layout.carried], right[:, :split]
                found = backwards(last, at.shared, *(row[::-1].T for row in rows)).T[:0:-1]
                steps[:-1, layout.priced] = found[:, layout.priced]
        return found[:, self._own_rows]

    @cached_property
    def _own_slopes(self) -> _Formulas:
        rows, own = part(self._equations, self._own_rows), part(self._inputs[0], self.layout.instant)
        return _Formulas(self._inputs, ca.densify(ca.jacobian(rows, own, _FORWARD).T))

    @cached_property
    def _sweeps(self) -> tuple[Recurrence, Recurrence, bool]:
        layout, (pair, dated, shared), split = self.layout, self._inputs, self._own_rows.stop
        later_prices = slice(layout.width, layout.width + layout.priced.stop)
        moved = [part(pair, places) for places in (layout.instant, layout.carried, later_prices)]
        own, stocks, prices = steps = [ca.SX.sym("step", unknowns.numel()) for unknowns in moved]
        right = ca.SX.sym("right", layout.width)
        left = ca.densify(right - ca.jtimes(self._equations, ca.vertcat(*moved), ca.vertcat(*steps)))
        early, late, common = slice(0, split), slice(split, layout.width), [shared, pair, dated, own]
        forwards = ca.Function("forwards", [stocks, *common, prices, part(right, late)], [part(left, late)])
        padded = ca.vertcat(prices, ca.SX.sym("unused", own.numel()))
        backwards = ca.Function(
            "backwards", [padded, *common, stocks, part(right, early)], [part(left, early)]
        )
        is_mixed = bool(prices.numel()) and ca.depends_on(part(left, late), prices)
        return Recurrence(forwards), Recurrence(backwards), is_mixed


def part(z: ca.SX, places: slice) -> ca.SX:
    """As a column, even when empty."""
    return z[places] if places.stop > places.start else ca.SX(0, 1)
