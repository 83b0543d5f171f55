"""Running the model as loaded under an answer's controls, by multiple shooting.

Each interval, or period, is run from the answer's own states at its start. An unstable system would
otherwise magnify rounding errors, however good the controls. Where a run does not arrive at the next start,
the miss is charged at the shadow values, which gives its effect on the objective to first order.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from epidsl.model.expressions import shadow_symbol
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.answer import Answer
from epidsl.numeric.runs.constraints import within_reach
from epidsl.numeric.runs.path import CONTROL_NODES, Path
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.piecewise import Piecewise, inside_node_times, lagrange, node_times, to_chebyshev
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.simulation.stepping import NODES, Stepper
from epidsl.numeric.verify.timetable import Timetable

_VANISHED = 1e-140  # a state below this is not followed, since its square would leave the range of doubles
_NOISE = 1e-14  # of a state's nominal size
_FILLING = 1e-6  # of the size that a state will reach: the least scale of its steps, if it starts empty
_FAINT = 0.05  # a discount factor after which growth no longer sets a state's scale
_MOST_INTERVALS = 20_000
_MOST_PIECES = 32  # into which one round splits an interval
_INTEGRALS = chebyshev.chebval(2 * np.array(NODES) - 1, chebyshev.chebint(to_chebyshev(NODES), lbnd=-1)) / 2


@dataclass(frozen=True)
class Replay:
    """`run` is discounted as the model says. `expected` is also weighted by the chance of no random switch.

    `charge` is what the misses add to the objective. `strays` has a row for each state, and gives for each
    interval how far it is from the answer's by then, relative to its scale.
    """

    run: Trajectory | Periods
    expected: Trajectory | Periods
    charge: float
    strays: Array


def replay_periods(timetable: Timetable, answer: Answer) -> Replay:
    """Return the replay of an answer in discrete time."""
    system, given = System(timetable.model), answer.sample(answer.edges, answer.edges)
    points = timetable.with_parameters(replace(given, extras={}))
    *lawful, factor = system.evaluate([*system.model.laws.values(), system.model.discount_factor], points)
    arriving = replace(
        points, t=points.t + 1, side=points.t + 1, states=np.reshape(lawful, points.states.shape)
    )
    reached = np.column_stack([system.initial_state, timetable.after_resets(system, arriving)[:, :-1]])
    factors = factor, factor * (1 - timetable.hazard(system, points))
    own, expected = (replace(points, discount=np.append(1, each[:-1].cumprod())) for each in factors)
    misses, scales = reached - given.states, _scales(given.states, expected.discount)
    if (is_empty := (system.initial_state == 0) & (scales[:, -1] < _NOISE)).any():  # and noise is no scale
        noise = _NOISE * abs(within_reach(system, points).states).max(axis=1, keepdims=True)
        scales = np.where(is_empty[:, None], np.maximum(scales, noise), scales)
    return Replay(
        Periods(system, own),
        Periods(system, expected),
        _charge(timetable, given, misses, expected.discount),
        abs(misses.cumsum(axis=1)) / scales,
    )


def replay_path(timetable: Timetable, answer: Answer, tol: float) -> Replay | None:
    """Return the replay of an answer in continuous time, or None where the integrator gives up."""
    probe = Probe.of(timetable.model)
    # Logs cannot start from a state that the answer gives as zero, or as rounding.
    return _replay_in(Coordinates(probe), timetable, answer, tol) or _replay_in(
        Coordinates(probe, use_logs=False), timetable, answer, tol
    )


def _replay_in(coordinates: Coordinates, timetable: Timetable, answer: Answer, tol: float) -> Replay | None:
    system, end = coordinates.system, answer.edges[-1]
    edges, given = _resolved(answer, coordinates.probe.dates.between(0, end), tol)
    count = len(edges) - 1
    points = timetable.with_parameters(replace(given, extras={}))
    rate = system.evaluate([system.model.discount_rate], points)[0]
    own, expected = (_accumulated(edges, each) for each in (rate, rate + timetable.hazard(system, points)))

    def by_interval(rows: Array) -> Array:
        return rows.T.reshape(count, len(NODES), len(rows))

    z = by_interval(coordinates.from_states(points.t, points.states, np.exp(-own.values.ravel())))
    sizes = np.where(coordinates.in_logs, 1.0, _step_scales(z, coordinates))
    u = Piecewise(edges, CONTROL_NODES, lagrange(NODES, CONTROL_NODES) @ by_interval(points.controls))
    stepper = Stepper(coordinates, accuracy := min(max(1e-6 * tol, 1e-13), 1e-10), enough=30 * accuracy)
    shot = stepper.across(Piecewise(edges, NODES, z), u.values, sizes).values
    if not np.isfinite(shot).all():
        return None
    # A state that stays empty has no scale of its own, and rounding noise would pass for one.
    probe, largest = coordinates.probe, np.maximum(abs(shot), abs(z)).max(axis=(0, 1))[: coordinates.count]
    empty = np.flatnonzero((probe.start == 0) & (largest < _NOISE * probe.size))
    shot[..., empty], given = 0, replace(given, states=given.states.copy())
    given.states[empty] = 0
    path = Path(coordinates, Piecewise(edges, NODES, shot), u)

    def discounted_by(exponent: Piecewise) -> Trajectory:
        def sample(t: Array, side: Array) -> Points:
            return replace(path.sample(t, side), discount=np.exp(-np.clip(exponent(t, side)[0], -300, 300)))

        return Trajectory(system, edges, sample)

    run, starts = path.at_nodes(NODES), select(given, slice(None, None, len(NODES)))
    ends = select(run, slice(len(NODES) - 1, None, len(NODES)))
    reached = np.column_stack([system.initial_state, timetable.after_resets(system, ends)[:, :-1]])
    misses, weights = reached - starts.states, np.exp(-expected.values[:, 0, 0])
    apart = by_interval(abs(run.states - given.states)).max(axis=1).T + abs(misses.cumsum(axis=1))
    return Replay(
        discounted_by(own),
        discounted_by(expected),
        _charge(timetable, starts, misses, weights),
        apart / _scales(by_interval(abs(given.states)).max(axis=1).T, weights),
    )


def _resolved(answer: Answer, dates: Array, tol: float) -> tuple[Array, Points]:
    """Return edges between which each control is all but a parabola, and the answer at their NODES."""
    edges, margin = answer.edges, 1e-9 * answer.edges[-1]
    after = edges.searchsorted(dates)
    edges = np.union1d(edges, dates[np.minimum(edges[after] - dates, dates - edges[after - 1]) > margin])
    parabola = lagrange(CONTROL_NODES, NODES) @ lagrange(NODES, CONTROL_NODES)
    for is_last in (False, False, True):
        points = answer.sample(*inside_node_times(edges, NODES))
        controls = points.controls.reshape(len(points.controls), len(edges) - 1, len(NODES))
        misfit = abs(controls @ parabola.T - controls).max(axis=2) / (abs(controls).max(axis=2) + _VANISHED)
        # The misfit falls with the cube of the length. It changes sign midway, so its effect is far smaller.
        pieces = np.ceil(np.cbrt(misfit.max(axis=0, initial=0.0) / tol).clip(1, _MOST_PIECES)).astype(int)
        if is_last or not pieces.max() > 1 or pieces.sum() > _MOST_INTERVALS:
            break
        edges = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), edges)
    return edges, replace(points, side=node_times(edges, NODES)[1])


def _accumulated(edges: Array, rates: Array) -> Piecewise:
    """Return the integral from time 0 of a rate that is given at the NODES of each interval."""
    within = rates.reshape(-1, len(NODES)) @ _INTEGRALS * np.diff(edges)[:, None]
    within[1:] += within[:-1, -1].cumsum()[:, None]
    return Piecewise(edges, NODES, within[..., None])


def _step_scales(z: Array, coordinates: Coordinates) -> Array:
    """Return each state's largest magnitude in each interval, or where that is zero, in the whole run.

    A state that starts empty may be fed mere rounding at first, which no integrator can follow.
    """
    local, count = abs(z).max(axis=1), coordinates.count
    floor = _FILLING * np.minimum(local.max(axis=0)[:count], coordinates.probe.size)
    local[:, :count] = np.maximum(local[:, :count], floor * (coordinates.probe.start == 0))
    return np.where(local > _VANISHED, local, np.where(local.any(axis=0), local.max(axis=0), 1.0))


def _scales(states: Array, discount: Array) -> Array:
    """Return each state's largest magnitude so far, and at least that before discounting is faint."""
    early = abs(states[:, discount > _FAINT]).max(axis=1, initial=_VANISHED, keepdims=True)
    return np.maximum(np.maximum.accumulate(abs(states), axis=1), early)


def _charge(timetable: Timetable, points: Points, misses: Array, discount: Array) -> float:
    """Return the present value of the misses. A state with no shadow value is left to `strays`."""
    prices = np.zeros_like(misses)
    for row, state in zip(prices, timetable.loaded.states, strict=True):
        row[:] = points.extras.get(shadow_symbol(state.name).name, 0.0)
    is_priced = np.isfinite(prices) & (abs(points.states) > _VANISHED)
    return float(np.where(is_priced, prices * misses, 0).sum(axis=0) @ discount)
