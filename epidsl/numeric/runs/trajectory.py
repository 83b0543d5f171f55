"""A continuous-time run in the user's variables, and the report functions on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy

from epidsl.model.expressions import If
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.atoms import Atom, Atoms, atom_terms
from epidsl.numeric.runs.limits import (
    LATE,
    Extrapolated,
    Provisional,
    error_of,
    level_of,
    limit,
    may_overtake,
    still_to_come,
)
from epidsl.numeric.runs.piecewise import inside_node_times, node_times
from epidsl.numeric.runs.reports import NoValue, Numbers, named_paths, with_numbers
from epidsl.numeric.runs.summits import Graph

_roots, _weights = np.polynomial.legendre.leggauss(6)
GAUSS_NODES, GAUSS_WEIGHTS = (_roots + 1) / 2, _weights / 2
_GAUSS = GAUSS_NODES, GAUSS_WEIGHTS
# Gauss's rule and its halves agree on a jump near a panel's end or middle, where Lobatto's has nodes.
_legendre = np.polynomial.Legendre.basis(6)
_ends_and_turns = np.concatenate([[-1 + 1e-11], _legendre.deriv().roots().real, [1 - 1e-11]])
_LOBATTO = (_ends_and_turns + 1) / 2, 1 / (42 * _legendre(_ends_and_turns.round(10)) ** 2)
_DEPTH = 80  # halvings of a panel, enough for 1/sqrt(t) at zero; elsewhere the digits of t run out first
_SCAN_NODES = np.linspace(0, 1, 13)
# A path jumps where it covers this share of its range within this share of the date.
JUMP, BESIDE_A_JUMP = 0.1, 0.01
_CONTROL_NOISE = 10  # times that of the states, which smooth it out
_UNSETTLED = "it diverges or does not settle"


@dataclass(frozen=True)
class Trajectory:
    """`sample(t, side)` is smooth between `edges`. If `infinite`, the run goes on after the last edge."""

    system: System
    edges: Array
    sample: Callable[[Array, Array], Points]
    infinite: bool = False
    accuracy: float = 1e-6  # relative changes below this are noise
    quick_sample: Callable[[Array, Array], Points] | None = None  # the same without the extras
    atoms: Atoms = field(default_factory=dict)

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def until(self, time: float) -> "Trajectory":
        atoms = {name: tuple(atom for atom in row if atom.time <= time) for name, row in self.atoms.items()}
        return replace(self, edges=np.append(self.edges[self.edges < time * (1 - 1e-9)], time), atoms=atoms)

    def followed_by(self, later: "Trajectory") -> "Trajectory":
        """`later` starts at this run's end, with its own clock and discount reset."""
        end, discount = self.end, self.final_discount()

        def sample(t: Array, side: Array) -> Points:
            first, second = self.sample(t, side), later.sample(np.maximum(t - end, 0), side - end)

            def joined(early: Array | float, late: Array | float) -> Array:
                return np.where(side < end, early, late)

            return Points(
                t,
                side,
                joined(first.states, second.states),
                joined(first.controls, second.controls),
                joined(first.discount, discount * second.discount),
                {name: joined(row, second.extras[name]) for name, row in first.extras.items()},
            )

        atoms = {
            name: (*row, *(Atom(end + time, mass) for time, mass in later.atoms[name]))
            for name, row in self.atoms.items()
        }
        edges = np.append(self.edges, end + later.edges[1:])
        return replace(self, edges=edges, sample=sample, quick_sample=None, atoms=atoms)

    def without_extras(self) -> "Trajectory":
        return replace(self, sample=self.quick_sample) if self.quick_sample else self

    def points(self, t: Array) -> Points:
        """Just after each time, except at the end."""
        nudge = 1e-10 * np.maximum(abs(t), 1e-3 * self.edges[1])
        return self.sample(t, np.where(t + nudge < self.end, t + nudge, t - nudge))

    def paths(self, t: Array) -> dict[str, Array]:
        """Every named path at any times. Past the end of an infinite run, a settled path stays put."""
        t = np.asarray(t, float)
        if not ((t >= 0) & (t <= (np.inf if self.infinite else self.end * (1 + 1e-9)))).all():
            raise ValueError(
                f"times must lie between 0 and {'infinity' if self.infinite else f'{self.end:g}'}"
            )
        with np.errstate(all="ignore"):
            paths = named_paths(self.system, self.points(np.minimum(t, self.end)))
        if self.infinite and (beyond := t > self.end).any():
            for name, row in named_paths(self.system, self.points(self.end * np.linspace(0, 1, 30))).items():
                settled = np.ptp(row[-8:]) <= 1e-4 * max(abs(row).max(), abs(paths[name]).max())
                paths[name] = np.where(beyond & ~settled, np.nan, paths[name])
        return paths

    def output_times(self, breaks: Array) -> Array:
        """Times between which the paths are nearly straight, with one just before each of `breaks`."""
        times = np.unique(node_times(self.edges, (0.0, 0.5, 1.0))[0].clip(max=self.end))
        times = np.append(times[:-1][np.diff(times) > 1e-9 * times[1:]], self.end)
        before = breaks[(breaks > 0) & (breaks < self.end)] * (1 - 1e-9)
        rows = self._plotted(times)
        for depth in range(5):
            halfway = self._plotted(middles := (times[1:] + times[:-1]) / 2)
            sag = abs(halfway - (rows[:, 1:] + rows[:, :-1]) / 2) > 1e-4 * abs(rows).max(
                axis=1, keepdims=True
            )
            split = sag.any(axis=0) | (np.diff(times) > self.end / 200)
            if len(times) > 1500 * (1 + (depth == 0)) or not split.any():
                break
            places = split.nonzero()[0]
            times, rows = (
                np.insert(times, places + 1, middles[places]),
                np.insert(rows, places + 1, halfway[:, places], 1),
            )
        return np.union1d(times, before)

    def _plotted(self, t: Array) -> Array:
        points = self.without_extras().points(t)
        return np.vstack([points.states, points.controls, points.discount])

    def everywhere(self) -> Points:
        return self._scan_points

    def start(self) -> Points:
        return self._start

    @cached_property
    def _start(self) -> Points:
        return self.points(np.zeros(1))

    def at(self, expr: sympy.Expr, numbers: Numbers, time: float) -> float:
        if self.infinite and time > self.end:
            return self._after_the_end(expr, numbers)
        if not 0 <= time <= self.end * (1 + 1e-9):
            raise NoValue(f"time {time:g} is outside the run, which ends at {self.end:g}")
        return float(self._values(expr, numbers, np.array([min(time, self.end)]))[0])

    def final(self, expr: sympy.Expr, numbers: Numbers) -> float:
        if not self.infinite:
            return self.at(expr, numbers, self.end)
        sizes = abs(self._scan(expr, numbers)[1])
        try:
            return self._limit(lambda t: self._values(expr, numbers, t), np.median(sizes))
        except NoValue:
            # What is left of a quantity that has fallen far may be noise, and large beside its own level.
            late = self._values(expr, numbers, self.end * LATE)
            noise = _CONTROL_NOISE * self.accuracy * sizes.max()
            if self._is_at_rest and np.ptp(late[len(late) // 2 :]) <= noise < np.inf:
                return level_of(late)
            raise

    @cached_property
    def _is_at_rest(self) -> bool:
        """Whether every state ends still, for its largest size, and none is growing from a seed."""
        late = self.without_extras().points(self.end * LATE).states
        earlier, later = np.array_split(late, 2, axis=1)
        is_growing = (np.diff(abs(late)) > 0).all(axis=1) & (abs(later[:, -1]) > 1.1 * abs(earlier[:, 0]))
        is_still = np.ptp(later, axis=1) <= self.accuracy * abs(self._scan_points.states).max(axis=1)
        return bool((is_still & ~is_growing).all())

    def final_discount(self) -> float:
        return float(self.points(self.edges[-1:]).discount[0])

    def lasting_rate(self) -> float:
        """The discount rate at the end, if it is positive and not fading; else zero."""
        points = self.points(self.end * np.array([0.7, 1.0]))
        earlier, last = self.system.evaluate([self.system.model.discount_rate], points)[0]
        return float(last) if last > max(0.9 * earlier, 0) else 0.0

    def peak(self, expr: sympy.Expr, numbers: Numbers) -> tuple[float, float]:
        graph = self._graph(expr, numbers)
        if (undefined := np.isnan(graph.values)).any():
            raise NoValue(f"it is not a number at t = {graph.times[undefined][0]:g}")
        if self.infinite and graph.creeps_up:
            return self.final(expr, numbers), np.inf
        top, date = graph.summit(self.accuracy, self.infinite)
        if self.infinite and may_overtake(graph.at, self.end, top, self.accuracy):
            return Provisional(top, 0.0), Provisional(date, error_of(date))
        return top, self._dated(date)

    def when(self, condition: sympy.Basic, numbers: Numbers) -> float:
        if isinstance(condition, sympy.Eq):
            gap = condition.lhs - condition.rhs
            condition = gap >= 0 if self.at(gap, numbers, 0.0) <= 0 else gap <= 0
        holds = self._graph(If(condition, 1, 0), numbers)
        if not holds.values.any():
            raise NoValue("its condition never holds", self.infinite)
        return self._dated(holds.first_reaching(1e-9))  # on a threshold, it holds for a share of the time

    def _dated(self, time: float) -> float:
        """Return a date, with its error if it falls where the mesh has smeared a jump in some control."""
        lengths, here = np.diff(self.edges), self.edges[1:-1].searchsorted(time)
        controls = self._scan_points.controls.reshape(-1, len(lengths), len(_SCAN_NODES))
        near = slice(max(here - 1, 0), here + 2)
        is_steep = np.ptp(controls[:, near], axis=2) > JUMP * abs(controls).max(axis=(1, 2))[:, None]
        smeared = lengths[near][is_steep.any(axis=0) & (lengths[near] < BESIDE_A_JUMP * time)]
        return Extrapolated(time, error_of(time) + smeared.max(initial=0.0) / 4)

    def integral(self, expr: sympy.Expr, numbers: Numbers, start: float, end: float | None) -> float:
        if end is not None and end < start:
            return -self.integral(expr, numbers, end, start)
        if start < 0 or (not self.infinite and max(start, end or 0.0) > self.end * (1 + 1e-9)):
            raise NoValue(f"its times are outside the run, which goes from 0 to {self.end:g}")
        cumulative, scale = self._cumulative(expr, numbers, discounted=False)
        times = np.array([start, self.end if end is None else end])
        totals = cumulative(np.minimum(times, self.end))
        error = 0.0
        if self.infinite and end is None:
            totals[1] = whole = self._limit(cumulative, scale)
            error += error_of(whole)
        if self.infinite and times.max() > self.end:
            beyond, settled = np.maximum(times - self.end, 0), self._after_the_end(expr, numbers)
            totals += beyond * settled
            error += np.ptp(beyond) * error_of(settled)
        return Extrapolated(totals[1] - totals[0], error)

    def discounted(self, expr: sympy.Expr, numbers: Numbers) -> float:
        cumulative, scale = self._cumulative(expr, numbers, discounted=True)
        if not self.infinite:
            return float(cumulative(self.edges[-1:])[0])

        def with_tail(t: Array) -> Array:
            points = with_numbers(self.points(t), numbers)
            value, rate = self.system.evaluate([expr, self.system.model.discount_rate], points)
            return cumulative(t) + points.discount * value / np.where(rate > 0, rate, np.inf)

        found = limit(with_tail, self.end, scale, self.accuracy) if self.lasting_rate() else None
        return self._limit(cumulative, scale) if found is None else found

    def _after_the_end(self, expr: sympy.Expr, numbers: Numbers) -> float:
        values = self._values(expr, numbers, self.end * np.linspace(0.75, 1, 12) ** 1.1)
        if not np.ptp(values) <= self.accuracy * abs(self._scan(expr, numbers)[1]).max():
            raise NoValue(f"it reads past t = {self.end:g}, where the computed path ends", True)
        return Extrapolated(values[-1], still_to_come(values))

    def _limit(self, values_at: Callable[[Array], Array], scale: float) -> float:
        if (found := limit(values_at, self.end, scale, self.accuracy)) is None:
            raise NoValue(f"{_UNSETTLED} by t = {self.end:g}", True)
        return found

    def _values(self, expr: sympy.Expr, numbers: Numbers, t: Array) -> Array:
        return self.system.evaluate([expr], with_numbers(self.points(t), numbers))[0]

    @cached_property
    def _scan_points(self) -> Points:
        return self.sample(*inside_node_times(self.edges, _SCAN_NODES))

    def _scan(self, expr: sympy.Expr, numbers: Numbers) -> tuple[Array, Array]:
        points = self._scan_points
        return points.t, self.system.evaluate([expr], with_numbers(points, numbers))[0]

    def _graph(self, expr: sympy.Expr, numbers: Numbers) -> Graph:
        return Graph(lambda t: self._values(expr, numbers, t), *self._scan(expr, numbers), self.edges)

    def _cumulative(
        self, expr: sympy.Expr, numbers: Numbers, discounted: bool
    ) -> tuple[Callable[[Array], Array], float]:
        """The integral from 0 as a function of time, by adaptive quadrature, and the integral's size."""

        def panels(starts: Array, ends: Array, rule: tuple[Array, Array] = _GAUSS) -> Array:
            t = (starts[:, None] + (ends - starts)[:, None] * rule[0]).ravel()
            points = with_numbers(self.sample(t, t), numbers)
            values = self.system.evaluate([expr], points)[0] * (points.discount if discounted else 1)
            return values.reshape(-1, len(rule[0])) @ rule[1] * (ends - starts)

        starts, ends = self.edges[:-1], self.edges[1:]
        scale, settled_starts, settled_areas = 0.0, [], []
        for depth in range(_DEPTH):
            middles = (starts + ends) / 2
            left, right = panels(np.append(starts, middles), np.append(middles, ends)).reshape(2, -1)
            whole, scale = panels(starts, ends, _LOBATTO), scale or float(abs(left + right).sum())
            rough = (
                (abs(left + right - whole) > 1e-11 * scale) & (depth < _DEPTH - 1) & (len(starts) < 50_000)
            )
            rough &= ends - starts > 1e-13 * ends
            settled_starts.append(starts[~rough])
            settled_areas.append((left + right)[~rough])
            if not rough.any():
                break
            starts, ends = np.append(starts[rough], middles[rough]), np.append(middles[rough], ends[rough])
        order = np.argsort(cuts := np.concatenate(settled_starts), kind="stable")
        cuts, totals = (
            np.append(cuts[order], self.end),
            np.append(0, np.concatenate(settled_areas)[order].cumsum()),
        )

        dates, lumps, discounts = atom_terms(
            self.system, self.atoms, expr, lambda t: with_numbers(self.points(t), numbers)
        )
        lumps = lumps * (discounts if discounted else 1)

        def cumulative(t: Array) -> Array:
            panel = np.searchsorted(cuts, t, "right") - 1
            is_inside = t > cuts[panel]
            part = np.where(is_inside, panels(cuts[panel], t), 0) if is_inside.any() else 0.0
            return totals[panel] + part + ((dates < t[:, None]) | (t[:, None] >= self.end)) @ lumps

        return cumulative, scale + float(abs(lumps).sum())
