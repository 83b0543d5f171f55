"""Solving by collocation: the search, other formulations if it falls short, and the reason if none works."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.numeric import budget
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.continuation import Branches
from epidsl.numeric.collocation.diagnosis import conflicting_equalities, infeasibility, unboundedness
from epidsl.numeric.collocation.pulsing import chattering_control, chatters, may_chatter, with_waves_named
from epidsl.numeric.collocation.radau import POINTS
from epidsl.numeric.collocation.results import outcome_of, seemed_better
from epidsl.numeric.collocation.search import Hint, Search
from epidsl.numeric.collocation.sides import ridden_sides
from epidsl.numeric.collocation.transcription import DirectSetup
from epidsl.numeric.grid.coarse import coarse_start
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.restate.order import formulations
from epidsl.numeric.restate.relaxations import broken_from_the_start
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.restate.sides import keep_to_sides
from epidsl.numeric.runs.outcome import Outcome, Progress, Rival, Status
from epidsl.numeric.search.diagnosis import STALLED_HINT, Diverges, divergence
from epidsl.numeric.search.ranking import nearest_to_solved
from epidsl.numeric.search.thresholds import FALLBACK_EFFORT, SPURIOUS


@np.errstate(all="ignore")
def solve_by_collocation(
    stated: Restated,
    tol: float,
    intervals: int | None,
    progress: Progress,
    hints: Sequence[Hint] = (),
    keep: Callable[[Branches], None] = lambda branches: None,
) -> Outcome:
    """Return the outcome. `hints` are further starts, and `keep` is given the optima of an easy solve."""
    model = stated.original
    if broken := broken_from_the_start(stated.probe.system):
        return _no_answer(model, "infeasible", broken)
    searches: list[Search] = []
    doubtful: list[Outcome] = []
    for form, plain in formulations(stated):
        searches.append(search := Search(form.probe, tol, intervals, progress, plain))
        try:
            with search.refiner.within(FALLBACK_EFFORT if doubtful else np.inf):
                outcome, optima = _attempt(
                    form,
                    search,
                    [hint for hint in hints if hint.fits(form.model)],
                    diagnose=len(searches) == 1,
                )
        except Diverges:
            return _no_answer(model, "unbounded", divergence(model))
        if outcome is None and budget.is_spent():
            break
        if outcome is None:
            continue
        if outcome.status == "inaccurate":
            best, setup = search.best, search.setup
            named = with_waves_named(setup, best, outcome) if best else outcome
            if best and intervals is None and (control := chattering_control(setup, best)):
                # Any other formulation would swing likewise.
                is_chatter = may_chatter(setup, best, control)
                return replace(outcome, reason=chatters(control, outcome)) if is_chatter else named
            doubtful.append(named)
        elif outcome.status != "solved" or not any(_beats(other, outcome) for other in doubtful):
            is_plain = len(searches) == 1 and not search.unresolved
            if is_plain and outcome.status == "solved" and not search.setup.rounds_kinks:
                keep(Branches(form, search, optima))
            return replace(outcome, warnings=(*outcome.warnings, *_doubts(outcome, doubtful, tol)))
        if intervals is not None or budget.is_spent():
            break
    if doubtful:
        return nearest_to_solved(doubtful)
    return _no_answer(model, "failed", _why_it_failed(searches[0]))


def _no_answer(model: Model, status: Status, reason: Diagnostic) -> Outcome:
    return Outcome(model=model, status=status, method=DirectSetup.method, reason=reason)


def _attempt(
    form: Restated, search: Search, hints: Sequence[Hint], diagnose: bool
) -> tuple[Outcome | None, list[Candidate]]:
    """The outcome, if a start converges, and the optima behind it.

    With `diagnose`, trouble is first put down to the problem itself.
    """
    model = form.original
    simulated, from_grid = list(search.first_guesses), []
    if diagnose and (coarse := coarse_start(search.problem.probe, search.trials, search.starts.end)):
        from_grid.append(search.guess_from(Hint.of("a coarse grid's policy", coarse)))
    hinted, users = [search.guess_from(hint) for hint in hints], int(bool(model.guesses))
    search.first_guesses += hinted + from_grid
    # The grid's start comes early, since later ones can then stop as they near its optimum.
    optima = search.explore([*simulated[:users], *from_grid, *simulated[users:], *hinted])
    if not optima and budget.is_spent():
        return None, []
    if not optima and diagnose:
        if fault := _fault_in_every_start(search):
            return _no_answer(model, "failed", fault), []
        cause = None if search.ran_away else infeasibility(search)
        if isinstance(cause, Diagnostic):
            return _no_answer(model, "infeasible", cause), []
        optima = search.explore([search.guess_from(cause)]) if cause else []
    if not optima and search.problem.infinite:
        optima = search.explore(search.starts.guesses(search.starts.end / 16))
    if optima and not search.setup.rounds_kinks:
        optima[0] = search.refiner.polished(optima[0])
    outcome = _best_of(list(_finished(form, search, optima)))
    if diagnose and outcome and (conflict := conflicting_equalities(search, outcome)):
        return _no_answer(model, "infeasible", conflict), []
    is_suspect = outcome is None or not outcome.checks["mesh"].error < 1e-3 or search.ran_away
    if diagnose and is_suspect and not budget.is_spent() and (runaway := unboundedness(search)):
        return _no_answer(model, "unbounded", runaway), []
    return outcome, optima


def _finished(form: Restated, search: Search, optima: list[Candidate]) -> Iterator[Outcome]:
    """Optima that ride along a jump are finished apart from the rest, each on its own side of it."""
    by_sides = {
        sides: optimum for optimum in reversed(optima) if (sides := ridden_sides(search.setup, optimum))
    }
    others = [optimum for optimum in optima if not ridden_sides(search.setup, optimum)]
    for sides, optimum in by_sides.items():
        kept = keep_to_sides(form, sides)
        sided = Search(kept.probe, search.tol, search.starts.intervals, search.refiner.progress)
        if found := sided.run([sided.guess_from(Hint.of(optimum.start, optimum.path.trajectory()))]):
            yield outcome_of(kept, sided, *found)
        else:
            others.append(optimum)
    if found := search.finish(others):
        yield outcome_of(form, search, *found)


def _best_of(outcomes: list[Outcome]) -> Outcome | None:
    if len(outcomes) < 2:
        return next(iter(outcomes), None)
    best, *others = sorted(outcomes, key=lambda outcome: _cost(outcome, outcome.objective))
    rivals = [rival for outcome in outcomes for rival in outcome.other_optima]
    rivals += [
        Rival(o.objective, str(o.details["start"]))
        for o in others
        if o.status == "solved" and o.objective is not None
    ]
    return replace(best, other_optima=tuple(sorted(rivals, key=lambda rival: _cost(best, rival.objective))))


def _cost(outcome: Outcome, objective: float | None) -> float:
    assert objective is not None and outcome.model.objective is not None
    return objective if outcome.model.objective.sense == "minimize" else -objective


def _beats(doubtful: Outcome, solved: Outcome) -> bool:
    """Whether a policy that was shown to be feasible does clearly better than one that passed every check."""
    cost, check = _cost(solved, solved.objective), doubtful.checks["objective"]
    gain, margin = (
        cost - _cost(doubtful, doubtful.objective),
        10 * (check.error + check.tolerance) * abs(cost),
    )
    return doubtful.checks["constraints"].passed and gain > margin


def _doubts(outcome: Outcome, doubtful: list[Outcome], tol: float) -> Iterator[Diagnostic]:
    """Of an answer, from the formulations that fell short before it."""
    for other in doubtful if outcome.status == "solved" else ():
        cost = _cost(outcome, outcome.objective)
        is_credible = other.checks["objective"].error < SPURIOUS
        if is_credible and other.objective and _cost(other, other.objective) < cost - 5 * tol * abs(cost):
            yield seemed_better(outcome.model, str(other.details["start"]), other.objective)


def _fault_in_every_start(search: Search) -> Diagnostic | None:
    if any(failure.verdict != "not a number" for failure in search.failures):
        return None
    return _fault(search)


def _fault(search: Search) -> Diagnostic | None:
    paths = (guess.path for guess in (*search.first_guesses, *search.failures))
    return next(
        filter(None, (first_fault(search.problem.system, path.at_nodes(POINTS)) for path in paths)), None
    )


def _why_it_failed(search: Search) -> Diagnostic:
    model = search.problem.model
    stalled = Diagnostic(
        f"the optimiser converged from none of {len(search.failures)} starts", model.source, STALLED_HINT
    )
    fault = _fault(search) or search.starts.fault
    return replace(fault, message=f"{fault.message}; {stalled.message}") if fault else stalled
