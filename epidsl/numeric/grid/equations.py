"""A regime's formulas as numeric functions, with every limit turned into one on the controls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from epidsl.model.parts import Switch
from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.evaluation.vectorised import Vectorised
from epidsl.numeric.grid.formulas import Formulas
from epidsl.numeric.grid.mesh import Mesh
from epidsl.numeric.grid.problem import Problem, Regime

Rows = Sequence[Array] | Array


@dataclass(frozen=True)
class Place:
    """A place is the kept states and their time.

    `side` is a time just beside it, for conditions on the date.
    """

    t: Array | float
    side: Array | float
    x: Rows


@dataclass(frozen=True)
class Terms:
    """In discrete time `discount` is a factor, `motion` the next state, and a hazard a probability."""

    stray: Array  # how far the controls are from those allowed here
    breach: Array  # the part of that which breaks the model's constraints
    payoff: Array  # to be maximised
    discount: Array
    motion: list[Array]
    hazards: list[Array]
    landings: list[list[Array]]


class Equations:
    """A limit on the states must hold next period, or at the present speed for another `braking` of time.

    The ends of `mesh` are kept in the same way, but crossing one is no breach.
    """

    def __init__(self, problem: Problem, regime: Regime, braking: float, mesh: Mesh | None = None) -> None:
        self.problem, self.regime, self.braking = problem, regime, braking
        self._formulas = formulas = Formulas.of(problem, regime)
        self._excesses: list[ca.SX] = []
        self._breach = ca.SX(0)
        self._add_constraints()
        if mesh is not None:
            self._add_ends(mesh)
        self.is_limited = bool(self._excesses)
        self._place, self._inputs = formulas.place, formulas.inputs
        self._stray = sum((ca.fmax(excess, 0) for excess in self._excesses), ca.SX(0))

    def terms(self, at: Place, u: Rows, own: Rows | None = None) -> Terms:
        """Return the terms of the Bellman equation.

        With `own`, they are those of one agent who departs from everyone's `u`.
        """
        inputs = at.t, at.side, *at.x, *u
        stray, breach, payoff, discount, *rest = (
            self._terms(*inputs) if own is None else self._own_terms(*inputs, *own)
        )
        count, switches = len(at.x), len(self.regime.random)
        motion, hazards, rest = rest[:count], rest[count : count + switches], rest[count + switches :]
        landings = [rest[k * count : (k + 1) * count] for k in range(switches)]
        return Terms(stray, breach, payoff, discount, motion, hazards, landings)

    def stray(self, at: Place, u: Rows) -> Array:
        return self._strays(at.t, at.side, *at.x, *u)[0]

    def excesses(self, at: Place, u: Rows) -> tuple[Array, Array]:
        """Return each limit's excess, and its slope in each control, at a flat array of points."""
        rows = np.broadcast_arrays(u[0], *self._excess_slopes(at.t, at.side, *at.x, *u))[1:]
        values = np.reshape(rows, (len(self._excesses), 1 + len(u), -1))
        return values[:, 0], values[:, 1:]

    def true_motion(self, t: float, side: float, states: Array, u: Array) -> Array:
        """Return the laws of all states, kept or not."""
        return np.array(self._true_laws(t, side, *states, *u, *self.regime.probe.system.parameters))

    def terminal_value(self, at: Place) -> Array:
        terminal = self.regime.model.terminal_value
        value = self.problem.sign * self._formulas.now(terminal.expr) if terminal else ca.SX(0)
        return Vectorised(self._place, [value])(at.t, at.side, *at.x)[0]

    def jump(self, switch: Switch, at: Place) -> tuple[list[Array], Array]:
        """Return where a dated switch lands, and by how much that breaks the limits of its target."""
        formulas = self._formulas
        landing = formulas.landing(switch, formulas.now)
        breach = sum((ca.fmax(limit, 0) for limit in formulas.target_limits(switch, landing)), ca.SX(0))
        *landed, broken = Vectorised(self._place, [*ca.vertsplit(landing), breach])(at.t, at.side, *at.x)
        return landed, broken

    @cached_property
    def _terms(self) -> Vectorised:
        if not self.is_limited:
            return self._formulas.unlimited_terms
        return Vectorised(self._inputs, [self._stray, self._breach, *self._formulas.outputs])

    @cached_property
    def _own_terms(self) -> Vectorised:
        inputs = [*self._inputs, *ca.vertsplit(self._formulas.own)]
        return Vectorised(inputs, [self._stray, self._breach, *self._formulas.own_outputs])

    @cached_property
    def _strays(self) -> Vectorised:
        return Vectorised(self._inputs, [self._stray])

    @cached_property
    def _excess_slopes(self) -> Vectorised:
        rows = [ca.vertcat(excess, ca.gradient(excess, self._formulas.u)) for excess in self._excesses]
        return Vectorised(self._inputs, ca.vertsplit(column(rows)))

    @cached_property
    def _true_laws(self) -> Vectorised:
        system = self.regime.probe.system
        inputs = ca.vertsplit(ca.vertcat(system.t, system.side, system.x, system.u, system.p))
        return Vectorised(inputs, [system.lower(law) for law in system.model.laws.values()])

    def _add_constraints(self) -> None:
        problem, formulas = self.problem, self._formulas
        if problem.is_discrete:
            self._excesses += [*formulas.mixed_limits, *formulas.state_limits]
        else:
            self._excesses += [limit / problem.quick_time for limit in formulas.mixed_limits]
        self._breach = sum((ca.fmax(excess, 0) for excess in self._excesses), self._breach)
        for limit in () if problem.is_discrete else formulas.state_limits:
            # A limit that cuts across the cells is met more gently, or each step of the chain would jolt it.
            is_oblique = ca.jacobian(limit, ca.vertcat(formulas.t, formulas.x)).nnz() > 1
            braking = math.sqrt(self.braking * problem.quick_time) if is_oblique else self.braking
            speed = self._speed(limit)
            self._excesses.append(limit / braking + speed)
            self._breach += ca.fmax(ca.fmin(limit, 0) / braking + speed, 0)
            if ca.depends_on(limit, formulas.side):  # it can drop below the state all at once
                self._breach += ca.fmax(limit, 0) / problem.quick_time

    def _add_ends(self, mesh: Mesh) -> None:
        is_discrete = self.problem.is_discrete
        x = self._formulas.motion if is_discrete else self._formulas.x
        for k, axis in enumerate(mesh.axes):
            for direction, end, node in zip((-1, 1), axis.ends, (0, -1), strict=True):
                if end != "firm":
                    limit = direction * (x[k] - axis.nodes[node]) * axis.stretch[node]
                    self._excesses.append(limit if is_discrete else limit / self.braking + self._speed(limit))

    def _speed(self, limit: ca.SX) -> ca.SX:
        formulas = self._formulas
        return ca.jtimes(limit, ca.vertcat(formulas.t, formulas.x), ca.vertcat(1, formulas.motion))
