"""Telling that a problem is infeasible or unbounded, on either clock, by solving relaxations of it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate import relaxations
from epidsl.numeric.runs.constraints import bounds_as_constraints, constraint_size

_Solution = TypeVar("_Solution")

STALLED_HINT = "simulate a fixed policy to see that the model behaves, bound the controls, or give a `guess:`"


class Diverges(Exception):
    """The objective moves by ever more as the horizon is lengthened."""


class Optimum(NamedTuple, Generic[_Solution]):
    """A relaxation's least `cost`, its controls with a row each, and the method's own form of it."""

    cost: float
    controls: Array
    solution: _Solution


def divergence(model: Model) -> Diagnostic:
    return Diagnostic(
        "the objective diverges: it moves by ever more as the horizon is lengthened",
        (model.objective or model).source,
        "discount more, make the payoff vanish in the long run, or give a finite horizon",
    )


def least_breach(
    probe: Probe, trial: Points, optimise: Callable[[Model], Optimum[_Solution] | None]
) -> Diagnostic | _Solution | None:
    """Return the constraints at fault, or else a feasible policy, from the one that breaks them least.

    The constraints are sized on `trial`. The bounds on states are relaxed only if the rest is not enough.
    """
    model = probe.system.model
    is_safe = dict(
        zip((state.symbol for state in model.states), np.isinf(probe.state_bounds[0]), strict=True)
    )
    bounds = [b for b in bounds_as_constraints(model) if not (b.relation == ">=" and is_safe[b.left])]
    attempts = [(model, [*model.constraints])] if model.constraints else []
    attempts += [(relaxations.without_state_bounds(model), [*model.constraints, *bounds])] if bounds else []
    for kept, relaxed in attempts:
        sizes = [constraint_size(probe.system, constraint, trial) for constraint in relaxed]
        if least := optimise(relaxations.elastic_model(kept, relaxed, sizes)):
            slacks = least.controls[len(model.controls) :, 0]
            return relaxations.constraints_at_fault(relaxed, sizes, slacks) or least.solution
    return None


def runaway(
    model: Model, fence: Callable[[float], Model], optimise: Callable[[Model], Optimum | None]
) -> Diagnostic | None:
    """Return the control at fault, if the objective keeps improving as fences on the controls move out."""
    if relaxations.has_floor(model):
        return None
    optima = []
    for reach in relaxations.FENCES:
        fenced = fence(reach)
        if fenced.controls == model.controls or not (optimum := optimise(fenced)):
            return None
        optima.append(optimum)
    costs = [optimum.cost for optimum in optima]
    return relaxations.runaway_control(fenced, costs, optima[0].controls, optima[-1].controls)
