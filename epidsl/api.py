"""The public functions that run a model. Each imports its solver when called, to keep start-up short."""

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, get_args

from epidsl.language.loading import load
from epidsl.model.diagnostics import ModelError
from epidsl.model.model import Agent, Model
from epidsl.numeric.outcome import DEFAULT_TOLERANCE
from epidsl.output.errors import bad_argument, require_choice
from epidsl.output.progress import terminal_progress
from epidsl.output.solution import Solution

if TYPE_CHECKING:
    from epidsl.output.comparison import Comparison
    from epidsl.output.derivation import Derivation

ModelLike = Model | str | os.PathLike[str]

_METHODS = ("auto", "collocation", "bvp", "grid")
_SMALLEST_TOLERANCE = 1e-14
_MOST_INTERVALS = 100_000


def solve(
    model: ModelLike,
    *,
    method: str = "auto",
    agent: Agent = "planner",
    tol: float = DEFAULT_TOLERANCE,
    intervals: int | None = None,
) -> Solution:
    """Find the optimal policy of a model, given as a `Model`, a path or a bundled model's name.

    `tol` is the relative error in the objective that the checks allow. `intervals` fixes a uniform mesh in
    place of the one that refines itself. Bad input raises `ModelError`; a solve that fails does not raise,
    so read the solution's `status`.
    """
    require_choice("method", method, _METHODS)
    require_choice("agent", agent, get_args(Agent))
    _check_tolerance(tol)
    if intervals is not None:
        if not (
            _is_number(intervals) and isinstance(intervals, Integral) and 1 <= intervals <= _MOST_INTERVALS
        ):
            raise bad_argument(
                f"intervals must be a whole number from 1 to {_MOST_INTERVALS}, not {intervals!r}"
            )
        intervals = int(intervals)
    model = _as_model(model)

    from epidsl.numeric.solve import solve as solver

    with terminal_progress("Solving") as progress:
        outcome = solver(
            model, method=method, agent=agent, tol=float(tol), intervals=intervals, progress=progress
        )
    return Solution.from_outcome(outcome)


def simulate(model: ModelLike, *, until: float | None = None, tol: float = DEFAULT_TOLERANCE) -> Solution:
    """Run a model that has no free control, up to its horizon or to the time `until`."""
    _check_tolerance(tol)
    if until is not None:
        if not (_is_number(until) and 0 < until < math.inf):
            raise bad_argument(f"until must be a finite time above 0, not {until!r}")
        until = float(until)
    model = _as_model(model)

    from epidsl.numeric.simulate import simulate as simulator

    with terminal_progress("Simulating") as progress:
        outcome = simulator(model, until=until, tol=float(tol), progress=progress)
    return Solution.from_outcome(outcome, until=until)


def derive(model: ModelLike, *, agent: Agent = "planner", expand: bool = False) -> "Derivation":
    """The optimality conditions, as sympy objects. `expand` writes definitions and functions out."""
    require_choice("agent", agent, get_args(Agent))
    model = _as_model(model)

    from epidsl.numeric.support import unsupported_chances, unsupported_switches
    from epidsl.output.derivation import Derivation

    if errors := [*unsupported_switches(model), *unsupported_chances(model)]:
        raise ModelError(errors)
    return Derivation(model, agent, expand)


def compare(
    model: ModelLike,
    other: ModelLike | None = None,
    *,
    agent: Agent = "planner",
    other_agent: Agent | None = None,
    against: str | None = None,
    reports: Mapping[str, str] | None = None,
    method: str = "auto",
    tol: float = DEFAULT_TOLERANCE,
) -> "Comparison":
    """Set the planner beside private agents, or `model` beside `other`, such as `model.fix(L=0)`.

    `other_agent` is by default `agent` if there is another model, and otherwise the other agent. `against`
    names a state at which to compare the policies. `reports` are expressions over both sides, by name.
    """
    if other_agent is None:
        other_agent = agent if other is not None else "planner" if agent == "private" else "private"
    for chosen in (agent, other_agent):
        require_choice("agent", chosen, get_args(Agent))
    require_choice("method", method, _METHODS)
    _check_tolerance(tol)
    if not isinstance(against, str | None):
        raise bad_argument(f"against must be the name of a state, not {against!r}")
    if not isinstance(reports, Mapping | None):
        raise bad_argument(f"reports must be a dict of expressions by name, not {reports!r}")
    model = _as_model(model)

    from epidsl.output.comparison import Comparison
    from epidsl.studies import comparison

    first = comparison.Side(model, agent)
    second = comparison.Side(model if other is None else _as_model(other), other_agent)
    with terminal_progress("Comparing") as progress:
        compared = comparison.compare(
            first,
            second,
            against=against,
            reports=reports or {},
            method=method,
            tol=float(tol),
            progress=progress,
        )
    return Comparison(compared)


def _as_model(model: ModelLike) -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"expected a Model, a path or a bundled model's name, not {type(model).__name__}")
    return load(model)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_tolerance(tol: float) -> None:
    if not (_is_number(tol) and _SMALLEST_TOLERANCE <= tol < 1):
        raise bad_argument(
            f"tol must be a number from {_SMALLEST_TOLERANCE:g} to below 1, not {tol!r}",
            f"it is a relative error; the default is {DEFAULT_TOLERANCE:g}",
        )
