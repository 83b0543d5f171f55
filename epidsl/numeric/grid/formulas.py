"""One regime's payoff, motion, switches and constraints, lowered over the kept states."""

from functools import cached_property, reduce

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import TIME, Aggregate
from epidsl.model.model import Model
from epidsl.model.parts import Constraint, Switch
from epidsl.numeric.evaluation.arrays import column
from epidsl.numeric.evaluation.vectorised import Vectorised
from epidsl.numeric.grid.problem import Problem, Regime, samples
from epidsl.numeric.problem.lowering import Lowering, add, multiply
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.constraints import constraint_size


class _OwnChoice(Lowering):
    """This lowers for one private agent, leaving each aggregate to `everyone`."""

    everyone: Lowering

    def _call(self, expr: sympy.Basic) -> ca.SX:
        return self.everyone(expr) if isinstance(expr, Aggregate) else super()._call(expr)


class Formulas:
    """Each limit is relative to its constraint's size, and at most zero where that holds.

    `own` stands for the controls of one agent who departs from everyone's `u`.
    """

    def __init__(self, problem: Problem, regime: Regime) -> None:
        self.problem, self.regime = problem, regime
        model = regime.model
        self.t, self.side, self.x = ca.SX.sym("t"), ca.SX.sym("side"), ca.SX.sym("x", len(problem.kept))
        self.u, self.own = (ca.SX.sym(name, len(model.controls)) for name in ("u", "own"))
        self.place = [self.t, self.side, *self.x.elements()]
        self.inputs = [*self.place, *self.u.elements()]
        self.now = self._lowering(model, self.x)
        self.motion = column([self.now(model.laws[name]) for name in problem.names])
        self.outputs = self._outputs(self.now)
        self.mixed_limits = [
            limit
            for c in model.constraints
            if _reads_controls(model, c)
            for limit in _limits(regime, c, self.now)
        ]
        # In discrete time it is the next state that the controls must keep within limits.
        x, later = (self.motion, 1) if problem.is_discrete else (self.x, 0)
        self.state_limits = self._state_limits(regime, x, later)
        # A random switch may come at any moment, so where it lands must be allowed at every moment.
        for switch in regime.random:
            landing = self.landing(switch, self._lowering(model, x, later))
            self.state_limits += self.target_limits(switch, landing, later)

    @classmethod
    def of(cls, problem: Problem, regime: Regime) -> "Formulas":
        if regime.name not in problem.lowered:
            problem.lowered[regime.name] = cls(problem, regime)
        return problem.lowered[regime.name]

    def landing(self, switch: Switch, lower: Lowering) -> ca.SX:
        resets = dict(switch.resets)
        return column([lower(resets[n]) if n in resets else lower.bindings[n] for n in self.problem.names])

    def target_limits(self, switch: Switch, landing: ca.SX, later: int = 0) -> list[ca.SX]:
        return self._state_limits(self.problem.regimes[self.problem.index[switch.target]], landing, later)

    @cached_property
    def unlimited_terms(self) -> Vectorised:
        """Return the terms where no limit applies, on any mesh: no stray, no breach, and then `outputs`."""
        return Vectorised(self.inputs, [ca.SX(0), ca.SX(0), *self.outputs])

    @cached_property
    def own_outputs(self) -> list[ca.SX]:
        return self._outputs(self._own_lowering)

    @cached_property
    def agent_moves_states(self) -> bool:
        lower = self._own_lowering
        moved = [lower(lower.model.laws[name]) for name in self.problem.names]
        moved += [lower(expr) for switch in self.regime.random for _, expr in switch.resets]
        return bool(moved and self.own.numel() and ca.depends_on(column(moved), self.own))

    @cached_property
    def _own_lowering(self) -> Lowering:
        model = self.regime.model
        own = {control.name: self.own[j] for j, control in enumerate(model.controls)}
        lower = _OwnChoice(model, {**self.now.bindings, **own}, self.side)
        lower.everyone = self.now
        return lower

    def _lowering(self, model: Model, x: ca.SX, later: int = 0) -> Lowering:
        problem = self.problem
        values = model.parameter_values
        names = dict(zip(values, ca.SX(list(values.values())).elements(), strict=True))
        for i, state in enumerate(model.states):
            parts = (
                multiply(ca.SX(w), kept)
                for w, kept in zip(problem.spread[i].tolist(), x.elements(), strict=True)
                if w
            )
            value = reduce(add, parts, ca.SX(float(problem.offset[i])))
            # A corner of the mesh can hold more than the total, of which this state is the rest.
            may_be_negative = i in problem.kept or not problem.probe.domain[0][i]
            names[state.name] = value if may_be_negative else ca.fmax(value, 0)
        names |= {control.name: self.u[j] for j, control in enumerate(model.controls)}
        return Lowering(model, {**names, TIME.name: self.t + later}, self.side + later)

    def _outputs(self, lower: Lowering) -> list[ca.SX]:
        """Return the payoff, the discount, the motion, each switch's hazard, and where each lands."""
        problem, model, switches = self.problem, self.regime.model, self.regime.random
        assert model.objective is not None
        before = self._lowering(model, self.motion, 1) if problem.is_discrete and switches else self.now
        # In a far corner of the mesh a formula may stray from what a hazard can be. A path may not.
        hazards = [lower.larger(switch.expr, sympy.S.Zero) for switch in switches]
        total = ca.fmax(sum(hazards), 1) if problem.is_discrete else 1
        return [
            problem.sign * lower(model.objective.expr),
            lower(model.discount_factor if problem.is_discrete else model.discount_rate),
            *ca.vertsplit(self.motion),
            *(hazard / total for hazard in hazards),
            *(row for switch in switches for row in ca.vertsplit(self.landing(switch, before))),
        ]

    def _state_limits(self, regime: Regime, x: ca.SX, later: int) -> list[ca.SX]:
        problem, model = self.problem, regime.model
        lower = self.now if x is self.x and regime is self.regime else self._lowering(model, x, later)
        on_states = [c for c in model.constraints if not _reads_controls(model, c)]
        limits = [limit for constraint in on_states for limit in _limits(regime, constraint, lower)]
        for i in problem.needed:
            for direction, bounds in zip((-1, 1), regime.probe.state_bounds, strict=True):
                if np.isfinite(bounds[i]):
                    size = abs(bounds[i]) or abs(problem.start[i]) or regime.probe.size[i]
                    limits.append(direction * (lower(model.states[i].symbol) - bounds[i]) / size)
        return limits


def _reads_controls(model: Model, constraint: Constraint) -> bool:
    return any(control.name in model.depends_on(constraint.excess) for control in model.controls)


def _limits(regime: Regime, constraint: Constraint, lower: Lowering) -> list[ca.SX]:
    states, _, times = samples(regime.probe)
    controls = np.repeat(regime.probe.controls_at(0.5)[:, None], len(times), axis=1)
    size = constraint_size(regime.probe.system, constraint, Points(times, times, states, controls, times))
    limit = lower(constraint.excess) / size
    return [limit, -limit] if constraint.relation == "==" else [limit]
