"""How far a run breaks each constraint, relative to that constraint's own size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import TIME, Discounted, Functional, Integral, PeakTime, When, names_in
from epidsl.model.model import Model
from epidsl.model.parts import Constraint, Control, State
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.reports import NoValue, Reporter

_NOISE = 1e-9  # of what the controls could make of a quantity: an optimiser leaves less than this for zero


@dataclass(frozen=True)
class Breach:
    constraint: Constraint
    amount: float
    relative: float
    time: float | None

    def __str__(self) -> str:
        moment = "" if self.time is None else f" at t = {self.time:.6g}"
        return f"{self.constraint.label} is broken by {self.amount:.3g}{moment}"

    def as_warning(self) -> Diagnostic:
        return Diagnostic(f"the constraint {self}", self.constraint.source, severity="warning")


def bounds_as_constraints(model: Model, parts: Sequence[State | Control] | None = None) -> list[Constraint]:
    """Return the finite bounds of the model's states, or of the parts given."""
    return [
        Constraint(
            left=state.symbol,
            relation=">=" if below else "<=",
            right=bound,
            text=f"{state.name} {'>=' if below else '<='} {sympy.sstr(bound, full_prec=False)}",
            source=state.source,
        )
        for state in (model.states if parts is None else parts)
        for below, bound in ((True, state.bounds.lower), (False, state.bounds.upper))
        if not bound.is_infinite
    ]


def size_on(system: System, expr: sympy.Expr, points: Points) -> float:
    """How large `expr` gets on a run, with report functions taken at the largest value they could have."""
    duration = float(points.t.max())

    def largest(node: Functional) -> sympy.Float:
        if isinstance(node, When | PeakTime):
            return sympy.Float(duration)
        values = np.nan_to_num(abs(system.evaluate([node.args[0]], points)[0]), posinf=0)
        if isinstance(node, Integral | Discounted):
            weighted = values * (points.discount if isinstance(node, Discounted) else 1)
            return sympy.Float(weighted[1:] @ np.diff(points.t))
        return sympy.Float(values.max())

    plain = expr.replace(lambda node: isinstance(node, Functional), largest)
    return float(np.nan_to_num(abs(system.evaluate([plain], points)), posinf=0).max())


def constraint_size(system: System, constraint: Constraint, points: Points) -> float:
    """The size of its constant term, which is what a user compares a breach with; else of its other terms."""
    model = system.model
    definitions = {definition.symbol: definition.expr for definition in model.definitions}
    moving = {TIME.name, *(part.name for part in (*model.states, *model.controls))}
    sides = (definitions.get(side, side) for side in (constraint.left, constraint.right))
    constant = varying = 0.0
    for term in (term for side in sides for term in sympy.Add.make_args(side)):
        if moving.isdisjoint(model.depends_on(term)) and not term.has(Functional):
            constant = max(constant, size_on(system, term, points))
        else:
            varying = max(varying, size_on(system, term, points))
    if not constant and 0 < varying < _NOISE and not constraint.along_path:
        reach = size_on(system, constraint.excess, within_reach(system, points))
        varying = _NOISE * reach if varying < _NOISE * reach else varying
    return max(constant, 1e-4 * varying) if constant else varying or 1.0


def within_reach(system: System, points: Points) -> Points:
    """Return roughly where the run would be with its controls a whole range away, or one unit.

    A state that the best policy leaves at zero holds only noise, which is no size to judge that noise by.
    """
    lower, upper = system.control_bounds
    moved = replace(points, controls=points.controls + np.nan_to_num(upper - lower, posinf=1)[:, None])
    laws, states = list(system.model.laws.values()), points.states
    for _ in range(3):  # as from a force to a speed, a position and its total
        gaps = abs(system.evaluate(laws, moved) - system.evaluate(laws, points))
        reach = np.nan_to_num(gaps, posinf=0).max(axis=1, keepdims=True) * points.t.max()
        moved = replace(moved, states=np.where(moved.states == states, states + reach, moved.states))
    return moved


def breaches(reporter: Reporter, points: Points) -> list[Breach]:
    """One for every constraint and state bound, worst first. `points` cover the run, in order of time."""
    system, found = reporter.run.system, []
    for constraint in (*system.model.constraints, *bounds_as_constraints(system.model)):
        excess = constraint.excess
        time: float | None = None
        try:
            if constraint.along_path:
                values = system.evaluate([excess], points)[0]
                values = abs(values) if constraint.relation == "==" else values
                amount, time = float(values.max()), float(points.t[np.argmax(values)])
            else:
                amount = reporter.value(excess)
                amount = abs(amount) if constraint.relation == "==" else amount
        except NoValue:
            amount = np.inf
        amount = np.inf if np.isnan(amount) else max(amount, 0.0)
        relative = amount and amount / constraint_size(system, constraint, points)
        found.append(Breach(constraint, amount, relative, time))
    return sorted(found, key=lambda breach: -breach.relative)


def without_idle_constraints(model: Model) -> Model:
    """Less those with an infinite limit, as `I <= K` has after `--set K=inf`."""

    def is_idle(constraint: Constraint) -> bool:
        sides = (
            (constraint.right, constraint.left)
            if constraint.relation == "<="
            else (constraint.left, constraint.right)
        )
        limits = [
            evaluate(sign * side, model.parameter_values)
            for sign, side in zip((1, -1), sides, strict=True)
            if names_in(side) <= model.parameter_values.keys() and not side.has(Functional, AppliedUndef)
        ]
        return constraint.relation != "==" and np.inf in limits

    kept = tuple(constraint for constraint in model.constraints if not is_idle(constraint))
    return model if len(kept) == len(model.constraints) else replace(model, constraints=kept)
