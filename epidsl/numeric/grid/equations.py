"""One regime's payoff, motion, switches and constraints, as functions of the kept states and the controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import TIME, Aggregate
from epidsl.model.model import Model
from epidsl.model.parts import Constraint, Switch
from epidsl.numeric.constraints import constraint_size
from epidsl.numeric.grid.mesh import Mesh
from epidsl.numeric.grid.problem import Problem, Regime, samples
from epidsl.numeric.grid.vectorised import Vectorised
from epidsl.numeric.lowering import Lowering
from epidsl.numeric.system import Array, Points, column

Rows = Sequence[Array] | Array


@dataclass(frozen=True)
class Place:
    """Kept states, and their time. `side` is a time just beside it, for conditions on the date."""

    t: Array | float
    side: Array | float
    x: Rows


@dataclass(frozen=True)
class Terms:
    """In discrete time `discount` is a factor, `motion` the next state, and a hazard a probability."""

    payoff: Array  # to be maximised
    discount: Array
    stray: Array  # how far the controls are from those allowed here
    breach: Array  # the part of that which breaks the model's constraints
    motion: list[Array]
    hazards: list[Array]
    landings: list[list[Array]]


class _OwnChoice(Lowering):
    """Lowers for one private agent, leaving each aggregate to `everyone`."""

    everyone: Lowering

    def _call(self, expr: sympy.Basic) -> ca.SX:
        return self.everyone(expr) if isinstance(expr, Aggregate) else super()._call(expr)


class Equations:
    """A limit `g <= 0` on the states becomes one on the controls: it must hold next period, or in continuous
    time at the present speed for another `braking` units of time. The ends of `mesh` are kept in the same way.
    """

    def __init__(self, problem: Problem, regime: Regime, braking: float, mesh: Mesh | None = None) -> None:
        self.problem, self.regime, self.braking = problem, regime, braking
        model = regime.model
        assert model.objective is not None
        self._t, self._side = ca.SX.sym("t"), ca.SX.sym("side")
        self._x = ca.SX.sym("x", len(problem.kept))
        self._u, self._own = (ca.SX.sym(name, len(model.controls)) for name in ("u", "own"))
        self._now = self._lowering(model, self._x)
        self._motion = column([self._now(model.laws[name]) for name in problem.names])
        self._excesses: list[ca.SX] = []
        self._breach = ca.SX(0)
        self._add_constraints()
        if mesh is not None:
            self._add_ends(mesh)
        self._place = [self._t, self._side, *ca.vertsplit(self._x)]
        self._inputs = [*self._place, *ca.vertsplit(self._u)]
        self._stray = sum((ca.fmax(excess, 0) for excess in self._excesses), ca.SX(0))
        self.is_limited = bool(self._excesses)
        self._terms = Vectorised(self._inputs, self._outputs(self._now))
        self._strays = Vectorised(self._inputs, [self._stray])

    def terms(self, at: Place, u: Rows, own: Rows | None = None) -> Terms:
        """With `own`, for one agent who departs from everyone's `u`."""
        inputs = at.t, at.side, *at.x, *u
        values = self._terms(*inputs) if own is None else self._own_terms(*inputs, *own)
        count, switches = len(at.x), len(self.regime.random)
        motion, hazards, rest = (
            values[4 : 4 + count],
            values[4 + count :][:switches],
            values[4 + count + switches :],
        )
        landings = [rest[k * count : (k + 1) * count] for k in range(switches)]
        return Terms(values[0], values[1], values[2], values[3], motion, hazards, landings)

    def stray(self, at: Place, u: Rows) -> Array:
        return self._strays(at.t, at.side, *at.x, *u)[0]

    def excesses(self, at: Place, u: Rows) -> tuple[Array, Array]:
        """Each limit's excess, and its slope in each control, at a flat array of points."""
        values = np.array(np.broadcast_arrays(u[0], *self._excess_slopes(at.t, at.side, *at.x, *u))[1:])
        values = values.reshape(len(self._excesses), 1 + len(u), -1)
        return values[:, 0], values[:, 1:]

    def true_motion(self, t: float, side: float, states: Array, u: Array) -> Array:
        """The laws of all states, kept or not."""
        return np.array(self._true_laws(t, side, *states, *u, *self.regime.probe.system.parameters))

    @cached_property
    def _true_laws(self) -> Vectorised:
        system = self.regime.probe.system
        inputs = ca.vertsplit(ca.vertcat(system.t, system.side, system.x, system.u, system.p))
        return Vectorised(inputs, [system.lower(law) for law in system.model.laws.values()])

    def terminal_value(self, at: Place) -> Array:
        terminal = self.regime.model.terminal_value
        return self._without_controls([self.problem.sign * self._now(terminal.expr) if terminal else 0], at)[
            0
        ]

    def jump(self, switch: Switch, at: Place) -> tuple[list[Array], Array]:
        """Where a dated switch lands, and by how much that breaks the limits of its target."""
        landing = self._reset(switch, self._now)
        target = self.problem.regimes[self.problem.index[switch.target]]
        breach = sum((ca.fmax(limit, 0) for limit in self._state_limits(target, landing)), ca.SX(0))
        *landed, broken = self._without_controls([*ca.vertsplit(landing), breach], at)
        return landed, broken

    @cached_property
    def agent_moves_states(self) -> bool:
        lower = self._own_lowering
        moved = [lower(lower.model.laws[name]) for name in self.problem.names]
        moved += [lower(expr) for switch in self.regime.random for _, expr in switch.resets]
        return bool(moved and self._own.numel() and ca.depends_on(column(moved), self._own))

    @cached_property
    def _own_terms(self) -> Vectorised:
        return Vectorised([*self._inputs, *ca.vertsplit(self._own)], self._outputs(self._own_lowering))

    @cached_property
    def _own_lowering(self) -> Lowering:
        model = self.regime.model
        own = {control.name: self._own[j] for j, control in enumerate(model.controls)}
        lower = _OwnChoice(model, {**self._now.bindings, **own}, self._side)
        lower.everyone = self._now
        return lower

    @cached_property
    def _excess_slopes(self) -> Vectorised:
        rows = [ca.vertcat(excess, ca.gradient(excess, self._u)) for excess in self._excesses]
        return Vectorised(self._inputs, ca.vertsplit(column(rows)))

    def _without_controls(self, outputs: list[ca.SX], at: Place) -> list[Array]:
        return Vectorised(self._place, [ca.SX(output) for output in outputs])(at.t, at.side, *at.x)

    def _lowering(self, model: Model, x: ca.SX, later: int = 0) -> Lowering:
        problem = self.problem
        names = {name: ca.SX(value) for name, value in model.parameter_values.items()}
        for i, state in enumerate(model.states):
            value = sum(
                (weight * x[k] for k, weight in enumerate(problem.spread[i])), ca.SX(problem.offset[i])
            )
            # A corner of the mesh can hold more than the total, of which this state is the rest.
            names[state.name] = (
                ca.fmax(value, 0) if i not in problem.kept and problem.probe.domain[0][i] else value
            )
        names |= {control.name: self._u[j] for j, control in enumerate(model.controls)}
        return Lowering(model, {**names, TIME.name: self._t + later}, self._side + later)

    def _outputs(self, lower: Lowering) -> list[ca.SX]:
        problem, model, switches = self.problem, self.regime.model, self.regime.random
        assert model.objective is not None
        before = self._lowering(model, self._motion, 1) if problem.is_discrete else self._now
        return [
            problem.sign * lower(model.objective.expr),
            lower(model.discount_factor if problem.is_discrete else model.discount_rate),
            self._stray,
            self._breach,
            *ca.vertsplit(self._motion),
            *(lower(switch.expr) for switch in switches),
            *(row for switch in switches for row in ca.vertsplit(self._reset(switch, before))),
        ]

    def _reset(self, switch: Switch, lower: Lowering) -> ca.SX:
        resets = dict(switch.resets)
        return column([lower(resets[n]) if n in resets else lower.bindings[n] for n in self.problem.names])

    def _add_constraints(self) -> None:
        problem, regime = self.problem, self.regime
        per_time = 1.0 if problem.is_discrete else 1 / problem.quick_time
        for constraint in regime.model.constraints:
            if reads_controls(regime.model, constraint.excess):
                excess = per_time * self._now(constraint.excess) / _size(regime, constraint)
                self._excesses += [excess, -excess] if constraint.relation == "==" else [excess]
                self._breach += ca.fabs(excess) if constraint.relation == "==" else ca.fmax(excess, 0)
        x, later = (self._motion, 1) if problem.is_discrete else (self._x, 0)
        limits = self._state_limits(regime, x, later)
        # A random switch may come at any moment, so where it lands must be allowed at every moment.
        for switch in regime.random:
            landing = self._reset(switch, self._lowering(regime.model, x, later))
            limits += self._state_limits(problem.regimes[problem.index[switch.target]], landing, later)
        for limit in limits:
            if problem.is_discrete:
                self._excesses.append(limit)
                self._breach += ca.fmax(limit, 0)
                continue
            self._excesses.append(limit / self.braking + self._speed(limit))
            self._breach += ca.fmax(ca.fmin(limit, 0) / self.braking + self._speed(limit), 0)
            if ca.depends_on(limit, self._side):  # it can drop below the state all at once
                self._breach += per_time * ca.fmax(limit, 0)

    def _state_limits(self, regime: Regime, x: ca.SX, later: int = 0) -> list[ca.SX]:
        """The regime's constraints on states alone, each relative to its size and at most zero if it holds."""
        problem, model = self.problem, regime.model
        lower, limits = self._lowering(model, x, later), []
        for constraint in model.constraints:
            if not reads_controls(model, constraint.excess):
                excess = lower(constraint.excess) / _size(regime, constraint)
                limits += [excess, -excess] if constraint.relation == "==" else [excess]
        for i in problem.needed:
            for direction, bounds in zip((-1, 1), regime.probe.state_bounds, strict=True):
                if np.isfinite(bounds[i]):
                    size = abs(bounds[i]) or abs(problem.start[i]) or regime.probe.size[i]
                    limits.append(direction * (lower(model.states[i].symbol) - bounds[i]) / size)
        return limits

    def _add_ends(self, mesh: Mesh) -> None:
        x = self._motion if self.problem.is_discrete else self._x
        for k, axis in enumerate(mesh.axes):
            for direction, end, node in zip((-1, 1), axis.ends, (0, -1), strict=True):
                if end != "firm":
                    size = 1 / axis.stretch[node]
                    limit = direction * (x[k] - axis.nodes[node]) / size
                    self._excesses.append(
                        limit if self.problem.is_discrete else limit / self.braking + self._speed(limit)
                    )

    def _speed(self, limit: ca.SX) -> ca.SX:
        return ca.jtimes(limit, ca.vertcat(self._t, self._x), ca.vertcat(1, self._motion))


def reads_controls(model: Model, expr: sympy.Expr) -> bool:
    return any(control.name in model.depends_on(expr) for control in model.controls)


def _size(regime: Regime, constraint: Constraint) -> float:
    states, _, times = samples(regime.probe)
    controls = np.repeat(regime.probe.controls_at(0.5)[:, None], len(times), axis=1)
    return constraint_size(regime.probe.system, constraint, Points(times, times, states, controls, times))
