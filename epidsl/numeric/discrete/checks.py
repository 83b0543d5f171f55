"""The evidence for an answer: a forward recursion, and the derived conditions along the path."""

from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.outcome import Check
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.reports import NoValue, Reporter

ADVICE = "try the other --method, bound the controls more tightly, or give a `guess:`"
_SMALL_CHANGE = 0.03
_HUGE = 1e290  # beyond this, and below its inverse, a product leaves the range of floats


def recursion_checks(starts: Starts, path: Path, shown: int, tol: float) -> dict[str, Check]:
    """The controls are fed to the model's own difference equation. Path constraints count up to `shown`."""
    problem = starts.problem
    replayed = replace(path, states=_replayed_states(starts, path, tol))
    error = abs(problem.objective(replayed) - path.objective) / starts.size(path)
    run = replayed.run(problem.system)
    early = Periods(problem.system, select(run.points, slice(shown + 1)))
    found = (
        [breach for breach in run.breaches() if not breach.constraint.along_path] if problem.end_rows else []
    )
    found += [breach for breach in early.breaches() if breach.constraint.along_path]
    worst = max(found, key=lambda breach: breach.relative, default=None)
    breach, advice = (worst.relative + 0.0, f"{worst}; {ADVICE}") if worst else (0.0, "")
    return {
        "objective": Check("an independent forward recursion reproduces the objective", error, tol, ADVICE),
        "constraints": Check("the constraints hold in that recursion", breach, 10 * tol, advice),
    }


def _replayed_states(starts: Starts, path: Path, tol: float) -> Array:
    """On a saddle path any recursion drifts off, since rounding errors grow.

    So a state is put back on the path when it strays, but only while each period so far has obeyed its law.
    A state that cannot be emptied must obey it relative to its own size, however small.
    """
    problem, probe = starts.problem, starts.probe
    arrived = path.states[:, 1:]
    lawful = problem.system.evaluate(probe.next_states, path.points(problem.system))[:, :-1]
    floors = np.where(probe.stays_positive, 1e-90, starts.state_size)[:, None]
    allowance = 0.1 * tol * np.maximum(np.maximum(abs(arrived), abs(path.states[:, :-1])), floors)
    is_exact = np.logical_and.accumulate(abs(lawful - arrived) <= allowance, axis=1)
    width = np.where(is_exact, 1e-3 * tol * abs(arrived), np.inf)
    corridor = arrived - width, arrived + width
    return problem.recursion.run(path.states[:, 0], path.controls, corridor, arrived).states


def condition_checks(starts: Starts, path: Path, tol: float) -> dict[str, Check]:
    """None where the derivation leaves something out."""
    if starts.problem.conditions.gaps:
        return {}
    points = starts.problem.with_symbols(path)
    # Slopes such as that of x^1.5/x have a limit at x = 0, but no value.
    points = replace(points, states=np.where(points.states == 0, 1e-100, points.states))
    weights = np.append(points.discount[:-1], 0) * ~_on_a_kink(starts.problem, points)
    weights *= ~_is_beyond_floats(starts, path)
    size = starts.size(path)
    gain, residual = (
        _gain(starts, path, points, weights) / size,
        _costate_residual(starts, path, points, weights, size),
    )
    return {
        "first_order": Check(
            "the derived first-order conditions leave nothing to gain", gain, 10 * tol, ADVICE
        ),
        "costates": Check("the shadow values obey the derived costate equations", residual, tol**0.5, ADVICE),
    }


def _is_beyond_floats(starts: Starts, path: Path) -> Mask:
    """Return the periods at a trough so deep that a state underflows and its shadow value overflows."""
    shadows = np.array([path.prices[costate.symbol.name] for costate in starts.problem.conditions.costates])
    is_lost = (abs(path.states) < 1 / _HUGE) & ~(abs(shadows.reshape(path.states.shape)) < _HUGE**0.5)
    found = is_lost[starts.swings_widely].any(axis=0)
    return found | np.append(found[1:], False)


def _on_a_kink(problem: Problem, points: Points) -> Mask:
    gaps = problem.kinks
    if not gaps:
        return np.zeros(len(points.t), bool)
    distances = abs(problem.system.evaluate(gaps, points))
    sizes = np.maximum(
        distances.max(axis=1),
        abs(problem.probe.values(gaps, *problem.probe.samples(problem.probe.stays_positive))).min(axis=1),
    )
    return (distances <= 1e-3 * np.nan_to_num(sizes)[:, None]).any(axis=0)


def _gain(starts: Starts, path: Path, points: Points, weights: Array) -> float:
    """What the best small change in each control would add to the objective, to second order."""
    problem, probe = starts.problem, starts.probe
    total, counted = 0.0, weights > 0
    slopes = problem.derived.evaluate([condition.slope for condition in problem.conditions.controls], points)
    for j, condition in enumerate(problem.conditions.controls):
        value = points.controls[j]
        reach = _SMALL_CHANGE * (
            abs(value) if starts.never_zero[j] else np.maximum(abs(value), probe.control_size[j])
        )
        down = np.maximum(probe.control_bounds[0][j] - value, -reach)
        up = np.minimum(probe.control_bounds[1][j] - value, reach)
        step, moved = 1e-5 * np.where(up > -down, up, down), points.controls.copy()
        moved[j] += step
        slope = problem.sign * slopes[j]
        beside = (
            problem.sign * problem.derived.evaluate([condition.slope], replace(points, controls=moved))[0]
        )
        slope, bend, shares = (
            slope[counted],
            np.nan_to_num((slope - beside) / step)[counted],
            weights[counted],
        )
        down, up = down[counted], up[counted]
        if condition.control.constant:
            if not counted[:-1].all():
                continue
            slope = np.array([slope @ shares + problem.sign * _end_terms(problem, path, points, j)])
            bend, down, up, shares = np.array([bend @ shares]), down[:1], up[:1], np.ones(1)
        bend = np.maximum(bend, 1e-300)
        change = np.clip(slope / bend, down, up)
        total += float(np.where(change == 0, 0, slope * change - bend * change**2 / 2) @ shares)
    return total


def _end_terms(problem: Problem, path: Path, points: Points, j: int) -> float:
    """The slope in a constant control of what counts outside the periods, the tail included."""
    condition, total = problem.conditions.controls[j], 0.0
    if path.tail is not None:
        tail = replace(select(points, slice(-1, None)), states=path.tail.mean[:, None])
        total = (
            path.weighted_points(problem.system).discount[-1]
            * problem.derived.evaluate([condition.slope], tail)[0, 0]
        )
    try:
        return total + Reporter(Periods(problem.derived, points)).value(condition.end_terms)
    except NoValue:
        return np.nan


def _costate_residual(starts: Starts, path: Path, points: Points, weights: Array, size: float) -> float:
    problem = starts.problem
    adjoints, system = problem.conditions.adjoints, problem.derived
    shadows = np.reshape([path.prices[adjoint.symbol.name] for adjoint in adjoints], (-1, path.end + 1))
    wanted = system.evaluate([adjoint.law for adjoint in adjoints], points)
    if not path.goes_on:
        wanted[:, -1] = system.evaluate(
            [adjoint.terminal for adjoint in adjoints], select(points, slice(-1, None))
        )[:, 0]
        weights = np.append(weights[:-1], points.discount[-1] * ~_on_a_kink(problem, points)[-1])
    floors = np.where(starts.in_logs | starts.probe.can_grow_steadily, 0, 1e-2 * starts.state_size)
    stocks = np.ones_like(shadows)
    stocks[: len(floors)] = np.maximum(abs(path.states), floors[:, None])
    counted = stocks * weights > 0
    residuals = np.where(counted, abs(shadows - wanted) * stocks * weights, 0).sum(axis=1)
    worth = np.where(counted, abs(shadows) * stocks * weights, 0).max(axis=1)
    return float((residuals / (size + worth)).max(initial=0.0))
