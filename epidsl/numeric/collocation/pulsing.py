"""Telling that a path is unresolved because it keeps swinging: its policy pulses, or its waves recur.

Where the growth of an epidemic is concave in a control whose cost is linear, pulses beat any steady level.
Each finer mesh then makes room for more of them, and the objective creeps towards a limit that none reaches.
"""

from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import TIME
from epidsl.model.parts import Control
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.collocation.candidate import Guess
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.starts import VISITING_START
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome

_SWING = 0.2  # of a control's size
_MANY_SWINGS = 12  # more than a few waves and their junctions with limits explain
_FAINT = 1e-3  # a discount factor after which swings are not counted


def pulsing_control(setup: Setup, candidate: Guess, swings: int = _MANY_SWINGS) -> Control | None:
    """Return the control that pulses most, if any has that many swings."""
    model, path = setup.problem.model, candidate.path
    values = (path.u.values / setup.scaling.controls(path, False)[:, None])[path.start_discounts > _FAINT]
    counts = [_swings(values[..., j].ravel()) for j in range(len(model.controls))]
    if max(counts, default=0) < swings:
        return None
    is_dated = any(TIME.name in model.depends_on(expr) for expr, _ in placed_expressions(model))
    return None if is_dated else model.controls[int(np.argmax(counts))]


def chattering_control(setup: Setup, best: Guess) -> Control | None:
    """Return the control whose pulses kept the best policy from being resolved. Visits count as pulses."""
    return pulsing_control(setup, best, 2 if best.start == VISITING_START else _MANY_SWINGS)


def may_chatter(setup: Setup, best: Guess, control: Control) -> bool:
    """Return whether pulses can pay for their own sake. A control with a convex cost only follows waves."""
    place = setup.kernels.u.start + setup.problem.model.controls.index(control)
    return best.start == VISITING_START or setup.kernels.point.is_linear_in(place)


def chatters(control: Control, outcome: Outcome) -> Diagnostic:
    """Return the reason for an unresolved outcome, with the bound that its policy puts on the optimum."""
    assert outcome.objective is not None and outcome.model.objective is not None
    sign, check = (1 if outcome.model.objective.sense == "minimize" else -1), outcome.checks["objective"]
    message = f"the optimum chatters: {control.name} pulses, and each finer mesh adds more pulses"
    if check.error < 1e-2 and outcome.checks["constraints"].error < 1e-2:
        bound = outcome.objective + sign * check.error * abs(outcome.objective)
        message += f"; the policy returned shows that it is at {'most' if sign > 0 else 'least'} {bound:.6g}"
    hint = f"add a cost in {control.name}^2, or make it a state and charge for changing it, or loosen --tol"
    return Diagnostic(message, control.source, hint)


def with_waves_named(setup: Setup, best: Guess, outcome: Outcome) -> Outcome:
    """Return an unresolved outcome whose reason adds that waves keep coming, if they do."""
    logs = best.path.z.values[best.path.start_discounts > _FAINT, -1][:, setup.coordinates.in_logs]
    swings = max(map(_swings, logs.T), default=0)
    if not (setup.problem.infinite and outcome.reason and swings >= _MANY_SWINGS):
        return outcome
    message = f"{outcome.reason.message}; waves keep coming, and {swings // 2} of them weigh in the objective"
    hint = "give a `horizon:` of a few waves, or discount more, as a chance of a cure would"
    return replace(outcome, reason=replace(outcome.reason, message=message, hint=hint))


def _swings(values: Array) -> int:
    """Return how often the values turn back by more than a swing."""
    count, direction, extreme = 0, 1.0, values[0] if len(values) else 0.0
    for value in values.tolist():
        if direction * (extreme - value) > _SWING:
            count, direction, extreme = count + 1, -direction, value
        elif direction * (value - extreme) > 0:
            extreme = value
    return count
