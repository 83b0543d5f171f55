"""What a difference equation reveals when tried at sample points."""

from functools import cached_property

import numpy as np
import sympy

from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Mask
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import System


class DiscreteProbe(Probe):
    """Sizes and speeds are read off the change per period, as they are off a rate in continuous time."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.next_states = self.laws
        self.laws = [law - state.symbol for law, state in zip(self.laws, system.model.states, strict=True)]

    @cached_property
    def stays_positive(self) -> Mask:
        """Mark the states as in continuous time, less those that one period can take below zero."""
        drain_in_proportion = super().stays_positive
        assumed = (self.system.state_bounds[0] >= 0) | self.domain[0] | drain_in_proportion
        following = self.values(self.next_states, *self.extreme_samples(assumed))
        return np.logical_and(drain_in_proportion, ~(following < -1e-12 * self.size[:, None]).any(axis=1))

    @cached_property
    def can_grow_steadily(self) -> Mask:
        """Mark the stocks, like capital, that only make sense above zero and may grow or shrink for ever."""
        lower, upper = self.system.state_bounds
        is_positive = (lower == 0) | ((lower < 0) & (self.domain[0] | self.stays_positive))
        return is_positive & (self.start > 0) & np.isinf(upper) & ~self.is_compartment

    @cached_property
    def refills_when_empty(self) -> Mask:
        """Mark the stocks with an income of their own, like savings, which may come to rest at zero."""
        emptied = self.start[:, None] * (1 - np.eye(len(self.start)))
        following = [
            np.diag(self.values(self.next_states, emptied, self.controls_at(end))) for end in (0.0, 1.0)
        ]
        return np.fmax(*following) > 0


def reads_policy(model: Model, expr: sympy.Basic) -> bool:
    """Return whether `expr` needs a choice for the period, which the end of a finite horizon lacks."""
    policies = [control.name for control in model.controls if not control.constant]
    policies += [definition.name for definition in model.definitions if definition.origin == "control"]
    return not model.depends_on(expr).isdisjoint(policies)
