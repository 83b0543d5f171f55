"""The dates at which a model's formulas change, so that no solver steps over one."""

from collections.abc import Iterable, Iterator

import casadi as ca
import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.model.expressions import TIME, Abs, Functional, Max, Min
from epidsl.model.parts import Switch
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System

_SCAN_POINTS = 20_000


class Dates:
    """Fixed dates, and in `moving` the conditions whose date a constant control sets."""

    def __init__(self, system: System) -> None:
        self.system = system
        model = system.model
        constants = {control.name for control in model.controls if control.constant}
        self.moving: list[Relational] = []
        self._fixed_gaps: list[sympy.Expr] = []
        for node, gap in _switches(model.inline_functions(expr) for expr, _ in placed_expressions(model)):
            used = model.depends_on(gap)
            if TIME.name not in used or system.lower.moves_with_path(gap) or gap.has(Functional):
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
        at_zero, at_one = self._values(gaps, np.array([0.0, 1.0]), controls).T
        with np.errstate(all="ignore"):
            first = at_zero / (at_zero - at_one)
            # The slope over a unit step loses digits when the date is far off.
            left_over = np.diag(self._values(gaps, first, controls))
            return first + left_over / (at_zero - at_one)

    def resets_at(self, time: float) -> list[Switch]:
        return [switch for switch in self.system.model.switches if abs(switch.expr - time) <= 1e-10 * time]

    @property
    def last_known(self) -> float:
        return float(self._known.max(initial=0.0))

    def between(self, start: float, end: float) -> Array:
        """The fixed dates strictly inside, in order."""
        dates = self._known
        if self._curved_gaps:
            dates = np.concatenate([dates, self._scan(start, end)])
        if not len(dates):
            return dates
        margin = 1e-11 * max(abs(end), abs(start))
        dates = np.sort(dates[(dates > start + margin) & (dates < end - margin)])
        return dates[np.diff(dates, prepend=-np.inf) > margin]

    def _scan(self, start: float, end: float) -> Array:
        grid = np.union1d(np.linspace(start, end, _SCAN_POINTS), np.clip(self._known, start, end))
        positive = self._values(self._curved_gaps, grid) > 0
        which, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
        low, high, low_sign = grid[left], grid[left + 1], positive[which, left]
        for _ in range(45 if len(low) else 0):
            middle = (low + high) / 2
            same = (self._values(self._curved_gaps, middle)[which, np.arange(len(low))] > 0) == low_sign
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
    """Each comparison or kink, with the expression that changes sign there."""
    nodes = {node for expr in exprs for node in expr.atoms(Relational, Max, Min, Abs)}
    for node in sorted(nodes, key=sympy.default_sort_key):
        yield node, node.args[0] if isinstance(node, Abs) else node.args[0] - node.args[1]
