"""On one mesh the conditions are solved by Newton's method, from the direct method's solution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epidsl.numeric.bvp.equations import Equations, complementarity_kernel
from epidsl.numeric.bvp.reading import candidate_from
from epidsl.numeric.bvp.stacking import POINTS, WEIGHTS, Stack, without_prices
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.shadows import Shadows
from epidsl.numeric.collocation.transcription import DirectSetup
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.solvers.equations import SparseEquations
from epidsl.numeric.solvers.newton import Effort, find_root
from epidsl.numeric.solvers.program import Kernel

_SHARP = 1e-15  # a softness of complementarity that is lost in rounding
# The last step is still taken, so the error that is left lies far below this tolerance.
_CLOSELY = Effort(jacobians=40, shortest_step=1e-4, tolerance=1e-8)


class ConditionsSetup(Setup):
    method = "bvp"
    quadrature = POINTS, WEIGHTS

    @cached_property
    def equations(self) -> Equations:
        key = "conditions", self.coordinates.layout, self.agent
        return self.problem.system.shared(key, lambda: Equations(self))

    @cached_property
    def _box(self) -> Kernel:
        return complementarity_kernel()

    @property
    def peers(self) -> Sequence[Setup]:
        direct = DirectSetup(self.problem, self.coordinates, self.kernels, self.scaling)
        return [self, direct] if self.agent == "planner" else [self]

    def solve(
        self, guess: Guess, warm: bool, patience: float, known: Sequence[Candidate], insist: bool
    ) -> Candidate:
        if (candidate := self._root(guess, _SHARP)).converged or not warm:
            return candidate
        # A control that must cross from one bound to the other finds its way while the corners are round.
        candidate = self._root(guess, 1e-3)
        for softness in (1e-5, 1e-7, 1e-9, 1e-12, _SHARP):
            if candidate.converged:
                candidate = self._root(candidate, softness)
        return candidate

    def _root(self, guess: Guess, softness: float) -> Candidate:
        stack = Stack(self, self.equations, self._box, guess, self._priced(guess), softness)
        system = SparseEquations(stack.program)
        root = find_root(system, system.guess, _CLOSELY)
        values, rows = system.values(system.guess if root is None else root)
        return candidate_from(stack, values, rows, root is not None, system.jacobians)

    def _priced(self, guess: Guess) -> Trajectory:
        """Return the guess with the shadow values of its parent, held beyond that one's end."""
        unpriced, solved = without_prices(self, guess), guess.solved
        if solved is None:
            return unpriced
        priced = Shadows(self, solved).run

        def sample(t: Array, side: Array) -> Points:
            points = unpriced.sample(t, side)
            near = np.minimum(t + 1e-6 * (side - t), priced.end)
            extras = {
                **priced.sample(np.minimum(t, priced.end), near).extras,
                str(self.conditions.discount): points.discount,
            }
            return replace(points, extras=extras)

        return replace(unpriced, sample=sample)
