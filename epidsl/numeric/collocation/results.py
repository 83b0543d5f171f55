"""From a verified optimum to the outcome that a user reads."""

from dataclasses import replace

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.refinement import Verified
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.continuous.trajectory import Trajectory
from epidsl.numeric.outcome import Outcome, Rival, status_of
from epidsl.numeric.reports import Reports, evaluate_reports
from epidsl.numeric.system import Array

METHOD = "collocation"
_MOST_EXTENSIONS = 3


def outcome_of(model: Model, search: Search, best: Verified, rivals: list[Candidate]) -> Outcome:
    """`model` is the user's, of which the search may have solved a restatement."""
    sign, refiner = search.problem.sign, search.refiner
    run, multipliers, reports = _read(search, best)
    for _ in range(_MOST_EXTENSIONS if best.passed and search.problem.infinite else 0):
        if not reports.longer_run_may_help or best.candidate.path.at_nodes((1.0,)).discount[-1] < 1e-7:
            break
        if best.candidate.path.is_at_rest(1e-9) or not (longer := refiner.extended(best)).passed:
            break
        best = longer
        run, multipliers, reports = _read(search, best)
    candidate = best.candidate
    shown = [part.name for part in (*model.states, *model.controls, *model.definitions)]
    shown += list(run.start().extras)

    def paths(t: Array) -> dict[str, Array]:
        found = run.paths(t)
        return {name: found[name] for name in shown}

    times = run.output_times(candidate.mesh.edges[candidate.mesh.anchors])
    status, reason = status_of(best.checks, model.source)
    return Outcome(
        model=model,
        status=status,
        method=METHOD,
        objective=sign * candidate.cost + 0.0,
        t=times,
        paths=paths(times),
        reports=reports.values,
        multipliers=multipliers,
        checks=best.checks,
        other_optima=tuple(Rival(sign * rival.cost, rival.start) for rival in rivals),
        reason=reason,
        warnings=(*refiner.conditions.gaps, *reports.warnings),
        details={
            "intervals": candidate.mesh.count,
            "horizon": candidate.path.end,
            "starts": len(search.first_guesses),
            "iterations": refiner.iterations,
        },
        sampler=paths,
    )


def _read(search: Search, best: Verified) -> tuple[Trajectory, dict[str, float], Reports]:
    shadows = search.refiner.shadows(best.candidate)
    run, multipliers = shadows.public_run(), shadows.public_multipliers()
    run = replace(run, edges=run.edges[: _trusted_intervals(search, best) + 1])
    return run, multipliers, evaluate_reports(run, search.problem.sign * best.candidate.cost, multipliers)


def _trusted_intervals(search: Search, best: Verified) -> int:
    """Close to the cut-off of an infinite horizon the path may bend, unless it has come to rest there."""
    path, shorter = best.candidate.path, best.shorter
    if shorter is None or path.is_at_rest(1e-4):
        return best.candidate.mesh.count
    t = path.edges[1:]
    states, other = (each.sample(t, t).states for each in (path, shorter.path))
    sizes = np.maximum.accumulate(abs(states), axis=1)
    apart = (abs(states - other) > 1e-2 * np.maximum(sizes, 1e-3 * sizes[:, -1:])).any(axis=0)
    doubtful = (apart & (t > shorter.path.end / 3)) | (t > shorter.path.end)
    return max(int(np.argmax(doubtful)), 1) if doubtful.any() else len(t)
