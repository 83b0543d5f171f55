"""The slopes that a private agent sees in the kernels of a transcription.

Inside `aggregate(...)` every variable is lowered as a second symbol, which stands for everybody else. The
agent's slopes are taken in the first symbols alone, and then the second are set equal to them.

Where the path is in logs, the slopes are still taken in levels, so the multipliers are shadow values. What
the infected do in the trough between two waves sets the date of the second, though it is worth nothing to any
one agent. In logs, the price that decides it would be lost beside the barrier.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import Aggregate
from epidsl.numeric.collocation.kernels import Kernels
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.evaluation.arrays import Array, Mask, column
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.log_lowering import LogLowering
from epidsl.numeric.problem.smoothing import SmoothLowering
from epidsl.numeric.problem.system import Points
from epidsl.numeric.solvers.blocks import Block, Kernel

# For each control, the sets of states whose sums are factors of its slope.
Factors = tuple[tuple[tuple[int, ...], ...], ...]

_FLOOR = 1e-60  # of a state's size: it no longer counts beside any other, yet products of it do not underflow
_FADED = 1e-2  # of a state's size: below this, a slope that is in proportion to it is taken per head


class OwnSlopes:
    """This extends each of the `kernels` by the agent's slopes. Its settings are theirs and then `units`.

    A state in logs is differentiated in shares of its unit, and the unit of any other is 1.
    """

    def __init__(
        self, problem: Problem, coordinates: Coordinates, kernels: Kernels, factors: Factors
    ) -> None:
        self._coordinates, self._kernels, self._factors = coordinates, kernels, factors
        self._levels = _Levels(problem)
        self._own = Kernels(problem, self._levels)
        self._units = ca.SX.sym("unit", coordinates.size)
        self._extended = cache(self._extend)

    def of(self, block: Block, units: Array) -> tuple[Kernel, Array]:
        """Return a kernel of the block's inputs and of a weight on each output, with its settings.

        It gives the block's outputs, and then the agent's slope of their weighted sum in each input.
        """
        is_plain = block.kernel is self._kernels.square
        return self._extended(block.kernel), block.settings if is_plain else np.append(block.settings, units)

    def _extend(self, kernel: Kernel) -> Kernel:
        kernels, coordinates = self._kernels, self._coordinates
        inputs, weights = ca.SX.sym("input", kernel.input_count), ca.SX.sym("weight", kernel.output_count)
        if kernel is kernels.square:
            none = ca.SX.sym("none", 0)
            return Kernel(ca.vertcat(inputs, weights), none, ca.vertcat(inputs**2, 2 * weights * inputs))
        settings = ca.vertcat(coordinates.inputs, kernels.smoothing.inputs)
        own = self._counterpart(kernel)
        levels, units = ca.SX(inputs), ca.SX.ones(kernel.input_count)
        for states in (kernels.z, *[self._last] * (kernel is kernels.tail)):
            levels[states], units[states] = self._in_levels(inputs[0], inputs[states]), self._units
        per_unit = ca.SX(weights)
        if own in (self._own.point, self._own.tail, *self._own.resets.values()):
            per_unit[kernels.rates] /= self._units
        slopes = self._slopes(own, levels, per_unit) * units
        if own in (self._own.point, self._own.tail):
            for j, factors in enumerate(self._factors):
                for members in factors:
                    share = sum(levels[kernels.z.start + i] / self._units[i] for i in members)
                    slopes[kernels.u.start + j] *= 1 + _FADED / share
        return Kernel(
            ca.vertcat(inputs, weights),
            ca.vertcat(settings, self._units),
            ca.vertcat(kernel.value(inputs, settings), slopes),
            kernels.z.start,
            kernels.smoothing.has_branches,
        )

    @property
    def _last(self) -> slice:
        """Return where the tail's kernel takes z at the horizon. Its flags of growth come next."""
        return slice(self._kernels.q.stop, self._kernels.q.stop + self._coordinates.size)

    def _counterpart(self, kernel: Kernel) -> Kernel:
        first, second = ([k.outer, *k.marks, *k.resets.values()] for k in (self._kernels, self._own))
        if kernel in first:
            return second[first.index(kernel)]
        return self._own.point if kernel.input_count == self._kernels.q.stop else self._own.tail

    def _slopes(self, own: Kernel, levels: ca.SX, weights: ca.SX) -> ca.SX:
        kernels, others = self._kernels, self._levels.others
        inputs, moving = ca.SX.sym("level", own.input_count), slice(kernels.z.start, kernels.q.stop)
        gaps = column([kernels.smoothing.sizes[gap] for gap in self._own.smoothing.sizes])
        outputs = own.value(inputs, ca.vertcat(self._levels.inputs, kernels.smoothing.share, gaps))
        if inputs.numel() > kernels.q.stop:
            outputs[kernels.rates] = self._with_growth(inputs, outputs[kernels.rates])
        if kernels.smoothing.has_branches:  # in reverse, a NaN would leak out of the branch not taken
            slopes = ca.jacobian(outputs, inputs, {"allow_reverse": False}).T @ weights
        else:
            slopes = ca.jtimes(outputs, inputs, weights, True)
        slopes[: kernels.z.start] = 0
        return ca.substitute(slopes, ca.vertcat(inputs, others), ca.vertcat(levels, levels[moving]))

    def _with_growth(self, inputs: ca.SX, misses: ca.SX) -> ca.SX:
        """Return the tail's equations, with those of growing states in logs, times the others' level."""
        mean, last, growing = inputs[self._kernels.z], inputs[self._last], inputs[self._last.stop :]
        for i in np.flatnonzero(self._coordinates.in_logs):
            in_logs = (misses[i] + mean[i] - last[i]) / mean[i] - ca.log(mean[i] / last[i])
            misses[i] += growing[i] * (self._levels.others[i] * in_logs - misses[i])
        return misses

    def _in_levels(self, t: ca.SX, z: ca.SX) -> ca.SX:
        coordinates, levels = self._coordinates, ca.SX(z)
        states = ca.substitute(
            self._states, ca.vertcat(coordinates.system.t, coordinates.z), ca.vertcat(t, z)
        )
        for i in np.flatnonzero(coordinates.in_logs):
            levels[i] = ca.fmax(states[i], _FLOOR * self._units[i])
        return levels

    @cached_property
    def _states(self) -> ca.SX:
        lower = self._coordinates.lowering(LogLowering)
        return column([lower(state.symbol) for state in self._coordinates.system.model.states])


def slope_factors(setup: Setup) -> Factors:
    """Return for each control the least sets of states in logs whose fading makes its slope vanish."""
    probe, system = setup.problem.probe, setup.conditions_system
    states, controls, times = probe.samples(probe.stays_positive)
    slopes = [condition.slope for condition in setup.conditions.controls]
    names = system.function(slopes)[1]
    prices = dict(zip(names, np.random.default_rng(0).uniform(1, 2, len(names)), strict=True))

    def slope(j: int, faded: Mask) -> float:
        points = Points(times, times, states * np.where(faded, 1e-30, 1)[:, None], controls, times, prices)
        return float(np.nan_to_num(abs(system.evaluate(slopes, points)[j]), posinf=0).max())

    def factors(j: int) -> Iterator[tuple[int, ...]]:
        left = setup.coordinates.in_logs[: len(states)] & setup.kernels.varying[j]
        vanishing = 1e-20 * slope(j, np.zeros_like(left))
        while slope(j, left) < vanishing:
            faded = left.copy()
            for i in np.flatnonzero(left):
                faded[i] = False
                faded[i] = not slope(j, faded) < vanishing
            yield tuple(np.flatnonzero(faded).tolist())
            left = left & ~faded

    return tuple(tuple(factors(j)) for j in range(len(slopes)))


class _Levels(Coordinates):
    """These coordinates have no logs, and take the others' z, controls and quantities as further inputs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.probe, use_logs=False)
        self._names = [part.name for part in problem.model.controls]
        self._names += [quantity.symbol.name for quantity in problem.quantities]
        self.others = ca.SX.sym("others", self.size + len(self._names))
        self.inputs = ca.vertcat(self.inputs, self.others)

    def lowering(self, kind: Callable[..., Any], z: ca.SX | None = None) -> Any:
        others = super().lowering(kind, self.others[: self.size])
        others.bindings |= {name: self.others[self.size + i] for i, name in enumerate(self._names)}
        return super().lowering(lambda *parts: _AmongOthers(others, *parts), z)


class _AmongOthers(SmoothLowering):
    """This lowering leaves each aggregate to another, which has symbols of its own."""

    def __init__(self, others: SmoothLowering, *arguments: Any) -> None:
        self._others = others
        super().__init__(others.smoothing, *arguments)

    def _call(self, expr: sympy.Basic) -> ca.SX:
        return self._others(expr) if isinstance(expr, Aggregate) else super()._call(expr)
