"""Simulating a continuous-time model that has no free control."""

from dataclasses import replace

import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.expressions import If
from epidsl.model.model import Model
from epidsl.model.rewriting import rewrite_expressions
from epidsl.numeric import budget
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.runs.constraints import breaches
from epidsl.numeric.runs.outcome import Check, Outcome, Progress, status_of
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.reports import NoValue, Reporter, evaluate_reports
from epidsl.numeric.simulation.integration import March, constant_policy
from epidsl.numeric.simulation.stepping import NODES, Stepper

_METHOD = "simulation"
_MOST_DOUBLINGS = 30
_ENOUGH_INTERVALS = 1500
_HUGE = 1e100
_BLEND_WIDTH = 1e-6


@np.errstate(all="ignore")
def simulate_continuous(model: Model, until: float | None, tol: float, progress: Progress) -> Outcome:
    probe = Probe.of(model)
    if until is None and model.horizon.kind == "free":
        raise refusal("a free horizon has no end to simulate to", model.horizon.source, "give --until")
    end = until or probe.fixed_end
    accuracy = min(max(1e-6 * tol, 1e-13), 1e-9)
    march = _run(Coordinates(probe), end, accuracy, progress)
    if not march.values and budget.is_spent():
        return Outcome(model=model, status="failed", method=_METHOD)
    if march.stuck and march.stepper.coordinates.in_logs.any():
        march = max(march, _run(Coordinates(probe, use_logs=False), end, accuracy, progress), key=_reach)
    if march.stuck:
        fault = march.fault()
        if fault is None and (sliding := _sliding_outcome(march, until, tol, progress)):
            return sliding
        return Outcome(model=model, status="failed", method=_METHOD, reason=fault or _stall(march))
    return _outcome(march, end is None, tol)


def _reach(march: March) -> float:
    return march.time if march.stuck else np.inf


def _run(coordinates: Coordinates, end: float | None, accuracy: float, progress: Progress) -> March:
    march = March(Stepper(coordinates, accuracy), constant_policy(np.empty(0)), coordinates.start)
    if end is not None:
        march.advance(end, lambda t, z: not budget.is_spent())
        return march
    probe = coordinates.probe
    end = max(16 * probe.quick_time, 2 * probe.dates.last_known)
    ceiling = np.where(coordinates.in_logs, np.log(_HUGE), _HUGE)
    for doubling in range(_MOST_DOUBLINGS):
        progress(f"simulating to t = {end:.4g}")
        if not march.advance(
            end,
            lambda t, z: (
                bool((np.where(coordinates.in_logs, z, abs(z)) < ceiling).all()) and not budget.is_spent()
            ),
        ):
            break
        at_rest = march.path().is_at_rest(1e-7)
        if len(march.values) > _ENOUGH_INTERVALS or (at_rest and doubling >= 12):
            break
        if (at_rest or doubling >= 8) and not _wants_more_time(march.path(), at_rest):
            break
        end *= 2
    return march


def _wants_more_time(path: Path, at_rest: bool) -> bool:
    run = path.trajectory(infinite=True)
    try:
        objective = Reporter(run).objective() if run.system.model.objective else None
    except NoValue:
        return True
    undecided = evaluate_reports(run, objective).longer_run_may_help
    return undecided or not (
        at_rest or run.final_discount() < 1e-12 or path.end > 1e4 * path.coordinates.probe.span
    )


def _outcome(march: March, infinite: bool, tol: float) -> Outcome:
    path = march.path()
    run = path.trajectory(infinite)
    model, points = run.system.model, path.at_nodes(NODES)
    outcome = Outcome(model=model, status="failed", method=_METHOD, details={"horizon": run.end})
    if fault := first_fault(run.system, path.at_nodes(NODES[1:-1])):
        return replace(outcome, reason=fault)
    checks = {"integration": _second_integration(march, tol)}
    status, reason = status_of(checks, model.source)
    reporter, objective = Reporter(run), None
    if model.objective is not None:
        try:
            objective = reporter.objective()
        except NoValue as why:
            status = "unbounded" if why.longer_run_may_help else "failed"
            hint = "add discounting, or stop the run with --until" if infinite else ""
            reason = Diagnostic(f"the objective has no value: {why}", model.objective.source, hint)
    reports = evaluate_reports(run, objective)
    broken = [breach.as_warning() for breach in breaches(reporter, points) if breach.relative > tol]
    times = run.output_times(path.coordinates.probe.dates.changes(0, run.end))
    return replace(
        outcome,
        status=status,
        reason=reason,
        objective=objective,
        t=times,
        paths=run.paths(times),
        reports=reports.values,
        checks=checks,
        warnings=tuple(reports.warnings),
        broken_constraints=tuple(broken),
        sampler=run.paths,
    )


def _second_integration(march: March, tol: float) -> Check:
    coordinates = march.stepper.coordinates
    second = March(Stepper(coordinates, 10 * march.stepper.accuracy), march.policy, coordinates.start)
    error = np.nan
    if second.advance(march.time):
        points = march.path().at_nodes((0.5, 1 - 1e-6))
        states = second.path().sample(points.t, points.t).states
        sizes = np.maximum.accumulate(abs(points.states), axis=1)
        sizes = np.maximum(sizes, 1e-3 * sizes[:, -1:]) + 1e-300
        error = float((abs(states - points.states) / sizes).max(initial=0.0))
    advice = "the path is very sensitive to small errors; simulate a shorter time with --until"
    return Check("a second integration with other steps gives the same states", error, tol, advice)


def _stall(march: March) -> Diagnostic:
    coordinates = march.stepper.coordinates
    model = coordinates.system.model
    states = coordinates.to_states(np.array([march.time]), march.z[:, None])[:, 0]
    message = f"the integration cannot go past t = {march.time:.6g}"
    growth = abs(states) / coordinates.probe.size
    if growth.max(initial=0.0) > 1e4:
        state = model.states[int(np.argmax(growth))]
        message += f", where {state.name} grows without bound"
        return Diagnostic(
            message, (state.law or state).source, "check the signs in its law, or stop with --until"
        )
    return Diagnostic(
        message, model.source, "look for a rate that jumps or is unbounded there, or stop with --until"
    )


def _sliding_outcome(march: March, until: float | None, tol: float, progress: Progress) -> Outcome | None:
    """A rule such as `if(I > 0.05, ...)` may flip infinitely often. A narrow blend holds the threshold."""
    system = march.stepper.coordinates.system
    points = march.path().at_nodes((1.0,))

    def blended(condition: sympy.Basic, then: sympy.Expr, otherwise: sympy.Expr) -> sympy.Expr:
        if (
            isinstance(condition, Relational)
            and condition.rel_op != "=="
            and system.lower.moves_with_path(condition)
        ):
            gap = system.model.inline_functions(condition.gts - condition.lts)
            if not any(name.is_Dummy for name in gap.free_symbols):
                gaps = abs(system.evaluate([gap], points)[0])
                if gaps[-1] < 1e-4 * gaps.max():
                    share = (1 + sympy.tanh(gap / (_BLEND_WIDTH * gaps.max()))) / 2
                    return share * then + (1 - share) * otherwise
        return If(condition, then, otherwise)

    model = rewrite_expressions(system.model, lambda expr: expr.replace(If, blended))
    if model.laws == system.model.laws and model.definitions == system.model.definitions:
        return None
    outcome = simulate_continuous(model, until, tol, progress)
    warning = Diagnostic(
        f"from t = {march.time:.6g} a condition on the states flips back and forth without end",
        model.source,
        "the run follows its threshold, with the value between the two branches that keeps it there",
        "warning",
    )
    return replace(outcome, model=system.model, warnings=(warning, *outcome.warnings))
