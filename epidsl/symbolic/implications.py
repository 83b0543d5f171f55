"""What follows from the conditions. Solvers need none of it, so each step may run out of time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from epidsl.symbolic.calculus import Calculus
from epidsl.symbolic.closed_forms import ClosedForm, closed_forms
from epidsl.symbolic.concavity import Concavity, concavity
from epidsl.symbolic.conditions import Conditions
from epidsl.symbolic.euler import EulerEquation, euler_equations
from epidsl.symbolic.time_limit import run_within

Result = TypeVar("Result")

SECONDS_PER_STEP = 3.0  # someone is waiting, and a formula that takes longer is seldom readable


@dataclass(frozen=True, kw_only=True)
class Implications:
    euler: tuple[EulerEquation, ...]
    closed_forms: tuple[ClosedForm, ...]
    concavity: Concavity
    calculus: Calculus  # knows every named derivative in the conditions and in these
    unfinished: tuple[str, ...]


def implications(conditions: Conditions, seconds: float = SECONDS_PER_STEP) -> Implications:
    calculus = Calculus(conditions.model)
    unfinished: list[str] = []

    def attempt(what: str, step: Callable[[], Result], otherwise: Result) -> Result:
        try:
            return run_within(seconds, step)
        except TimeoutError:
            unfinished.append(f"{what} took too long, and was given up.")
            return otherwise

    return Implications(
        euler=attempt("Eliminating the shadow values", lambda: euler_equations(conditions, calculus), ()),
        closed_forms=attempt("Solving for the controls", lambda: closed_forms(conditions), ()),
        concavity=attempt("The test of concavity", lambda: concavity(conditions), Concavity("not known")),
        calculus=calculus,
        unfinished=tuple(unfinished),
    )
