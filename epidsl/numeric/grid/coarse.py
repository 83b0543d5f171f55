"""A start for collocation from a very coarse grid, which weighs all policies at once."""

from collections.abc import Callable

import numpy as np

from epidsl.model.diagnostics import ModelError
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.calls import bound_call
from epidsl.numeric.evaluation.sparse import largest
from epidsl.numeric.grid import scope
from epidsl.numeric.grid.domain import Trials, first_meshes
from epidsl.numeric.grid.equations import Place
from epidsl.numeric.grid.feedback import Feedback
from epidsl.numeric.grid.fitting import respaced
from epidsl.numeric.grid.iteration import Level, OutOfBudget, solve_level
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.stages import Calendar
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.piecewise import Piecewise
from epidsl.numeric.runs.trajectory import Trajectory

_MOST_DECLARED_STATES = 6  # with more, too few are likely to drop out for a grid to be quick
_MOST_CONTROLS = 2  # the search over controls grows as a power of their number
_CELLS = {1: 128, 2: 14}
_ROUGH_VALUES, _ROUGH_POLICY = 0.5, 0.1  # the grid itself is no more accurate
_STEPS = 90  # a start needs only the shape of the path
_FAINT = 1e-3  # a discount after which the path hardly matters to a start
_FADED = 1e-2  # of the highest value so far


@np.errstate(all="ignore")
def coarse_start(probe: Probe, seen: Trials | None = None, end: float = np.inf) -> Trajectory | None:
    """Return the planner's path under the grid's policy, up to `end` at most.

    It is None if that would not be quick.

    The grid covers what was `seen` on trial runs.
    """
    model = probe.system.model
    is_small = len(model.states) <= _MOST_DECLARED_STATES and 0 < len(model.controls) <= _MOST_CONTROLS
    if not is_small or model.clock == "discrete" or model.switches or model.objective is None:
        return None
    if model.horizon.kind != "infinite" or (seen and not seen.states.size):
        return None
    try:
        scope.require_recursive(model)
        problem = Problem(model, probe=probe)
        if len(problem.kept) not in _CELLS:
            return None
        calendar = Calendar(problem)
        if calendar.count(1) > 1:
            return None
        return _path(Feedback(problem, _solved(problem, calendar, seen), _ROUGH_POLICY), end)
    except (ModelError, ArithmeticError, np.linalg.LinAlgError, OutOfBudget, RuntimeError):
        return None  # RuntimeError: a singular chain


def _solved(problem: Problem, calendar: Calendar, seen: Trials | None) -> Level:
    cells, stages = _CELLS[len(problem.kept)], calendar.stages(1)
    meshes = first_meshes(problem, cells, {}, seen)
    level = solve_level(problem, meshes, stages, 1, _ROUGH_VALUES, None)
    if not np.isfinite(level.values).all():
        return level
    return solve_level(problem, [respaced(problem, level, 0, cells)], stages, 1, _ROUGH_VALUES, level)


def _path(feedback: Feedback, end: float) -> Trajectory | None:
    """Return a path of Euler steps, in logs for a state that cannot reach zero. A start need be no better."""
    problem, chooser, mesh = feedback.problem, feedback.choosers[0], feedback.meshes[0]
    probe, kept, policy = problem.probe, np.array(problem.kept), feedback.policy(0, 0)
    least, most = np.where(problem.non_negative, 0, -np.inf), probe.state_bounds[1]
    small, rates = np.where(probe.stays_positive, 1e-300, 0.02 * probe.size), _rates(probe)
    t, states, discount, times, rows = 0.0, problem.start, 1.0, [], []
    longest, before, highest = problem.quick_time / 8, np.zeros(len(kept)), states
    for _ in range(_STEPS):
        x = states.take(kept)
        u = chooser.allowed(Place(t, t, x[:, None]), mesh.at_point(policy, x.tolist())[:, None])[:, 0]
        times.append(t)
        rows.append(np.concatenate([states, u, [discount]]))
        if discount < _FAINT or t >= end:
            break
        motion, rate = rates(t, states, u)
        is_falling, highest = motion < 0, np.maximum(highest, states)
        # A state that has faded matters little, and a step in its log follows its fall however long it is.
        speed = (motion / (abs(states) + np.maximum(small, _FADED * highest * is_falling))).take(kept)
        # Turning back and forth means that the steps overshoot a point of rest.
        longest *= 0.4 if np.count_nonzero(speed * before < 0) else 1.15
        step, before = min(0.3 / largest(speed), longest), speed
        shrinks, change = probe.stays_positive & is_falling & (states > 0), step * motion
        states = np.where(shrinks, states * np.exp(change / states), states + change)
        states, t = np.minimum(np.maximum(states, least), most), t + step
        discount *= np.exp(-step * rate)
    values, edges = np.array(rows), np.array(times)
    if len(edges) < 2 or not np.isfinite(values).all() or not (np.diff(edges) > 0).all():
        return None
    lines = Piecewise(edges, (0.0, 1.0), np.stack([values[:-1], values[1:]], axis=1))

    def sample(t: Array, side: Array) -> Points:
        x, u, discount = np.split(lines(t, side), [len(problem.start), -1])
        return Points(t, side, x, u, discount[0])

    return Trajectory(probe.system, edges, sample, infinite=True).until(min(end, edges[-1]))


def _rates(probe: Probe) -> Callable[[float, Array, Array], tuple[Array, float]]:
    """Return the laws and the discount rate at one time, state and control."""
    system, exprs = probe.system, [*probe.laws, probe.system.model.discount_rate]
    inputs = [np.zeros(size) for size in (1, 1, system.x.numel(), system.u.numel())]
    found = np.empty(len(exprs))
    run = bound_call(system.function(exprs)[0], 1, [*inputs, system.parameters], [found])

    def rates(t: float, states: Array, controls: Array) -> tuple[Array, float]:
        inputs[0][0], inputs[1][0], inputs[2][:], inputs[3][:] = t, t, states, controls
        run()
        return found[:-1], found[-1]

    return rates
