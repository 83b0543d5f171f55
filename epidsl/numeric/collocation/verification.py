"""The evidence for one local optimum: every check, with the refinements that it takes to pass them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.replay import replay_checks
from epidsl.numeric.runs.outcome import Check
from epidsl.numeric.search.thresholds import EASING_STEPS, MOST_HALVINGS, MOST_INTERVALS


@dataclass(frozen=True)
class Verified:
    """`steps` has the solutions before and after the last change of `mesh`, `horizon` and `smoothing`."""

    candidate: Candidate
    checks: dict[str, Check] = field(default_factory=dict)
    steps: dict[str, tuple[Candidate, Candidate]] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())

    @property
    def is_cut_short(self) -> bool:
        return "horizon" in self.checks and not self.checks["horizon"].passed


def verify(refiner: Refiner, candidate: Candidate) -> Verified:
    """Return the optimum refined to the tolerance, with its checks. Raises Diverges."""
    kinds = ["smoothing"] * refiner.setup.rounds_kinks + ["horizon"] * refiner.problem.infinite
    return _refined(refiner, Verified(refiner.polished(candidate)), kinds, refiner.tol)


def tightened(refiner: Refiner, known: Verified, kinds: Collection[str], aim: float) -> Verified:
    """Return the optimum with these kinds of step taken again, for an `aim` below the tolerance."""
    coarser, finer = known.steps["mesh"]
    start = refiner.adapted(finer, aim, polish=True) if "mesh" in kinds else coarser
    return _refined(refiner, Verified(start, known.checks, known.steps), kinds, aim)


def _refined(refiner: Refiner, known: Verified, kinds: Collection[str], aim: float) -> Verified:
    tol, candidate, checks, steps = refiner.tol, known.candidate, {}, dict(known.steps)
    if "smoothing" in kinds:
        rounder, sharper, error = refiner.sharpened(candidate, aim)
        candidate, steps["smoothing"] = refiner.adapted(sharper, tol, polish=True), (rounder, sharper)
        description = "sharpening the rounded kinks no longer moves the objective"
        checks["smoothing"] = Check(description, error, tol, "write the kink with a control and constraints")
    if "horizon" in kinds:
        finer = refiner.waiting_polish(candidate)
        shorter, candidate, error = refiner.horizon_settled(candidate, tol, finer)
        description, steps["horizon"] = "a longer horizon no longer moves the objective", (shorter, candidate)
        checks["horizon"] = Check(description, error, tol, "discount more, or give a finite horizon")
        if finer or candidate.distance(shorter) > 0.1 * tol:
            candidate = refiner.adapted(candidate, tol, polish=True)
    last = _on_finer_meshes(refiner, candidate)
    steps.pop("mesh", None)
    return Verified(last.candidate, known.checks | last.checks | checks, steps | last.steps)


def _on_finer_meshes(refiner: Refiner, candidate: Candidate) -> Verified:
    for attempt in range(MOST_HALVINGS):
        finer = refiner.solve(refiner.halved(candidate))
        pair = (candidate, finer) if finer.converged else next(_other_pairs(refiner, candidate), None)
        error = pair[1].distance(pair[0]) if pair else np.nan
        best = finer if finer.converged and not refiner.mesh_is_fixed else candidate
        checks = _checks(refiner, best, error)
        if checks["constraints"].error > refiner.tol / 2:
            # Where a path just touches a limit, a finer mesh may straddle a point that the last hit.
            best = refiner.adapted(best, refiner.tol / 4)
            checks = _checks(refiner, best, error)
        step = (candidate, best) if finer.converged and not refiner.mesh_is_fixed else pair
        verified = Verified(best, checks, {"mesh": step} if step else {})
        is_last = refiner.exhausted or refiner.mesh_is_fixed or not finer.converged
        if verified.passed or is_last or best.mesh.count > MOST_INTERVALS:
            break
        candidate = refiner.adapted(best, refiner.tol / 4 ** (attempt + 1))
    return verified


def _other_pairs(refiner: Refiner, candidate: Candidate) -> Iterator[tuple[Candidate, Candidate]]:
    """Yield a solution and one on a finer mesh, found in other ways where halving gave none."""
    if refiner.exhausted:
        return
    if refiner.setup.rounds_kinks:  # a rounder kink is easier, and the smoothing has a check of its own
        rounder = refiner.solve(candidate.rounder(EASING_STEPS), retry=False)
        if rounder.converged and (finer := refiner.solve(refiner.halved(rounder), retry=False)).converged:
            yield rounder, finer
    thirds = candidate.on(candidate.mesh.split(np.full(candidate.mesh.count, 3)))
    for setup in refiner.setup.peers:
        if (finer := setup.solve(thirds, True, np.inf, (), True)).converged:
            yield candidate, finer


def _checks(refiner: Refiner, candidate: Candidate, mesh_error: float) -> dict[str, Check]:
    advice = (
        "drop --intervals so that the mesh can adapt"
        if refiner.mesh_is_fixed
        else "loosen --tol, bound the controls, or give a `guess:`"
    )
    checks = replay_checks(refiner.setup, candidate, refiner.tol, advice)
    checks["mesh"] = Check("halving the mesh no longer moves the objective", mesh_error, refiner.tol, advice)
    if not refiner.setup.conditions.gaps:
        checks |= refiner.shadows(candidate).checks(refiner.tol, advice)
    return checks
