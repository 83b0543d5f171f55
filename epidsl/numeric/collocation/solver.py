"""Solving by collocation: the search, other formulations if it falls short, and the reason if none works."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.numeric.collocation import per_head
from epidsl.numeric.collocation.diagnosis import infeasibility, unboundedness
from epidsl.numeric.collocation.radau import POINTS
from epidsl.numeric.collocation.refinement import Diverges
from epidsl.numeric.collocation.results import METHOD, outcome_of
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.continuous.probing import Probe
from epidsl.numeric.faults import first_fault
from epidsl.numeric.neighbours import broken_from_the_start
from epidsl.numeric.outcome import Outcome, Progress, Status


@np.errstate(all="ignore")
def solve_by_collocation(model: Model, tol: float, intervals: int | None, progress: Progress) -> Outcome:
    assert model.objective is not None

    def no_answer(status: Status, reason: Diagnostic) -> Outcome:
        return Outcome(model=model, status=status, method=METHOD, reason=reason)

    probe = Probe.of(model)
    if broken := broken_from_the_start(probe.system):
        return no_answer("infeasible", broken)
    searches: list[Search] = []
    doubtful: list[Outcome] = []
    for form, plain in _formulations(probe):
        searches.append(search := Search(form, tol, intervals, progress, plain))
        is_first = len(searches) == 1
        try:
            found = search.run()
            if found is None and is_first:
                if fault := _fault_in_every_start(search):
                    return no_answer("failed", fault)
                cause = None if search.ran_away else infeasibility(search)
                if isinstance(cause, Diagnostic):
                    return no_answer("infeasible", cause)
                found = search.run([search.guess_from(cause)]) if cause else None
            if found is None and search.problem.infinite:
                found = search.run(search.starts.guesses(search.starts.end / 16))
        except Diverges:
            hint = "discount more, make the payoff vanish in the long run, or give a finite horizon"
            message = "the objective diverges: it moves by ever more as the horizon is lengthened"
            return no_answer("unbounded", Diagnostic(message, model.objective.source, hint))
        is_suspect = found is None or not found[0].passed or search.ran_away
        if is_first and is_suspect and (runaway := unboundedness(search)):
            return no_answer("unbounded", runaway)
        if found is None:
            continue
        outcome = outcome_of(model, search, *found)
        if outcome.status == "solved" and not any(_beats(other, outcome) for other in doubtful):
            return outcome
        if outcome.status != "solved":
            doubtful.append(outcome)
        if intervals is not None:
            break
    if doubtful:
        return min(doubtful, key=_worst_error)
    return no_answer("failed", _why_it_failed(searches[0]))


def _formulations(probe: Probe) -> Iterator[tuple[Probe, bool]]:
    """Ways to state the problem, likeliest first, each with whether to do without logs and tail."""
    if per_head.is_needed(probe):
        yield Probe.of(per_head.restated(probe)), False
        yield probe, False
    else:
        yield probe, False
        if per_head.drains(probe):
            yield Probe.of(per_head.restated(probe)), False
    yield probe, True


def _worst_error(outcome: Outcome) -> float:
    return max(
        check.error / check.tolerance if check.error >= 0 else 1e300 for check in outcome.checks.values()
    )


def _beats(doubtful: Outcome, solved: Outcome) -> bool:
    """Whether a policy that was shown to be feasible does clearly better than one that passed every check."""
    assert (
        doubtful.objective is not None and solved.objective is not None and solved.model.objective is not None
    )
    gain = (doubtful.objective - solved.objective) * (1 if solved.model.objective.sense == "maximize" else -1)
    check = doubtful.checks["objective"]
    margin = 10 * (check.error + check.tolerance) * abs(solved.objective)
    return doubtful.checks["constraints"].passed and gain > margin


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
    hint = "simulate a fixed policy to see that the model behaves, bound the controls, or give a `guess:`"
    stalled = Diagnostic(
        f"the optimiser converged from none of {len(search.failures)} starts", model.source, hint
    )
    fault = _fault(search) or search.starts.fault
    return replace(fault, message=f"{fault.message}; {stalled.message}") if fault else stalled
