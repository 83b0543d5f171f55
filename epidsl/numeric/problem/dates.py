"""The dates at which a model's formulas change or pulse, so that no solver steps over one."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import casadi as ca
import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.model.expressions import TIME, Abs, Functional, Max, Min
from epidsl.model.parts import Switch
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.pulses import Pulses, distances
from epidsl.numeric.problem.system import Points, System

_SCAN_POINTS = 2000  # evenly spread, beside those that resolve each gap's turning points
_HALVINGS = 60  # of the bracket of a root, which leave it no wider than rounding


class Dates:
    """Finds the fixed dates, and lists in `moving` the conditions whose date a constant control sets.

    `quick_time` gives the pace at which solvers set out, against which a pulse at the start is short or not.
    """

    def __init__(self, system: System, quick_time: Callable[[], float] = lambda: 1.0) -> None:
        self.system, self._quick_time = system, quick_time
        model = system.model
        constants = {control.name for control in model.controls if control.constant}
        self.moving: list[Relational] = []
        self._fixed_gaps: list[sympy.Expr] = []
        stated = dict(_switches(model.inline_functions(expr) for expr, _ in placed_expressions(model)))
        reported = dict(_switches(model.inline_functions(report.expr) for report in model.reports))
        for node, gap in (stated | reported).items():
            used = model.depends_on(gap)
            if TIME.name not in used or system.lower.moves_with_path(gap) or gap.has(Functional):
                continue
            if node not in stated and not (used <= system.names and constants.isdisjoint(used)):
                continue
            if constants.isdisjoint(used):
                self._fixed_gaps.append(gap)
            elif isinstance(node, Relational) and self._is_linear(gap):
                self.moving.append(node)
        self._curved_gaps = [gap for gap in self._fixed_gaps if not self._is_linear(gap)]
        straight = [gap for gap in self._fixed_gaps if gap not in self._curved_gaps]
        rows = [time for series in model.series for time in series.times]
        rows += [float(switch.expr) for switch in model.switches]
        known = np.concatenate([self.linear_roots(straight), rows])
        self._known = np.array(sorted(set(known[np.isfinite(known)].tolist())))

    def linear_roots(self, gaps: list[sympy.Expr], controls: Array | None = None) -> Array:
        """Return the time at which each gap, which is linear in time, is zero."""
        at_zero, at_one = self._values(gaps, np.array([0.0, 1.0]), controls).T
        with np.errstate(all="ignore"):
            first = at_zero / (at_zero - at_one)
            # The slope over a unit step loses digits when the date is far off.
            left_over = np.diag(self._values(gaps, first, controls))
            return first + left_over / (at_zero - at_one)

    def resets_at(self, time: float) -> list[Switch]:
        return [switch for switch in self.system.model.switches if abs(switch.expr - time) <= 1e-10 * time]

    @cached_property
    def fixed_end(self) -> float | None:
        """Return the horizon, where it is finite and no control moves it."""
        model = self.system.model
        end = model.horizon.expr
        if end is None or any(control.name in model.depends_on(end) for control in model.controls):
            return None
        return float(self.system.constants([end])[0])

    @cached_property
    def last_known(self) -> float:
        """Return the last date that a run with no fixed end must outlast. Of a cycle, two turns count."""
        last = float(self._known.max(initial=0.0))
        if self.fixed_end is not None:
            return last
        for gap in self._curved_gaps:
            curve = self._pulses.curve(gap)
            roots = self._roots([gap], curve.samples(0)[0])
            last = max(last, float(roots[roots < curve.first_cycles].max(initial=0.0)))
        return max(last, self._pulses.last)

    def between(self, start: float, end: float) -> Array:
        """Return the fixed dates strictly inside, in order, with the stops that resolve each pulse."""
        dates = self.changes(start, end)
        if self.system.model.clock == "discrete" or not len(stops := self._pulses.stops(start, end)):
            return dates
        # A date close to a stop serves in its place.
        rooms = np.minimum(np.diff(stops, prepend=0), np.diff(stops, append=np.inf))
        is_needed = distances(stops, np.concatenate([[start], dates, [end]])) > 0.1 * rooms
        return np.union1d(dates, stops[is_needed & (stops > start) & (stops < end)])

    def changes(self, start: float, end: float) -> Array:
        """Return the dates strictly inside at which a formula has a jump or a kink, in order."""
        dates = self._known
        if self._curved_gaps:
            dates = np.concatenate([dates, self._roots(self._curved_gaps, self._grid(start, end))])
        if not len(dates):
            return dates
        margin = 1e-11 * max(abs(end), abs(start))
        dates = np.sort(dates[(dates > start + margin) & (dates < end - margin)])
        return dates[np.diff(dates, prepend=-np.inf) > margin]

    @cached_property
    def _pulses(self) -> Pulses:
        return Pulses(self.system, self.fixed_end, self._quick_time)

    def _grid(self, start: float, end: float) -> Array:
        """Return times between which no curved gap changes sign twice."""
        curves = map(self._pulses.curve, self._curved_gaps)
        close = [curve.samples(window)[0] for curve in curves for window in curve.windows(start, end)]
        times = np.concatenate([np.linspace(start, end, _SCAN_POINTS), self._known, *close])
        return np.unique(times.clip(start, end))

    def _roots(self, gaps: list[sympy.Expr], grid: Array) -> Array:
        """Return each time at which a gap changes sign between two of `grid`, found by bisection."""
        positive = self._values(gaps, grid) > 0
        which, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
        low, high, low_sign = grid[left], grid[left + 1], positive[which, left]
        for _ in range(_HALVINGS if len(low) else 0):
            middle = (low + high) / 2
            same = (self._values(gaps, middle)[which, np.arange(len(low))] > 0) == low_sign
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return high

    def _values(self, gaps: list[sympy.Expr], t: Array, controls: Array | None = None) -> Array:
        system = self.system
        constants = np.zeros(system.u.numel()) if controls is None else controls
        held = np.repeat(constants[:, None], len(t), axis=1)
        return system.evaluate(gaps, Points(t, t, np.zeros((system.x.numel(), len(t))), held, t))

    def _is_linear(self, gap: sympy.Expr) -> bool:
        lowered, system = self.system.lower(gap), self.system
        slope = ca.jacobian(lowered, system.t)
        return not ca.depends_on(slope, system.t) and not ca.depends_on(lowered, system.side)


def _switches(exprs: Iterable[sympy.Basic]) -> Iterator[tuple[sympy.Basic, sympy.Expr]]:
    """Yield each comparison or kink, with the expression that changes sign there."""
    nodes = {node for expr in exprs for node in expr.atoms(Relational, Max, Min, Abs)}
    for node in sorted(nodes, key=sympy.default_sort_key):
        yield node, node.args[0] if isinstance(node, Abs) else node.args[0] - node.args[1]
