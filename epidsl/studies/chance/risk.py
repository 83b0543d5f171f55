"""How one policy fares against a chance constraint: its worst draws, its quantile and a fresh count.

A draw is a vector of standard normal scores, one for each uncertain parameter that reaches the constraint.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from epidsl.model.constants import evaluate
from epidsl.model.parts import Constraint
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.constraints import constraint_size
from epidsl.numeric.runs.outcome import Outcome
from epidsl.studies.chance.dependence import Dependence
from epidsl.studies.chance.replay import Replay
from epidsl.studies.sampling import drawn_values, normal_cdf, random_scores

_PILOT_SEED, _SEARCH_SEED, _FRESH_SEED = 1, 2, 3
_FRESH_DRAWS, _MOST_FRESH_DRAWS, _FEWEST_FRESH_DRAWS = 10_000, 100_000, 2_000
_MOST_STEPS = 20_000
_STEPS_TO_SPEND = 100_000_000  # on the fresh draws, in all


class Chance:
    """A chance constraint, and the uncertain parameters that reach it."""

    def __init__(self, dependence: Dependence, constraint: Constraint) -> None:
        self.dependence, self.constraint = dependence, constraint
        model, behind = dependence.model, dependence.random_behind(constraint.excess)
        self.level = evaluate(model.inline_functions(constraint.probability), model.parameter_values)
        self.radius = NormalDist().inv_cdf(self.level)
        self._columns = [i for i, uncertain in enumerate(model.uncertain) if uncertain.name in behind]
        self.dimension = max(len(self._columns), 1)

    def all_scores(self, draws: Array) -> Array:
        scores = np.zeros((len(draws), len(self.dependence.model.uncertain)))
        scores[:, self._columns] = draws[:, : len(self._columns)]
        return scores

    def values_at(self, draw: Array) -> dict[str, float]:
        drawn = list(drawn_values(self.dependence.model, self.all_scores(draw[None])).items())
        return {drawn[i][0]: float(drawn[i][1][0]) for i in self._columns}


@dataclass(frozen=True)
class Tally:
    probability: float
    draws: int

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.probability * (1 - self.probability) / self.draws)


class Risk:
    """`spread` is how much the excess differs between draws. One below `slack` is the solver's noise.

    The quantile is known to within `precision`.
    """

    def __init__(self, chance: Chance, outcome: Outcome, tol: float) -> None:
        self.chance = chance
        size = _size(chance, outcome)
        pilot = 1.5 * random_scores(24, chance.dimension, _PILOT_SEED)
        t, is_exact = outcome.t, outcome.model.clock == "discrete"
        for refinement in range(30):
            self._replay = self._on(t, outcome)
            found = self.excess(pilot)
            defined = np.isfinite(found)
            self.spread = float(found[defined].std()) / 1.5 if defined.any() else 0.0
            self.slack = max(10 * tol, 1e-4) * size
            if self.spread > 1e-12 * size:
                self.slack = min(self.slack, max(0.01 * self.spread, 1e-7 * size))
            # Quadrature over several parameters is itself no finer than this.
            self.precision = max(self.slack, 0.003 * self.spread * (chance.dimension > 1))
            self.step_error = 0.0 if is_exact else self._change(found, pilot, _split(t, 2), outcome)
            if self.step_error <= self.precision / 2 or len(t) > _MOST_STEPS:
                break
            # Long steps go first, since they are the ones that a fast rate makes unstable.
            longest = np.diff(t).max() / 2
            t = _split(t, 2 if refinement % 3 == 2 else np.ceil(np.diff(t) / longest).astype(int))

    def excess(self, draws: Array) -> Array:
        return self._replay.worst_excess(self.chance.all_scores(draws))

    def worst_within(self, radius: float) -> tuple[Array, float]:
        """The draw no further than `radius` from the median that does worst, and its excess."""
        dimension = self.chance.dimension
        if dimension == 1:
            draws = radius * np.linspace(1, -1, 81)[:, None]
        else:
            scattered = _unit(random_scores(100, dimension, _SEARCH_SEED))
            surface = radius * np.vstack([np.eye(dimension), -np.eye(dimension), scattered])
            draws = np.vstack([surface, 0.6 * surface, 0.2 * surface[: 2 * dimension]])
        for _ in range(5 if dimension > 1 else 0):
            draws = self._uphill(draws[self._ranked(draws).argmax()], radius)
        best = draws[self._ranked(draws).argmax()]
        return best, float(self.excess(best[None])[0])

    def quantile(self, heading: Array) -> float:
        """The excess that is not passed with the stated probability, by quadrature along lines of draws."""
        reach = abs(self.chance.radius) + 3
        along = np.linspace(-reach, reach, {1: 801, 2: 81}.get(self.chance.dimension, 41))
        origins, directions, weights_up_to = _lines(self.chance.dimension, heading)
        draws = origins[:, None] + along[:, None] * directions[:, None]
        found = self.excess(draws.reshape(-1, self.chance.dimension)).reshape(len(origins), -1)
        found = np.clip(found, -1e100, 1e100)
        fine = np.linspace(-reach, reach, 4001)
        cumulative = weights_up_to(fine)
        before = np.concatenate([[0], np.interp(along[1:-1], fine, cumulative), [1]])
        start, rise = found[:, :-1], np.diff(found)

        def probability(limit: float) -> float:
            share = np.clip((limit - start) / np.where(rise == 0, 1, rise), 0, 1)
            up_to_crossing = np.interp(along[:-1] + share * np.diff(along), fine, cumulative) - before[:-1]
            rising = np.where(share == 1, np.diff(before), np.maximum(up_to_crossing, 0) * (share > 0))
            mass = np.where(rise > 0, rising, np.diff(before) - rising)
            return float(np.where(rise == 0, np.diff(before) * (start <= limit), mass).sum(axis=1).mean())

        levels = np.unique(found)
        index = bisect_left(levels, self.chance.level, hi=len(levels) - 1, key=probability)
        low, high = levels[max(index - 1, 0)], levels[index]
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if probability(middle) < self.chance.level else (low, middle)
        return float(high)

    def tally(self) -> Tally:
        """On draws that played no part in choosing the policy."""
        rare = min(self.chance.level, 1 - self.chance.level)
        count = min(max(_FRESH_DRAWS, round(100 / rare)), _MOST_FRESH_DRAWS)
        count = min(count, max(round(_STEPS_TO_SPEND // len(self._replay.t), -3), _FEWEST_FRESH_DRAWS))
        draws = random_scores(count, self.chance.dimension, _FRESH_SEED)
        return Tally(float(np.mean(self.excess(draws) <= self.slack)), len(draws))

    def _on(self, t: Array, outcome: Outcome) -> Replay:
        return Replay(self.chance.dependence, self.chance.constraint.excess, outcome, t)

    def _change(self, found: Array, pilot: Array, finer: Array, outcome: Outcome) -> float:
        again = self._on(finer, outcome).worst_excess(self.chance.all_scores(pilot))
        defined = np.isfinite(again)
        # Most draws undefined on both grids is how steps that are far too long show.
        return float(abs(again[defined] - found[defined]).max()) if defined.mean() > 0.5 else math.inf

    def _ranked(self, draws: Array) -> Array:
        """The excess, with ties to the earlier draw, and undefined runs last: no solver can mend those."""
        found = self.excess(draws)
        return np.where(np.isfinite(found), found, -np.inf) - 1e-6 * self.slack * np.arange(len(draws))

    def _uphill(self, draw: Array, radius: float) -> Array:
        """`draw`, and others along the gradient there, pulled back within `radius`."""
        nudges = 0.01 * np.eye(len(draw))
        ahead, behind = np.clip(
            self.excess(np.vstack([draw + nudges, draw - nudges])), -1e100, 1e100
        ).reshape(2, -1)
        steps = radius * np.append(0, np.geomspace(0.01, 100, 13))
        moved = draw + steps[:, None] * _unit((ahead - behind)[None])
        return moved * radius / np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), radius)


def _lines(dimension: int, heading: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Origins and directions of equally likely lines, and the probability along any one of them.

    In a few dimensions, lines through the median cover every way of failing. In many they are too sparse,
    so parallel lines run along `heading`, the way to the worst draw.
    """
    if dimension == 1:
        return np.zeros((1, 1)), np.ones((1, 1)), normal_cdf
    from scipy.special import chdtr, ndtri

    if dimension <= 3:
        count = 48 if dimension == 2 else 192
        share = (np.arange(count) + 0.5) / count
        # Half a circle, or a spiral on half a sphere.
        angle = np.pi * (share if dimension == 2 else (3 - np.sqrt(5)) * np.arange(count))
        height = share * (dimension - 2)
        flat = np.sqrt(1 - height**2)
        directions = np.column_stack([flat * np.cos(angle), flat * np.sin(angle), height])[:, :dimension]
        return 0 * directions, directions, lambda s: (1 + np.sign(s) * chdtr(dimension, s**2)) / 2
    from scipy.stats.qmc import Sobol

    direction = _unit(heading[None] if heading.any() else np.ones((1, dimension)))
    origins = ndtri(Sobol(dimension, seed=_SEARCH_SEED).random(128))
    origins = np.vstack([origins, -origins])
    return origins - origins @ direction.T * direction, direction.repeat(len(origins), axis=0), normal_cdf


def _size(chance: Chance, outcome: Outcome) -> float:
    model, t = chance.dependence.model, outcome.t
    states, controls = (
        np.reshape([outcome.paths[part.name] for part in parts], (len(parts), len(t)))
        for parts in (model.states, model.controls)
    )
    system = System(model)
    discount = np.exp(
        -t * np.nan_to_num(system.evaluate([model.discount_rate], Points(t, t, states, controls, t))[0])
    )
    return constraint_size(system, chance.constraint, Points(t, t, states, controls, discount))


def _split(t: Array, parts: int | np.ndarray) -> Array:
    """Each step cut into equal parts."""
    parts = np.broadcast_to(parts, len(t) - 1)
    return np.unique(np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), t))


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
