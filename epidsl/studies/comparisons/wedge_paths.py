"""The wedges of `symbolic.wedges` along the planner's path.

States, controls and the planner's shadow values all come from that path. Only the agent's own shadow values
come from the equilibrium: from where it has the same state if that is all they depend on, and otherwise from
the same date.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import sympy

from epidsl.model.expressions import TIME, names_in
from epidsl.model.model import Model
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.outcome import Outcome
from epidsl.studies.comparisons.phase_curves import PhaseCurve
from epidsl.studies.comparisons.resampling import paths_at, points_of
from epidsl.studies.comparisons.wedge_formulas import wedge_formulas
from epidsl.symbolic.names import NEXT
from epidsl.symbolic.wedges import wedges

_REACHED = 1e-4  # of the planner's range: a state this near to an equilibrium's is taken for it

Prices = dict[str, Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class WedgePath:
    """One condition's wedge. `formulas` and `paths` have the keys of `wedge_formulas`."""

    formulas: Mapping[str, sympy.Expr]
    t: Array
    paths: Mapping[str, Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class WedgePaths:
    model: Model  # with the named derivatives that the formulas use
    by_name: Mapping[str, WedgePath]  # controls, then states
    matched_by: Literal["state", "time"]


def wedge_paths(planner: Outcome, private: Outcome, equilibrium_of: Callable[[Model], Outcome]) -> WedgePaths:
    """Both outcomes are of one model, and have paths. `equilibrium_of` solves it from another start."""
    found = wedges(planner.model)
    formulas = {wedge.name: wedge_formulas(wedge, found.model) for wedge in (*found.controls, *found.states)}
    exprs = [expr for parts in formulas.values() for expr in parts.values()]
    system, points = System(found.model), points_of(planner, planner.t, planner.paths)
    needed = set().union(*map(names_in, exprs)) - system.names
    twins = {price.name: twin.name for price, twin in found.private.items() if twin.name in needed}

    by_state = _depends_on_one_state(private)
    if not twins:
        own = {}
    elif by_state:
        own = _prices_at_same_state(planner, private, equilibrium_of)
    else:
        own = _prices(private, planner.t)
    prices = dict.fromkeys(needed, np.full(len(planner.t), np.nan)) | _prices(planner, planner.t)
    prices |= {twin: own[name] for name, twin in twins.items() if name in own}

    rows = _evaluate(system, exprs, replace(points, extras=prices)).reshape(len(formulas), -1, len(planner.t))
    by_name = {
        name: WedgePath(
            formulas=parts,
            t=planner.t,
            paths=dict(zip(parts, values, strict=True)),
        )
        for (name, parts), values in zip(formulas.items(), rows, strict=True)
    }
    return WedgePaths(model=found.model, by_name=by_name, matched_by="state" if by_state else "time")


def _evaluate(system: System, exprs: list[sympy.Expr], points: Points) -> Array:
    rows = system.evaluate(exprs, points)
    # Slopes such as that of (T/X)^0 have a limit at X = 0, but no value.
    nearby = replace(points, states=np.where(points.states == 0, 1e-100, points.states))
    return np.where(np.isnan(rows), system.evaluate(exprs, nearby), rows)


def _depends_on_one_state(private: Outcome) -> bool:
    """Whether the equilibrium is a function of one state, which passes through every value on its way."""
    model = private.model
    return (
        len(model.states) == 1
        and model.clock == "continuous"
        and model.horizon.kind == "infinite"
        and not (model.objective and model.objective.is_whole)
        and not any(control.constant for control in model.controls)
        and all(constraint.along_path for constraint in model.constraints)
        and not any(TIME.name in model.depends_on(expr) for expr, _ in placed_expressions(model))
    )


def _prices(outcome: Outcome, times: Array) -> Prices:
    """The symbols of an outcome's conditions at each time; NaN where the time is."""
    known = np.isfinite(times)
    times = np.where(known, times, 0.0)
    values: dict[str, Array | float] = {**outcome.multipliers}
    if outcome.conditions_at is not None:
        found = outcome.conditions_at(np.minimum(times, outcome.t[-1]))
        values |= {name: np.where(times <= outcome.t[-1], value, np.nan) for name, value in found.items()}
    values |= paths_at(outcome, times)  # these go on after an infinite run's end, once they have settled
    if outcome.model.clock == "discrete":
        for name, later in paths_at(outcome, times + 1).items():
            values[name + NEXT] = np.where(np.isnan(later), values.get(name + NEXT, np.nan), later)
    return {name: np.where(known, value, np.nan) for name, value in values.items()}


def _prices_at_same_state(
    planner: Outcome, private: Outcome, equilibrium_of: Callable[[Model], Outcome]
) -> Prices:
    (state,) = planner.model.states
    levels = planner.paths[state.name]
    margin = _REACHED * np.ptp(levels) + 1e-9 * abs(levels[0])

    def times_in(equilibrium: Outcome) -> Array:
        curve = PhaseCurve.of(equilibrium, state.name)
        low, high = curve.span
        return np.where((levels >= low - margin) & (levels <= high + margin), curve.times_at(levels), np.nan)

    times = times_in(private)
    prices = _prices(private, times)
    has_settled = np.ptp(levels[planner.t >= 0.9 * planner.t[-1]]) <= 1e-2 * np.ptp(levels)
    if np.isnan(times).any() and has_settled:
        # The planner ends up where the equilibrium never goes. One that starts there comes back over the gap.
        start = replace(state, initial=sympy.Float(levels[-1]))
        other = equilibrium_of(replace(private.model, states=(start,), reports=()))
        if other.status == "solved":
            more = _prices(other, times_in(other))
            prices = {name: np.where(np.isnan(times), more[name], row) for name, row in prices.items()}
    return prices
