"""An infinite-horizon path may end on the stable manifold of any steady state that is a saddle."""

import numpy as np

from epidsl.model.diagnostics import ModelError
from epidsl.model.expressions import TIME
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.collocation.search import Hint, Search
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.steady.results import RestPoint
from epidsl.numeric.steady.search import find_steady_states

_MOST_STATES = 12  # with more, finding the steady states costs more than the solve


def rest_points(problem: Problem) -> tuple[RestPoint, ...]:
    """Return the steady states, if they are isolated and decide the problem's long run."""
    model = problem.model
    is_dated = any(TIME.name in model.depends_on(expr) for expr, _ in placed_expressions(model))
    if not problem.infinite or is_dated or problem.weighs_all_time or len(model.states) > _MOST_STATES:
        return ()
    try:
        points = find_steady_states(model).points
    except ModelError:
        return ()
    return () if any(point.continuum for point in points) else points


def missing_saddle(problem: Problem, points: tuple[RestPoint, ...]) -> str | None:
    """Return why no path can end at rest. An economy may grow away from an empty state for ever."""
    names = [state.name for state in problem.model.states]
    inner = [point for point in points if all(point.values.get(name) != 0 for name in names)]
    if not inner or any(point.stability != "unstable" for point in points):
        return None
    where = ", ".join(f"{name} = {inner[0].values[name]:.4g}" for name in names if name in inner[0].values)
    return f"the steady state at {where} is not a saddle, so no optimal path ends there (it may cycle)"


def starts_towards_saddles(search: Search, points: tuple[RestPoint, ...]) -> list[Hint]:
    """Return a path from the initial state to each saddle, if there are several."""
    saddles = [point for point in points if point.stability == "saddle"]
    return [_towards(search, saddle) for saddle in saddles] if len(saddles) > 1 else []


def _towards(search: Search, saddle: RestPoint) -> Hint:
    probe, model, edges = search.problem.probe, search.problem.model, search.first_guesses[0].mesh.edges
    goal = np.array(
        [saddle.values.get(state.name, start) for state, start in zip(model.states, probe.start, strict=True)]
    )
    controls = np.array([saddle.values[control.name] for control in model.controls])

    def sample(t: Array, side: Array) -> Points:
        states = goal[:, None] + (probe.start - goal)[:, None] * np.exp(-t / (0.02 * edges[-1]))
        return Points(t, side, states, np.outer(controls, np.ones(len(t))), np.exp(-probe.discount_rate * t))

    where = ", ".join(
        f"{control.name} = {value:.3g}" for control, value in zip(model.controls, controls, strict=True)
    )
    return Hint(f"the saddle with {where}", edges, sample)
