"""A search for steady states returns these records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy
from numpy.typing import NDArray

from epidsl.model.model import Agent, Model
from epidsl.numeric.steady.linearisation import Linearisation, Stability

Kind = Literal["disease-free", "endemic"]


@dataclass(frozen=True, kw_only=True, eq=False)
class RestPoint:
    """`values` holds states, controls, definitions, costates, the objective-to-go and multipliers.

    States that only accumulate, and definitions that read them, are left out; their costates are not.
    """

    values: Mapping[str, float]
    welfare: float | None  # the objective if the economy starts here and stays
    kind: Kind | None  # None without `infected:`
    binding: tuple[str, ...]  # like "L min", "k max" or a constraint's label
    slopes: Mapping[str, float]  # dL/du of each control that is at a bound or fixed at a number
    continuum: tuple[str, ...]  # what varies along the continuum that this point stands for, if any
    linearisation: Linearisation
    relations: tuple[sympy.Expr, ...]  # the expressions that are zero here
    held: Mapping[str, sympy.Expr]  # the unknowns that a bound or a slack constraint fixes
    notes: tuple[str, ...] = ()

    @property
    def stability(self) -> Stability:
        return self.linearisation.stability

    @property
    def eigenvalues(self) -> NDArray[np.complex128]:
        return self.linearisation.eigenvalues


@dataclass(frozen=True, kw_only=True, eq=False)
class SteadyStates:
    """Disease-free points come first. The order says nothing about which is better."""

    model: Model
    extended: Model  # with the named derivatives that the relations use
    agent: Agent
    time: float  # at which terms in `t` were read
    points: tuple[RestPoint, ...]
    accumulating: tuple[str, ...]
    totals: tuple[tuple[Mapping[str, float], float], ...]  # each conserved total's weights and value
    reproduction_number: float | None
    reproduction_point: Mapping[str, float]  # the states and controls at which it was taken
    search: str  # how the search was made
    notes: tuple[str, ...]
