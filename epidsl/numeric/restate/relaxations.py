"""Why a problem has no solution, shown by solving a neighbouring problem that does have one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import Initial
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Constraint, Control, Objective
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.constraints import bounds_as_constraints, constraint_size
from epidsl.symbolic.calculus import Calculus
from epidsl.symbolic.ranges import Ranges

FENCES = (1e1, 1e3, 1e5)
CLEAR_BREACH = 1e-4  # of a constraint's size; a smaller one may be rounding in the model's own numbers


def broken_from_the_start(system: System) -> Diagnostic | None:
    """A constraint that no control enters and that the initial state breaks."""
    model, zero = system.model, np.zeros(1)
    start = Points(zero, zero, system.initial_state[:, None], np.zeros((len(model.controls), 1)), zero + 1)
    controls = {control.name for control in model.controls}
    for constraint in (*model.constraints, *bounds_as_constraints(model)):
        if constraint.along_path and controls.isdisjoint(model.depends_on(constraint.excess)):
            excess = system.evaluate([constraint.excess], start)[0, 0]
            excess = abs(excess) if constraint.relation == "==" else excess
            if excess > 0 and excess > 1e-9 * constraint_size(system, constraint, start):
                message = f"the constraint {constraint.label} is broken at t = 0, by {excess:.3g}"
                return Diagnostic(message, constraint.source, "loosen it, or change the initial values")
    return None


def without_state_bounds(model: Model) -> Model:
    return replace(model, states=tuple(replace(state, bounds=Bounds()) for state in model.states))


def elastic_model(model: Model, relaxed: Sequence[Constraint], sizes: Sequence[float]) -> Model:
    """Minimises slacks on `relaxed`, which replace the constraints. The slacks are the last controls.

    Squaring them spreads the blame over constraints that conflict.
    """
    slacks: list[Control] = []
    constraints = []
    for constraint, size in zip(relaxed, sizes, strict=True):
        bounds = Bounds(lower=sympy.S.Zero)
        slacks.append(
            Control(name=f"slack {len(slacks)}", source=constraint.source, bounds=bounds, constant=True)
        )
        for sign in (1, -1) if constraint.relation == "==" else (1,):
            excess = sign * constraint.excess / size - slacks[-1].symbol
            constraints.append(
                replace(constraint, left=excess + 1, relation="<=", right=sympy.S.One, name="")
            )
    total = Initial(sympy.Add(*(slack.symbol**2 for slack in slacks)))
    return replace(
        model,
        controls=(*model.controls, *slacks),
        constraints=tuple(constraints),
        objective=Objective(expr=total, source=model.source, sense="minimize"),
        terminal_value=None,
        reports=(),
    )


def constraints_at_fault(
    relaxed: Sequence[Constraint], sizes: Sequence[float], slacks: Array
) -> Diagnostic | None:
    """From the least slacks of the elastic model; None if they show the problem to be feasible."""
    if slacks.max() <= CLEAR_BREACH:
        return None
    worst, *others = (i for i in np.argsort(-slacks) if slacks[i] > 0.01 * slacks.max())
    together = " together with " + " and ".join(relaxed[i].label for i in others) if others else ""
    return Diagnostic(
        f"no policy keeps the constraint {relaxed[worst].label}{together}: "
        f"the closest that was found misses it by {slacks[worst] * sizes[worst]:.3g}",
        relaxed[worst].source,
        "loosen the constraint, widen the controls' bounds, or allow more time",
    )


def has_floor(model: Model) -> bool:
    """Return whether interval arithmetic shows that no control can improve the objective without limit."""
    assert model.objective is not None
    ranges, sign = Ranges(Calculus(model)), 1 if model.objective.sense == "minimize" else -1
    running = ranges(sign * model.objective.expr).low
    final = ranges(sign * model.terminal_value.expr).low if model.terminal_value else 0.0
    # Where the end is free, any gain can be had for as long as one likes.
    return running + final > -np.inf and (running >= 0 or model.horizon.kind != "free")


def fenced_model(model: Model, limits: tuple[Array, Array], sizes: Array, reach: float) -> Model:
    """Controls kept within `reach` times their size, and `1/reach` of it away from a bound never reached."""
    controls = []
    for control, low, high, size in zip(model.controls, *limits, sizes, strict=True):
        bounds, middle = control.bounds, float(np.clip(0, low, high))
        if bounds.lower_open or bounds.lower.is_infinite:
            bounds = replace(
                bounds, lower=sympy.Float(middle - size * reach if np.isinf(low) else low + size / reach)
            )
        if bounds.upper_open or bounds.upper.is_infinite:
            bounds = replace(
                bounds, upper=sympy.Float(middle + size * reach if np.isinf(high) else high - size / reach)
            )
        controls.append(replace(control, bounds=bounds))
    return replace(model, controls=tuple(controls), guesses=())


def runaway_control(fenced: Model, costs: Sequence[float], near: Array, far: Array) -> Diagnostic | None:
    """From the least cost within each of FENCES, and the controls (in rows) within the first and last."""
    first, second = -np.diff(costs)
    if first <= 1e-2 * abs(costs[0]) or second < 0.9 * first:
        return None
    near, far = abs(near) + 1e-300, abs(far) + 1e-300
    moves = np.maximum(far.max(axis=1) / near.max(axis=1), near.min(axis=1) / far.min(axis=1))
    control = fenced.controls[int(np.argmax(moves))]
    return Diagnostic(
        f"the objective improves without limit as {control.name} is pushed further",
        control.source,
        "bound it, give it a cost, or add the constraint that should stop it (such as final(k) >= 0)",
    )
