"""Integrating a model across intervals on which each control is a parabola.

Where it is accurate enough, a few explicit Runge-Kutta steps do it. CVODES takes the intervals that are
stiff, long or kinked, at ten times the cost. A solve integrates hundreds of short intervals for its starts,
its mesh errors and its replay, and with CVODES alone a small one takes twice as long.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.calls import bound_call, call_at_columns
from epidsl.numeric.evaluation.native import quiet_native_code
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.log_lowering import LogLowering
from epidsl.numeric.runs.path import CONTROL_NODES
from epidsl.numeric.runs.piecewise import Piecewise, lagrange

# Chebyshev points, for polynomials of degree 8, whose two highest terms measure their error.
NODES = tuple((1 - np.cos(np.pi * np.arange(9) / 8)) / 2)

_MOST_UNROLLED = 200  # instructions of a law: writing out 25 stages of a longer one costs more than it saves
_STEP_ENDS = (0.0, 0.22, 0.5, 0.78, 1.0)  # closer at the ends, where Hermite interpolation errs most
# Dormand and Prince's pair of orders 5 and 4. The last stage is the slope at the step's end.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


@dataclass(frozen=True, eq=False)
class Law:
    """A law gives the derivative of z, in the symbols of some coordinates and in `inputs` of its own."""

    rates: ca.SX
    inputs: ca.SX


class Stepper:
    """`accuracy` is asked of CVODES. Explicit steps stand if the error of their lower order is `enough`.

    Errors are relative to a scale for each state. `settings` holds the values of the lowering's own inputs.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        accuracy: float,
        lowering: Callable[..., LogLowering] = LogLowering,
        enough: float = 0.0,
        law: Law | None = None,
    ) -> None:
        self.coordinates, self.accuracy, self.enough = coordinates, accuracy, enough
        self.settings = np.empty(0)
        key = "steps", coordinates.layout, law or lowering
        self._functions = coordinates.system.shared(
            key, lambda: _Functions(coordinates, law or _stated_law(coordinates, lowering))
        )
        self._constants = np.concatenate([*coordinates.probe.control_bounds, coordinates.settings])
        self._inputs = np.zeros(self._functions.slope.nnz_in(2))

    def step(self, start: float, end: float, z: Array, controls: Array, scale: Array) -> Array | None:
        """Return z at each of NODES, or None where the integrator gives up. `controls` has a row per node."""
        if self.enough and (known := self._explicitly(start, end, z, controls, scale)) is not None:
            return z + scale * _hermite().dot(known)
        return self._slowly(start, end, z, controls, scale)

    def _slowly(self, start: float, end: float, z: Array, controls: Array, scale: Array) -> Array | None:
        """Return the same as `step`, where a few explicit steps will not do."""
        may_step = self.enough and self._functions.is_large
        if may_step and (rows := self._node_by_node(start, end, z, controls, scale)):
            return np.array(rows)
        self._load(start, end, z, controls, scale)
        run, changes = self._implicit
        changes[:] = np.nan
        try:
            with quiet_native_code():
                run()
        except RuntimeError:
            return None
        values = np.vstack([z, z + scale * changes[:, :-1]])
        return values if np.isfinite(values).all() else None

    def across(self, z: Piecewise, controls: Array, scales: Array) -> Piecewise:
        """Integrate each interval of `z` from its own first value, with NaN where the integrator gives up."""
        edges, origins, count = z.edges, z.values[:, 0], len(z.values)
        inputs = self._table(edges, origins, controls, scales)
        known, errors = call_at_columns(self._functions.explicit, inputs.T)
        changes = _hermite() @ known.T.reshape(count, 2 * len(_STEP_ENDS), origins.shape[1])
        values = origins[:, None] + scales[:, None] * changes
        # An integrator that measures how far off `z` is need only be much closer than that.
        misses = (abs(values - z.at_nodes(NODES)) / scales[:, None]).max(axis=(1, 2), initial=0.0)
        for k in np.flatnonzero(~(errors[0] <= np.clip(0.03 * misses, self.enough, 1e-3))):
            stepped = self.step(edges[k], edges[k + 1], origins[k], controls[k], scales[k])
            values[k] = np.nan if stepped is None else stepped
        return Piecewise(edges, NODES, values)

    def along(
        self, edges: Array, z: Array, controls: Array, scales: Array, origin: Callable[[int, Array], Array]
    ) -> Piecewise | None:
        """Integrate the intervals in turn, each from where `origin` puts the last one's end, or give None."""
        count, size = scales.shape
        run, known, error = self._explicit
        start, change, inputs = self._inputs[2 : 2 + size], known[len(_STEP_ENDS) - 1], self._inputs
        origins, changes = np.empty((count, size)), np.zeros((count, *known.shape))
        by_other_means = {}
        for k, row in enumerate(self._table(edges, origins, controls, scales)):
            inputs[:] = row
            start[:] = origins[k] = z = origin(k, z)
            run()
            if error[0] <= self.enough:
                changes[k], z = known, z + scales[k] * change
            elif (stepped := self._slowly(edges[k], edges[k + 1], z, controls[k], scales[k])) is None:
                return None
            else:
                by_other_means[k], z = stepped, stepped[-1]
        values = origins[:, None] + scales[:, None] * (_hermite() @ changes)
        for k, stepped in by_other_means.items():
            values[k] = stepped
        return Piecewise(edges, NODES, values)

    def _table(self, edges: Array, origins: Array, controls: Array, scales: Array) -> Array:
        """Return a row of inputs for each interval."""
        count, starts = len(origins), edges[:-1, None]
        shared = np.concatenate([self._constants, self.settings])[None].repeat(count, axis=0)
        parts = [starts, edges[1:, None] - starts, origins, scales, controls.reshape(count, -1), shared]
        return np.concatenate(parts, axis=1)

    def _load(self, start: float, end: float, z: Array, controls: Array, scale: Array) -> None:
        parts = [np.array([start, end - start]), z, scale, controls.ravel(), self._constants, self.settings]
        np.concatenate(parts, out=self._inputs)

    def _explicitly(self, start: float, end: float, z: Array, controls: Array, scale: Array) -> Array | None:
        self._load(start, end, z, controls, scale)
        run, known, error = self._explicit
        run()
        return known if error[0] <= self.enough else None

    def _node_by_node(self, start: float, end: float, z: Array, controls: Array, scale: Array) -> list[Array]:
        """Return z by eight times the steps, which for many states cost less than CVODES, or else []."""
        values = [z]
        for first, last in pairwise(NODES):
            within = lagrange(CONTROL_NODES, (first, (first + last) / 2, last)) @ controls
            times = start + first * (end - start), start + last * (end - start)
            if (known := self._explicitly(*times, values[-1], within, scale)) is None:
                return []
            values.append(values[-1] + scale * known[len(_STEP_ENDS) - 1])
        return values

    @cached_property
    def _explicit(self) -> tuple[Callable[[], object], Array, Array]:
        known, error = np.empty((2 * len(_STEP_ENDS), self.coordinates.size)), np.empty(1)
        return bound_call(self._functions.explicit, 1, [self._inputs], [known, error]), known, error

    @cached_property
    def _implicit(self) -> tuple[Callable[[], object], Array]:
        changes = np.empty((len(NODES) - 1, self.coordinates.size + 1))
        return bound_call(self._functions.implicit(self.accuracy), 1, [self._inputs], [changes]), changes


def _stated_law(coordinates: Coordinates, make_lowering: Callable[..., LogLowering]) -> Law:
    lowering = coordinates.lowering(make_lowering)
    return Law(coordinates.rates(lowering), lowering.inputs)


@cache
def _hermite() -> Array:
    """Return the Hermite weights from the values and slopes at the steps' ends to the values at NODES."""
    ends, basis = 2 * np.array(_STEP_ENDS) - 1, np.eye(2 * len(_STEP_ENDS))
    known = np.hstack([chebyshev.chebval(ends, basis), chebyshev.chebval(ends, 2 * chebyshev.chebder(basis))])
    weights = np.linalg.solve(known, chebyshev.chebval(2 * np.array(NODES) - 1, basis)).T
    weights[[0, -1]] = basis[[0, len(ends) - 1]]
    return weights


class _Functions:
    """These take one vector of inputs. Time is the interval's fraction, and the state its scaled change."""

    def __init__(self, coordinates: Coordinates, law: Law) -> None:
        system, size = coordinates.system, coordinates.size
        fraction, start, length = (ca.SX.sym(name) for name in ("fraction", "start", "length"))
        change, origin, scale = (ca.SX.sym(name, size) for name in ("change", "origin", "scale"))
        lower, upper, *nodes = (ca.SX.sym("control", system.u.numel()) for _ in range(5))
        shapes = (
            (1 - fraction) * (1 - 2 * fraction),
            4 * fraction * (1 - fraction),
            fraction * (2 * fraction - 1),
        )
        u = ca.fmin(
            ca.fmax(sum(node * shape for node, shape in zip(nodes, shapes, strict=True)), lower), upper
        )
        z = origin + scale * change
        for i in np.flatnonzero(coordinates.probe.domain[0] & ~coordinates.in_logs[: coordinates.count]):
            z[i] = ca.fmax(z[i], 1e-200)  # a path may end on the edge of the model's domain
        settings = ca.vertcat(coordinates.inputs, law.inputs)
        arguments = [system.t, system.side, coordinates.z, system.u, settings]
        rates = ca.Function("law", arguments, [law.rates], {"cse": True})
        slope = length / scale * rates(start + fraction * length, start + length / 2, z, u, settings)
        self._symbols = (
            fraction,
            change,
            ca.vertcat(start, length, origin, scale, *nodes, lower, upper, settings),
        )
        self.slope = ca.Function("slope", list(self._symbols), [ca.densify(slope)])
        self.is_large = self.slope.n_instructions() > _MOST_UNROLLED
        self._integrators: dict[float, ca.Function] = {}

    @cached_property
    def explicit(self) -> ca.Function:
        """Return a function for the change and its slope at the steps' ends, and a bound on the error."""
        _, change, inputs = self._symbols
        # Writing out every stage runs faster, but takes long to build for a large model.
        kind = ca.MX if self.is_large else ca.SX
        inputs, changes, errors = kind.sym("inputs", inputs.numel()), [kind.zeros(change.numel())], []
        slopes = [self.slope(0, changes[0], inputs)]
        for start, length in zip(_STEP_ENDS, np.diff(_STEP_ENDS), strict=False):
            stages = slopes[-1]
            for weights in _STAGES:
                reached = changes[-1] + stages @ ca.DM(length * np.array(weights))
                stages = ca.horzcat(stages, self.slope(start + length * sum(weights), reached, inputs))
            changes.append(reached)
            slopes.append(stages[:, -1])
            errors.append(stages @ ca.DM(length * np.array(_ERROR)))
        outputs = [ca.densify(ca.horzcat(*changes, *slopes)), ca.densify(ca.norm_1(ca.vertcat(*errors)))]
        return ca.Function("explicit", [inputs], outputs, {"cse": kind is ca.SX})

    def implicit(self, accuracy: float) -> ca.Function:
        """Return a function for the change at each of NODES but the first."""
        if accuracy not in self._integrators:
            fraction, change, inputs = self._symbols
            # CVODES cannot integrate nothing, so there is always one idle state.
            states, slopes = ca.vertcat(change, ca.SX.sym("idle")), ca.vertcat(self.slope(*self._symbols), 0)
            order = _hubs_last(ca.jacobian_sparsity(slopes, states))
            options = {
                "abstol": accuracy,
                "reltol": accuracy,
                "max_num_steps": 3000,
                "linear_solver": "csparse",
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            ode = {"t": fraction, "x": states[order], "p": inputs, "ode": slopes[order]}
            integrator = ca.integrator("step", "cvodes", ode, 0.0, list(NODES[1:]), options)
            given = ca.MX.sym("inputs", inputs.numel())
            changes = integrator(p=given)["xf"][np.argsort(order).tolist(), :]
            self._integrators[accuracy] = ca.Function("implicit", [given], [changes])
        return self._integrators[accuracy]


def _hubs_last(links: ca.Sparsity) -> list[int]:
    """Return an order of elimination for CSparse with well-linked states last, where they cause no fill."""
    degrees = np.bincount(np.concatenate(links.get_triplet()).astype(int), minlength=links.size1())
    return np.argsort(degrees > 4 * np.median(degrees), kind="stable").tolist()
