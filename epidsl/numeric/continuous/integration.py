"""Integrating a model under given controls with CVODES, into high-degree polynomials."""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.continuous.coordinates import Coordinates
from epidsl.numeric.continuous.log_lowering import LogLowering
from epidsl.numeric.continuous.path import CONTROL_NODES, Path
from epidsl.numeric.continuous.piecewise import Piecewise, to_chebyshev
from epidsl.numeric.continuous.probing import Mask
from epidsl.numeric.faults import first_fault
from epidsl.numeric.native import quiet_native_code
from epidsl.numeric.system import Array, Points

NODES = tuple((1 - np.cos(np.pi * np.arange(9) / 8)) / 2)
_MOST_INTERVALS = 20_000


class Stepper:
    """Integrates across one interval, on which each control is a parabola.

    `settings` holds the values of the lowering's own inputs.
    """

    def __init__(
        self, coordinates: Coordinates, accuracy: float, lowering: Callable[..., LogLowering] = LogLowering
    ) -> None:
        self.coordinates, self.accuracy, self.settings = coordinates, accuracy, np.empty(0)
        key = "stepper", coordinates.layout, accuracy, lowering
        integrator = coordinates.system.shared(key, lambda: _integrator(coordinates, accuracy, lowering))
        self._constants = np.concatenate([*coordinates.probe.control_bounds, coordinates.settings])
        self._buffer, self._run = integrator.buffer()
        self._inputs = np.zeros(integrator.nnz_in("p"))
        self._changes = np.zeros((len(NODES) - 1, coordinates.size + 1))
        self._buffer.set_arg(integrator.index_in("p"), self._inputs.data)
        self._buffer.set_res(integrator.index_out("xf"), self._changes.data)

    def step(self, start: float, end: float, z: Array, controls: Array, scale: Array) -> Array | None:
        """z at each of NODES, or None where the integrator gives up. `controls` has a row per node."""
        interval = [start, end - start]
        self._inputs[:] = np.concatenate(
            [interval, z, scale, controls.ravel(), self._constants, self.settings]
        )
        self._changes[:] = np.nan
        try:
            with quiet_native_code():
                self._run()
        except RuntimeError:
            return None
        values = np.vstack([z, z + scale * self._changes[:, :-1]])
        return values if np.isfinite(values).all() else None


def _integrator(
    coordinates: Coordinates, accuracy: float, make_lowering: Callable[..., LogLowering]
) -> ca.Function:
    system, size = coordinates.system, coordinates.size
    fraction, start, length = (ca.SX.sym(name) for name in ("fraction", "start", "length"))
    change, origin, scale = (ca.SX.sym(name, size) for name in ("change", "origin", "scale"))
    lower, upper, *nodes = (ca.SX.sym("control", system.u.numel()) for _ in range(5))
    shapes = (1 - fraction) * (1 - 2 * fraction), 4 * fraction * (1 - fraction), fraction * (2 * fraction - 1)
    u = ca.fmin(ca.fmax(sum(node * shape for node, shape in zip(nodes, shapes, strict=True)), lower), upper)
    z = origin + scale * change
    for i in np.flatnonzero(coordinates.probe.domain[0] & ~coordinates.in_logs[: coordinates.count]):
        z[i] = ca.fmax(z[i], 1e-200)  # a path may end on the edge of the model's domain
    lowering = coordinates.lowering(make_lowering)
    rates = coordinates.rates(lowering)
    settings = ca.vertcat(coordinates.inputs, lowering.inputs)
    law = ca.Function(
        "law", [system.t, system.side, coordinates.z, system.u, settings], [rates], {"cse": True}
    )
    slope = length * law(start + fraction * length, start + length / 2, z, u, settings) / scale
    inputs = ca.vertcat(start, length, origin, scale, *nodes, lower, upper, settings)
    # CVODES cannot integrate nothing, so there is always one idle state.
    ode = {
        "t": fraction,
        "x": ca.vertcat(change, ca.SX.sym("idle")),
        "p": inputs,
        "ode": ca.vertcat(slope, 0),
    }
    options = {
        "abstol": accuracy,
        "reltol": accuracy,
        "max_num_steps": 3000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("step", "cvodes", ode, 0.0, list(NODES[1:]), options)


@dataclass
class March:
    """A simulation in progress, which picks intervals on which its polynomials are accurate."""

    stepper: Stepper
    policy: Piecewise
    z: Array
    edges: list[float] = field(default_factory=lambda: [0.0])
    values: list[Array] = field(default_factory=list)
    stuck: bool = False

    def __post_init__(self) -> None:
        self._length = self.stepper.coordinates.probe.quick_time / 4
        self._largest = abs(self.z)

    @property
    def time(self) -> float:
        return self.edges[-1]

    def advance(self, end: float, keep_going: Callable[[float, Array], bool] = lambda t, z: True) -> bool:
        """Whether `end` was reached. An interval whose last point fails `keep_going` is left out."""
        dates = self.stepper.coordinates.probe.dates.between(self.time, end)
        changes = self.policy.edges[(self.policy.edges > self.time) & (self.policy.edges < end)]
        longest = (end - self.time) / 8
        for stop in np.union1d(np.concatenate([dates, changes]), [end]):
            while self.time < stop:
                length = min(self._length, longest)
                target = stop if self.time + 1.05 * length >= stop else self.time + length
                values = self._attempt(target)
                if self.stuck or (values is not None and not keep_going(target, values[-1])):
                    return False
                if values is not None:
                    self.edges.append(target)
                    self.values.append(values)
                    self.z, self._largest = values[-1], np.maximum(self._largest, abs(values).max(axis=0))
        return True

    def path(self) -> Path:
        """The run so far; a constant one if it has not moved."""
        edges = np.array(self.edges if self.values else [0.0, self._length])
        values = np.array(self.values or [np.tile(self.z, (len(NODES), 1))])
        return Path(self.stepper.coordinates, Piecewise(edges, NODES, values), self.policy)

    def fault(self) -> Diagnostic | None:
        """The first bad value on the way ahead, looked for along the last direction of travel."""
        coordinates = self.stepper.coordinates
        step, ahead = 1e-6 * max(self.time, coordinates.probe.quick_time), np.append(0, 2.0 ** np.arange(21))
        times, t = np.array([max(self.time - step, 0), self.time]), self.time + step * ahead
        before, last = coordinates.to_states(times, self.path().z(times)).T
        states = last[:, None] + (last - before)[:, None] * ahead
        return first_fault(coordinates.system, Points(t, t + 1e-3 * step, states, self.policy(t), t))

    def _attempt(self, target: float) -> Array | None:
        length, scale = target - self.time, self._scale()
        controls = self.policy.on(np.array([self.time, target]), CONTROL_NODES)[0]
        z = self.stepper.coordinates.after_resets(self.time, self.z, controls[0])
        values = self.stepper.step(
            self.time, target, z, controls, np.maximum(scale, self._is_relative * abs(z))
        )
        shortest = 1e-11 * max(self.time, self.stepper.coordinates.probe.quick_time)
        if values is None:
            self._length = length / 8
            self.stuck = length < 1e4 * shortest
            return None
        size = np.where(self._is_relative, np.maximum(scale, abs(values).max(axis=0)), 1 + 1e-2 * abs(self.z))
        roughness = abs(to_chebyshev(NODES)[-2:] @ (values - z)) / size
        error = roughness.max(initial=0.0) / (300 * self.stepper.accuracy)
        proposed = length * np.clip(0.8 * max(error, 1e-12) ** (-1 / 7), 0.25, 3)
        # A step cut short by a date says little about the next one.
        self._length = proposed if error > 1e-3 else max(proposed, self._length)
        self.stuck = len(self.values) >= _MOST_INTERVALS or self._length < shortest
        return values if error <= 1 else None

    @property
    def _is_relative(self) -> Mask:
        coordinates = self.stepper.coordinates
        return ~coordinates.in_logs & (np.arange(coordinates.size) < coordinates.count)

    def _scale(self) -> Array:
        scale = np.maximum(abs(self.z), 1e-4 * self._largest)
        known = self.stepper.coordinates.probe.start
        smallest = abs(known[known != 0]).min(initial=1.0)
        return np.where(
            self._is_relative, np.where(scale > 0, np.maximum(scale, 1e-9 * smallest), smallest), 1.0
        )


def constant_policy(controls: Array) -> Piecewise:
    return Piecewise(np.array([0.0, np.inf]), (0.0,), controls[None, None, :])
