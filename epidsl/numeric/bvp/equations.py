"""The derived conditions are lowered to CasADi, as small functions for the boundary-value problem.

Every unknown without a law of motion (a control, a multiplier, a constant) comes with a *push*: an expression
that is zero between the unknown's bounds, at most zero at the lower one and at least zero at the upper.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy

from epidsl.model import expressions as nodes
from epidsl.model.expressions import TIME, Functional, If, symbol
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.evaluation.arrays import column
from epidsl.numeric.problem.log_lowering import LogLowering
from epidsl.numeric.solvers.newton import stationary
from epidsl.numeric.solvers.program import Kernel


@dataclass(frozen=True)
class Unknown:
    symbol: sympy.Symbol
    push: sympy.Expr
    control: int | None = None
    is_signed: bool = True  # false for the multiplier of an inequality


class Equations:
    """Kernels take `[t, interval length, side, z, adjoints, moving unknowns, constant unknowns, measures]`.

    A measure is the value of a report function. `point` gives the length times the laws of z and the
    adjoints, the moving pushes, and the length times each summed measure's integrand. `end` gives each
    adjoint's distance from its terminal value, the gain from going on, and the present value of later time.
    """

    def __init__(self, setup: Setup) -> None:
        conditions, coordinates, system = setup.conditions, setup.coordinates, setup.problem.system
        model = conditions.model
        assert model.objective is not None
        self._measures: dict[sympy.Basic, sympy.Symbol] = {}
        self._collect_unknowns(setup)
        needed = len(self._measures)
        stated = model.objective.expr if model.objective.is_whole else nodes.Discounted(model.objective.expr)
        if model.terminal_value is not None:
            stated += nodes.Final(conditions.discount * model.terminal_value.expr)
        self.objective = self._measured(stated)
        self.measures = list(self._measures.items())
        self.is_needed = np.arange(len(self.measures)) < needed
        self.summed = [
            i
            for i, (node, _) in enumerate(self.measures)
            if isinstance(node, nodes.Integral | nodes.Discounted)
        ]

        self.adjoints = [adjoint.symbol for adjoint in conditions.adjoints]
        named = [
            *self.adjoints,
            *(u.symbol for u in (*self.moving, *self.constant)),
            *self._measures.values(),
        ]
        length, values = ca.SX.sym("length"), ca.SX.sym("value", len(named))
        lower = coordinates.lowering(lambda _, *rest: LogLowering(model, *rest))
        lower.bindings |= {c.multiplier.name: ca.SX(0) for c in conditions.path_constraints}
        lower.bindings |= {name.name: values[i] for i, name in enumerate(named)}
        rate = lower(model.discount_rate)
        discount = ca.exp(-coordinates.z[-1] if coordinates.carries_discount else -rate * system.t)
        if conditions.discount.is_Symbol:
            lower.bindings[conditions.discount.name] = discount
        inputs = ca.vertcat(system.t, length, system.side, coordinates.z, values)

        def kernel(outputs: list[ca.SX]) -> Kernel:
            inert = 0 if setup.problem.end else 3
            return Kernel(
                inputs, coordinates.inputs, column(outputs), inert, setup.kernels.smoothing.has_branches
            )

        def integrand(node: Functional) -> ca.SX:
            if len(node.args) == 3:
                return lower(If(sympy.And(node.args[1] <= TIME, node.args[2] > TIME), node.args[0], 0))
            return lower(node.args[0]) * (discount if isinstance(node, nodes.Discounted) else 1)

        laws = [coordinates.rates(lower), *(lower(adjoint.law) for adjoint in conditions.adjoints)]
        integrands = [length * integrand(self.measures[i][0]) for i in self.summed]
        self.point = kernel([length * column(laws), *(lower(u.push) for u in self.moving), *integrands])
        self.size = coordinates.size + len(self.adjoints)
        self.pushes = slice(self.size, self.size + len(self.moving))
        self.marks = {
            i: kernel([lower(node.args[0])])
            for i, (node, _) in enumerate(self.measures)
            if i not in self.summed
        }
        self.outer = kernel([lower(unknown.push) for unknown in self.constant]) if self.constant else None
        # On an optimal path of an autonomous problem, the Hamiltonian is the interest on the value.
        to_go = lower(conditions.value.symbol) if conditions.value else lower(conditions.hamiltonian) / rate
        going_on = sympy.S.Zero if conditions.free_end is None else conditions.free_end
        misses = [lower(adjoint.symbol - adjoint.terminal) for adjoint in conditions.adjoints]
        self.end = kernel([*misses, lower(going_on), discount * to_go])

    def _collect_unknowns(self, setup: Setup) -> None:
        conditions = setup.conditions
        self.moving: list[Unknown] = []
        self.constant: list[Unknown] = []
        for j, condition in enumerate(conditions.controls):
            name = condition.control.symbol
            if condition.control.constant:
                push = self._measured(nodes.Discounted(condition.slope) + condition.end_terms)
                self.constant.append(Unknown(name, conditions.sign * push, j))
            else:
                self.moving.append(Unknown(name, conditions.sign * condition.reduced, j))
        for path in conditions.path_constraints:
            if not path.on_states_only:
                self.moving.append(Unknown(path.multiplier, path.excess, is_signed=path.is_equality))
            elif path.end_multiplier is not None:
                push = self._measured(nodes.Final(path.excess))
                self.constant.append(Unknown(path.end_multiplier, push, is_signed=path.is_equality))
        for end in conditions.end_constraints:
            self.constant.append(
                Unknown(end.multiplier, self._measured(end.excess), is_signed=end.is_equality)
            )
        self.constant += [
            Unknown(name, self._measured(expr) - name) for name, expr in conditions.constants.items()
        ]

    def _measured(self, expr: sympy.Expr) -> sympy.Expr:
        def named(node: Functional) -> sympy.Symbol:
            return self._measures.setdefault(node, symbol(f"#m{len(self._measures)}"))

        return expr.replace(lambda node: isinstance(node, Functional), named)


def complementarity_kernel() -> Kernel:
    """Return the residual of complementarity, from the room on both sides, the push and a softness."""
    inputs = ca.SX.sym("inputs", 4)
    below, above, push, softness = ca.vertsplit(inputs)

    return Kernel(inputs, ca.SX.sym("none", 0), stationary(push, below, above, softness))
