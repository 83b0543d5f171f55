"""The derived optimality conditions, evaluated along a solution between its mesh points."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import sympy

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.outcome import Check
from epidsl.numeric.runs.piecewise import node_times
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.runs.trajectory import GAUSS_NODES, GAUSS_WEIGHTS, Trajectory
from epidsl.symbolic.conditions import Conditions

_SMALL_CHANGE = 0.03


@dataclass(frozen=True)
class Scales:
    """What residuals are measured against. States and controls have a row of sizes for each interval."""

    objective: float
    states: Array
    controls: Array
    control_bounds: tuple[Array, Array]


@dataclass(frozen=True)
class Excuses:
    """Where the smooth conditions do not apply."""

    intervals: Mask  # on a kink, or on the edge of the model's domain
    jumps: Collection[int] = ()  # nodes at which the shadow values may jump by any amount
    constants: bool = False  # a constant control sets a date


def optimality_checks(
    conditions: Conditions, run: Trajectory, sizes: Scales, excuses: Excuses, tol: float, advice: str
) -> dict[str, Check]:
    """`run` is on `conditions.model`, and its points give every symbol that the conditions use."""
    points = run.sample(*node_times(run.edges, GAUSS_NODES))
    # Slopes such as that of (T/X)^0 have a limit at X = 0, but no value.
    points = replace(points, states=np.where(points.states == 0, 1e-100, points.states))
    weights = np.outer(np.diff(run.edges), GAUSS_WEIGHTS).ravel() * points.discount
    with np.errstate(all="ignore"):
        gain = _gain(conditions, run, points, weights, sizes, excuses) / sizes.objective
        residual = _costate_residual(conditions, run, points, weights, sizes, excuses)
    return {
        "first_order": Check(
            "the derived first-order conditions leave nothing to gain", gain, 10 * tol, advice
        ),
        "costates": Check("the shadow values obey the derived costate equations", residual, tol**0.5, advice),
    }


def _gain(
    conditions: Conditions,
    run: Trajectory,
    points: Points,
    weights: Array,
    sizes: Scales,
    excuses: Excuses,
) -> float:
    """What the best small change in each control would add to the objective, to second order."""
    counted = np.repeat(~excuses.intervals, len(GAUSS_NODES))
    total = 0.0
    walls = run.system.evaluate([c.excess for c in conditions.path_constraints if c.on_states_only], points)
    on_wall = (walls >= -1e-5 * abs(walls).max(axis=1, keepdims=True)).any(axis=0)
    for j, condition in enumerate(conditions.controls):
        if condition.control.constant and (excuses.constants or not counted.all()):
            continue
        size, value = np.repeat(sizes.controls[:, j], len(GAUSS_NODES)), points.controls[j]
        down = np.maximum(sizes.control_bounds[0][j] - value, -_SMALL_CHANGE * size)
        up = np.minimum(sizes.control_bounds[1][j] - value, _SMALL_CHANGE * size)
        step = 1e-5 * np.where(up > -down, up, down)
        moved = points.controls.copy()
        moved[j] += step
        slope, beside = (
            conditions.sign * run.system.evaluate([condition.slope], replace(points, controls=controls))[0]
            for controls in (points.controls, moved)
        )
        bend, shares = np.nan_to_num((slope - beside) / step), weights * counted
        # With a state on its limit and the control on its own, the multipliers are not unique.
        shares = np.where(on_wall & (np.minimum(up, -down) < 1e-3 * size), 0, shares)
        if condition.control.constant:
            try:
                ends = conditions.sign * Reporter(run).value(condition.end_terms)
            except NoValue:
                return np.nan
            slope, bend = np.array([slope @ weights + ends]), np.array([bend @ weights])
            down, up, shares = down[:1], up[:1], np.ones(1)
        bend = np.maximum(bend, 1e-300)
        change = np.clip(slope / bend, down, up)
        gains = np.where(change == 0, 0, slope * change - bend * change**2 / 2)
        total += float(gains[shares > 0] @ shares[shares > 0])
    return float(total)


def _costate_residual(
    conditions: Conditions,
    run: Trajectory,
    points: Points,
    weights: Array,
    sizes: Scales,
    excuses: Excuses,
) -> float:
    """How far each interval's change in present-value shadow prices is from the integral of their law."""
    adjoints, system, count = conditions.adjoints, run.system, len(run.edges) - 1
    symbols, rate = [adjoint.symbol for adjoint in adjoints], conditions.model.discount_rate
    slopes = system.evaluate([adjoint.law - rate * adjoint.symbol for adjoint in adjoints], points)
    integrals = (slopes * weights).reshape(len(adjoints), count, len(GAUSS_NODES)).sum(axis=2)
    starts, ends = (run.sample(*node_times(run.edges, (side,))) for side in (0.0, 1.0))
    after, before = (system.evaluate(symbols, at) * at.discount for at in (starts, ends))
    smooth = np.setdiff1d(np.arange(1, count), list(excuses.jumps))
    before[:, smooth - 1] = after[:, smooth]
    if not run.infinite and count not in excuses.jumps:
        before[:, -1] = (
            system.evaluate([adjoint.terminal for adjoint in adjoints], ends)[:, -1] * ends.discount[-1]
        )
    for jump in conditions.jumps:
        date = system.evaluate([jump.date], run.start())[0, 0]
        for k in np.flatnonzero(abs(ends.t - date) <= 1e-10 * date):
            falls = system.evaluate([jump.falls.get(name, sympy.S.Zero) for name in symbols], ends)
            before[:, k] += falls[:, k] * ends.discount[k] * (k + 1 not in excuses.jumps)
    scale = np.vstack([sizes.states.T, np.ones((len(adjoints) - len(conditions.costates), count))])
    counted = ~excuses.intervals & (scale > 0)
    counted[:, -1] &= not run.infinite  # where a cut-off ends there is no condition to hold
    residuals = np.where(counted, (before - after - integrals) * scale, 0)
    worth = np.where(counted, abs(after) * scale, 0).max(axis=1, initial=0.0)
    return float((abs(residuals).sum(axis=1) / (sizes.objective + worth)).max(initial=0.0))
