"""Solving and simulating a model that may have chance constraints. What those need is imported on demand."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from epidsl.model.model import Agent, Model
from epidsl.numeric.budget import within_budget
from epidsl.numeric.problem.switching import Requests
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE, Outcome, Progress
from epidsl.numeric.solve import Solver


def has_chances(model: Model) -> bool:
    return any(constraint.probability is not None for constraint in model.constraints)


def with_certainty(model: Model) -> Model:
    """The model of one who knows the parameters, for whom a chance constraint simply holds."""
    return replace(model, constraints=tuple(replace(c, probability=None) for c in model.constraints))


def solve_with_chances(
    model: Model,
    *,
    method: str = "auto",
    agent: Agent = "planner",
    tol: float = DEFAULT_TOLERANCE,
    intervals: int | None = None,
    progress: Progress | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    switches: Requests = (),
    optimizer: str = "auto",
) -> Outcome:
    say = progress or (lambda message: None)
    solver = Solver(method, agent, tol, intervals, say, ranges or {}, switches, optimizer)
    if not has_chances(model):
        return solver.solve(model)

    from epidsl.studies.chance.rounds import solve_in_rounds

    return within_budget(lambda: solve_in_rounds(model, solver))


def simulate_with_chances(
    model: Model,
    *,
    until: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    progress: Progress | None = None,
    switches: Requests = (),
) -> Outcome:
    from epidsl.numeric.simulate import simulate

    run = partial(simulate, until=until, tol=tol, progress=progress, switches=switches)
    if not has_chances(model):
        return run(model)

    from epidsl.studies.chance.rounds import simulate_and_judge

    return simulate_and_judge(model, run, tol)
