"""Pulses and short windows that the states set off, and that so show only along a computed path."""

from functools import cached_property

import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.pulses import Curve, Pulses
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.piecewise import node_times

_CROWDED = 4  # stops in one interval, which then holds a whole flank of a pulse and its tails


class PathFeatures(Pulses):
    """Finds the pulses of a model with every state counting as time, as it moves along `path`."""

    def __init__(self, path: Path) -> None:
        self._path, probe = path, path.coordinates.probe
        super().__init__(probe.system, path.end, lambda: probe.quick_time)

    def missed_stops(self) -> Array:
        """Return the stops of all pulses if the path's intervals are too long for any, and else none."""
        stops = self.stops(0.0, self._path.end)
        is_crowded = np.diff(stops.searchsorted(self._path.edges)).max(initial=0) >= _CROWDED
        return stops if is_crowded else np.empty(0)

    def inside_windows(self, known: list[Relational]) -> Array:
        """Return a time in each spell within one interval for which a condition, not `known`, changes."""
        found, edges = [np.empty(0)], self._path.edges
        for node in list(self._timed):
            if (
                isinstance(node, Relational)
                and node not in known
                and self._timed[node]
                and self._is_known(node)
            ):
                t, gaps = self.curve(node.lhs - node.rhs).samples(0)
                turns = 1 + np.flatnonzero(np.diff(np.sign(np.diff(gaps))))
                after, at_edges = edges.searchsorted(t[turns]), np.interp(edges, t, gaps) > 0
                is_hidden = (at_edges[after] == at_edges[after - 1]) & (at_edges[after] != (gaps[turns] > 0))
                found.append(t[turns[is_hidden]])
        return np.concatenate(found)

    @cached_property
    def _times(self) -> set[sympy.Symbol]:
        return {state.symbol for state in self.system.model.states}

    def _is_sharp(self, node: sympy.Basic) -> bool:
        """Return False also for a plain ratio or low power of the states, of which large models have many."""
        if node.is_Pow and node.exp.is_Number and abs(node.exp) <= 3:
            return any(part.is_Pow or part.is_Function for part in self._timed[node.base])
        return super()._is_sharp(node)

    def _sharp_form(self, node: sympy.Basic) -> sympy.Expr | None:
        return None if node.is_Mul else super()._sharp_form(node)

    def _new_curve(self, rows: list[sympy.Expr]) -> Curve:
        seeds = node_times(self._path.edges, (0.0, 0.25, 0.5, 0.75))[0]
        return Curve(rows, self._values, self._path.end, seeds)

    def _values(self, exprs: list[sympy.Expr], t: Array) -> Array:
        return self.system.evaluate(exprs, self._path.sample(t, t))
