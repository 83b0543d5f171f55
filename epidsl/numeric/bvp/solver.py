"""The boundary-value problem is solved from several starts, and the roots are compared."""

from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Agent
from epidsl.numeric import budget
from epidsl.numeric.bvp import obstacles
from epidsl.numeric.bvp.method import ConditionsSetup
from epidsl.numeric.bvp.private.equilibria import equilibria
from epidsl.numeric.bvp.private.refinement import AgentsRefiner
from epidsl.numeric.bvp.private.transcribed import TranscribedSetup
from epidsl.numeric.bvp.saddles import missing_saddle, rest_points, starts_towards_saddles
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.diagnosis import conflicting_equalities, infeasibility
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.results import outcome_of
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.collocation.solver import solve_by_collocation
from epidsl.numeric.collocation.verification import Verified
from epidsl.numeric.restate.order import restated
from epidsl.numeric.restate.relaxations import broken_from_the_start
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.outcome import Check, Outcome, Progress, Status
from epidsl.numeric.search.diagnosis import Diverges, divergence
from epidsl.numeric.search.thresholds import ROUGH


@np.errstate(all="ignore")
def solve_conditions(
    form: Restated, agent: Agent, tol: float, intervals: int | None, progress: Progress
) -> Outcome:
    model = form.original

    def no_answer(status: Status, reason: Diagnostic) -> Outcome:
        return Outcome(model=model, status=status, method=ConditionsSetup.method, agent=agent, reason=reason)

    search = Search(form.probe, tol, intervals, progress)
    direct = search.setup
    # An agent who could stretch a transcription's mesh would stretch the aggregates with it.
    scheme = TranscribedSetup if agent == "private" and not direct.problem.end else ConditionsSetup
    setup = scheme(direct.problem, direct.coordinates, direct.kernels, direct.scaling, agent=agent)
    if reason := obstacles.in_the_model(setup):
        return no_answer("failed", reason)
    if reason := broken_from_the_start(direct.problem.system):
        return no_answer("infeasible", reason)
    parts = setup, search.starts, tol, progress
    try:
        found = (
            _planners_paths(search, Refiner(*parts))
            if agent == "planner"
            else equilibria(search, AgentsRefiner(*parts))
        )
    except Diverges:
        return no_answer("unbounded", divergence(model))
    if found is None and agent == "private" and not budget.is_spent():
        if isinstance(cause := infeasibility(search), Diagnostic):
            return no_answer("infeasible", cause)
        return no_answer("failed", obstacles.no_equilibrium(setup))
    if found is None and not budget.is_spent():
        diagnosed = solve_by_collocation(restated(model, "collocation"), tol, intervals, progress)
        if diagnosed.reason is not None and diagnosed.objective is None:
            return no_answer(diagnosed.status, diagnosed.reason)
    found = found or obstacles.obstacle(setup, "no start was found for Newton's method")
    if isinstance(found, Diagnostic):
        return no_answer("failed", found)
    outcome = obstacles.with_chatter_named(setup, outcome_of(form, search, *found))
    conflict = conflicting_equalities(search, outcome)
    return no_answer("infeasible", conflict) if conflict else outcome


def _planners_paths(search: Search, refiner: Refiner) -> tuple[Verified, list[Candidate]] | Diagnostic | None:
    """Return the best root and its rivals, from each direct optimum and a path towards each saddle."""
    setup = refiner.setup
    points = rest_points(search.problem)
    if missing := missing_saddle(search.problem, points):
        return obstacles.obstacle(setup, missing)
    hints = starts_towards_saddles(search, points)
    optima = search.explore([*search.first_guesses, *map(search.guess_from, hints)])
    if not optima:
        return None
    best = search.refiner.adapted(optima[0], 10 * search.tol, polish=True)
    if search.problem.infinite:
        best = search.refiner.horizon_settled(best, ROUGH / 10)[0]
    if not budget.is_spent() and (reason := obstacles.on_the_path(setup, best)):
        return reason
    starts = best, *optima[1:]
    roots = [refiner.solve(start.on(start.mesh), retry=start is best) for start in starts]
    search.unresolved += [start for start, root in zip(starts, roots, strict=True) if not root.converged]
    if not roots[0].converged and budget.is_spent():
        return search.finish([best])
    if not roots[0].converged:
        return obstacles.obstacle(setup, "Newton's method found no root near the direct solution")
    search.refiner = refiner
    found = search.finish(
        sorted((refiner.adapted(r, ROUGH) for r in roots if r.converged), key=lambda root: root.cost)
    )
    assert found is not None
    # A root of the conditions need not be an optimum at all.
    shortfall = max(found[0].candidate.cost - best.cost, 0.0) / best.size
    agreement = Check(
        "the direct method's start does no better",
        shortfall,
        max(ROUGH, 30 * search.tol),
        "use --method collocation",
    )
    return replace(found[0], checks=found[0].checks | {"direct": agreement}), found[1]
