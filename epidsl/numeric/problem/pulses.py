"""Short pulses and steep steps in a model's formulas, which an integrator or a mesh could step over."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import sympy

from epidsl.model.expressions import TIME, Functional, Series, symbol
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.curves import Move, abrupt_moves, resolved
from epidsl.numeric.problem.lowering import Profile
from epidsl.numeric.problem.system import Points, System

# A move that takes this share of its stretch is seen by any solver, which samples a stretch more closely.
_ABRUPT = 1 / 8
_FAR = 1e7  # how far an endless run is searched, which is longer than any that is computed
_CYCLES = 50  # of a periodic formula, searched at a time
_MOST_WINDOWS = 400  # 20,000 cycles, more than any run has intervals for
_JUMP = 1e-9  # of its date: a move this narrow is a jump, which has a date of its own


class Pulses:
    """Finds the stops that keep a solver from missing a pulse, and resolves any function of time.

    `horizon` is the fixed end, if any, and `quick_time` gives the pace at which solvers set out. A state
    that grows at a constant rate counts as time. Other states, and controls, are held at typical values.
    """

    def __init__(self, system: System, horizon: float | None, quick_time: Callable[[], float]) -> None:
        self.system, self._horizon, self._quick_time = system, horizon, quick_time
        model = system.model
        self._definitions = {definition.symbol: definition.expr for definition in model.definitions}
        self._timed: dict[sympy.Basic, tuple[sympy.Basic, ...]] = {}
        self._curves: dict[sympy.Expr, Curve] = {}
        self._stops: dict[tuple[sympy.Expr, int], Array] = {}
        for expr in (*(expr for expr, _ in placed_expressions(model)), *(r.expr for r in model.reports)):
            self._timed_parts(model.inline_functions(expr))
        found = {sharp for node in list(self._timed) if (sharp := self._sharp_form(node)) is not None}
        self._sharp = sorted(found, key=sympy.default_sort_key)

    def stops(self, start: float, end: float) -> Array:
        """Return the stops from `start` to `end` or further, in order. Those of one pulse serve its parts."""
        found = [
            self._stops_in(expr, window)
            for expr in self._sharp
            for window in self.curve(expr).windows(start, end)
        ]
        kept = np.empty(0)
        # A formula, its parts and the two flanks of a pulse give nearly the same stops.
        for times, rooms in filter(np.size, found):
            times = times[np.append(True, np.diff(times) > np.minimum(rooms[1:], rooms[:-1]))]
            rooms = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
            kept = np.union1d(kept, times[distances(times, kept) > np.minimum(0.4 * rooms, 0.01 * times)])
        return kept

    @cached_property
    def last(self) -> float:
        """Return the time by which the pulses are over, counting two cycles of those that come again."""
        return max(
            (
                move.late + 2 * move.width
                for expr in self._sharp
                for move in self._moves(expr, 0)
                if move.late < self.curve(expr).first_cycles and move.end - move.late > move.width
            ),
            default=0.0,
        )

    def curve(self, expr: sympy.Expr) -> "Curve":
        if expr not in self._curves:
            parts = [part for part in self._timed_parts(expr) if isinstance(part, sympy.Expr)]
            rows = list(dict.fromkeys([expr, *parts]))
            self._curves[expr] = self._new_curve(rows)
        return self._curves[expr]

    def _new_curve(self, rows: list[sympy.Expr]) -> "Curve":
        return Curve(rows, self._values, self._horizon or _FAR, np.empty(0))

    def _stops_in(self, expr: sympy.Expr, window: int) -> Array:
        """Return a row of times, and a row with the distance within which another stop would serve."""
        if (expr, window) not in self._stops:
            moves = [move for move in self._moves(expr, window) if move.width > _JUMP * move.late]
            stops = np.hstack(
                [
                    np.empty((2, 0)),
                    *([move.stops, np.full_like(move.stops, 0.4 * move.width)] for move in moves),
                ]
            )
            stops = stops[:, stops[0] // self.curve(expr).length == window]
            self._stops[expr, window] = stops[:, np.argsort(stops[0])]
        return self._stops[expr, window]

    @np.errstate(all="ignore")
    def _moves(self, expr: sympy.Expr, window: int) -> Iterator[Move]:
        t, values = self.curve(expr).samples(window)
        # Beside the huge values of an exponential, what it does near 1 would not show.
        views = (
            [values, np.minimum(values, 1)] if isinstance(expr, sympy.exp) and values.max() > 1 else [values]
        )
        moves = [move for view in views for move in abrupt_moves(t, view, _ABRUPT)]
        return (move for move in moves if self._can_be_missed(move, t[np.isfinite(values)][-1]))

    def _can_be_missed(self, move: Move, last_time: float) -> bool:
        """Return False for plain decay from the start, and for growth that goes on to the last time."""
        is_cut_off = last_time - move.late < move.width
        if is_cut_off and last_time != self._horizon:
            return False
        return (move.width < move.late / 2 and not is_cut_off) or move.width < self._quick_time() / 10

    @cached_property
    def _clocks(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Return the states that grow at a constant rate, with that rate."""
        model = self.system.model
        carried = model.clock == "discrete"
        rates = {symbol(name): law - symbol(name) if carried else law for name, law in model.laws.items()}
        constants = model.parameter_values.keys()
        return {
            state: rate for state, rate in rates.items() if rate != 0 and model.depends_on(rate) <= constants
        }

    @cached_property
    def _times(self) -> set[sympy.Symbol]:
        """Return the symbols that count as time."""
        return {TIME, *self._clocks}

    def _timed_parts(self, expr: sympy.Basic) -> tuple[sympy.Basic, ...]:
        """Return the subexpressions that time moves, through definitions. Data have dates of their own."""
        if expr not in self._timed:
            parts: dict[sympy.Basic, None] = {}
            if expr in self._definitions:
                inner = [self.system.model.inline_functions(self._definitions[expr])]
            else:
                inner = [] if isinstance(expr, Series | Profile) else expr.args
            for argument in inner:
                parts |= dict.fromkeys(self._timed_parts(argument))
            is_timed = (parts or expr in self._times) and not isinstance(expr, Functional)
            self._timed[expr] = (expr, *parts) if is_timed else ()
        return self._timed[expr]

    def _sharp_form(self, node: sympy.Basic) -> sympy.Expr | None:
        """Return what of `node` could be a pulse though its arguments are not, if anything."""
        if not self._timed[node]:
            return None
        if node.is_Mul:
            factors = [factor for factor in node.args if self._timed[factor]]
            if len(factors) < 2 or not any(map(self._is_sharp, self._timed[node])):
                return None
            node = sympy.Mul(*factors)
        elif not self._is_sharp(node):
            return None
        return node if self._is_known(node) else None

    def _is_known(self, node: sympy.Basic) -> bool:
        """Return whether `node` has a value before any report has."""
        return not node.has(Functional) and self.system.model.depends_on(node) <= self.system.names

    def _is_sharp(self, node: sympy.Basic) -> bool:
        if node.is_Pow and node.exp in (2, 3):
            return any(part.is_Pow for part in self._timed[node.base])
        return bool(node.is_Pow) or isinstance(node, sympy.exp | sympy.tanh)

    @cached_property
    def _typical(self) -> tuple[Array, Array, Array]:
        """The states at the start, their rates if they are clocks, and the controls, as columns."""
        system = self.system
        rates = system.constants(
            [self._clocks.get(state.symbol, sympy.S.Zero) for state in system.model.states]
        )
        states = np.where((system.initial_state == 0) & (rates == 0), 0.01, system.initial_state)
        lower, upper = system.control_bounds
        controls = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.clip(0.25, lower, upper))
        return states[:, None], rates[:, None], controls[:, None]

    def _values(self, exprs: list[sympy.Expr], t: Array) -> Array:
        states, rates, controls = self._typical
        return self.system.evaluate(exprs, Points(t, t, states + rates * t, controls + 0 * t, t))


class Curve:
    """Samples a function of time, which is the first of `rows`, in windows of one `length` up to `end`.

    Given `seeds`, which are times that follow its swings, there is one window.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        rows: list[sympy.Expr],
        values: Callable[[list[sympy.Expr], Array], Array],
        end: float,
        seeds: Array,
    ) -> None:
        self._parts, self._end, self._seeds = lambda t: values(rows, t), end, seeds
        self._angles, self._exponents = (
            np.array([row in arguments for row in rows])
            for kinds in ((sympy.sin, sympy.cos), (sympy.exp, sympy.tanh))
            for arguments in [{row.args[0] for row in rows if isinstance(row, kinds)}]
        )
        speeds = abs(np.diff(self._parts(np.array([1.0, 2.0]))[self._angles]))
        period = np.inf if len(seeds) else 2 * math.pi / speeds[np.isfinite(speeds)].max(initial=0.0)
        self.length, self.first_cycles = min(_CYCLES * period, end), min(2 * period, end)
        self._samples: dict[int, tuple[Array, Array]] = {}

    def windows(self, start: float, end: float) -> range:
        first = int(max(start, 0) // self.length)
        return range(first, min(math.ceil(min(end, self._end) / self.length), first + _MOST_WINDOWS))

    @np.errstate(all="ignore")
    def samples(self, window: int) -> tuple[Array, Array]:
        """Return times and values. Windows overlap by a cycle, so that each pulse lies whole in one."""
        if window not in self._samples:
            start, end = (self.length * (window + side) for side in (-1 / _CYCLES, 1 + 1 / _CYCLES))
            span = max(start, 0.0), min(end, self._end)
            self._samples[window] = resolved(self._parts, self._angles, self._exponents, *span, self._seeds)
        return self._samples[window]


def distances(times: Array, others: Array) -> Array:
    """Return the distance from each of `times` to the nearest of `others`, which are in order."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return np.minimum(padded[after] - times, times - padded[after - 1])
