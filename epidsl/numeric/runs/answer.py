"""What the verifier is given: a solution in the variables of the model as loaded, and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points


@dataclass(frozen=True)
class Answer:
    """A path that is smooth between `edges`, which in discrete time are its periods.

    `sample(t, side)` gives the states, the controls and any shadow values. `earned(t)` is the part of the
    objective that the solver claims for the time up to t, if it makes a claim. Errors in that count
    relative to `size`.
    """

    edges: Array
    sample: Callable[[Array, Array], Points]
    earned: Callable[[float], float] | None = None
    size: float = 1.0
