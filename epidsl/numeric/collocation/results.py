"""From a verified optimum to the outcome that a user reads."""

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import names_in
from epidsl.model.model import Model
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.horizon import runs_of
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.collocation.verification import Verified
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.restate.chains import with_members_shadows
from epidsl.numeric.restate.cycles import with_parts_shadows
from epidsl.numeric.restate.differences import with_own_shadows
from epidsl.numeric.restate.unseeded import with_held_shadows
from epidsl.numeric.runs.outcome import Outcome, Rival, status_of
from epidsl.numeric.runs.reports import evaluate_reports
from epidsl.numeric.runs.trajectory import Trajectory


def outcome_of(model: Model, search: Search, best: Verified, rivals: list[Candidate]) -> Outcome:
    """`model` is the user's, of which the search may have solved a restatement."""
    sign, refiner = search.problem.sign, search.refiner
    candidate = best.candidate
    shadows = refiner.shadows(candidate)
    multipliers, priced = shadows.public_multipliers(), _for_user(shadows.run, model)
    for run in (_for_user(each, model) for each in runs_of(search, best)):
        is_priced = any(names_in(report.expr) & run.start().extras.keys() for report in model.reports)
        reports = evaluate_reports(
            run if is_priced else run.without_extras(), sign * candidate.cost, multipliers
        )
        if not reports.longer_run_may_help:
            break
    shown = [part.name for part in (*model.states, *model.controls, *model.definitions)]
    shown += list(run.start().extras)

    def paths(t: Array) -> dict[str, Array]:
        found = run.paths(t)
        return {name: found[name] for name in shown}

    times = run.output_times(candidate.mesh.edges[candidate.mesh.anchors[:-1]])
    status, reason = status_of(best.checks, model.source)
    return Outcome(
        model=model,
        status=status,
        method=refiner.setup.method,
        agent=refiner.setup.agent,
        objective=sign * candidate.cost + 0.0,
        t=times,
        paths=paths(times),
        reports=reports.values,
        multipliers=multipliers,
        checks=best.checks,
        other_optima=tuple(Rival(sign * rival.cost, rival.start) for rival in rivals),
        reason=reason,
        warnings=(*refiner.setup.conditions.gaps, *_doubts(search, candidate), *reports.warnings),
        details={
            "intervals": candidate.mesh.count,
            "horizon": candidate.path.end,
            "start": candidate.start,
            "starts": len(search.first_guesses),
            "iterations": refiner.iterations,
        },
        sampler=paths,
        runs=tuple(_as_start(search, optimum) for optimum in (candidate, *rivals)),
        conditions_at=lambda t: priced.points(np.minimum(t, priced.end)).extras,
    )


def _for_user(run: Trajectory, model: Model) -> Trajectory:
    """With the shadow values of the user's states, each restatement undone in turn."""
    undone = with_members_shadows(run, model) or run
    undone = with_parts_shadows(undone) or undone
    undone = with_held_shadows(undone) or undone
    return with_own_shadows(run, model) if undone is run else undone


def _as_start(search: Search, optimum: Candidate) -> Trajectory:
    """Cut back to the first horizon, so that a chain of neighbours does not lengthen it again and again."""
    run = optimum.path.trajectory()
    return run.until(min(run.end, search.starts.end)) if search.problem.infinite else run


def _doubts(search: Search, best: Candidate) -> list[Diagnostic]:
    return [
        seemed_better(search.problem.model, other.start, search.problem.sign * other.cost)
        for other in sorted(search.unresolved, key=lambda other: other.cost)[:1]
        if other.cost < best.cost - 5 * search.tol * best.size and np.isfinite(search.cautious_cost(other))
    ]


def seemed_better(model: Model, start: str, objective: float) -> Diagnostic:
    return Diagnostic(
        f"a policy reached from {start} seemed to give {objective:.7g}, "
        "which is better, but it could not be resolved",
        model.source,
        "it may oscillate ever faster, or be an artefact of the mesh",
        "warning",
    )
