"""Simulating a model with threshold rules, from each event to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.runs.piecewise import to_chebyshev
from epidsl.numeric.simulation.integration import March, constant_policy
from epidsl.numeric.simulation.modes import NEAR, Mode, Modes, Place, Swing
from epidsl.numeric.simulation.results import NEGLIGIBLE
from epidsl.numeric.simulation.rules import AS_WRITTEN, Rules
from epidsl.numeric.simulation.stepping import NODES, Stepper

_NODES = np.array(NODES)
_SECTIONS = np.linspace(0, 1, 128)  # one call evaluates this many points
_ROUNDS = 5  # of sections, which place an event within 1e-11 of its bracket
_SAME_TIME = 2e-10  # of the date: a reset that is this close would be made twice
_MOST_AT_ONCE = 4  # events for each rule at one time; more means that no mode is consistent
_ROUGH_GAP = 1e-6  # of its size: the highest terms of a gap's polynomial, which only has to bracket events
_ROUGH_SHARE = 1e-7  # the same for a share, which reports integrate
_CAUTION = 1e-2  # a swing about a threshold is small beside the states, and its errors add up in its phase
_OVERRUN = 1e-7  # a hold ends when its share is this far outside [0, 1], so that there is no doubt


class Stretch(NamedTuple):
    """A stretch has an interval's mode, its shares at NODES, and the rules that may read a wrong side."""

    mode: Mode
    shares: Array
    touching: tuple[int, ...]


class _Watched(NamedTuple):
    """Each part has a row for each rule, or for each hold, and a column for each time."""

    gaps: Array
    sizes: Array
    holds: Array
    shares: Array


class RuledMarch(March):
    """This march keeps each rule on one side, or on its threshold, until an event changes the mode."""

    def __init__(self, rules: Rules, coordinates: Coordinates, accuracy: float, tol: float) -> None:
        stepper = Stepper(coordinates, accuracy, law=rules.sliding(())[0])
        super().__init__(stepper, constant_policy(np.empty(0)), coordinates.start)
        self.rules, self.tol, self.stretches = rules, tol, list[Stretch]()
        self._modes, self._mode = (
            Modes(rules, coordinates, tol),
            Mode(np.full(len(rules.conditions), AS_WRITTEN)),
        )
        self.jumps: list[float] = []  # the times of events
        self._crossed: int | None = None
        self._just_crossed: list[int] = []  # every rule crossed at the present time
        self._decided_at, self._at_once, self._largest = np.nan, 0, abs(self.z)
        # A state that is held at zero is rounding noise, which must not become its scale.
        self._floor = np.maximum(self._floor, np.where(self.z == 0, self.least_scale, 0))
        self._reached(self.z, 0 * self.z)

    @property
    def least_scale(self) -> Array:
        coordinates = self.stepper.coordinates
        return np.append(NEGLIGIBLE * coordinates.probe.size, [1.0] * coordinates.carries_discount)

    @property
    def faded_intervals(self) -> int:
        return int(np.searchsorted(self.edges, max((swing.start for swing in self.swings), default=0.0)))

    @property
    def swings(self) -> list[Swing]:
        """Return the swings that were left out, in order of time."""
        found = {id(swing): swing for stretch in self.stretches for swing in stretch.mode.swings.values()}
        return list(found.values())

    def afresh(self, accuracy: float) -> "RuledMarch":
        march = RuledMarch(self.rules, self.stepper.coordinates, accuracy, self.tol)
        march.stops = self.stops
        return march

    def _attempt(self, target: float, controls: Array) -> tuple[float, Array | None, Array]:
        if self._decided_at != self.time:
            self._decide(target, controls)
        _, stepped, magnitudes = super()._attempt(target, controls)
        if stepped is None:
            return target, None, magnitudes
        values, first = stepped, stepped[0]
        start, length = self.time, target - self.time
        coefficients = to_chebyshev(NODES) @ (values - first)

        def z_at(fractions: Array) -> Array:
            return first + _basis(fractions) @ coefficients

        def watch(fractions: Array) -> _Watched:
            return self._watch(start + fractions * length, start + length / 2, z_at(fractions))

        seen = watch(_NODES)
        if self._is_rough(seen) and length > 1e3 * _SAME_TIME * target:
            self._length = length / 3
            return target, None, magnitudes
        if event := self._first_event(seen, watch):
            fraction, self._crossed = event
            self._decided_at = np.nan
            if fraction * length <= _SAME_TIME * target:
                if not self.stepper.coordinates.probe.dates.resets_at(start):
                    self.z = self._on_threshold(start, start + length / 2, self.z)
                self._at_once += 1
                self.stuck = self._at_once > _MOST_AT_ONCE * len(self.rules.conditions)
                return target, None, magnitudes
            if (1 - fraction) * length > _SAME_TIME * target:
                target, values, seen = (
                    start + fraction * length,
                    z_at(fraction * _NODES),
                    watch(fraction * _NODES),
                )
                self._length, magnitudes = (
                    min(self._length, 8 * max(fraction * length, 1e2 * _SAME_TIME * target)),
                    abs(values).max(axis=0) * self._relative,
                )
            self.jumps.append(target)
            values[-1] = self._on_threshold(target, start + length / 2, values[-1])
        self._at_once, self._just_crossed, self._largest = 0, [], np.maximum(self._largest, magnitudes)
        is_near = abs(seen.gaps) <= NEAR * seen.sizes.max(axis=1, keepdims=True)
        is_astray = (seen.holds != self._mode.sides[:, None]).any(axis=1)
        is_touching = self._watched_rules & (is_astray | (is_near.any(axis=1) & ~is_near.all(axis=1)))
        self.stretches[len(self.values) :] = [
            Stretch(self._mode, seen.shares, tuple(np.flatnonzero(is_touching).tolist()))
        ]
        return target, values, magnitudes

    def _decide(self, target: float, controls: Array) -> None:
        coordinates, holds = self.stepper.coordinates, self._mode.holds
        z = coordinates.after_resets(self.time, self.z, controls[0])
        # A threshold at zero has no size of its own, and is measured against the state's range.
        least = self._largest * np.where(abs(z) <= NEAR * self._largest, 1.0, 1e-2) + self.least_scale
        self._gap_scale = np.where(coordinates.in_logs, 1.0, np.maximum(abs(z), least))
        place = Place(self.time, (self.time + target) / 2, z, self._gap_scale)
        self._just_crossed += [] if self._crossed is None else [self._crossed]
        self._mode = self._modes.next(
            self._mode, place, self._just_crossed if self._crossed is not None else []
        )
        self._caution = 1.0 if self._crossed is None else _CAUTION
        if self._mode.holds != holds:
            self.stepper = Stepper(
                coordinates, self.stepper.accuracy, law=self.rules.sliding(self._mode.holds)[0]
            )
        self.stepper.settings = np.append(self._mode.sides, self._mode.stiffness)
        self._crossed, self._decided_at = None, self.time
        self._watched_rules: Mask = self._mode.sides != AS_WRITTEN
        self._watched_rules[self._mode.held] = False

    def _watch(self, t: Array, side: float, z: Array) -> _Watched:
        function, settings = self.rules.sliding(self._mode.holds)[1], self.stepper.coordinates.settings
        return _Watched(
            *call_at_columns(function, t[None], side, z.T, self.stepper.settings, settings, self._gap_scale)
        )

    def _is_rough(self, seen: _Watched) -> bool:
        """Return whether the interval's polynomials could hide an event, or misstate a share."""
        highest = to_chebyshev(NODES)[-2:].T
        allowed = np.maximum(_ROUGH_GAP * seen.sizes.max(axis=1), 1e-2 * abs(seen.gaps).min(axis=1))
        # The stiffness of a second-order hold magnifies the integrator's error.
        noise = np.array([1.0 if hold.order == 1 else 1e-2 / self.tol for hold in self._mode.holds])
        return bool(
            (abs(seen.gaps @ highest).max(axis=1) > allowed)[self._watched_rules].any()
            or (abs(seen.shares @ highest).max(axis=1) > _ROUGH_SHARE * np.maximum(noise, 1)).any()
        )

    def _first_event(
        self, seen: _Watched, watch: Callable[[Array], _Watched]
    ) -> tuple[float, int | None] | None:
        """Return the fraction of the interval at which the mode ends, and the rule crossed, if any."""
        rules, sides = np.flatnonzero(self._watched_rules), self._mode.sides[self._watched_rules, None]
        # A path that leaves a threshold may start a hair on the wrong side, which is no crossing.
        level = np.minimum((2 * sides - 1) * seen.gaps[rules, :1], 0)
        starts_right = seen.holds[rules, :1] == sides

        def rooms(at: _Watched) -> Array:
            """Return what is left before each event: the crossings, then the ends of the holds."""
            gaps = (2 * sides - 1) * at.gaps[rules] - level
            # A gap like max(0, x) comes to rest at zero, where the condition has changed.
            gaps[(at.gaps[rules] == 0) & (at.holds[rules] != sides) & starts_right] = -np.inf
            return np.vstack([gaps, at.shares + _OVERRUN, 1 + _OVERRUN - at.shares])

        left = rooms(seen)
        fractions = np.unique(np.concatenate([_NODES, *map(_turning_points, left)]))
        seen = watch(fractions) if len(fractions) > len(NODES) else seen
        left = rooms(seen)
        margins = np.vstack([NEAR * seen.sizes[rules], 0 * seen.shares, 0 * seen.shares])
        brackets = []
        for row in np.flatnonzero((left < -margins).any(axis=1)).tolist():
            inside = np.flatnonzero(left[row, : np.argmax(left[row] < -margins[row])] >= 0)
            brackets.append((fractions[inside[-1] : inside[-1] + 2] if len(inside) else np.zeros(2), row))
        first: tuple[float, int | None] | None = None
        for (low, high), row in sorted(brackets, key=lambda bracket: bracket[0][0]):
            if first and first[0] <= low:
                break
            for _ in range(_ROUNDS):
                grid = low + (high - low) * _SECTIONS
                beyond = 1 + int(np.argmax(np.append(rooms(watch(grid))[row, 1:-1] < 0, True)))
                low, high = grid[beyond - 1 : beyond + 1]
            if not first or high < first[0]:
                first = float(high), int(rules[row]) if row < len(rules) else None
        return first

    def _on_threshold(self, time: float, side: float, z: Array) -> Array:
        """Return z moved onto the threshold just crossed by a Newton step, so that an empty stock reads 0."""
        if self._crossed is None:
            return z
        point = time, side, z, self._mode.sides[:, None], self.stepper.coordinates.settings
        gap, gradient = (
            self.rules.gaps(*point).value[self._crossed, 0],
            self.rules.gradients(*point)[self._crossed],
        )
        direction = gradient * self._gap_scale**2
        step = gap * (direction / (gradient @ direction))
        return z - step if (abs(step) <= NEAR * self._gap_scale).all() else z


def _basis(fractions: Array) -> Array:
    """Return the Chebyshev polynomials of an interval, in a row for each fraction of it."""
    return np.cos(np.arccos(2 * fractions[:, None] - 1) * np.arange(len(NODES)))


def _turning_points(values: Array) -> Array:
    """Return the fractions at which the polynomial through `values` turns, if it might dip below zero."""
    coefficients = to_chebyshev(NODES) @ values
    if not coefficients[0] < 2 * abs(coefficients[1:]).sum() < np.inf:
        return np.empty(0)
    slope = chebyshev.chebder(coefficients)
    roots = chebyshev.chebroots(chebyshev.chebtrim(slope, 1e-12 * abs(slope).max())).real
    return (roots[abs(roots) < 1] + 1) / 2
