"""Taking one local optimum to the tolerance: finer mesh, longer horizon, sharper kinks, and the evidence."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.errors import mesh_errors
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.replay import replay_checks
from epidsl.numeric.collocation.shadows import Shadows
from epidsl.numeric.collocation.starts import Starts
from epidsl.numeric.collocation.transcription import Setup
from epidsl.numeric.outcome import Check, Progress
from epidsl.numeric.system import System
from epidsl.symbolic.conditions import Conditions, derive_conditions

_MOST_ROUNDS = 14
_POLISH_ROUNDS = 5
_MOST_INTERVALS = 2500
_MOST_LENGTHENINGS = 26
_FINEST_SMOOTHING = 1e-9


class Diverges(Exception):
    """The objective moves by ever more as the horizon is lengthened."""


@dataclass(frozen=True)
class Verified:
    candidate: Candidate
    checks: dict[str, Check] = field(default_factory=dict)
    shorter: Candidate | None = None  # the same optimum on the horizon before the last lengthening

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())


class Refiner:
    def __init__(self, setup: Setup, starts: Starts, tol: float, progress: Progress) -> None:
        self.setup, self.starts, self.tol, self.progress = setup, starts, tol, progress
        self.problem = setup.problem
        self.mesh_is_fixed = starts.intervals is not None
        self.iterations = 0
        self._advice = "drop --intervals so that the mesh can adapt" if self.mesh_is_fixed else _ADVICE
        self._last_shadows: Shadows | None = None

    @cached_property
    def conditions(self) -> Conditions:
        return derive_conditions(self.problem.model)

    @cached_property
    def _conditions_system(self) -> System:
        return System(self.conditions.model)

    def shadows(self, candidate: Candidate) -> Shadows:
        if self._last_shadows is None or self._last_shadows.candidate is not candidate:
            self._last_shadows = Shadows(self.setup, self.conditions, self._conditions_system, candidate)
        return self._last_shadows

    def solve(self, guess: Guess, warm: bool = True) -> Candidate:
        self.progress(f"from {guess.start}: {guess.mesh.count} intervals up to t = {guess.path.end:.4g}")
        candidate = self.setup.solve(guess, warm)
        self.iterations += candidate.iterations
        return self.solve(guess, warm=False) if warm and not candidate.converged else candidate

    def adapted(self, candidate: Candidate, tol: float, polish: bool = False) -> Candidate:
        """Refined until its estimated errors are within `tol`, or as far as that goes."""
        for done in range(0 if self.mesh_is_fixed else _MOST_ROUNDS):
            pieces = mesh_errors(self.setup, candidate).pieces(tol, polish and done < _POLISH_ROUNDS)
            pieces[candidate.mesh.lengths < 1e-9 * candidate.mesh.edges[1:]] = 1
            if (pieces == 1).all() or pieces.sum() > _MOST_INTERVALS + 4 * len(candidate.mesh.pinned):
                break
            finer = self.solve(candidate.on(candidate.mesh.split(pieces)))
            if not finer.converged:
                break
            candidate = finer
        return candidate

    def reordered(self, candidate: Candidate) -> Candidate:
        """Moments cannot pass one another or a date within a solve. Those that met are tried on the other side."""
        for _ in range(20):
            tried = (self.solve(guess) for guess in self._crossings(candidate))
            better = next((c for c in tried if c.converged and c.cost < candidate.cost - 1e-7 * c.size), None)
            if better is None:
                break
            candidate = better
        return candidate

    def _crossings(self, candidate: Candidate) -> Iterator[Guess]:
        mesh, times = candidate.mesh, candidate.mesh.moment_times
        end = mesh.edges[-1]
        others = [*mesh.edges[mesh.anchors[1:]], *self.problem.named_dates]
        others += [*self.problem.probe.dates.between(end * 0.99, end * 1.01)]
        edges = mesh.edges[np.append(True, mesh.lengths > 1e-6 * end)]
        for moment, time in times.items():
            if sum(abs(other - time) < 1e-5 * end for other in others) > 1:
                for step in (1e-2, -1e-2):
                    moved = {**times, moment: time + step * end}
                    yield candidate.on(Mesh.through(self.problem, edges * end / edges[-1], moved))

    def lengthened(self, candidate: Candidate, tol: float) -> Candidate:
        """Solved again with twice the horizon, or less if that is enough to discount a hundredfold."""
        end = candidate.path.end
        points = candidate.path.at_nodes((1.0,))
        rate = self.problem.system.evaluate([self.problem.model.discount_rate], points)[0, -1]
        longer = self.solve(self.starts.continued(candidate, end + (min(end, 4.6 / rate) if rate > 0 else end)))
        return self.adapted(longer, tol) if longer.converged else longer

    def horizon_settled(self, candidate: Candidate, tol: float) -> tuple[Candidate, Candidate, float]:
        """The last two horizons' solutions, and how far the objective may still be from its limit."""
        shorter, error, moves = candidate, np.nan, list[float]()
        for _ in range(_MOST_LENGTHENINGS):
            longer = self.lengthened(candidate, min(tol, 1e-3))
            if not longer.converged:
                break
            shorter, candidate = candidate, longer
            moves.append(longer.cost - shorter.cost)
            error = longer.distance(shorter)
            ratio = moves[-1] / moves[-2] if len(moves) > 1 and moves[-2] else 0.5
            error *= max(1.0, min(ratio, 0.97) / (1 - min(ratio, 0.97)))
            if error <= tol:
                return shorter, candidate, error
            if _growing_streak(moves) >= 6 and (candidate.tail is not None or abs(moves[-1]) > 1e7 * abs(moves[0])):
                raise Diverges
        if _growing_streak(moves) >= 3:
            raise Diverges
        return shorter, candidate, error

    def verified(self, candidate: Candidate) -> Verified:
        tol, checks, shorter, advice = self.tol, {}, None, self._advice
        candidate = self.adapted(self.reordered(candidate), tol, polish=True)
        if self.setup.kernels.smoothing.sizes:
            candidate, error = self._sharpened(candidate)
            description = "sharpening the rounded kinks no longer moves the objective"
            checks["smoothing"] = Check(description, error, tol, "write the kink with a control and constraints")
        if self.problem.infinite:
            shorter, candidate, error = self.horizon_settled(candidate, tol)
            description = "a longer horizon no longer moves the objective"
            checks["horizon"] = Check(description, error, tol, "discount more, or give a finite horizon")
            candidate = self.adapted(candidate, tol, polish=True) if candidate.distance(shorter) > 0.1 * tol else candidate
        for attempt in range(4):
            finer = self.solve(candidate.halved())
            error = finer.distance(candidate) if finer.converged else np.nan
            answer = finer if finer.converged and not self.mesh_is_fixed else candidate
            mesh_check = Check("halving the mesh no longer moves the objective", error, tol, advice)
            verified = Verified(answer, self._evidence(answer, mesh_check), shorter)
            if verified.passed or answer is candidate or answer.mesh.count > _MOST_INTERVALS:
                break
            candidate = self.adapted(answer, tol / 4 ** (attempt + 1))
        return replace(verified, checks=verified.checks | checks)

    def extended(self, verified: Verified) -> Verified:
        """On a still longer horizon, for a report that needs to see further."""
        longer = self.lengthened(verified.candidate, self.tol)
        if not longer.converged:
            return Verified(longer, {"horizon": Check("", np.nan, self.tol)})
        longer = self.adapted(longer, self.tol, polish=True)
        horizon = replace(verified.checks["horizon"], error=longer.distance(verified.candidate))
        checks = verified.checks | self._evidence(longer, verified.checks["mesh"]) | {"horizon": horizon}
        return Verified(longer, checks, verified.candidate)

    def _evidence(self, candidate: Candidate, mesh_check: Check) -> dict[str, Check]:
        checks = replay_checks(self.setup, candidate, self.tol, self._advice) | {"mesh": mesh_check}
        return checks if self.conditions.gaps else checks | self.shadows(candidate).checks(self.tol, self._advice)

    def _sharpened(self, candidate: Candidate) -> tuple[Candidate, float]:
        error = np.nan
        while candidate.smoothing > _FINEST_SMOOTHING:
            sharper = self.solve(candidate.sharpened())
            if not sharper.converged:
                break
            sharper = self.adapted(sharper, self.tol, polish=True)
            candidate, error = sharper, sharper.distance(candidate)
            if error <= self.tol and all(c.passed for c in replay_checks(self.setup, candidate, self.tol, "").values()):
                break
        return candidate, error


_ADVICE = "loosen --tol, bound the controls, or give a `guess:`"


def _growing_streak(moves: list[float]) -> int:
    """For how many of the latest lengthenings the objective has moved the same way, and no less than before."""
    streak = 0
    while streak + 2 <= len(moves) and moves[-streak - 2] and moves[-streak - 1] / moves[-streak - 2] > 0.98:
        streak += 1
    return streak
