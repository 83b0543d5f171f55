"""The starts as policies in their own right: no answer may be worse than one that is feasible."""

from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.runs.outcome import Check

_ROUNDING = 1e-9
_LONGEST = 400_000  # periods, which take under a second to simulate
_MARGIN = 10  # times the change from doubling an infinite horizon, for what lies beyond that


def promising_starts(starts: Starts, end: int, tail: Tail | None, best: Path | None) -> list[Path]:
    """Those that look better than `best`. The model's guess counts even if it is not quite feasible."""
    problem, constant = starts.problem, starts.best_constant(end)
    level = problem.sign * best.objective + _ROUNDING * starts.size(best) if best else -np.inf
    found = [starts.hinted(end).ending_in(tail)] if problem.model.guesses else []
    if best and problem.agent == "planner" and reached(starts, constant, tail) > level:
        found.append(constant.ending_in(tail))
    return [start for start in found if problem.sign * problem.objective(start) > level]


def start_check(starts: Starts, path: Path, tol: float) -> Check:
    problem = starts.problem
    policies = [(starts.best_constant, problem.first_end if problem.infinite else path.end)]
    policies += [(starts.hinted, path.end)] if problem.model.guesses else []
    gain, advice, tail = 0.0, "", problem.tails[0] if path.cycle else path.tail
    for simulate, end in policies:
        value = reached(starts, start := simulate(end), tail)
        if problem.infinite and value > problem.sign * path.objective:
            later = reached(starts, simulate(2 * end), tail)
            value = later - _MARGIN * abs(later - value)
        if problem.infinite and value > problem.sign * path.objective and problem.probe.discount_rate > 0:
            # A policy that only puts a wave off looks settled on both of those horizons.
            faded = -np.log(0.1 * tol) / np.log1p(problem.probe.discount_rate)
            value = min(value, reached(starts, simulate(round(np.clip(faded, 2 * end, _LONGEST))), tail))
        if (more := (value - problem.sign * path.objective) / starts.size(path)) > gain:
            gain, advice = more, f"simulating {start.name} does better; try the other --method"
    return Check("no feasible start does better", gain, tol, advice)


def reached(starts: Starts, start: Path, tail: Tail | None) -> float:
    """The objective that its controls reach, signed so that more is better. Infinitely bad if infeasible."""
    problem = starts.problem
    is_constant = np.array([control.constant for control in problem.model.controls], bool)
    controls = np.where(is_constant[:, None], start.controls[:, :1], start.controls)
    states = problem.recursion.run(problem.probe.start, controls).states
    policy = replace(start, states=states, controls=controls).ending_in(tail)
    value = problem.sign * problem.objective(policy)
    is_feasible = np.isfinite(value) and all(
        breach.relative <= _ROUNDING for breach in policy.run(problem.system).breaches()
    )
    return value if is_feasible else -np.inf
