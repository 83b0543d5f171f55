"""A first range and scale for each axis, from the model's structure and rough trial paths."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import TIME
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.equations import Equations, Place
from epidsl.numeric.grid.mesh import Axis, End, Mesh
from epidsl.numeric.grid.problem import Problem, Regime, samples
from epidsl.numeric.problem.coordinates import Coordinates

Ranges = Mapping[str, tuple[float, float]]

_TRIAL_STEPS = 160  # at a third a step, enough for a state to cross twenty decades
_SMALL_SHARE = 0.05  # of the range; even cells would not resolve a start below it
_BELOW_SEED = 1e-4  # how far logs reach below a seed, since a policy may suppress it
_WIDE = 20.0  # times a state's own size
_FARTHEST = 1e9  # times a state's size, so that a trial that explodes sets no range
_FAINT = 1e-4  # a discount after which the states that a trial reaches hardly count


class Trials(NamedTuple):
    """This holds all states at the points of some trial runs, and the coordinates that those were run in."""

    states: Array
    coordinates: Coordinates


def first_meshes(problem: Problem, cells: int, ranges: Ranges, trials: Trials | None = None) -> list[Mesh]:
    """Return a mesh for each regime, evenly spaced in position. Without `trials`, it runs its own."""
    seen = trials.states[problem.kept] if trials else _trial_points(problem)
    seen = np.where(np.isfinite(seen), seen, seen[:, :1])
    lowest, highest = seen.min(axis=1), seen.max(axis=1)
    coordinates = trials.coordinates if trials else Coordinates(problem.probe)
    in_logs, starts = coordinates.in_logs, _smallest_starts(problem)
    meshes = []
    for regime in problem.regimes:
        axes = [
            _axis(
                problem, regime, i, starts[i], lowest[k], highest[k], in_logs[i], ranges.get(problem.names[k])
            )
            for k, i in enumerate(problem.kept)
        ]
        meshes.append(Mesh(tuple(axis.divided(cells) for axis in axes)))
    return meshes


def walls(problem: Problem, regime: Regime, i: int) -> tuple[float, float]:
    """Return the least and the most that bounds, signs and linear constraints on it alone let state i be."""
    probe, model = regime.probe, regime.model
    low, high = (float(bounds[i]) for bounds in probe.state_bounds)
    low = max(low, 0.0) if problem.non_negative[i] else low
    moving = {TIME.name, *(part.name for part in (*model.states, *model.controls))}
    for constraint in model.constraints:
        if model.depends_on(constraint.excess) & moving == {model.states[i].name}:
            states = np.repeat(probe.start[:, None], 4, axis=1)
            states[i] = probe.size[i] * np.array([0, 1, 0.37, 11])
            excess = probe.values([constraint.excess], states, probe.controls_at(0.5))[0]
            slopes = (excess[1:] - excess[0]) / states[i, 1:]
            if (
                slopes[0]
                and np.allclose(slopes, slopes[0], rtol=1e-9, atol=0)
                and constraint.relation != "=="
            ):
                root = -excess[0] / slopes[0]
                low, high = (low, min(high, root)) if slopes[0] > 0 else (max(low, root), high)
    return low, high


def _axis(
    problem: Problem,
    regime: Regime,
    i: int,
    start: float,
    lowest: float,
    highest: float,
    is_seed: bool,
    given: tuple[float, float] | None,
) -> Axis:
    probe, state = regime.probe, regime.model.states[i]
    least, most = walls(problem, regime, i)
    highest = min(highest, _FARTHEST * probe.size[i])
    margin = 0.25 * (highest - lowest) or 0.5 * probe.size[i]
    low, high = max(lowest - margin, least), min(highest + margin, most)
    if state.is_compartment:
        most = min(most, problem.population)
        low, high = least, most if problem.population < np.inf else min(max(high, probe.size[i]), most)
    if not low < high:
        raise refusal(f"the limits on {state.name} leave it no room to move", state.source, "loosen them")
    floor, ceiling = np.inf, high - low
    if least == 0 and _is_singular_at_zero(regime, i):
        low = max(lowest / 4, _BELOW_SEED * min(start or high, high))
        floor, ceiling = low / 10, np.inf
    elif least == 0 and (
        0 < start < _SMALL_SHARE * high or (is_seed and _can_rise(regime, i)) or _is_eaten_up(regime, i)
    ):
        seeds = problem.start[problem.kept][probe.is_compartment[problem.kept]]
        seed = start or seeds[seeds > 0].min(initial=_SMALL_SHARE * high)
        # Near zero, the value of a state that can simply be drained is linear, and logs would only blur it.
        is_drained = not (probe.stays_positive[i] or _is_eaten_up(regime, i))
        low, floor = 0.0, (1 if is_drained else _BELOW_SEED) * min(seed, _SMALL_SHARE * high)
        ceiling = max(min(highest, high), _SMALL_SHARE * high) / 4 if state.is_compartment else np.inf
    elif least < 0 and high - low > _WIDE * probe.size[i]:
        # Trials that blow up say little about where a sensible policy goes.
        low, high = max(low, -(_WIDE**2) * probe.size[i]), min(high, _WIDE**2 * probe.size[i])
        floor, ceiling = probe.size[i], np.inf
    kind: End = "movable"
    if given is not None:
        low, high, kind = max(given[0], least), min(given[1], most), "given"
        if not low < high:
            raise refusal(
                f"the range of {state.name} lies outside its limits", state.source, "widen the range"
            )
    ends: tuple[End, End] = "firm" if low == least else kind, "firm" if high == most else kind
    return Axis(np.array([low, high]), ends, floor, ceiling, given is not None)


def _smallest_starts(problem: Problem) -> Array:
    """Return each state's initial value, or a smaller seed that a reset plants in it."""
    starts = problem.start.copy()
    names = [state.name for state in problem.model.states]
    for regime in problem.regimes:
        resets = [reset for switch in (*regime.random, *regime.dated.values()) for reset in switch.resets]
        for name, expr in resets:
            probe, i = regime.probe, names.index(name)
            seed = probe.values([expr], problem.start[:, None], probe.controls_at(0.5))[0, 0]
            if 0 < seed < min(starts[i] or np.inf, _SMALL_SHARE * probe.size[i]):
                starts[i] = seed
    return starts


def _is_singular_at_zero(regime: Regime, i: int) -> bool:
    probe, state = regime.probe, regime.model.states[i]
    if not probe.stays_positive[i] and (state.bounds.lower_open or probe.domain[0][i]):
        return True
    states, controls, times = samples(probe)
    exprs = [*probe.laws, *probe.payoff]
    defined = np.isfinite(probe.values(exprs, states, controls, times)).all(axis=0)
    states[i] = 0
    return not np.isfinite(probe.values(exprs, states, controls, times))[:, defined].all()


def _can_rise(regime: Regime, i: int) -> bool:
    probe = regime.probe
    states, controls, times = samples(probe)
    states[:, 0] = np.where(probe.start, probe.start, 1e-3 * probe.size)
    return not probe.is_compartment[i] or bool(
        (probe.values(probe.laws, states, controls, times)[i] > 0).any()
    )


def _is_eaten_up(regime: Regime, i: int) -> bool:
    """Return whether state i is eaten like a cake, by a control whose payoff is steep near zero."""
    probe, model = regime.probe, regime.model
    used = model.depends_on(probe.laws[i])
    steep = [
        c
        for c, positive in zip(model.controls, probe.domain[1], strict=True)
        if positive or c.bounds.lower_open
    ]
    return not probe.stays_positive[i] and any(control.name in used for control in steep)


def _trial_points(problem: Problem) -> Array:
    """Return what constant controls reach in each regime, from the start and from where switches land."""
    starts = seen = problem.start[problem.kept, None]
    for regime in problem.regimes:
        equations = Equations(problem, regime, problem.quick_time)
        path = _trial(equations, starts)
        at = Place(0.0, 0.0, path)
        landings = equations.terms(at, regime.probe.controls_at(0.5)).landings
        landings += [equations.jump(switch, at)[0] for switch in regime.dated.values()]
        landed: list[Array] = [
            np.array(np.broadcast_arrays(path[:1].sum(axis=0), *x)[1:]).reshape(path.shape) for x in landings
        ]
        starts = np.hstack([starts, *(x[:, [0, x.shape[1] // 4, -1]] for x in landed)])
        seen = np.hstack([seen, path, *landed])
    return seen


def _trial(equations: Equations, starts: Array) -> Array:
    """Take Euler steps that each change a state by a third at most. A trial stops when it meets a wall."""
    problem, probe = equations.problem, equations.regime.probe
    count = len(problem.model.controls)
    shares = np.array(
        list(product((0.02, 0.5, 0.98), repeat=count)) if count <= 3 else [[0.02], [0.5], [0.98]]
    )
    u = np.tile(np.array([probe.controls_at(row) for row in shares]).T, starts.shape[1])
    x, t = starts.repeat(len(shares), axis=1), np.zeros(u.shape[1])
    least, most = (
        np.array([walls(problem, equations.regime, i) for i in problem.kept]).reshape(-1, 2).T[:, :, None]
    )
    small = np.where((least == 0) & (x > 0), 0.1 * x, 0.1 * probe.size[problem.kept, None])
    end = probe.fixed_end or (-np.log(_FAINT) / probe.discount_rate if probe.discount_rate > 0 else np.inf)
    path = [x]
    for _ in range(_TRIAL_STEPS):
        motion = np.array(equations.terms(Place(t, t, x), u).motion).reshape(len(x), -1 if len(x) else len(t))
        drift = np.nan_to_num(motion - problem.is_discrete * x, posinf=0, neginf=0)
        step = ((abs(x) + small) / (3 * abs(drift) + 1e-300)).min(axis=0, initial=np.inf)
        step = np.maximum(np.minimum(step, problem.quick_time / 4 + t / 6), problem.is_discrete)
        step = np.where(t < end, np.minimum(step, end - t), 0)
        x, t = np.clip(x + step * drift, least, most), t + step
        path.append(x)
    return np.hstack(path)
