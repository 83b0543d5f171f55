"""Steady states are found for the optimal system, or for the dynamics where no control is free."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.model.expressions import TIME
from epidsl.model.model import Agent, Model
from epidsl.model.parts import Calibration, Control
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.steady.describing import describe, kind_of
from epidsl.numeric.steady.distinct import Root
from epidsl.numeric.steady.equations import RestEquations
from epidsl.numeric.steady.region import FAR_FUTURE, Region
from epidsl.numeric.steady.reproduction import reproduction_number, wholly_susceptible
from epidsl.numeric.steady.results import SteadyStates
from epidsl.numeric.steady.roots import RootSearch
from epidsl.symbolic.conditions import Conditions, derive_conditions


def find_steady_states(model: Model, agent: Agent = "planner", time: float | None = None) -> SteadyStates:
    """Terms in `t` are read at `time`, by default in the long run. Calibrations are not solved here."""
    region = Region(model)
    change = region.change_over_time() if time is None else "none"
    if time is None:
        time = 0.0 if change == "endless" else FAR_FUTURE
    equations = rest_equations(model, agent, region, time)
    search = RootSearch(equations)
    anchor = wholly_susceptible(model, region.probe.start)
    roots = sorted(search.run(), key=lambda root: _place(equations, root))

    priced = None
    if model.objective and not model.controls:
        with suppress(ModelError):
            priced = RestEquations(model, _conditions(model, agent), region, equations.time)
    start = _disease_free_point(equations, roots, anchor) if model.infected else None
    shown = [i for i in equations.choices if not equations.accumulates[i]]
    names = np.array(equations.names)
    return SteadyStates(
        model=model,
        agent=agent,
        time=equations.time,
        extended=equations.conditions.model if equations.conditions else model,
        points=describe(search, roots, priced),
        accumulating=tuple(names[equations.accumulates].tolist()),
        totals=tuple(_totals(equations)),
        reproduction_number=None if start is None else reproduction_number(equations, start),
        reproduction_point={} if start is None else {equations.names[i]: _plain(start[i]) for i in shown},
        search=_account(search),
        notes=tuple(_notes(equations, change)),
    )


def rest_equations(
    model: Model, agent: Agent, region: Region, time: float, targets: Sequence[Calibration] = ()
) -> RestEquations:
    if model.controls and model.objective is None:
        raise ModelError(
            Diagnostic(
                f"control {control.name} is free, and there is no objective to choose it by",
                control.source,
                f'fix it, as in --fix "{control.name}=0", or add `maximize:` or `minimize:`',
            )
            for control in model.controls
        )
    known = {TIME.name, *(part.name for part in (*model.parameters, *model.states, *model.definitions))}
    needs_prices = any(not model.depends_on(target.left - target.right) <= known for target in targets)
    conditions = _conditions(model, agent) if model.controls or needs_prices else None
    return RestEquations(model, conditions, region, time, targets)


def _conditions(model: Model, agent: Agent) -> Conditions:
    """A control that is fixed at a number gets a condition too, so that its slope can be reported."""
    moving = {TIME.name, *(part.name for part in (*model.states, *model.controls, *model.definitions))}
    held = [
        d for d in model.definitions if d.origin == "control" and moving.isdisjoint(model.depends_on(d.expr))
    ]
    controls = (*model.controls, *(Control(name=part.name, source=part.source) for part in held))
    definitions = tuple(part for part in model.definitions if part not in held)
    certain = tuple(replace(constraint, probability=None) for constraint in model.constraints)
    return derive_conditions(
        replace(model, controls=controls, definitions=definitions, constraints=certain), agent
    )


def _plain(value: float) -> float:
    return float(value) if abs(value) > 1e-50 else 0.0


def _place(equations: RestEquations, root: Root) -> tuple[object, ...]:
    infected = [root.z[equations.names.index(name)] for name in equations.model.infected]
    return kind_of(equations, root.z) == "endemic", _plain(sum(infected)), *root.z[equations.states]


def _disease_free_point(equations: RestEquations, roots: list[Root], anchor: Array) -> Array | None:
    """Return the nearest of the disease-free points that empty the fewest states that start full."""
    x = equations.states[~equations.accumulates[equations.states]]
    points = [root.z for root in roots if kind_of(equations, root.z) == "disease-free"]
    if not points and not len(equations.controls):
        return anchor

    def remoteness(z: Array) -> tuple[int, float]:
        return int(((abs(z[x]) < 1e-50) & (anchor[x] > 0)).sum()), (
            abs(z[x] - anchor[x]) / equations.size[x]
        ).sum()

    return min(points, key=remoteness, default=None)


def _totals(equations: RestEquations) -> Iterator[tuple[dict[str, float], float]]:
    for weights, is_assumed in zip(equations.totals, equations.total_is_assumed, strict=True):
        named = {equations.names[i]: float(weights[i]) for i in np.flatnonzero(weights)}
        yield named, 1.0 if is_assumed else math.fsum(weights * equations.region.probe.start)


def _account(search: RootSearch) -> str:
    count = len(search.cases.batch)
    which = "every combination" if search.cases.is_complete else "a selection of the many combinations"
    ending = "The last round found nothing new" if search.is_settled else "The last round still found more"
    return (
        f"Newton's method from {search.starts} starts, spread over the points at which the dynamics rest, "
        f"in {count} case{'s' * (count != 1)}: {which} of empty states, controls at bounds and binding "
        f"constraints. {ending}; that is evidence, not proof, that the list is complete."
    )


def _notes(equations: RestEquations, change: str) -> Iterator[str]:
    model, conditions = equations.model, equations.conditions
    if change == "endless":
        yield "The model keeps changing over time, so it never rests. These points hold with t frozen at 0."
    elif change == "settles":
        yield "Terms that change over time are at their long-run values."
    if model.switches:
        yield "Switches are left out: these points hold if the first regime is expected to last."
    if chances := [c.label for c in model.constraints if c.along_path and c.probability is not None]:
        yield f"Read as certain, with the parameters at their declared values: {', '.join(chances)}."
    if kept := [equations.names[i] for i in np.flatnonzero(equations.region.keeps_sign)]:
        yield f"Negative values of {', '.join(kept)} cannot be reached from the start and were not searched."
    if conditions is None:
        return
    if model.horizon.kind != "infinite":
        yield "The horizon is finite: a long optimal path may stay near a saddle, and leaves it in the end."
    if conditions.end_constraints:
        labels = ", ".join(constraint.label for constraint in conditions.end_constraints)
        yield f"Not imposed, since they concern a whole run: {labels}."
    if constant := [control.name for control in model.controls if control.constant]:
        yield f"{', '.join(constant)}: chosen as if the economy started in the steady state."
    if equations.is_undiscounted and len(equations.pivots):
        pivots = ", ".join(equations.names[i] for i in equations.pivots)
        yield f"Without discounting, shadow values within a conserved total are relative to that of {pivots}."
    yield from (f"The conditions are incomplete ({gap.message})." for gap in conditions.gaps)
