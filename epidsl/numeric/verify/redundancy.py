"""Targets that follow from one another leave their multipliers open, and with them some shadow values.

This is a failure of the linear independence constraint qualification (Nocedal and Wright, Numerical
Optimization, section 12.2). A solver then picks one set of multipliers among many, the same on every mesh,
so no refinement shows it. Two sufficient conditions are tested: there are more targets than numbers to
choose, or some sum of the targets grows at a rate that no state or control affects.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import TIME, At, Final, Functional, Integral, names_in, shadow_symbol
from epidsl.model.model import Model
from epidsl.model.parts import Constraint
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.answer import Answer
from epidsl.numeric.runs.outcome import Outcome

_STEP = 1e-3  # of a state or control: large enough that rounding is only 1e-13 of the change that it makes
_CANCELLED = 1e-10  # of the terms of a sum: what is left of them when they cancel exactly
_TAKES_PART = 1e-6  # of the largest weight in such a sum: the least that is not rounding


class _Term(NamedTuple):
    """A term of a target grows at the rate `weights . x' + integrand`, until a date."""

    weights: Array
    integrand: sympy.Expr
    until: float


def with_open_multipliers(outcome: Outcome, answer: Answer) -> Outcome:
    """Return the outcome, with no error for each number that redundant targets leave undetermined."""
    model = outcome.model
    targets = [c for c in model.constraints if c.relation == "==" and not c.along_path]
    if len(targets) < 2 or not model.controls:
        return outcome
    redundant, states = _outnumbering(model, targets) or _dependent(model, targets, answer) or ([], [])
    names = {f"mu_{target.name}" for target in redundant} | {shadow_symbol(state).name for state in states}
    if not names & {*outcome.multipliers, *outcome.paths}:
        return outcome
    for report in model.reports:
        if model.depends_on(report.expr) & names:
            names.add(report.name)
    labels = ", ".join(target.label for target in redundant)
    affected = ", ".join(n for n in (*outcome.multipliers, *outcome.paths, *outcome.reports) if n in names)
    message = f"the constraints {labels} are not independent, so these are not determined: {affected}"
    hint = "the policy is not affected; leave out a constraint that the others imply"
    return replace(
        outcome,
        report_errors={n: None if n in names else e for n, e in outcome.report_errors.items()},
        path_errors={n: None if n in names else e for n, e in outcome.path_errors.items()},
        multiplier_errors={n: None if n in names else e for n, e in outcome.multiplier_errors.items()},
        warnings=(*outcome.warnings, Diagnostic(message, redundant[-1].source, hint, "warning")),
    )


def _outnumbering(model: Model, targets: list[Constraint]) -> tuple[list[Constraint], list[str]] | None:
    """Return the targets and the states that lead to them, if there are fewer numbers to choose."""
    freedoms = len(model.controls) + (model.horizon.kind == "free")
    if len(targets) <= freedoms or not all(control.constant for control in model.controls):
        return None
    reached, found = set[str](), {name for target in targets for name in model.depends_on(target.excess)}
    while new := (found & model.laws.keys()) - reached:
        reached |= new
        found = {name for state in new for name in model.depends_on(model.laws[state])}
    return targets, list(reached)


def _dependent(
    model: Model, targets: list[Constraint], answer: Answer
) -> tuple[list[Constraint], list[str]] | None:
    """Return the targets in any sum that no policy can change, and the states that such a sum weighs."""
    if model.switches:
        return None
    system = System(model)
    read = {target: terms for target in targets if (terms := _terms(system, target, answer))}
    if not read:
        return None
    edges = answer.edges
    t = edges[:-1] if model.clock == "discrete" else (edges[:-1] + edges[1:]) / 2
    points, chance = answer.sample(t, t), np.random.default_rng(0)
    lower, upper = (bound[:, None] for bound in system.control_bounds)
    # A control that stays off is zero up to noise, and that noise is no size for it.
    sizes = np.maximum(abs(points.controls), np.nan_to_num(upper - lower, posinf=1))
    rates, scales = _rates(system, list(read.values()), points)
    scales = np.where(scales > 0, scales, 1)[:, None]
    is_end_chosen = model.horizon.kind == "free" or _reads_a_control(model, model.horizon.expr)
    columns = [rates[:, -1:] if is_end_chosen else rates[:, :0]]
    for _ in range(len(read) + 1):  # even one period can then show that they are independent
        states = points.states * (1 + _STEP * chance.standard_normal(points.states.shape))
        controls = points.controls + _STEP * sizes * chance.standard_normal(points.controls.shape)
        moved = replace(points, states=states, controls=controls.clip(lower, upper))
        columns.append((_rates(system, list(read.values()), moved)[0] - rates) / _STEP)
        changes = np.hstack(columns) / scales
        if not np.isfinite(changes).all():
            return None
        sums, singular, _ = np.linalg.svd(changes, full_matrices=changes.shape[1] < len(read))
        sums = sums[:, np.count_nonzero(singular > _CANCELLED * math.sqrt(len(t))) :]
        if not sums.size:
            return None
    takes_part = abs(sums).max(axis=1) > _TAKES_PART
    sums = sums * takes_part[:, None] / scales
    is_weighed = np.zeros(len(model.states), bool)
    for date in {term.until for terms in read.values() for term in terms}:
        weights = np.array([sum(x.weights * (x.until >= date) for x in terms) for terms in read.values()])
        is_weighed |= (abs(sums.T @ weights) > _TAKES_PART * (abs(sums.T) @ abs(weights))).any(axis=0)
    return (
        [target for target, is_in in zip(read, takes_part, strict=True) if is_in],
        [state.name for state, is_in in zip(model.states, is_weighed, strict=True) if is_in],
    )


def _terms(system: System, target: Constraint, answer: Answer) -> list[_Term] | None:
    """Return a target's terms, if each is a constant times a total, or a function of the states on a date."""
    model, terms, end = system.model, [], float(answer.edges[-1])
    for term in sympy.Add.make_args(model.inline_functions(target.excess)):
        factor, core = term.as_independent(Functional, as_Add=False)
        if not names_in(factor) <= model.parameter_values.keys():
            return None
        if isinstance(core, Integral) and len(core.args) == 1:
            terms.append(_Term(np.zeros(len(model.states)), factor * core.args[0], end))
        elif isinstance(core, Final | At):
            value, *dates = core.args
            if any(_reads_a_control(model, x) for x in core.args) or TIME.name in model.depends_on(value):
                return None
            date = min([end, *system.constants(dates)])
            terms.append(_Term(_gradient(system, factor * value, answer, date), sympy.S.Zero, date))
        elif core != 1:
            return None
    return terms


def _gradient(system: System, value: sympy.Expr, answer: Answer, date: float) -> Array:
    """Return the slope of a value in each state on a date."""
    inputs = [system.t, system.side, system.x, system.p]
    slope = ca.Function("slope", inputs, [ca.gradient(system.lower(value), system.x)])
    states = answer.sample(np.array([date]), np.array([date])).states[:, 0]
    return np.array(slope(date, date, states, system.parameters)).ravel()


def _rates(system: System, targets: list[list[_Term]], points: Points) -> tuple[Array, Array]:
    """Return the rate at which each target grows at each point, and the size of the terms of that rate."""
    model = system.model
    laws = system.evaluate(list(model.laws.values()), points)
    growth = laws - points.states if model.clock == "discrete" else laws
    integrands = iter(system.evaluate([term.integrand for terms in targets for term in terms], points))
    rates, sizes = np.zeros((2, len(targets), len(points.t)))
    for rate, size, terms in zip(rates, sizes, targets, strict=True):
        for (weights, _, until), integrand in zip(terms, integrands, strict=False):
            rate += (weights @ growth + integrand) * (points.t < until)
            size += abs(weights) @ abs(laws) + abs(integrand)
    return rates, sizes.max(axis=1)


def _reads_a_control(model: Model, expr: sympy.Basic | None) -> bool:
    return expr is not None and not model.depends_on(expr).isdisjoint(c.name for c in model.controls)
