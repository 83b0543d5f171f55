"""Equilibria are sought from unlike policies, refined, and put to the test of a deviation."""

from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric import budget
from epidsl.numeric.bvp import obstacles
from epidsl.numeric.bvp.private.deviation import deviation_check
from epidsl.numeric.bvp.private.marching import marched
from epidsl.numeric.bvp.private.refinement import AgentsRefiner
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.search import Found, Search
from epidsl.numeric.collocation.starts import HIGH_START, LOW_START, MIDDLING_START, USERS_START, of_kind
from epidsl.numeric.collocation.verification import Verified
from epidsl.numeric.search.thresholds import (
    FALLBACK_EFFORT,
    ROUGH,
    SAME_REFINED,
    SAME_UNREFINED,
)


def equilibria(search: Search, refiner: AgentsRefiner) -> Found | Diagnostic | None:
    """Return the best equilibrium that passes its checks, and the others that unlike policies reach."""
    roots = _roots(search, refiner)
    crossed = [obstacles.crossed_limit(refiner.setup, root) for root in roots]
    if all(crossed):
        return next(iter(crossed), None)
    verified: list[Verified] = []
    for root in (root for root, limit in zip(roots, crossed, strict=True) if not limit):
        if verified and refiner.is_upwinded:
            break  # a first mesh's swings in another phase are no rival
        with refiner.within(FALLBACK_EFFORT / 3 if verified else np.inf):
            rough = refiner.adapted(root, ROUGH)
            is_known = any(rough.distance(known.candidate) < 3 * ROUGH for known in verified)
            if not (is_known or (verified and budget.is_spent())):
                verified.append(_with_deviation(refiner, refiner.verified(rough)))
    search.refiner = refiner
    best, *others = sorted(verified, key=lambda each: (not each.passed, each.candidate.cost))
    return best, [
        o.candidate
        for o in others
        if o.passed and o.candidate.distance(best.candidate) > SAME_REFINED * search.tol
    ]


def _roots(search: Search, refiner: Refiner) -> list[Candidate]:
    guesses = of_kind(search.first_guesses, USERS_START, LOW_START, MIDDLING_START, HIGH_START)
    if search.problem.end:  # a policy alone says nothing of when to stop, so the planner's optima lead
        tried = [refiner.solve(optimum.on(optimum.mesh)) for optimum in search.rough_optima(guesses)]
    else:
        tried = [refiner.solve(guess, warm=False, retry=False) for guess in guesses]
    roots: list[Candidate] = []
    for root in tried:
        if root.converged and not any(root.distance(known) < SAME_UNREFINED for known in roots):
            roots.append(root)
    if roots or refiner.mesh_is_fixed or search.problem.moments:
        return roots
    with refiner.within(FALLBACK_EFFORT):
        return [found] if (found := marched(refiner, guesses[0])) else []


def _with_deviation(refiner: Refiner, verified: Verified) -> Verified:
    coarser, _ = verified.steps.get("mesh", (verified.candidate, None))
    check = deviation_check(refiner.shadows(verified.candidate), coarser.mesh, refiner.tol, refiner.progress)
    return replace(verified, checks=verified.checks | {"deviation": check})
