"""Solving with fences around the controls in which the payoff turns flat.

Nothing else stops such a control from drifting off along the flat part. An optimum that stays clear of the
fence is one of the model as written.
"""

from collections.abc import Callable
from dataclasses import replace

import sympy

from epidsl.model.model import Model
from epidsl.numeric import budget
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.restate.epigraph import Corners, flat_corners
from epidsl.numeric.restate.order import RESTATEMENTS
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.outcome import Outcome

_FENCES = 5, 100  # times the control's value at the kink; the nearer the fence, the better the scaling
_CLEARANCE = 0.98  # of the way to a fence; an interior-point method leaves an idle control about halfway


def solved_within_fences(form: Restated, solve: Callable[[Restated], Outcome]) -> Outcome | None:
    """Return the optimum of the epigraph form, or None if the payoff is not flat or that form fails."""
    if (lifted := RESTATEMENTS["flat kinks"].apply(form)) is form:
        return None
    corners = flat_corners(form)
    for reach in _FENCES:
        fences = _fences(form.probe, corners, reach)
        outcome = solve(lifted.into(_fenced(lifted.model, fences)))
        is_clear = outcome.status == "solved" and all(
            (outcome.paths[form.model.controls[j].name] / fence < _CLEARANCE).all()
            for (j, _), fence in fences.items()
        )
        if is_clear or budget.is_spent():
            return outcome
        if not fences or outcome.status not in ("solved", "infeasible"):
            break
    return None


def _fences(probe: Probe, corners: Corners, reach: float) -> Corners:
    """Return a bound for each flat side of a control, where that is tighter than its own."""
    fences = {}
    for (j, direction), corner in corners.items():
        near, far = (direction * bound[j] for bound in probe.control_bounds[::direction])
        if (distance := reach * max(corner, near)) < far:
            fences[j, direction] = direction * distance
    return fences


def _fenced(model: Model, fences: Corners) -> Model:
    controls = list(model.controls)
    for (j, direction), fence in fences.items():
        side = "upper" if direction > 0 else "lower"
        bounds = replace(controls[j].bounds, **{side: sympy.Float(fence), f"{side}_open": False})
        controls[j] = replace(controls[j], bounds=bounds)
    return replace(model, controls=tuple(controls))
