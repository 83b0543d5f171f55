"""The evidence for one local optimum: every check, with the refinements that it takes to pass them."""

from dataclasses import dataclass, field, replace

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.refinement import MOST_INTERVALS, Refiner
from epidsl.numeric.collocation.replay import replay_checks
from epidsl.numeric.runs.outcome import Check


@dataclass(frozen=True)
class Verified:
    candidate: Candidate
    checks: dict[str, Check] = field(default_factory=dict)
    shorter: Candidate | None = None  # the same optimum on the horizon before the last lengthening

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())

    @property
    def is_cut_short(self) -> bool:
        return "horizon" in self.checks and not self.checks["horizon"].passed


def verify(refiner: Refiner, candidate: Candidate) -> Verified:
    """Raises Diverges."""
    tol, checks, shorter = refiner.tol, {}, None
    candidate = refiner.polished(candidate)
    if refiner.setup.rounds_kinks:
        candidate, error = refiner.sharpened(candidate, tol)
        description = "sharpening the rounded kinks no longer moves the objective"
        checks["smoothing"] = Check(description, error, tol, "write the kink with a control and constraints")
    if refiner.problem.infinite:
        finer = refiner.waiting_polish(candidate)
        shorter, candidate, error = refiner.horizon_settled(candidate, tol, finer)
        description = "a longer horizon no longer moves the objective"
        checks["horizon"] = Check(description, error, tol, "discount more, or give a finite horizon")
        if finer or candidate.distance(shorter) > 0.1 * tol:
            candidate = refiner.adapted(candidate, tol, polish=True)
    verified = _on_finer_meshes(refiner, candidate)
    return replace(verified, checks=verified.checks | checks, shorter=shorter)


def _on_finer_meshes(refiner: Refiner, candidate: Candidate) -> Verified:
    for attempt in range(4):
        finer = refiner.solve(refiner.halved(candidate))
        error = finer.distance(candidate) if finer.converged else np.nan
        verified = _checked(
            refiner, finer if finer.converged and not refiner.mesh_is_fixed else candidate, error
        )
        if verified.checks["constraints"].error > refiner.tol / 2:
            # Where a path just touches a limit, a finer mesh may straddle a point that the last hit.
            verified = _checked(refiner, refiner.adapted(verified.candidate, refiner.tol / 4), error)
        is_last = refiner.exhausted or refiner.mesh_is_fixed or not finer.converged
        if verified.passed or is_last or verified.candidate.mesh.count > MOST_INTERVALS:
            break
        candidate = refiner.adapted(verified.candidate, refiner.tol / 4 ** (attempt + 1))
    return verified


def _checked(refiner: Refiner, candidate: Candidate, mesh_error: float) -> Verified:
    advice = (
        "drop --intervals so that the mesh can adapt"
        if refiner.mesh_is_fixed
        else "loosen --tol, bound the controls, or give a `guess:`"
    )
    checks = replay_checks(refiner.setup, candidate, refiner.tol, advice)
    checks["mesh"] = Check("halving the mesh no longer moves the objective", mesh_error, refiner.tol, advice)
    if not refiner.setup.conditions.gaps:
        checks |= refiner.shadows(candidate).checks(refiner.tol, advice)
    return Verified(candidate, checks)
