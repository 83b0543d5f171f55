"""The search for the best point of the cube: a sample of all of it, and then descents from the best parts.

In continuous time the cost is smooth but for a few kinks, so a descent is sequential quadratic programming on
difference quotients. In discrete time it jumps whenever a switch moves by a period, so the search is by
differential evolution (Storn and Price 1997). Either ends with the simplex method where that still gains.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import differential_evolution, minimize

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.triggers.trials import Trial, Trials

_SAMPLES = 20  # for each constant
_MOST_DESCENTS = 3
NEARBY = 0.02  # far enough to show a flat, and near enough to be in one basin
_ROUGH_GAIN = 1e-5  # a rough descent only has to rank its basin
_ROUGH_TRIALS, _FINE_TRIALS = 12, 25  # for each constant: twice what a smooth descent takes
_NO_VALUE = 1e6  # stands for the merit of a trial without one, since optimisers take no infinity
_POLLS = (3e-2, 2e-3, 1e-4)  # radii, from one that leaves a flat to one at which a kink still shows
_GENERATIONS, _POPULATION = 40, 15  # the latter for each constant


class _Enough(Exception):
    """A descent ends here."""


def sample(trials: Trials) -> list[Trial]:
    """Return rough trials all over the cube, best first, and set the size of costs from them.

    The points are a Kronecker sequence with the generalised golden ratio. Half of them are spread evenly
    over the constants themselves.
    """
    ratio, count = 2.0, trials.count
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (count + 1))
    points = (0.5 + np.outer(np.arange(_SAMPLES * count), ratio ** -np.arange(1.0, count + 1))) % 1
    points[: len(points) // 2] = trials.evenly(points[: len(points) // 2].astype(float))
    # A limit may be kept only by the most, or the least, that the rule can do.
    corners = [
        np.where(trials.is_threshold, a, b) for a, b in ((0.0, 1.0), (1.0, 0.0), (0.0, 0.0), (1.0, 1.0))
    ]
    found = [trials.at(point, is_rough=True) for point in np.unique([*points, *corners], axis=0)]
    if costs := [abs(trial.cost) for trial in found if np.isfinite(trial.cost)]:
        best = min(found, key=lambda trial: (max(trial.breach, 1e-6), trial.cost))
        trials.size = max(np.nan_to_num(abs(best.cost), posinf=0), 1e-2 * np.median(costs)) or 1.0
    return sorted(found, key=trials.merit)


def basins(trials: Trials, ranked: list[Trial]) -> list[Trial]:
    """Return the best few trials that have no better one close by. Equal ones lie on one flat."""
    points, found = np.array([trial.point for trial in ranked]), list[Trial]()
    for i, trial in enumerate(ranked):
        nearest = np.argsort(np.linalg.norm(points - trial.point, axis=1))[: 2 * trials.count + 1]
        is_level = i and trials.merit(trial) - trials.merit(ranked[i - 1]) < 10 * trial.noise
        if nearest.min() == i and not is_level and np.isfinite(trial.cost):
            found.append(trial)
    return found[:_MOST_DESCENTS]


def descended(
    trials: Trials, start: Array, is_rough: bool, known: Sequence[Trial] = (), spacing: float = 1.0
) -> Trial:
    """Return the best trial on the way down, which ends early beside a `known` optimum.

    `spacing` scales the steps of the difference quotients, and its sign gives their side.
    """
    first = trials.at(start, is_rough)
    seen, most = {id(first): first}, (_ROUGH_TRIALS if is_rough else _FINE_TRIALS) * trials.count
    if not np.isfinite(first.cost):
        return first

    def values(point: Array) -> Array:
        if len(seen) > most:
            raise _Enough
        trial = trials.at(point, is_rough)
        seen[id(trial)] = trial
        if any(abs(point - each.point).max() < NEARBY and trial.cost >= each.cost for each in known):
            raise _Enough
        if not np.isfinite(trial.cost):
            return np.append(_NO_VALUE, first.excesses)
        return np.append(trial.cost / trials.size, trial.excesses)

    def slopes(point: Array) -> Array:
        # These steps balance noise against curvature. Only the jitter of swings needs central differences.
        here, columns = trials.at(point, is_rough), []
        is_central = bool(here.swing) and not is_rough
        step = spacing * here.noise ** (1 / 3 if is_central else 1 / 2)
        for move in step * np.eye(len(point)):
            ahead, behind = (np.clip(point + side * move, *trials.box.T) for side in (1, -1))
            behind = behind if is_central or (ahead != point + move).any() else point
            columns.append((values(ahead) - values(behind)) / (ahead - behind).sum())
        return np.array(columns).T

    limits = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -slopes(x)[1:]}
    with suppress(_Enough), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of steps that end a hair outside the box
        minimize(
            lambda x: values(x)[0],
            first.point,
            method="SLSQP",
            jac=lambda x: slopes(x)[0].copy(),
            bounds=trials.box,
            constraints=[limits] * bool(first.excesses),
            options={"ftol": _ROUGH_GAIN if is_rough else first.noise},
        )
    return min(seen.values(), key=trials.merit)


def evolved(trials: Trials, seed: int, around: Trial | None = None, reach: float = 1.0) -> Trial:
    """Return the best trial of a fresh population, within `reach` of a point if one is given."""
    box = (
        trials.box
        if around is None
        else np.clip(around.point[:, None] + [-reach, reach], *trials.box.T[..., None])
    )
    found = differential_evolution(
        lambda x: min(trials.merit(trials.at(x)), _NO_VALUE),
        box,
        maxiter=_GENERATIONS,
        popsize=_POPULATION,
        tol=0,
        atol=1e-7,
        seed=seed,
        polish=False,
    )
    return trials.at(found.x)


def polled(trials: Trials, centre: Trial, radii: Sequence[float] = _POLLS) -> Trial:
    """Return the best of a point and its neighbours, along the axes and their diagonals by turns."""
    return min(
        [centre, *(trials.at(x, centre.is_rough) for x in _neighbours(centre.point, radii))], key=trials.merit
    )


def _neighbours(point: Array, radii: Sequence[float]) -> Iterator[Array]:
    axes = np.eye(len(point))
    diagonals = [*(axes + np.roll(axes, 1, 0))[1:], *(axes - np.roll(axes, 1, 0))[1:]]
    for k, radius in enumerate(radii):
        for direction in diagonals if k % 2 and diagonals else axes:
            yield from (point + radius * direction, point - radius * direction)


def by_simplex(trials: Trials, start: Trial, size: float) -> Trial:
    """Return the end of Nelder and Mead's method from a simplex of this size. It needs no slopes."""
    moves = size * np.diag(np.where(start.point < 0.5, 1.0, -1.0))
    found = minimize(
        lambda x: min(trials.merit(trials.at(x)), _NO_VALUE) + abs(x - np.clip(x, *trials.box.T)).sum(),
        start.point,
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([start.point, start.point + moves]),
            "xatol": 10 * start.noise**0.5,
            "fatol": 100 * start.noise,
            "maxfev": 60 * trials.count,
        },
    )
    return trials.at(found.x)
