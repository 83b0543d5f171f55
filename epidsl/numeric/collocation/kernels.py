"""The small functions from which every transcription of a problem is put together."""

from functools import cached_property

import casadi as ca
import numpy as np

from epidsl.model.expressions import TIME
from epidsl.numeric.collocation.problem import Problem, Quantity
from epidsl.numeric.evaluation.arrays import Mask, column
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.smoothing import Smoothing
from epidsl.numeric.solvers.program import Kernel


class Kernels:
    """All take `[t, interval length, side, z, u, quantities]`; the slices say where things are.

    `point` gives, at a collocation point, the length times the rates of z, the payoff and each integrand, and
    then the path rows. `tail` gives the same outputs for all time after the horizon. `marks` gives what
    quantities read at one node, and `outer` what needs no path.
    """

    def __init__(self, problem: Problem, coordinates: Coordinates) -> None:
        self._problem, self._coordinates = problem, coordinates
        system, size = problem.system, coordinates.size
        self.smoothing = Smoothing(problem.probe.dates)
        self._length, self._quantities = ca.SX.sym("length"), ca.SX.sym("q", len(problem.quantities))
        self._inputs = ca.vertcat(
            system.t, self._length, system.side, coordinates.z, system.u, self._quantities
        )
        self.z, self.u = slice(3, 3 + size), slice(3 + size, 3 + size + system.u.numel())
        self.q = slice(self.u.stop, self._inputs.numel())
        self.integrals = [q for q in problem.quantities if q.kind in ("integral", "discounted")]
        self.marked = [
            q for q in problem.quantities if q.kind in ("value", "terminal", "crossing", "turning")
        ]
        self.rates, self.payoff = slice(0, size), size
        self.integrands = slice(size + 1, size + 1 + len(self.integrals))
        self.path_rows = slice(self.integrands.stop, self.integrands.stop + len(problem.path_rows))

        lower = self._lower = coordinates.lowering(self.smoothing.lowering)
        lower.bindings.update({q.symbol.name: self._quantities[i] for i, q in enumerate(problem.quantities)})
        self._rate = lower(problem.model.discount_rate)
        self._discount = ca.exp(
            -coordinates.z[-1] if coordinates.carries_discount else -self._rate * system.t
        )
        self._rates = coordinates.rates(lower)
        self._rows = column([lower(row.excess) for row in problem.path_rows])
        point = ca.vertcat(self._length * ca.vertcat(self._rates, self._flows(self._discount)), self._rows)
        marks = [self._mark(quantity) for quantity in self.marked]
        outer = column([lower(problem.outer), *(lower(excess) for excess, _ in problem.end_rows)])
        gaps = {moment.gap: lower(moment.gap) for moment in problem.moments if moment.gap is not None}
        gaps |= {gap: lower(gap) for gap in list(self.smoothing.steps)}
        resets = {switch: coordinates.reset(lower, switch) for switch in problem.model.switches}
        self._point_outputs, self._points = point, dict[tuple[int, ...], Kernel]()
        self.point = self.point_without(())
        self.resets = {switch: self._kernel(z) for switch, z in resets.items()}
        self.marks = [self._kernel(mark) for mark in marks]
        self.outer = self._kernel(outer)
        self.gaps = {gap: self._kernel(value) for gap, value in gaps.items()}
        self.is_mixed = np.array(
            [self._reads_controls(self._rows[i]) for i in range(self._rows.numel())], bool
        )
        self.varying = np.array([not control.constant for control in problem.model.controls], bool)

    def point_without(self, states: tuple[int, ...]) -> Kernel:
        """`point`, with no derivatives for the rates of `states`."""
        if states not in self._points:
            self._points[states] = self._kernel(self._point_outputs, idle=states)
        return self._points[states]

    @cached_property
    def is_unread(self) -> Mask:
        """The states, such as the dead, on which nothing else depends."""
        kernels = self.point, *self.marks, *self.gaps.values(), *self.resets.values()
        return np.array(
            [not any(k.reads(i) for k in kernels) for i in range(self.z.start, self.z.stop)], bool
        )

    @classmethod
    def of(cls, problem: Problem, coordinates: Coordinates) -> "Kernels":
        form = *problem.quantities, *problem.path_rows, *problem.moments
        return problem.system.shared(("kernels", coordinates.layout, form), lambda: cls(problem, coordinates))

    @cached_property
    def square(self) -> Kernel:
        value = ca.SX.sym("value")
        return Kernel(value, ca.SX.sym("none", 0), value**2)

    @cached_property
    def tail(self) -> Kernel:
        """Takes the point inputs for the tail's discount-weighted mean, then z at the horizon, then flags.

        That mean m of a state obeys `rate*(m - x(T)) = mean of x'`. Treating the whole tail as one point at m
        is exact at a steady state, and gives the right shadow values there. A flag marks a state that keeps
        growing, whose mean exists only in logs. The last output is the discount rate.
        """
        coordinates, system = self._coordinates, self._problem.system
        last, growing = ca.SX.sym("last", coordinates.size), ca.SX.sym("growing", coordinates.size)
        change = coordinates.z - last
        for i in np.flatnonzero(coordinates.in_logs):
            change[i] = ca.if_else(growing[i], change[i], -ca.expm1(-change[i]))
        horizon = system.t - self._length
        discount = ca.exp(-last[-1] if coordinates.carries_discount else -self._rate * horizon)
        flows = ca.vertcat(self._rates, self._flows(discount)) / self._rate
        flows[self.rates] -= change
        outputs = ca.vertcat(flows, self._rows, self._rate)
        return self._kernel(outputs, ca.vertcat(last, growing))

    def _flows(self, discount: ca.SX) -> ca.SX:
        integrands = [
            self._lower(q.expr) * (discount if q.kind == "discounted" else 1) for q in self.integrals
        ]
        return column([discount * self._lower(self._problem.payoff), *integrands])

    def _mark(self, quantity: Quantity) -> ca.SX:
        value = self._lower(quantity.expr)
        if quantity.kind == "turning":
            moving = ca.vertcat(self._coordinates.z, self._lower.bindings[TIME.name])
            return ca.jtimes(value, moving, ca.vertcat(self._rates, 1))
        return self._discount * value if quantity.kind == "terminal" else value

    def _reads_controls(self, row: ca.SX) -> bool:
        controls = zip(ca.vertsplit(self._problem.system.u), self._problem.model.controls, strict=False)
        return any(ca.depends_on(row, u) for u, control in controls if not control.constant)

    def _kernel(self, outputs: ca.SX, more_inputs: ca.SX | None = None, idle: tuple[int, ...] = ()) -> Kernel:
        inputs = self._inputs if more_inputs is None else ca.vertcat(self._inputs, more_inputs)
        settings = ca.vertcat(self._coordinates.inputs, self.smoothing.inputs)
        inert = 0 if self._problem.moments or self.smoothing.steps else 3
        return Kernel(inputs, settings, outputs, inert, self.smoothing.has_branches, idle)
