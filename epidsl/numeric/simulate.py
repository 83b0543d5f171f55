"""The entry point for running a model whose controls are all fixed."""

from dataclasses import replace

import sympy

from epidsl.interrupts import keeping_interrupts
from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.model.model import Model
from epidsl.numeric.problem.switching import Requests, events_of, random_switches
from epidsl.numeric.restate.dated_regimes import with_dated_regimes
from epidsl.numeric.runs.constraints import without_idle_constraints
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE, Outcome, Progress
from epidsl.numeric.simulation.continuous import simulate_continuous
from epidsl.numeric.simulation.discrete import simulate_discrete
from epidsl.numeric.simulation.results import Simulated
from epidsl.numeric.support import require_supported
from epidsl.numeric.verify.accuracy import Accuracy
from epidsl.numeric.verify.verifier import verified


@keeping_interrupts
def simulate(
    model: Model,
    *,
    until: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    progress: Progress | None = None,
    must_be_feasible: bool = False,
    switches: Requests = (),
) -> Outcome:
    """Run the model. A broken constraint is a warning, or with `must_be_feasible` makes it `infeasible`."""
    require_supported(model)
    model = without_idle_constraints(model)
    if model.controls:
        raise ModelError(
            Diagnostic(
                f"control {control.name} is free, and a simulation needs every control fixed",
                control.source,
                f'fix it, as in --fix "{control.name}=0.5" or model.fix({control.name}=0.5), or use solve',
            )
            for control in model.controls
        )
    simulator = simulate_discrete if model.clock == "discrete" else simulate_continuous
    events, say = events_of(model, switches), progress or (lambda message: None)

    def run(certain: Model) -> Outcome:
        outcome = _with_errors(simulator(with_dated_regimes(certain), until, tol, say))
        horizon = (
            replace(certain.horizon, kind="finite", expr=sympy.Float(until)) if until else certain.horizon
        )
        return verified(replace(outcome, model=replace(certain, horizon=horizon)), tol)

    if random_switches(model):
        from epidsl.numeric.grid.averaging import simulate_history

        outcome = simulate_history(model, events, until, tol, say, run)
    else:
        outcome = run(model)
    outcome = replace(outcome, model=model)
    if must_be_feasible and outcome.broken_constraints:
        reason = replace(
            outcome.broken_constraints[0], severity="error", hint="no control is free to prevent it"
        )
        return replace(outcome, status="infeasible", reason=reason)
    return replace(outcome, warnings=(*outcome.broken_constraints, *outcome.warnings))


def _with_errors(simulated: Simulated) -> Outcome:
    """Return the outcome with the errors of its reports, and their warnings."""
    outcome, reports = simulated.outcome, simulated.reports
    if reports is None:
        return outcome
    accuracy = Accuracy(reports)
    for other in simulated.others:
        accuracy.add(reports, other)
    for name, value in reports.values.items():
        if simulated.relative_error and value:
            accuracy.widen(name, float(simulated.relative_error * abs(value)))
    return replace(outcome, report_errors=accuracy.errors, warnings=(*outcome.warnings, *accuracy.warnings))
