"""What stays the same while one problem is solved on mesh after mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from epidsl.model.model import Agent
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.kernels import Kernels
from epidsl.numeric.collocation.leeway import Leeway
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.collocation.scaling import Scaling
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.log_lowering import LogLowering
from epidsl.numeric.problem.system import System
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE
from epidsl.numeric.simulation.stepping import Stepper
from epidsl.numeric.solvers.wiring import Wiring
from epidsl.symbolic.conditions import Conditions, derive_conditions


@dataclass(frozen=True)
class Setup:
    """A subclass is a method of solving on one mesh. Refinement and the checks are the same for all."""

    problem: Problem
    coordinates: Coordinates
    kernels: Kernels
    scaling: Scaling
    values_tail: bool = True
    agent: Agent = "planner"
    tol: float = DEFAULT_TOLERANCE
    is_calmed: bool = False  # whether controls pay for bending inside long intervals
    is_firm: bool = False  # whether controls that enter linearly pay more for it in all
    has_floors: bool = False  # whether states that cannot turn negative are also bound not to
    leeway: Leeway | None = None
    is_tilted: bool = False  # whether controls pay a faint price that breaks ties

    method: ClassVar[str]
    quadrature: ClassVar[tuple[tuple[float, ...], Array]] = radau.POINTS, radau.WEIGHTS

    def solve(
        self, guess: Guess, warm: bool, patience: float, known: Sequence[Candidate], insist: bool
    ) -> Candidate:
        """`warm` if the guess is close to a solution. `patience` is the most iterations worth spending.

        A solve that is seen to be arriving at one of the `known` optima may stop and give that. Without
        `insist`, no slower method is tried where the quick ones give up.
        """
        raise NotImplementedError

    @property
    def rounds_kinks(self) -> bool:
        return False

    @property
    def peers(self) -> Sequence["Setup"]:
        """Return the methods that solve this same problem, this one first."""
        return [self]

    def rounding(self, guess: Guess) -> Array:
        return np.append(guess.smoothing, self.scaling.gaps)

    def settings(self, guess: Guess) -> Array:
        """What the kernels need besides their inputs."""
        return np.append(self.coordinates.settings, self.rounding(guess))

    def stepper_for(self, guess: Guess) -> Stepper:
        """With kinks rounded as they are in the guess."""
        if self.kernels.smoothing.sizes:
            self._stepper.settings = self.rounding(guess)
        return self._stepper

    @cached_property
    def spare_wiring(self) -> list[Wiring]:
        return []

    @cached_property
    def _stepper(self) -> Stepper:
        # Without kinks, the functions that were built for the trials serve.
        lowering = self.kernels.smoothing.lowering if self.kernels.smoothing.sizes else LogLowering
        return Stepper(self.coordinates, 1e-10, lowering, enough=1e-9)

    @cached_property
    def conditions(self) -> Conditions:
        return derive_conditions(self.problem.model, self.agent)

    @cached_property
    def conditions_system(self) -> System:
        return System(self.conditions.model)
