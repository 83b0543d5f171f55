"""From a verified optimum to the outcome that a user reads, refined until its reports are accurate too."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.errors import has_free_jump
from epidsl.numeric.collocation.horizon import Piece, ever_longer, joined
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.collocation.starts import VISITING_START
from epidsl.numeric.collocation.transcription import HAIR, DirectSetup
from epidsl.numeric.collocation.verification import Verified, tightened
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.answer import Answer
from epidsl.numeric.runs.outcome import Outcome, Rival, status_of
from epidsl.numeric.runs.reports import Reporter
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import LEAST_REPORT_EFFORT, MOST_INTERVALS, MOST_TIGHTENINGS, TIGHTENING
from epidsl.numeric.verify.evidence import Evidence, Reading, Step

_JUMP_SLACK = 1.5e-4  # the objective is flat in a jump's date, so an optimiser's 1e-8 fixes it only to this
_JUNCTION_SLACK = 5e-7  # two meshes can misplace a junction with a limit alike, and stand off it alike


def outcome_of(form: Restated, search: Search, best: Verified, rivals: list[Candidate]) -> Outcome:
    """Return the outcome on the original of `form`, whose own model the search has solved."""
    sign, refiner = search.problem.sign, search.refiner
    best, evidence = _with_accurate_reports(form, search, best)
    candidate, run = best.candidate, evidence.answer.run
    assert isinstance(run, Trajectory)
    symbols, shown = refiner.shadows(candidate).run, [*form.variable_names, *run.start().extras]

    def paths(t: Array) -> dict[str, Array]:
        found = run.paths(t)
        return {name: found[name] for name in shown}

    def conditions_at(t: Array) -> dict[str, Array | float]:
        points = symbols.points(np.minimum(t, symbols.end))
        return {**points.extras, **form.prices(points)}

    times = run.output_times(candidate.mesh.edges[candidate.mesh.anchors[:-1]])
    status, reason = status_of(best.checks, form.model.source)
    outcome = Outcome(
        model=form.original,
        status=status,
        method=refiner.setup.method,
        agent=refiner.setup.agent,
        objective=sign * candidate.cost + 0.0,
        t=times,
        paths=paths(times),
        multipliers=evidence.answer.multipliers,
        atoms={name: found for name, found in run.atoms.items() if found},
        checks=best.checks,
        other_optima=tuple(Rival(sign * rival.cost, rival.start) for rival in rivals),
        reason=reason,
        warnings=(*refiner.setup.conditions.gaps, *_doubts(search, candidate)),
        details={
            "intervals": candidate.mesh.count,
            "horizon": candidate.path.end,
            "start": candidate.start,
            "starts": len(search.first_guesses),
            "iterations": refiner.iterations,
        },
        sampler=paths,
        runs=tuple(_as_start(search, optimum) for optimum in (candidate, *rivals)),
        conditions_at=conditions_at,
        answer=_answer(form, search, candidate),
    )
    if "mesh" not in best.steps:  # nothing is known of the errors
        reports = evidence.answer.reports
        return replace(outcome, reports=reports.values, warnings=(*outcome.warnings, *reports.warnings))
    return evidence.stated_in(outcome)


def _with_accurate_reports(form: Restated, search: Search, best: Verified) -> tuple[Verified, Evidence]:
    """Return the optimum refined for as long as that helps a report which is short of the aim."""
    refiner, tol = search.refiner, search.tol
    ties = list(_ties(search, best))
    evidence = _evidence(form, search, best, ties)
    with refiner.within(max(refiner.effort, LEAST_REPORT_EFFORT)):
        for done in range(MOST_TIGHTENINGS if best.passed and not refiner.mesh_is_fixed else 0):
            kinds = evidence.to_refine(tol)
            if not kinds or best.candidate.mesh.count > MOST_INTERVALS / 2 or refiner.exhausted:
                break
            try:
                tighter = tightened(refiner, best, kinds, tol / TIGHTENING ** (done + 1))
            except Diverges:
                break
            if not tighter.passed or tighter.candidate.distance(best.candidate) > 3 * tol:
                break
            # Even if it is worse, the later estimate is the sounder one.
            before, best, evidence = evidence.worst(tol), tighter, _evidence(form, search, tighter, ties)
            if not evidence.worst(tol) < 0.7 * before:
                break
    return best, evidence


def _ties(search: Search, best: Verified) -> Iterator[tuple[Candidate, Candidate]]:
    """Yield pairs of solutions that are as good as each other and as the best, but may differ."""
    refiner = search.refiner
    if not best.passed:
        return
    yield from ((best.candidate, rival) for rival in search.tied[:1])
    coarser = best.steps["mesh"][0]
    if isinstance(refiner.setup, DirectSetup) and refiner.shadows(best.candidate).may_be_flat():
        tilted = refiner.tilted(coarser)
        # An equilibrium is no optimum, so a price moves its payoff at first order.
        if tilted.converged and (refiner.setup.agent == "private" or tilted.distance(coarser) <= search.tol):
            yield coarser, tilted


def _evidence(
    form: Restated, search: Search, best: Verified, ties: list[tuple[Candidate, Candidate]]
) -> Evidence:
    @cache
    def reading(*candidates: Candidate) -> Reading:
        """Return the run that takes each piece from one of these, as far as they go."""
        run = form.with_original_prices(joined(pieces, candidates))
        multipliers = search.refiner.shadows(candidates[0]).public_multipliers()
        return Reading(run, search.problem.sign * candidates[0].cost, multipliers)

    pieces: list[Piece] = []
    for piece in ever_longer(search, best):
        pieces.append(piece)
        answer = reading(*(each.verified.candidate for each in pieces))
        if not answer.reports.longer_run_may_help:
            break
    steps = {kind: Step(reading(before), reading(after)) for kind, (before, after) in best.steps.items()}
    if "horizon" in steps:
        # The end bends the longer path as it bent the shorter, only that much later.
        shorter, longer = best.steps["horizon"]
        steps["horizon"] = steps["horizon"]._replace(until=pieces[0].end - longer.path.end + shorter.path.end)
    if len(pieces) > 1:
        steps["mesh"] = Step(reading(*(each.verified.steps["mesh"][0] for each in pieces)), answer)
    tied = [Step(reading(one), reading(other)) for one, other in ties]
    evidence = Evidence(answer, steps, tied, _unseen_error(search, best.candidate))
    inherited = sum(piece.error_at_the_end(following) for piece, following in pairwise(pieces))
    for name in reading(best.candidate).reports.unsettled:
        if answer.reports.values[name] is not None:
            evidence.accuracy.widen(name, inherited * evidence.accuracy.scale(name))
    return evidence


def _unseen_error(search: Search, optimum: Candidate) -> float:
    """Return the relative error that two meshes may share, and that comparing them therefore misses.

    The optimiser's barrier smears a jump unevenly on any mesh, and holds a path off its limit alike on any.
    A threshold in the objective is passed by the same hair on any.
    """
    has_hair = any(quantity.kind == "crossing" for quantity in search.problem.quantities)
    setup, duals = search.refiner.setup, optimum.duals
    on_bounds = (duals.lower_bounds + duals.upper_bounds).sum(axis=1) * setup.scaling.states(optimum.path)
    rides = abs(duals.path_rows).sum(axis=(0, 1)) @ optimum.row_sizes + on_bounds.sum() > 1e-6 * optimum.size
    return _JUMP_SLACK * has_free_jump(setup, optimum) + HAIR * has_hair + _JUNCTION_SLACK * rides


def _answer(form: Restated, search: Search, optimum: Candidate) -> Answer:
    run = search.refiner.shadows(optimum).public_run()

    def sample(t: Array, side: Array) -> Points:
        points = run.sample(t, side)
        return form.in_original_variables(run.system, replace(points, extras=form.prices(points)))

    def earned(time: float) -> float:
        if time < run.end:
            return Reporter(optimum.path.trajectory().until(time)).objective()
        return search.problem.sign * (optimum.cost - (optimum.tail.value if optimum.tail else 0.0))

    return Answer(run.edges, sample, earned, optimum.size)


def _as_start(search: Search, optimum: Candidate) -> Trajectory:
    """Return its run cut back to the first horizon, so that a chain of neighbours does not lengthen it."""
    run = optimum.path.trajectory()
    return run.until(min(run.end, search.starts.end)) if search.problem.infinite else run


def _doubts(search: Search, best: Candidate) -> list[Diagnostic]:
    message = "the best policy found moves back and forth between two long-run regimes"
    hint = "this optimum is a local one, and other or further visits may gain a little more"
    cycling = [Diagnostic(message, search.problem.model.source, hint, "warning")] * (
        best.start == VISITING_START
    )
    return cycling + [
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
