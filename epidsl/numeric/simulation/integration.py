"""Simulating a model under given controls, into high-degree polynomials."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import largest
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.path import CONTROL_NODES, Path
from epidsl.numeric.runs.piecewise import Piecewise, to_chebyshev
from epidsl.numeric.simulation.stepping import NODES, Stepper

_MOST_INTERVALS = 20_000  # beside those for dates: about 20 seconds of work
_LEAST_SCALE = 1e-9  # of the smallest initial value: a state that starts empty is followed from here up
_HIGHEST_TERMS = to_chebyshev(NODES)[-2:]


@dataclass
class March:
    """A march is a simulation in progress, which picks intervals on which its polynomials are accurate.

    The policy is constant between its edges. Intervals end at the model's dates and at `stops`.
    """

    stepper: Stepper
    policy: Piecewise
    z: Array
    edges: list[float] = field(default_factory=lambda: [0.0])
    values: list[Array] = field(default_factory=list)
    stuck: bool = False
    stops: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        coordinates = self.stepper.coordinates
        self._length, known = coordinates.probe.quick_time / 4, coordinates.probe.start
        is_relative = ~coordinates.in_logs & (np.arange(coordinates.size) < coordinates.count)
        self._caution = 1.0  # the share of the states' scales to which the integrator's errors are held
        self._forced = 0  # the intervals' ends that were not the march's own choice
        self._smallest = abs(known[known != 0]).min(initial=1.0)
        # The least scale of each state. It rises with the largest value so far, unless the state is a log.
        self._floor = np.where(is_relative, 0.0, 1.0)
        self._floor[coordinates.probe.multiples] = coordinates.probe.size[coordinates.probe.multiples]
        self._relative, self._absolute = 1.0 * is_relative, 1e-2 * ~is_relative
        self._reached(self.z, abs(self.z) * is_relative)

    @property
    def time(self) -> float:
        return self.edges[-1]

    @property
    def least_scale(self) -> Array:
        """Return the change in each row of z that is too small to matter, however small the row."""
        return np.full(len(self.z), _LEAST_SCALE * self._smallest)

    @property
    def faded_intervals(self) -> int:
        """Return how many intervals went on swings that have since died out."""
        return 0

    def afresh(self, accuracy: float) -> "March":
        """Return a march like this one, at the start and with another accuracy."""
        coordinates = self.stepper.coordinates
        return March(Stepper(coordinates, accuracy), self.policy, coordinates.start, stops=self.stops)

    def advance(
        self, end: float, keep_going: Callable[[float, Array], bool] = lambda t, z: True, least: int = 8
    ) -> bool:
        """Return whether `end` was reached, in `least` intervals or more that each pass `keep_going`."""
        dates = self.stepper.coordinates.probe.dates.between(self.time, end)
        changes = np.concatenate([self.policy.edges, self.stops])
        changes = changes[(changes > self.time) & (changes < end)]
        longest = (end - self.time) / least
        for stop in sorted({*dates.tolist(), *changes.tolist(), float(end)}):
            self._forced += 1
            period = self.policy.edges[1:-1].searchsorted((self.time + stop) / 2, "right")
            controls = self.policy.values[period].repeat(len(CONTROL_NODES), axis=0)
            while self.time < stop:
                length = min(self._length, longest)
                target = stop if self.time + 1.05 * length >= stop else self.time + length
                target, values, magnitudes = self._attempt(target, controls)
                if self.stuck or (values is not None and not keep_going(target, values[-1])):
                    return False
                if values is not None:
                    self.edges.append(target)
                    self.values.append(values)
                    self._reached(values[-1], magnitudes)
        return True

    def path(self) -> Path:
        """Return the run so far, or a constant one if it has not moved."""
        edges = np.array(self.edges if self.values else [0.0, self._length])
        values = np.array(self.values or [np.tile(self.z, (len(NODES), 1))])
        return Path(self.stepper.coordinates, Piecewise(edges, NODES, values), self.policy)

    def fault(self) -> Diagnostic | None:
        """Return the first bad value on the way ahead, looked for along the last direction of travel."""
        coordinates = self.stepper.coordinates
        step, ahead = 1e-6 * max(self.time, coordinates.probe.quick_time), np.append(0, 2.0 ** np.arange(21))
        times, t = np.array([max(self.time - step, 0), self.time]), self.time + step * ahead
        before, last = coordinates.to_states(times, self.path().z(times)).T
        states = last[:, None] + (last - before)[:, None] * ahead
        return first_fault(coordinates.system, Points(t, t + 1e-3 * step, states, self.policy(t), t))

    def _reached(self, z: Array, magnitudes: Array) -> None:
        self.z, self._floor = z, np.maximum(self._floor, 1e-4 * magnitudes)
        self._scale = np.maximum(
            np.maximum(abs(z) * self._relative, self._floor), _LEAST_SCALE * self._smallest
        )
        if np.count_nonzero(self._floor) < len(z):
            self._scale[self._floor == 0] = self._smallest

    def _attempt(self, target: float, controls: Array) -> tuple[float, Array | None, Array]:
        """Return the interval's end, z at its nodes if that is accurate, and the magnitudes of its levels."""
        time, coordinates, scale = self.time, self.stepper.coordinates, self._scale
        length = target - time
        z = coordinates.after_resets(time, self.z, controls[0])
        step_scale = scale if z is self.z else np.maximum(scale, abs(z) * self._relative)
        values = self.stepper.step(time, target, z, controls, self._caution * step_scale)
        shortest = 1e-11 * max(time, coordinates.probe.quick_time)
        if values is None:
            self._length = length / 8
            self.stuck = length < 1e4 * shortest
            return target, None, scale
        magnitudes = np.maximum.reduce(abs(values)) * self._relative
        if not self.stepper.enough and (magnitudes[self._floor == 0] > 1e-300).any():
            self._reached(self.z, magnitudes)  # a state has left zero, and so shown its scale
            return target, None, magnitudes
        size = np.maximum(scale, magnitudes) + self._absolute * abs(self.z)
        roughness = _HIGHEST_TERMS.dot(values - z) / size
        error = float(largest(roughness.ravel())) / (300 * self.stepper.accuracy)
        proposed = length * min(max(0.8 * max(error, 1e-12) ** (-1 / 7), 0.25), 3)
        # A step cut short by a date says little about the next one.
        self._length = proposed if error > 1e-3 else max(proposed, self._length)
        self.stuck = len(self.values) >= _MOST_INTERVALS + 4 * self._forced or self._length < shortest
        return target, values if error <= 1 else None, magnitudes


def constant_policy(controls: Array) -> Piecewise:
    return Piecewise(np.array([0.0, np.inf]), (0.0,), controls[None, None, :])
