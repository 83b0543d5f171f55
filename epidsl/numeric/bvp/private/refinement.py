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
from epidsl.numeric.search.thresholds import FALLBACK_EFFORT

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
        setup = self.setup
        if not (isinstance(setup, TranscribedSetup) and setup.linear_controls and warm and retry):
            return super().solve(guess, warm, retry, known)
        candidate = super().solve(guess, retry=False)
        if not (candidate.converged or self.is_upwinded or self.exhausted):
            self.setup = replace(setup, is_upwinded=True)
            self._most_effort = min(self._most_effort, self.effort + FALLBACK_EFFORT)
            candidate = super().solve(guess, retry=False)
        if candidate.converged and self.is_upwinded:
            self._upwinded.append(candidate)
        return candidate

    def verified(self, candidate: Candidate) -> Verified:
        """Return it with its checks. Under upwinding two meshes may agree by chance, so three must."""
        verified = verify(self, candidate)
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
        earlier = [each for each in self._upwinded if each.mesh.count < 0.6 * coarser.mesh.count]
        error = earlier[-1].distance(coarser) / _BEST_GAIN if earlier else np.nan
        return Check("the swings that the mesh leaves out no longer move the objective", error, self.tol)

    def _following_jumps(self, candidate: Candidate) -> Candidate:
        """A node that an agent could move would take the aggregates along, so jumps are only rounded."""
        return candidate
