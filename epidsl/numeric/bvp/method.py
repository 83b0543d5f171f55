"""On one mesh the conditions are solved by Newton's method, with continuation from a distant guess."""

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
from epidsl.numeric.solvers.newton import Effort, find_root, find_root_by_blending
from epidsl.numeric.solvers.program import Kernel

_SHARP = 1e-15  # a softness of complementarity that is lost in rounding
_FROZEN = 1e9  # a damping that holds the policy still, so that only its shadow values are found
_MOST_DAMPED_STEPS = 30  # enough for the damping to fall a thousandfold, with setbacks
# The last step is still taken, so the error that is left lies far below this tolerance.
_CLOSELY = Effort(jacobians=40, shortest_step=1e-4, tolerance=1e-8)
_ROUGHLY = replace(_CLOSELY, tolerance=1e-5)  # a damped step is only a start for the next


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
        return self._from_nearby(guess) if warm and guess.solved else self._by_damped_steps(guess)

    def _from_nearby(self, guess: Guess) -> Candidate:
        if (candidate := self._root(guess, 0.0, _SHARP)).converged:
            return candidate
        if not (candidate := self._root(guess, 0.0, 1e-3)).converged:
            candidate = self._root(guess, 0.0, 1e-5, blends=True)
        for softness in (1e-5, 1e-7, 1e-9, 1e-12, _SHARP):
            if candidate.converged:
                candidate = self._root(candidate, 0.0, softness)
        return candidate

    def _by_damped_steps(self, guess: Guess) -> Candidate:
        """Policies adjust towards their conditions in ever bolder steps, each tied to the last."""
        reached = self._root(replace(guess, parent=None) if guess.parent else guess, _FROZEN, _SHARP)
        damping, steps = 8.0, reached.iterations
        for _ in range(_MOST_DAMPED_STEPS if reached.converged else 0):
            is_last = damping < 0.03
            tried = (
                self._from_nearby(reached)
                if is_last
                else self._root(reached, damping, 1e-6 * min(damping, 1))
            )
            steps += tried.iterations
            if tried.converged and is_last:
                return replace(tried, iterations=steps)
            if tried.converged:
                reached, damping = tried, damping / (4 if tried.iterations <= 6 else 1.5)
            elif (damping := max(4 * damping, 0.1)) > 200:
                break
        return replace(reached, verdict="no root", iterations=steps)

    def _root(self, guess: Guess, damping: float, softness: float, blends: bool = False) -> Candidate:
        stack = Stack(self, self.equations, self._box, guess, self._priced(guess), damping, softness)
        system, find = SparseEquations(stack.program), find_root_by_blending if blends else find_root
        root = find(system, system.guess, _ROUGHLY if damping else _CLOSELY)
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
