"""Simulating a discrete-time model that has no free control."""

import math
from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.model import Model
from epidsl.numeric import budget
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.problem.period_probing import DiscreteProbe
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.outcome import Check, Outcome, Progress, status_of
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.reports import NoValue, Reporter, evaluate_reports
from epidsl.numeric.simulation import results
from epidsl.numeric.simulation.recursion import Recursion, rounding_errors
from epidsl.numeric.simulation.results import Simulated

MOST_PERIODS = 2_000_000  # a path of this length takes 16 MB
_METHOD = "simulation"
_FIRST_END = 80  # a multiple of 40, so that a limit can be read at eighths and tenths of each end
_PATIENCE = 20_000  # periods to wait for a run to come to rest when nothing depends on it
_LONGEST_WAIT = 300_000  # the same when a report does: over 800 years of days
_HUGE = 1e100  # an endless run stops here, where products of its states do not yet overflow


@np.errstate(all="ignore")
def simulate_discrete(model: Model, until: float | None, tol: float, progress: Progress) -> Simulated:
    """Return a run to `until` or the horizon, or for as long as the reports need if there is neither."""
    probe = DiscreteProbe(System(model))
    if until is None and model.horizon.kind == "free":
        raise refusal("a free horizon has no end to simulate to", model.horizon.source, "give --until")
    if until is not None and until != round(until):
        hint = f"use --until {math.ceil(until)}"
        raise refusal(f"a discrete-time run cannot stop at {until:g}, within a period", model.source, hint)
    end = until or probe.fixed_end
    if end is None:
        run = _until_decided(probe, progress)
    else:
        run = Periods(probe.system, _points(Recursion(probe.system), period_count(model, end)))
    outcome = Outcome(model=model, status="failed", method=_METHOD, details={"horizon": run.end})
    if fault := first_fault(run.system, select(run.points, slice(-1))) or _overflow(run):
        return Simulated(replace(outcome, reason=fault))
    return _simulated(outcome, probe, run, tol)


def quick_periods(model: Model, first_end: int) -> Periods:
    """Return a run with no checks, for a search. An endless one is first tried up to `first_end`."""
    probe = DiscreteProbe(System(model))
    if probe.fixed_end is None:
        return _until_decided(probe, lambda message: None, max(first_end, _FIRST_END))
    return Periods(probe.system, _points(Recursion(probe.system), period_count(model, probe.fixed_end)))


def period_count(model: Model, end: float) -> int:
    """Return the number of periods up to `end`, or refuse one that is too large."""
    if end > MOST_PERIODS:
        message = f"{end:g} periods are more than the {MOST_PERIODS:,} that a run can hold"
        raise refusal(message, model.horizon.source, "use an infinite horizon, or longer periods")
    return round(end)


def _points(recursion: Recursion, end: int) -> Points:
    return recursion.run(recursion.system.initial_state, np.empty((0, end + 1)), stop=budget.is_spent)


def _until_decided(probe: DiscreteProbe, progress: Progress, end: int = _FIRST_END) -> Periods:
    system = probe.system
    recursion = Recursion(system)
    while end < min(2 * probe.dates.last_known, _LONGEST_WAIT):
        end *= 2
    while True:
        progress(f"simulating to t = {end}")
        points = _points(recursion, end)
        values = np.vstack([points.states, points.discount])
        if (wild := ~(abs(values) < _HUGE).all(axis=0)).any():
            # Steady growth ends the run short of overflow. Anything sudden stays in, to be reported.
            last = int(np.argmax(wild))
            is_sudden = not np.isfinite(values[:, last]).all()
            return Periods(system, select(points, slice(last + 1 if is_sudden else max(last, 2))), True)
        run = Periods(system, points, infinite=True)
        has_faded = points.discount[-1] < 1e-12 and end >= 16 * _FIRST_END
        may_stop = run.is_at_rest(1e-7) or has_faded or end > _PATIENCE
        if end > _LONGEST_WAIT or (may_stop and not _wants_more_time(run)) or budget.is_spent():
            return run
        end *= 2


def _wants_more_time(run: Periods) -> bool:
    try:
        objective = Reporter(run).objective() if run.system.model.objective else None
        undecided = evaluate_reports(run, objective).longer_run_may_help
    except NoValue as why:
        undecided = why.longer_run_may_help
    return undecided and not (run.end > _PATIENCE / 8 and run.is_at_rest(1e-12))


def _overflow(run: Periods) -> Diagnostic | None:
    broken = ~np.isfinite(run.points.states)
    if not broken.any():
        return None
    period = int(np.argmax(broken.any(axis=0)))
    state = run.system.model.states[int(np.argmax(broken[:, period]))]
    return Diagnostic(f"{state.name} overflows at t = {period}", state.source, "stop earlier with --until")


def _simulated(outcome: Outcome, probe: DiscreteProbe, run: Periods, tol: float) -> Simulated:
    model, objective, reporter, states = outcome.model, None, Reporter(run), run.points.states
    errors = rounding_errors(run.system, run.points)
    checks = results.compartment_checks(probe, run.points, run.infinite, tol)
    checks["rounding"] = Check(
        "rounding errors do not grow enough to move the states",
        results.distance(states, errors, results.NEGLIGIBLE * probe.size),
        tol,
        "the path is very sensitive to small errors; simulate a shorter time with --until",
    )
    status, reason = status_of(checks, model.source)
    outcome = replace(outcome, status=status, reason=reason, checks=checks)
    if model.objective is not None:
        try:
            if not math.isfinite(objective := reporter.objective()):
                raise NoValue("it is not a finite number")
        except NoValue as why:
            hint = "add discounting, or stop the run with --until" if run.infinite else ""
            reason = Diagnostic(f"the objective has no value: {why}", model.objective.source, hint)
            if not why.longer_run_may_help:
                reason = first_fault(run.system, run.points) or reason
            objective = None
            outcome = replace(
                outcome, status="unbounded" if why.longer_run_may_help else "failed", reason=reason
            )
    reports, others = evaluate_reports(run, objective), results.with_objective_shaken(reporter, objective)
    if model.reports:
        # An error that outgrows its state says only that the state could be anywhere in its range.
        reach = np.ptp(states, axis=1, keepdims=True) + abs(states)
        others.append(
            results.reports_of(
                replace(run, points=replace(run.points, states=states + errors.clip(-reach, reach)))
            )
        )
    outcome = replace(
        outcome,
        objective=objective,
        t=run.points.t,
        paths=run.paths(run.points.t),
        reports=reports.values,
        broken_constraints=results.broken(run.breaches(), checks, probe, tol),
        sampler=run.paths,
    )
    return Simulated(outcome, reports, tuple(others))
