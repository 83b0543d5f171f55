"""Reading a finished run again, at other times and for other report functions."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from epidsl.model.expressions import TIME
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.runs.periods import Periods
from epidsl.numeric.runs.reports import Run
from epidsl.numeric.runs.trajectory import GAUSS_NODES, GAUSS_WEIGHTS, Trajectory


def paths_at(outcome: Outcome, times: Array) -> dict[str, Array]:
    """Every path at the given times, and NaN where the run has ended."""
    if not outcome.paths:
        return {}
    paths = {name: np.full(len(times), np.nan) for name in outcome.paths}
    goes_on = outcome.model.horizon.kind == "infinite" and outcome.sampler is not None
    known = times <= (np.inf if goes_on else outcome.t[-1])
    for name, path in _sampler(outcome)(times[known]).items():
        paths[name][known] = path
    return paths


def points_of(outcome: Outcome, t: Array, paths: Mapping[str, Array]) -> Points:
    """`paths`, which are the outcome's at the times `t`, ready to evaluate expressions on. No discount."""
    model = outcome.model
    states, controls = (
        np.reshape([paths[part.name] for part in parts], (len(parts), len(t)))
        for parts in (model.states, model.controls)
    )
    declared = {part.name for part in (*model.states, *model.controls, *model.definitions)}
    extras = {name: path for name, path in paths.items() if name not in declared}
    return Points(t, t, states, controls, np.ones(len(t)), {**outcome.multipliers, **extras})


def run_of(outcome: Outcome, system: System) -> Run:
    """The report functions on an outcome that has paths. `system` is that of its model."""
    sampler, edges, is_infinite = _sampler(outcome), outcome.t, outcome.model.horizon.kind == "infinite"
    if outcome.model.clock == "discrete":
        points = points_of(outcome, outcome.t, outcome.paths)
        (factors,) = system.evaluate([outcome.model.discount_factor], points)
        return Periods(system, replace(points, discount=np.append(1.0, factors[:-1].cumprod())), is_infinite)

    def undiscounted(t: Array, side: Array) -> Points:
        # A sampler reads just after a jump; the limit from the left lies a hair earlier.
        read = np.where(side < t, t * (1 - 1e-9), t).clip(0, edges[-1])
        return replace(points_of(outcome, t, sampler(read)), side=side)

    discount = _discount(system, edges, undiscounted)
    return Trajectory(
        system, edges, lambda t, side: replace(undiscounted(t, side), discount=discount(t)), is_infinite
    )


def _sampler(outcome: Outcome) -> Callable[[Array], Mapping[str, Array]]:
    def joined(times: Array) -> dict[str, Array]:
        return {name: np.interp(times, outcome.t, path) for name, path in outcome.paths.items()}

    return outcome.sampler or joined


def _discount(
    system: System, edges: Array, sample: Callable[[Array, Array], Points]
) -> Callable[[Array], Array]:
    model = system.model
    moving = {TIME.name, *(part.name for part in (*model.states, *model.controls))}
    if moving.isdisjoint(model.depends_on(model.discount_rate)):
        (rate,) = system.constants([model.discount_rate])
        return lambda t: np.exp(-rate * t)

    def accrued(starts: Array, ends: Array) -> Array:
        t = (starts[:, None] + (ends - starts)[:, None] * GAUSS_NODES).ravel()
        rates = system.evaluate([model.discount_rate], sample(t, t)).reshape(-1, len(GAUSS_NODES))
        return rates @ GAUSS_WEIGHTS * (ends - starts)

    totals = np.append(0, accrued(edges[:-1], edges[1:]).cumsum())

    def discount(t: Array) -> Array:
        last = (np.searchsorted(edges, t, "right") - 1).clip(0)
        return np.exp(-totals[last] - accrued(edges[last], t))

    return discount
