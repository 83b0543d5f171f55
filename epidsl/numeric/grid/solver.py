"""Solving on ever finer grids, until the extrapolated value and the policy's own payoff agree."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epidsl.model.model import Agent, Model
from epidsl.numeric.grid import scope
from epidsl.numeric.grid.domain import Ranges, first_meshes
from epidsl.numeric.grid.feedback import Feedback
from epidsl.numeric.grid.fitting import fitted_meshes
from epidsl.numeric.grid.history import History
from epidsl.numeric.grid.iteration import Level, OutOfBudget, solve_level
from epidsl.numeric.grid.mesh import Mesh
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.results import METHOD, Estimate, early_failure, outcome_of
from epidsl.numeric.grid.stages import Calendar
from epidsl.numeric.problem.switching import Event, random_switches
from epidsl.numeric.restate.dated_regimes import with_dated_regimes
from epidsl.numeric.restate.relaxations import broken_from_the_start
from epidsl.numeric.runs.outcome import Outcome, Progress
from epidsl.numeric.verify.accuracy import DOUBTFUL

# Refining goes past the tolerance while it costs little, since a policy is less accurate than its value.
_FREE_WORK = 2.5e4
_CHEAP_WORK = 4e5
_AMPLE = 1e-3  # of the tolerance
_AMPLE_PARTS = 256  # a mesh this fine counts as ample, whatever its estimate


@np.errstate(all="ignore")
def solve_on_grid(
    model: Model, agent: Agent, tol: float, ranges: Ranges, events: Sequence[Event], progress: Progress
) -> Outcome:
    scope.require_recursive(model)
    # A limit that changes on a known date binds the state of that date, as it does for the other methods.
    is_dated = model.clock == "discrete" and model.constraints and not random_switches(model)
    problem = Problem(with_dated_regimes(model) if is_dated else model, agent)
    calendar = Calendar(problem)
    scope.require_solvable(problem, calendar, ranges)
    nothing = Outcome(model=model, status="infeasible", method=METHOD, agent=agent)
    if broken := broken_from_the_start(problem.probe.system):
        return replace(nothing, reason=broken)

    def solve(meshes: list[Mesh], near: Level | None, parts: int = 2) -> Level:
        fine = [mesh.divided(parts) for mesh in meshes]
        progress(f"grid of {sum(mesh.size for mesh in fine):,} nodes")
        return solve_level(problem, fine, calendar.stages(parts), parts, tol, near)

    def work(parts: int) -> float:
        sizes = [math.prod((count - 1) * parts + 1 for count in mesh.shape) for mesh in meshes]
        return scope.work(problem, calendar, sizes, parts)

    def levels() -> Iterator[Level]:
        level, parts = pilot, 1
        with suppress(OutOfBudget):
            while True:
                yield (level := solve(meshes, level, parts))
                parts *= 2

    def followed(estimate: Estimate) -> Outcome:
        progress("running the policy")
        precision = 1e-4 if problem.is_discrete else 0.03 * math.sqrt(tol)

        def run(level: Level, precision: float) -> History:
            return History(Feedback(problem, level, precision), calendar, events)

        rougher = run(estimate.earlier, 2 * precision) if estimate.earlier else None
        return outcome_of(run(estimate.level, precision), rougher, estimate, tol)

    first = first_meshes(problem, scope.first_cells(problem, calendar), ranges)
    try:
        meshes, pilot = fitted_meshes(problem, first, solve, tol)
    except OutOfBudget:
        return replace(nothing, status="failed")
    if failure := early_failure(problem, pilot):
        return replace(nothing, status=failure[0], reason=failure[1])
    outcome, parts, has_retry = None, scope.FEWEST_PARTS, True
    estimate = Estimate(pilot, pilot, abs(pilot.at_start(problem)) or 1.0, math.nan)
    for estimate in _estimates(problem, levels(), pilot):
        parts *= 2
        is_exact = not problem.kept and (problem.is_discrete or calendar.count(1) == 1)
        is_last = work(parts) > scope.MOST_WORK or is_exact
        is_ample = estimate.error <= _AMPLE * tol or parts > _AMPLE_PARTS
        is_worthwhile = work(parts) <= (_FREE_WORK if is_ample else _CHEAP_WORK)
        if not is_last and (is_worthwhile or estimate.error > tol / 2):
            outcome = None
            continue
        outcome = followed(estimate)
        curable = (
            outcome.checks[name].passed for name in ("objective", "constraints") if name in outcome.checks
        )
        # The reports get one finer grid than the objective needs, if that may put them beyond doubt.
        may_retry = (
            has_retry and work(parts) <= _CHEAP_WORK * 4 and DOUBTFUL < _worst_report(outcome) < 4 * DOUBTFUL
        )
        if is_last or (all(curable) and not may_retry):
            break
        has_retry = False
    return outcome or followed(estimate)  # the budget may end the levels at any point


def _worst_report(outcome: Outcome) -> float:
    """Return the largest error of a report, relative to its value."""
    errors = outcome.report_errors
    return max(((errors.get(name) or 0.0) / abs(x) for name, x in outcome.reports.items() if x), default=0.0)


def _estimates(problem: Problem, levels: Iterator[Level], traced: Level) -> Iterator[Estimate]:
    """Yield estimates from the third level on. `traced` is the finest level whose traffic is known."""
    coarse, middle = next(levels, traced), next(levels, traced)
    earlier_gap, earlier_value, earlier = 0.0, math.inf, None
    for fine in levels:
        traced = next(level for level in (fine, middle, coarse, traced) if level.traffic or level is traced)
        first, second = np.diff([level.at_start(problem) for level in (coarse, middle, fine)])
        # Halving the cells halves the error of upwinding. That of interpolation falls fourfold, but only
        # once a period moves the state by a cell or more.
        ratio = float(np.clip(np.nan_to_num(first / second, nan=4), 2, 4)) if problem.is_discrete else 2.0
        best = fine.extrapolated(middle, 1 / (ratio - 1))
        gap = _discrete_gap(first, second, ratio) if problem.is_discrete else abs(2 * second - first)
        value = best.at_start(problem)
        gap = min(gap, 2 * abs(value - earlier_value))
        size = max(traced.traffic.size if traced.traffic else 0.0, abs(value)) or 1.0
        # The gaps still to come form a series, which is large where they shrink slowly, as beside a kink.
        # Two extrapolations can agree by chance, but not three.
        to_come = float(np.clip(1 / max(earlier_gap / gap - 1, 1e-9), 0.4, 3)) if earlier_gap and gap else 1.0
        yield Estimate(best, traced, size, max(to_come * gap, earlier_gap / 8) / size, earlier or middle)
        coarse, middle, earlier_gap, earlier_value, earlier = middle, fine, gap, value, best


def _discrete_gap(first: float, second: float, ratio: float) -> float:
    """The observed ratio is fitted to these very values, so the whole correction is in doubt."""
    return max(abs(second) / (ratio - 1), abs(second - (first - second) / (ratio - 1)))
