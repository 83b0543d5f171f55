"""Simulating a continuous-time model that has no free control."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.model import Model
from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.runs.constraints import breaches
from epidsl.numeric.runs.outcome import Check, Outcome, Progress, status_of
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.piecewise import Piecewise, inside_node_times
from epidsl.numeric.runs.reports import NoValue, Reporter, evaluate_reports
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.simulation import results
from epidsl.numeric.simulation.events import RuledMarch
from epidsl.numeric.simulation.features import PathFeatures
from epidsl.numeric.simulation.integration import March, constant_policy
from epidsl.numeric.simulation.modes import Swing
from epidsl.numeric.simulation.results import Simulated
from epidsl.numeric.simulation.rules import Rules
from epidsl.numeric.simulation.sliding import ruled_trajectory
from epidsl.numeric.simulation.stepping import NODES, Stepper

_METHOD = "simulation"
_MOST_DOUBLINGS = 30  # of an endless run, which is then 1e10 times as long as its quickest change
_ENOUGH_INTERVALS = 1500  # an endless run that needs more is cycling, and more time would show nothing new
_HUGE = 1e100  # an endless run stops here, where products of its states do not yet overflow
_MOST_RERUNS = 6  # each finds the pulses that the last one's pulses moved
_LOOSER = 10  # the second integration's tolerance over the first's, so that its error bounds the first's
_DENSE_NODES = tuple(np.linspace(0, 1, 33))  # between these, a dip below zero is under 1e-3 of the swing


@np.errstate(all="ignore")
def simulate_continuous(model: Model, until: float | None, tol: float, progress: Progress) -> Simulated:
    """Return a run to `until` or the horizon, or for as long as the reports need if there is neither."""
    probe = Probe.of(model)
    if until is None and model.horizon.kind == "free":
        raise refusal("a free horizon has no end to simulate to", model.horizon.source, "give --until")
    end, failed = until or probe.fixed_end, Outcome(model=model, status="failed", method=_METHOD)
    stuck = []
    # A run is a million times as exact as asked, since errors add up and reports subtract.
    for march in _marches(probe, min(max(1e-6 * tol, 1e-13), 1e-9), tol):
        march, features = _through_pulses(march, end, progress)
        if not march.values and budget.is_spent():
            return Simulated(failed)
        if not march.stuck:
            return _simulated(march, features, end is None, tol)
        stuck.append(march)
    march = max(stuck, key=lambda march: march.time)
    return Simulated(replace(failed, reason=march.fault() or _stall(march)))


def quick_run(model: Model, accuracy: float, least_swing: float) -> tuple[Trajectory, float, bool] | None:
    """Return a run with no checks, for a search, or None if it cannot be made.

    With it come the size of the swings that their mean replaces, and whether it slides along a threshold.
    Pulses that the states set off are not searched for.
    """
    probe = Probe.of(model)
    for march in _marches(probe, accuracy, least_swing):
        _run(march, probe.fixed_end, lambda message: None, is_quick=True)
        if march.values and not march.stuck:
            run, ruled = _trajectory(march, probe.fixed_end is None), isinstance(march, RuledMarch) and march
            windows = PathFeatures(march.path()).inside_windows(ruled.rules.conditions if ruled else [])
            swings = sum(swing.share for swing in ruled.swings) if ruled else 0.0
            slides = bool(ruled and any(stretch.mode.holds for stretch in ruled.stretches))
            return replace(run, edges=np.union1d(run.edges, windows)), swings, slides
    return None


def _marches(probe: Probe, accuracy: float, tol: float) -> Iterator[March]:
    """Yield the ways to integrate, best first: in logs or levels, with rules located or read as written.

    A rule that is kept on one side must be defined a little beyond it, which sqrt(x) for x > 0 is not.
    """
    layouts = [Coordinates(probe, all_that_fade=True)]
    if layouts[0].in_logs.any():
        layouts.append(Coordinates(probe, use_logs=False))
    for coordinates in layouts:
        if rules := Rules.of(coordinates):
            yield RuledMarch(rules, coordinates, accuracy, tol)
    for coordinates in layouts:
        yield March(Stepper(coordinates, accuracy), constant_policy(np.empty(0)), coordinates.start)


def _through_pulses(march: March, end: float | None, progress: Progress) -> tuple[March, PathFeatures]:
    """Return a finished march, made again for as long as its path shows pulses that it may have missed."""
    for reruns in range(_MOST_RERUNS + 1):
        _run(march, end, progress, is_quick=False)
        features = PathFeatures(march.path())
        if (
            march.stuck
            or reruns == _MOST_RERUNS
            or budget.is_spent()
            or not len(stops := features.missed_stops())
        ):
            break
        march = march.afresh(march.stepper.accuracy)
        march.stops = np.union1d(march.stops, stops)
    return march, features


def _run(march: March, end: float | None, progress: Progress, is_quick: bool) -> None:
    """March to the end, or in doublings for as long as is needed. A quick march has no path to show."""
    least = 1 if is_quick else 8
    if end is not None:
        march.advance(end, lambda t, z: not budget.is_spent(), least)
        return
    coordinates = march.stepper.coordinates
    end = max(16 * coordinates.probe.quick_time, 2 * coordinates.probe.dates.last_known)
    ceiling = np.where(coordinates.in_logs, np.log(_HUGE), _HUGE)
    objective = coordinates.system.model.objective
    is_decided_at_rest = (
        is_quick and objective and not objective.is_whole and coordinates.probe.discount_rate > 0
    )

    def may_go_on(t: float, z: Array) -> bool:
        return bool((np.where(coordinates.in_logs, z, abs(z)) < ceiling).all()) and not budget.is_spent()

    for doubling in range(_MOST_DOUBLINGS):
        progress(f"simulating to t = {end:.4g}")
        if not march.advance(end, may_go_on, least):
            break
        at_rest = march.path().is_at_rest(1e-7)
        is_cycling = len(march.values) - march.faded_intervals > _ENOUGH_INTERVALS
        if is_cycling or (at_rest and (doubling >= 12 or is_decided_at_rest)):
            break
        if (at_rest or doubling >= 8) and not _wants_more_time(march, at_rest):
            break
        end *= 2


def _wants_more_time(march: March, at_rest: bool) -> bool:
    run = _trajectory(march, infinite=True)
    try:
        objective = Reporter(run).objective() if run.system.model.objective else None
    except NoValue:
        return True
    undecided = evaluate_reports(run, objective).longer_run_may_help
    return undecided or not (
        at_rest or run.final_discount() < 1e-12 or run.end > 1e4 * march.stepper.coordinates.probe.span
    )


def _trajectory(march: March, infinite: bool) -> Trajectory:
    return (
        ruled_trajectory(march, infinite)
        if isinstance(march, RuledMarch)
        else march.path().trajectory(infinite)
    )


def _simulated(march: March, features: PathFeatures, infinite: bool, tol: float) -> Simulated:
    path, probe, ruled = (
        march.path(),
        march.stepper.coordinates.probe,
        march if isinstance(march, RuledMarch) else None,
    )
    windows = features.inside_windows(ruled.rules.conditions if ruled else [])

    def cut_at_windows(run: Trajectory) -> Trajectory:
        return replace(run, edges=np.union1d(run.edges, windows))

    run, model = cut_at_windows(_trajectory(march, infinite)), probe.system.model
    outcome = Outcome(model=model, status="failed", method=_METHOD, details={"horizon": run.end})
    if fault := first_fault(probe.system, path.at_nodes(NODES[1:-1])):
        return Simulated(replace(outcome, reason=fault))
    second, swings = march.afresh(_LOOSER * march.stepper.accuracy), ruled.swings if ruled else []
    # Other intervals keep the two runs from sharing the errors of their polynomials.
    has_second = second.advance(march.time, least=11)
    checks = results.compartment_checks(probe, path.at_nodes(_DENSE_NODES), infinite, tol)
    checks["integration"] = _agreement(march, second if has_second else None, swings, tol)
    if swings:
        description = "the swings about a threshold that are replaced by their mean are small"
        checks["swings"] = Check(description, max(swing.share for swing in swings), tol, "loosen --tol")
    status, reason = status_of(checks, model.source)
    reporter, objective = Reporter(run), None
    if model.objective is not None:
        try:
            objective = reporter.objective()
        except NoValue as why:
            status = "unbounded" if why.longer_run_may_help else "failed"
            hint = "add discounting, or stop the run with --until" if infinite else ""
            reason = Diagnostic(f"the objective has no value: {why}", model.objective.source, hint)
    reports, others = evaluate_reports(run, objective), results.with_objective_shaken(reporter, objective)
    if has_second and model.reports:
        others.append(results.reports_of(cut_at_windows(_trajectory(second, infinite))))
        if not ruled:
            others.append(
                results.reports_of(cut_at_windows(_displaced(path, second.path()).trajectory(infinite)))
            )
    if ruled and swings:
        others.append(
            results.reports_of(cut_at_windows(ruled_trajectory(ruled, infinite, at_full_swing=True)))
        )
    times = run.output_times(np.union1d(probe.dates.changes(0, run.end), ruled.jumps if ruled else []))
    outcome = replace(
        outcome,
        status=status,
        reason=reason,
        objective=objective,
        t=times,
        paths=run.paths(times),
        reports=reports.values,
        checks=checks,
        warnings=tuple(_sliding_warnings(ruled)) if ruled else (),
        broken_constraints=results.broken(breaches(reporter, run.everywhere()), checks, probe, tol),
        sampler=run.paths,
    )
    unmeasured = 0.0 if has_second else np.inf
    return Simulated(outcome, reports, tuple(others), unmeasured + sum(swing.share for swing in swings))


def _displaced(path: Path, second: Path) -> Path:
    """Return `path` raised in each interval by its largest distance from `second`.

    Two runs may agree by chance at the one time that a report reads.
    """
    t, side = inside_node_times(path.edges, NODES)
    misses = abs(second.z(t, side).T.reshape(path.z.values.shape) - path.z.values).max(axis=1, keepdims=True)
    return replace(path, z=Piecewise(path.edges, NODES, path.z.values + misses))


def _agreement(march: March, second: March | None, swings: list[Swing], tol: float) -> Check:
    """Return the check that two integrations agree, up to the phase of any swings that are left out."""
    error, coordinates = np.nan, march.stepper.coordinates
    if second is not None:
        path = march.path()
        points = path.at_nodes((0.5, 1 - 1e-6))
        misses = abs(second.path().sample(points.t, points.t).states - points.states)
        for swing in swings:  # from crest to trough, while swings are up to twice as fast as at their cut
            crests = path.z(points.t) + 4 * (swing.lead * swing.direction)[:, None]
            for z in (crests, path.z(points.t) + 8 * swing.offset[:, None]):
                misses = np.maximum(misses - abs(coordinates.to_states(points.t, z) - points.states), 0)
        error = results.distance(points.states, misses, march.least_scale[: coordinates.count])
    advice = "the path is very sensitive to small errors; simulate a shorter time with --until"
    return Check("a second integration with other steps gives the same states", error, tol, advice)


def _sliding_warnings(march: RuledMarch) -> Iterator[Diagnostic]:
    """Yield a warning from the first time, if any, at which the run slides along a threshold."""
    for start, stretch in zip(march.edges, march.stretches, strict=False):
        if stretch.mode.holds:
            yield Diagnostic(
                f"from t = {start:.6g} a condition on the states flips back and forth without end",
                march.stepper.coordinates.system.model.source,
                "the run follows its threshold, and each formula is its mean over the time on either side",
                "warning",
            )
            return


def _stall(march: March) -> Diagnostic:
    """Return why a march could not go on, where no formula is at fault."""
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
