"""Refining an equilibrium is as refining an optimum, but for jumps and for swings that never end."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epidsl.numeric.bvp.private.transcribed import TranscribedSetup
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.verification import Verified, tightened, verify
from epidsl.numeric.runs.outcome import Check

_MOST_RETRIED = 400  # intervals: with more, swings that did not settle from close by do not from afar
_UPWINDED_EFFORT = 220_000  # about ten seconds, which resolve a hundred swings
_BEST_GAIN = 4  # of one halving: the swings left out are in proportion to the square of their period


class AgentsRefiner(Refiner):
    @property
    def is_upwinded(self) -> bool:
        return isinstance(self.setup, TranscribedSetup) and self.setup.is_upwinded

    @cached_property
    def _upwinded(self) -> list[Candidate]:
        return []

    def solve(
        self, guess: Guess, warm: bool = True, retry: bool = True, known: Sequence[Candidate] = ()
    ) -> Candidate:
        """Once a refinement fails, controls that enter linearly are upwinded from then on."""
        retry = retry and not (self.is_upwinded and guess.mesh.count > _MOST_RETRIED)
        candidate, setup = super().solve(guess, warm, retry, known), self.setup
        is_lost = warm and retry and not (candidate.converged or self.exhausted)
        if (
            is_lost
            and isinstance(setup, TranscribedSetup)
            and setup.linear_controls
            and not setup.is_upwinded
        ):
            self.setup = replace(setup, is_upwinded=True)
            self._most_effort = min(self._most_effort, self.effort + _UPWINDED_EFFORT)
            candidate = super().solve(guess)
        if candidate.converged and self.is_upwinded:
            self._upwinded.append(candidate)
        return candidate

    def verified(self, candidate: Candidate) -> Verified:
        """Return it with its checks. Under upwinding two meshes may agree by chance, so three must."""
        verified = verify(self, candidate)
        if "mesh" not in verified.steps and (coarser := self._half_as_fine(verified.candidate)):
            # The last mesh failed. The one before still shows how large the errors are.
            verified = replace(verified, steps=verified.steps | {"mesh": (coarser, verified.candidate)})
        while self.is_upwinded and verified.passed and not self._swings(verified).passed:
            finer = verified if self.exhausted else tightened(self, verified, ["mesh"], self.tol)
            if "mesh" not in finer.steps or finer.candidate.mesh.count <= verified.candidate.mesh.count:
                break
            verified = finer
        if not self.is_upwinded or "mesh" not in verified.steps:
            return verified
        return replace(verified, checks=verified.checks | {"swings": self._swings(verified)})

    def _swings(self, verified: Verified) -> Check:
        coarser, _ = verified.steps["mesh"]
        error = earlier.distance(coarser) / _BEST_GAIN if (earlier := self._half_as_fine(coarser)) else np.nan
        return Check("the swings that the mesh leaves out no longer move the objective", error, self.tol)

    def _half_as_fine(self, candidate: Candidate) -> Candidate | None:
        """Return the latest upwinded solution on a mesh with about half of this one's intervals, or fewer."""
        return next((c for c in reversed(self._upwinded) if c.mesh.count < 0.6 * candidate.mesh.count), None)

    def _following_jumps(self, candidate: Candidate) -> Candidate:
        """A node that an agent could move would take the aggregates along, so jumps are only rounded."""
        return candidate
