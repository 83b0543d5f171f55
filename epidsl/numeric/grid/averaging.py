"""Simulating under random switches: the paths of one history, and the objective averaged over all."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy

from epidsl.model.diagnostics import ModelError
from epidsl.model.expressions import OBJECTIVE
from epidsl.model.model import Model
from epidsl.numeric.grid.scope import grid_tolerance
from epidsl.numeric.grid.solver import solve_on_grid
from epidsl.numeric.problem.switching import Event, with_history
from epidsl.numeric.restate.hazards import without_random_switches
from epidsl.numeric.runs.outcome import Outcome, Progress


def simulate_history(
    model: Model,
    events: Sequence[Event],
    until: float | None,
    tol: float,
    progress: Progress,
    simulate: Callable[[Model], Outcome],
) -> Outcome:
    """Return one history with the mean objective. `simulate` runs a model that has no random switch."""
    history = replace(with_history(model, events), objective=None, terminal_value=None)
    if model.objective is None:
        return simulate(history)
    mean = _expectation(model, until, tol, progress, simulate)

    def given(objective: float | None) -> Outcome:
        known = {} if objective is None else {OBJECTIVE: sympy.Float(objective)}
        reports = tuple(replace(report, expr=report.expr.xreplace(known)) for report in model.reports)
        return simulate(replace(history, reports=reports))

    outcome = given(mean.objective)
    if mean.objective is not None and any(report.expr.has(OBJECTIVE) for report in model.reports):
        doubt = max(tol, *(check.error for check in mean.checks.values()))
        outcome = _widened(outcome, given(mean.objective * (1 + doubt)))
    verdict = mean if outcome.status == "solved" else outcome
    return replace(
        outcome,
        objective=mean.objective,
        status=verdict.status,
        reason=verdict.reason,
        checks={**mean.checks, **outcome.checks},
        warnings=(*mean.warnings, *outcome.warnings),
    )


def _widened(outcome: Outcome, moved: Outcome) -> Outcome:
    """Return `outcome` with the distance of each report from its value in `moved` added to its error."""
    errors = dict(outcome.report_errors)
    for name, error in errors.items():
        value, other = outcome.reports[name], moved.reports.get(name)
        errors[name] = None if error is None or value is None or other is None else error + abs(other - value)
    return replace(outcome, report_errors=errors)


def _expectation(
    model: Model, until: float | None, tol: float, progress: Progress, simulate: Callable[[Model], Outcome]
) -> Outcome:
    """Return an outcome of which only the objective, the status and the checks matter."""
    model = replace(model, reports=(), constraints=())
    if (restated := without_random_switches(model)) is not None:
        return simulate(restated)
    if until is not None:
        model = replace(model, horizon=replace(model.horizon, kind="finite", expr=sympy.Float(until)))
    try:
        return solve_on_grid(model, "planner", max(tol, grid_tolerance(model)), {}, (), progress)
    except ModelError as error:
        why = error.errors[0]
        message = f"the objective, an expectation over switches, has no value: {why.message}"
        warning = replace(
            why,
            message=message,
            hint="report discounted(...) for this history's own payoff",
            severity="warning",
        )
        return Outcome(model=model, status="solved", method="grid", warnings=(warning,))
