"""The small functions from which every direct transcription of a problem is put together."""

from typing import Any

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import Aggregate, Functional
from epidsl.model.model import Model
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.discrete.path import tail_mean
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.problem.smoothing import Smoothing, SmoothLowering
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.solvers.program import Kernel

TRACE = 1e-100  # stands for zero in logs
_MOST_LOGS = 48  # the log of a sum of states has a dense Hessian, which a long chain cannot afford


class Kernels:
    """All take `[t, aggregates, z, discount, controls, totals]`, z being the states with some in logs.

    With `takes_aggregates_as_given`, they state one agent's problem: the aggregates are data, like t.
    """

    @classmethod
    def of(cls, starts: Starts, takes_aggregates_as_given: bool = False) -> "Kernels":
        """They hold no parameter's value, and so serve every problem of the same form."""
        problem = starts.problem
        limits = tuple(c for c in problem.conditions.path_constraints if c.origin != "bound")
        form = takes_aggregates_as_given, starts.in_logs.tobytes(), problem.outer, limits
        totals = ((total.symbol, total.node) for total in problem.totals.items)
        return problem.system.shared(
            ("kernels", *form, *totals), lambda: cls(starts, takes_aggregates_as_given)
        )

    def __init__(self, starts: Starts, takes_aggregates_as_given: bool) -> None:
        problem = starts.problem
        system, model, self.in_logs = (
            problem.system,
            problem.model,
            starts.in_logs & (starts.in_logs.sum() <= _MOST_LOGS),
        )
        self.smoothing = Smoothing(problem.probe.dates)
        self.constants = [total.symbol for total in problem.totals.items]
        self.constants += [extreme.bound for extreme in problem.conditions.extremes]
        self.limits = [c for c in problem.conditions.path_constraints if c.origin != "bound"]
        self.aggregates = _aggregates(model) if takes_aggregates_as_given else []

        z, discount = ca.SX.sym("z", len(model.states)), ca.SX.sym("discount")
        constants, given = ca.SX.sym("total", len(self.constants)), ca.SX.sym("given", len(self.aggregates))
        names = system.bindings(x=self._states(z)) | {
            s.name: constants[i] for i, s in enumerate(self.constants)
        }
        unknowns = ca.vertcat(z, discount, system.u, constants)
        lower = _SealedBranches(unknowns, self.smoothing, model, names, system.t, {}, {})
        for i, aggregate in enumerate(self.aggregates):
            lower.bind(aggregate, given[i])

        following = self._coordinates(column([*map(lower, model.laws.values())]))
        factor = lower(model.discount_factor)
        period = ca.vertcat(following, discount * factor, discount * lower(problem.payoff))
        limits = [lower(limit.excess) for limit in self.limits]
        totals = [
            lower(total.expr) * (discount if total.is_discounted else 1) for total in problem.totals.items
        ]
        outer = column([lower(problem.outer), *(lower(excess) for excess, _ in problem.end_rows)])

        self._inputs, self._data_count = ca.vertcat(system.t, given, unknowns), 1 + given.numel()
        self._geometric = ca.SX.sym("geometric", z.numel())
        self._settings = ca.vertcat(system.p, self.smoothing.inputs, self._geometric)
        self.period, self.outer = self._kernel(period), self._kernel(outer)
        self.limit_kernels, self.total_kernels = [*map(self._kernel, limits)], [*map(self._kernel, totals)]
        self.holdings = self._kernel(discount * ca.vertcat(self._states(z), 1))
        self.tail = self._tail(z, discount, factor)

    def coordinates(self, states: Array) -> Array:
        return np.where(self.in_logs[:, None], np.log(np.maximum(states, TRACE)), states)

    def states(self, z: Array) -> Array:
        return np.where(self.in_logs[:, None], np.exp(z) * (z > np.log(10 * TRACE)), z)

    def data(self, system: System, points: Points) -> Array:
        """A row for each point: its date, and the values that the aggregates have there."""
        return np.vstack([points.t, system.evaluate(self.aggregates, points)]).T

    def _tail(self, z: ca.SX, weight: ca.SX, factor: ca.SX) -> Kernel:
        """At the tail's mean. Also takes z and the discount of the last period, and z after the mean."""
        last, discount, following = (
            ca.SX.sym("last", z.numel()),
            ca.SX.sym("discount"),
            ca.SX.sym("next", z.numel()),
        )
        mean = tail_mean(self._states(last), self._states(following), factor, self._geometric)
        gaps = ca.vertcat(self._coordinates(mean) - z, weight * (1 - factor) - discount)
        inputs = ca.vertcat(self._inputs, last, discount, following)
        return Kernel(inputs, self._settings, gaps, self._data_count, has_branches=True)

    def _states(self, z: ca.SX) -> ca.SX:
        return column([ca.exp(z[i]) if logs else z[i] for i, logs in enumerate(self.in_logs)])

    def _coordinates(self, x: ca.SX) -> ca.SX:
        return column([ca.log(x[i] + TRACE) if logs else x[i] for i, logs in enumerate(self.in_logs)])

    def _kernel(self, outputs: ca.SX) -> Kernel:
        return Kernel(
            self._inputs, self._settings, outputs, self._data_count, has_branches=bool(self.smoothing.steps)
        )


class _SealedBranches(SmoothLowering):
    """A branch reads the unknowns only while it is taken, so that no NaN in it reaches their slopes.

    That allows differentiation in reverse, which is much cheaper. A rounded jump has to read both branches.
    """

    def __init__(self, unknowns: ca.SX, *arguments: Any) -> None:
        self._unknowns = unknowns
        super().__init__(*arguments)

    def choice(self, condition: sympy.Basic, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        if not any(map(self._is_rounded, condition.atoms(sympy.Rel))):
            holds, unknowns = self(condition), self._unknowns
            then = ca.substitute(then, unknowns, ca.if_else(holds, unknowns, 0))
            otherwise = ca.substitute(otherwise, unknowns, ca.if_else(holds, 0, unknowns))
        return super().choice(condition, then, otherwise)


def _aggregates(model: Model) -> list[sympy.Expr]:
    exprs = (model.inline_functions(expr) for expr, _ in placed_expressions(model))
    found = {node for expr in exprs for node in expr.atoms(Aggregate)}
    return sorted((node for node in found if not node.has(Functional)), key=sympy.default_sort_key)
