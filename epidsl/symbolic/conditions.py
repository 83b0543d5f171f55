"""The necessary conditions of a model, derived once for printing, solving and checking.

Everything is in current value and in the user's own sign, so `lambda_S` is the derivative of the
objective-to-go with respect to `S` under `maximize` and `minimize` alike. With `f` the laws of motion:

    continuous   H = payoff + sum(lambda * f) - W * rate        lambda' = rate * lambda - dL/dx
    discrete     H = payoff + factor * sum(lambda(+1) * f)      lambda  = dL/dx
    both         L = H - sign * sum(mu * excess)                sign = +1 to maximize, -1 to minimize

`W`, the objective-to-go, appears only where the agent can move the discount rate. In discrete time it then
adds `W(+1) * d factor` to each slope of L.

To evaluate a condition, lower it with `conditions.model` and give the symbols that the model does not declare
(costates, multipliers, `W`, `constants`, `discount`) as `Points.extras` or as bindings, by name.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Agent, Model
from epidsl.model.parts import Control, State
from epidsl.symbolic.calculus import ONE, ZERO, without_aggregates
from epidsl.symbolic.endpoints import Endpoints, Jump
from epidsl.symbolic.factors import divided_through
from epidsl.symbolic.lagrangian import Lagrangian
from epidsl.symbolic.problem import EndConstraint, Extreme, PathConstraint


@dataclass(frozen=True, kw_only=True)
class ControlCondition:
    """`slope` is dL/du, without multipliers for the control's own bounds.

    `sign * slope` is zero between the bounds, at most zero at the lower one and at least zero at the upper.
    `slope = factor * reduced`, where `factor` is 1 or a product of states that are never negative. So
    `reduced` obeys the same rule, and still pins the control down when a compartment is empty.

    For a constant control the rule holds for `discounted(slope) + end_terms` instead; `end_terms` is written
    in report functions.
    """

    control: Control
    slope: sympy.Expr
    factor: sympy.Expr
    reduced: sympy.Expr
    is_linear: bool  # L is linear in the agent's own control, so `slope` is its switching function
    end_terms: sympy.Expr


@dataclass(frozen=True, kw_only=True)
class Costate:
    """A costate is a shadow value, or with no `state` the objective-to-go.

    In continuous time `law` is the rate of change of `symbol`. In discrete time it is `symbol` itself, in
    this period's states, controls and multipliers and next period's costates, each of which is a `next`.

    `terminal` is `symbol` at the end of a finite or free horizon. On an infinite one it is 0 unless a
    `final(...)` counts. If it is 0, `discount * symbol * state` tends to zero, and otherwise
    `discount * (symbol - terminal)` does.
    """

    state: State | None
    symbol: sympy.Symbol
    next: sympy.Symbol  # named like `lambda_S(+1)`; used in discrete time only
    slope: sympy.Expr  # dL/dx; for the objective-to-go, the payoff
    law: sympy.Expr
    terminal: sympy.Expr


@dataclass(frozen=True, kw_only=True, eq=False)
class Conditions:
    """Controls and costates come in the model's order.

    Only `hamiltonian` and `lagrangian` still show a private agent's `aggregate(...)`.
    """

    original: Model
    model: Model  # the original, plus the named derivatives that the conditions use
    agent: Agent
    sign: int
    hamiltonian: sympy.Expr
    lagrangian: sympy.Expr
    controls: tuple[ControlCondition, ...]
    costates: tuple[Costate, ...]
    value: Costate | None
    path_constraints: tuple[PathConstraint, ...]
    end_constraints: tuple[EndConstraint, ...]
    extremes: tuple[Extreme, ...]
    jumps: tuple[Jump, ...]
    free_end: sympy.Expr | None  # zero at the end of a free horizon in continuous time
    constants: Mapping[sympy.Symbol, sympy.Expr]  # numbers of the run, in report functions and multipliers
    discount: sympy.Expr  # the discount accumulated by time t: a formula in t, or else a symbol
    gaps: tuple[Diagnostic, ...]  # what is not derived; if any, the conditions need not hold at an optimum

    @property
    def adjoints(self) -> tuple[Costate, ...]:
        """Return the costates, then the objective-to-go where there is one."""
        return self.costates + ((self.value,) if self.value else ())

    @property
    def constraints(self) -> tuple[PathConstraint | EndConstraint, ...]:
        return (*self.path_constraints, *self.end_constraints)

    @cached_property
    def always_zero(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Map to 0 the costates, now and next period, of states that only keep count and have no value."""
        carried = without_aggregates(self.model.discount_factor) if self.model.clock == "discrete" else ZERO
        jumping = {costate for jump in self.jumps for costate in jump.falls}
        idle = [
            costate
            for costate in self.costates
            if costate.slope == carried * costate.next
            and costate.terminal == 0
            and costate.symbol not in jumping
        ]
        prices = {price for costate in self.costates for price in (costate.symbol, costate.next)}
        zeros = {price: ZERO for costate in idle for price in (costate.symbol, costate.next)}
        # A stock that alone holds a control back, like a cake with no declared bound, is no mere count.
        restraints = (control.slope.free_symbols & prices for control in self.controls)
        return {} if self.gaps or any(used and used <= zeros.keys() for used in restraints) else zeros

    def expressions(self) -> Iterator[sympy.Expr]:
        """Yield everything that was differentiated."""
        for control in self.controls:
            yield from (control.slope, control.reduced, control.end_terms)
        for adjoint in self.adjoints:
            yield from (adjoint.law, adjoint.terminal)
        for jump in self.jumps:
            yield from jump.falls.values()
        yield from self.constants.values()
        yield self.lagrangian
        if self.free_end is not None:
            yield self.free_end


def derive_conditions(model: Model, agent: Agent = "planner") -> Conditions:
    """Derive the conditions.

    Raise ModelError without an objective, or for private agents where nothing is an aggregate.
    """
    conditions, reads_values = _remembered(_Formulas.of(model), agent)
    if conditions.original is model:
        return conditions
    return _derived(model, agent)[0] if reads_values else _handed_to(model, conditions)


@dataclass(frozen=True)
class _Formulas:
    """This key is equal for models that differ only in their parameters' values and where they start."""

    parts: Hashable
    model: Model = field(compare=False)

    @classmethod
    def of(cls, model: Model) -> "_Formulas":
        names = tuple(part.name for part in (*model.parameters, *model.reports))
        states = tuple((x.name, x.source, x.is_compartment, x.bounds, x.law) for x in model.states)
        motion = model.clock, model.controls, model.definitions, model.functions, model.flows, model.series
        aim = model.objective, model.discount, model.horizon, model.terminal_value, model.constraints
        return cls((names, states, motion, aim), model)


@lru_cache(maxsize=16)
def _remembered(formulas: _Formulas, agent: Agent) -> tuple[Conditions, bool]:
    return _derived(formulas.model, agent)


def _handed_to(model: Model, known: Conditions) -> Conditions:
    """Return the conditions of a model with the same formulas, pointing to the parts of this one."""
    own = {id(old): new for old, new in zip(known.original.constraints, model.constraints, strict=True)}
    limits = {id(c): replace(c, constraint=own.get(id(c.constraint))) for c in known.path_constraints}
    return replace(
        known,
        original=model,
        model=replace(model, definitions=known.model.definitions, functions=known.model.functions),
        controls=tuple(replace(c, control=u) for c, u in zip(known.controls, model.controls, strict=True)),
        costates=tuple(replace(c, state=x) for c, x in zip(known.costates, model.states, strict=True)),
        path_constraints=tuple(limits.values()),
        end_constraints=tuple(replace(c, constraint=own[id(c.constraint)]) for c in known.end_constraints),
        extremes=tuple(replace(e, constraint=limits[id(e.constraint)]) for e in known.extremes),
    )


def _derived(model: Model, agent: Agent) -> tuple[Conditions, bool]:
    """Return the conditions, and whether their form rests on the values of parameters."""
    lagrangian = Lagrangian(model, agent)
    problem, ends = lagrangian.problem, Endpoints(lagrangian)
    shown = without_aggregates if agent == "planner" else lambda expr: expr
    conditions = Conditions(
        original=model,
        model=model,
        agent=agent,
        sign=problem.sign,
        hamiltonian=shown(lagrangian.hamiltonian),
        lagrangian=shown(lagrangian.expr),
        controls=tuple(_control_condition(control, lagrangian, ends) for control in model.controls),
        costates=tuple(_costate(state, lagrangian, ends) for state in model.states),
        value=_value(lagrangian),
        path_constraints=tuple(problem.path_constraints),
        end_constraints=tuple(problem.end_constraints),
        extremes=tuple(problem.extremes),
        jumps=ends.jumps(),
        free_end=ends.free_end(),
        constants=problem.constants,
        discount=lagrangian.discount,
        gaps=tuple(problem.gaps),
    )
    extended = lagrangian.calculus.extended_model(conditions.expressions())
    return replace(conditions, model=extended), problem.reads_values


def _control_condition(control: Control, lagrangian: Lagrangian, ends: Endpoints) -> ControlCondition:
    slope = lagrangian.slope(control.symbol)
    factor, reduced = (ONE, slope) if control.constant else divided_through(slope, lagrangian.calculus)
    return ControlCondition(
        control=control,
        slope=slope,
        factor=factor,
        reduced=without_aggregates(reduced),
        is_linear=lagrangian.is_linear_in(control.symbol),
        end_terms=ends.terms_of(control.symbol) if control.constant else ZERO,
    )


def _costate(state: State, lagrangian: Lagrangian, ends: Endpoints) -> Costate:
    model, slope = lagrangian.model, lagrangian.slope(state.symbol)
    now, later = lagrangian.costates[state.name]
    law = slope if model.clock == "discrete" else without_aggregates(model.discount_rate) * now - slope
    return Costate(
        state=state, symbol=now, next=later, slope=slope, law=law, terminal=ends.slope(state.symbol)
    )


def _value(lagrangian: Lagrangian) -> Costate | None:
    if lagrangian.value is None:
        return None
    model, problem, (now, later) = lagrangian.model, lagrangian.problem, lagrangian.value
    payoff = without_aggregates(problem.discounted)
    if model.clock == "discrete":
        law = payoff + without_aggregates(model.discount_factor) * later
    else:
        law = without_aggregates(model.discount_rate) * now - payoff
    terminal = without_aggregates(lagrangian.terminal_value)
    return Costate(state=None, symbol=now, next=later, slope=payoff, law=law, terminal=terminal)
