"""One period's cost, law and constraints, in the coordinates in which prices are expanded."""

import casadi as ca
import numpy as np
import sympy

from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.evaluation.arrays import Mask, column
from epidsl.numeric.problem.log_lowering import Term
from epidsl.numeric.problem.smoothing import Smoothing, SmoothLowering


class Period:
    """The states `z` are the model's, those marked `in_logs` as their logarithms. Costs are minimised.

    For private agents it also holds their derived conditions, in next period's shadow values `later` and the
    `multipliers`: the `shadows` of this period and of the last, and the `slopes` of the cost in the controls.
    `relevant` lists the states that any of this can feel, now or later. The rest only keep count.
    `bequest` is added to the terminal value.
    """

    def __init__(self, problem: Problem, in_logs: Mask, bequest: sympy.Expr) -> None:
        conditions, system = problem.conditions, problem.system
        model, limits = conditions.model, conditions.path_constraints
        self.smoothing = Smoothing(problem.probe.dates)
        self.z, self.u = ca.SX.sym("z", len(in_logs)), system.u
        self.later, self.multipliers = ca.SX.sym("later", len(in_logs)), ca.SX.sym("multipliers", len(limits))
        names = system.bindings(self.z) | {
            c.next.name: self.later[i] for i, c in enumerate(conditions.costates)
        }
        for i, limit in enumerate(limits):
            names |= {
                each.name: self.multipliers[i] for each in (limit.multiplier, limit.end_multiplier) if each
            }
        logs = {state.name: self.z[i] for i, state in enumerate(model.states) if in_logs[i]}
        expansions = {name: [Term(ca.SX(1), {name: ca.SX(1)})] for name in logs}
        lower = _Lowering(self.smoothing, model, names, system.t, logs, expansions)

        self.following = column([lower.following(name, law) for name, law in model.laws.items()])
        self.cost, self.factor = -problem.sign * lower(problem.payoff), lower(model.discount_factor)
        self.last_cost = -problem.sign * lower(problem.terminal_value + bequest)
        self.excess = column([lower(limit.excess) for limit in limits])
        felt = self.cost + self.last_cost + ca.sum1(self.excess)
        if problem.agent == "private":
            self.shadows = column([lower(costate.law) for costate in conditions.costates])
            self.last_shadows = column(
                [
                    lower(costate.terminal + bequest.diff(state.symbol))
                    for costate, state in zip(conditions.costates, model.states, strict=True)
                ]
            )
            self.slopes = column([-problem.sign * lower(control.reduced) for control in conditions.controls])
        self.relevant = _reaching(felt, self.following, self.z)

    def relax(self, is_mixed: Mask, lower: ca.SX, upper: ca.SX) -> None:
        """Read each of these controls as the share of periods that it spends at its upper bound.

        The law becomes the chord between the bounds: outer convexification (Sager, 2005).
        """
        exact = self.following
        for j in np.flatnonzero(is_mixed).tolist():
            least, most = (ca.substitute(exact, self.u[j], bound[j]) for bound in (lower, upper))
            self.following = (
                self.following
                + least
                - exact
                + (most - least) * (self.u[j] - lower[j]) / (upper[j] - lower[j])
            )


def _reaching(felt: ca.SX, following: ca.SX, z: ca.SX) -> list[int]:
    """Return the states from which a chain of laws leads to `felt`."""
    reads = np.zeros((1 + z.numel(), z.numel()), bool)
    reads[tuple(ca.jacobian_sparsity(ca.vertcat(felt, following), z).get_triplet())] = True
    found = reads[0]
    for _ in reads:
        found = found | reads[1:][found].any(axis=0)
    return np.flatnonzero(found).tolist()


class _Lowering(SmoothLowering):
    def following(self, name: str, law: sympy.Expr) -> ca.SX:
        """Return a state's law, or its log as log(x) + log(law/x), which is finite however small x is."""
        if name not in self.logs:
            return self(law)
        per_head = Term(ca.SX(1), {name: ca.SX(-1)})
        return self.logs[name] + ca.log(self.total([term * per_head for term in self.terms(law)]))

    def _expand(self, expr: sympy.Basic) -> list[Term] | None:
        if expr.is_Add and len(expr.args) == 2:
            factor, core = expr.args[1].as_coeff_Mul()
            if isinstance(core, sympy.exp) and factor + expr.args[0] == 0:
                # A risk of 1 - exp(-x) is x times a ratio that tends to 1, and so keeps the terms of x.
                x = self(core.args[0])
                is_small = ca.fabs(x) < 1e-4
                safe = ca.if_else(is_small, 1, x)
                ratio = ca.if_else(is_small, 1 + x / 2 + x**2 / 6, ca.expm1(safe) / safe)
                return [Term(self(factor) * ratio, {}) * term for term in self.terms(core.args[0])]
        return super()._expand(expr)
