"""The best controls at many states at once: a scan of their whole range, then ever closer looks."""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.equations import Equations, Place, Terms

Merit = Callable[[Terms], Array]

_OPEN_MARGIN = 1e-9  # of the range; the payoff may be undefined on an open bound itself
_DECADES = 8  # that an unbounded control covers on each side of its typical size
_SCAN_POINTS = {1: 9, 2: 5, 3: 4}
_LEAST_PARABOLA = 1e-6  # over a shorter step, rounding swamps the second difference
_ROUGH = 0.05  # a precision at which a smooth policy is not worth two more looks
_PROJECTIONS = 7  # Newton steps, which converge in a few or not at all
_ALLOWED = 1e-10  # a relative excess this small is rounding
_STRAY_PRICE = 1e6  # in units of the objective's size: any allowed control beats any other
_BATCH = 1500  # points that cost little more to evaluate than one
_EQUILIBRIUM_SWEEPS = 12  # over the controls in turn, since each one's best reply moves the others'


class Chooser:
    """Controls have a row each. The search runs over shares of their ranges, from 0 to 1."""

    def __init__(self, equations: Equations, precision: float) -> None:
        self.equations, self.precision = equations, precision
        probe = equations.regime.probe
        lower, upper = probe.control_bounds
        controls = equations.regime.model.controls
        self.count = len(controls)
        self._is_bounded = np.isfinite(upper - lower)
        is_free = np.isinf(lower) & np.isinf(upper)
        self._origin = np.where(np.isfinite(lower), lower, np.where(is_free, 0, upper))
        self._unit = probe.control_size * np.where(is_free, 1e-3, 10.0**-_DECADES)
        reach = np.arcsinh(probe.control_size * 10.0**_DECADES / self._unit)
        self._first = np.where(np.isfinite(lower), 0, -reach)
        self._span = np.where(is_free, 2 * reach, reach)
        margin = np.where(self._is_bounded, _OPEN_MARGIN * (upper - lower), 1e-3 * self._unit)
        opens = np.array([(c.bounds.lower_open, c.bounds.upper_open) for c in controls], bool).reshape(-1, 2)
        self.lower = lower + margin * (opens[:, 0] | (probe.domain[1] & (lower == 0)))
        self.upper = upper - margin * opens[:, 1]
        points = _SCAN_POINTS.get(self.count, 3)
        self._scan = self._lattice([points if bounded else 2 * points - 1 for bounded in self._is_bounded])

    def best(self, at: Place, merit: Merit, size: int, known: Array | None = None) -> Array:
        """Return the best controls at `size` points.

        The controls `known` are kept unless others are better.
        """
        if not self.count:
            return np.empty((0, size))
        if self.equations.problem.agent == "private":
            return self._equilibrium(at, merit, size)
        steps, lattice = self._fine_scan if self.count == 1 and size * 65 <= _BATCH else self._scan
        u = lattice[:, :, None].repeat(size, 2)
        u, score = self._winner(
            at, merit, u if known is None else np.concatenate([known[:, None], u], axis=1)
        )
        reach = min(max(_BATCH // (2 * size), 1), 16) if self.count == 1 else 1
        offsets = np.array([[offset] for offset in range(-reach, reach + 1) if offset])
        # Controls that pull on each other need more looks than halving would give.
        shrink = reach + 1 if self.count == 1 else 1.6
        while (steps > (last := self.precision / np.where(self._is_bounded, 1, self._span))).any():
            steps = steps / shrink
            for j in np.flatnonzero(steps * shrink > last).tolist():
                u, score = self._better(at, merit, self._moved(u, j, offsets * steps[j]), u, score)
        if self.precision > _ROUGH:
            return u
        # A parabola's summit makes a smooth policy smooth, where the steps alone would leave a staircase.
        for j, step in enumerate(np.maximum(steps, _LEAST_PARABOLA)):
            below, above = self._scores(at, merit, self._moved(u, j, np.array([[-step], [step]])))[1]
            summit = np.clip(
                np.nan_to_num(step / 2 * (above - below) / (2 * score - above - below)), -step, step
            )
            u, score = self._better(at, merit, self._moved(u, j, summit[None]), u, score)
        return u

    def allowed(self, at: Place, u: Array) -> Array:
        """Return `u`, moved by Newton steps onto the limits that it breaks."""
        if not (self.equations.is_limited and self.count):
            return u
        strays = np.broadcast_to(self.equations.stray(at, u) > _ALLOWED, u.shape[1:])
        if not strays.any():
            return u
        places = np.array([np.broadcast_to(row, strays.shape)[strays] for row in (at.t, at.side, *at.x)])
        moved, lower, upper = u[:, strays], self.lower[:, None], self.upper[:, None]
        active = np.arange(moved.shape[1])
        for _ in range(_PROJECTIONS):
            now, columns = moved[:, active], np.arange(len(active))
            t, side, *x = places[:, active]
            excesses, slopes = self.equations.excesses(Place(t, side, x), now)
            slopes = np.where(np.where(slopes > 0, now <= lower, now >= upper), 0, slopes)
            worst = np.where(slopes.any(axis=1), excesses, 0).argmax(axis=0)
            excess, slope = excesses[worst, columns], slopes[worst, :, columns].T
            direction = slope * self.sizes(now) ** 2
            step = direction * excess / (direction * slope).sum(axis=0)
            is_moving = (excess > _ALLOWED) & np.isfinite(step).all(axis=0)
            active = active[is_moving]
            if not len(active):
                break
            moved[:, active] = np.clip(now - step, lower, upper)[:, is_moving]
        u = u.copy()
        u[:, strays] = moved
        return u

    def runs_away(self, at: Place, u: Array) -> int | None:
        """Return a control that only the search's own limits hold back, if there is one."""
        declared = self.equations.regime.probe.control_bounds
        for j, row in enumerate(u):
            for share, limit, bound in (
                (0, self.lower[j], declared[0][j]),
                (1, self.upper[j], declared[1][j]),
            ):
                if (is_there := abs(self._share(j, row) - share) < 1e-3).any() and (
                    limit != bound or np.isinf(bound)
                ):
                    snapped = u.copy()
                    snapped[j] = bound
                    if (
                        np.isinf(bound)
                        or (is_there & np.isposinf(self.equations.terms(at, snapped).payoff)).any()
                    ):
                        return j
        return None

    def sizes(self, u: Array) -> Array:
        away = abs(u - self._origin[:, None]) + self._unit[:, None]
        return np.where(self._is_bounded[:, None], (self.upper - self.lower)[:, None], away)

    @cached_property
    def _fine_scan(self) -> tuple[Array, Array]:
        return self._lattice([65])

    def _lattice(self, counts: list[int]) -> tuple[Array, Array]:
        """Return the step in each control's share, and the controls at every combination of shares."""
        steps = 1 / (np.array(counts) - 1)
        shares = np.array(list(product(*map(range, counts)))) * steps
        return steps, np.array([self._control(j, row) for j, row in enumerate(shares.T)])

    def _control(self, j: int, share: Array) -> Array:
        share = np.minimum(np.maximum(share, 0.0), 1.0)
        if self._is_bounded[j]:
            return self.lower[j] * (1 - share) + self.upper[j] * share
        u = self._origin[j] + self._unit[j] * np.sinh(self._first[j] + self._span[j] * share)
        return np.clip(u, self.lower[j], self.upper[j])

    def _share(self, j: int, u: Array) -> Array:
        if self._is_bounded[j]:
            return (u - self.lower[j]) / (self.upper[j] - self.lower[j] or 1.0)
        return (np.arcsinh((u - self._origin[j]) / self._unit[j]) - self._first[j]) / self._span[j]

    def _moved(self, u: Array, j: int, shares: Array) -> Array:
        candidates = u[:, None].repeat(len(shares), axis=1)
        candidates[j] = self._control(j, self._share(j, u[j]) + shares)
        return candidates

    def _better(
        self, at: Place, merit: Merit, candidates: Array, u: Array, score: Array
    ) -> tuple[Array, Array]:
        rival, rival_score = self._winner(at, merit, candidates)
        return np.where(rival_score > score, rival, u), np.maximum(rival_score, score)

    def _winner(self, at: Place, merit: Merit, candidates: Array) -> tuple[Array, Array]:
        u, score = self._scores(at, merit, candidates)
        first, columns = score.argmax(axis=0), np.arange(u.shape[2])
        return u[:, first, columns], score[first, columns]

    def _scores(self, at: Place, merit: Merit, candidates: Array) -> tuple[Array, Array]:
        u = self.allowed(at, candidates)
        terms = self.equations.terms(at, u)
        score = merit(terms)
        if self.equations.is_limited:
            price = _STRAY_PRICE * self.equations.problem.value_size
            score = score - price * np.maximum(terms.stray - 10 * _ALLOWED, 0)
        scores = np.full(u.shape[1:], -np.inf)
        np.copyto(scores, score, where=np.isfinite(score))
        return u, scores

    def _equilibrium(self, at: Place, merit: Merit, size: int) -> Array:
        """Return controls from which no one agent gains by departing, by bisection on each in turn."""
        u = np.array([self._control(j, np.full(size, 0.5)) for j in range(self.count)])
        for _ in range(1 if self.count == 1 else _EQUILIBRIUM_SWEEPS):
            for j in range(self.count):
                low, high = np.zeros(size), np.ones(size)
                for _ in range(30):
                    middle = (low + high) / 2
                    u[j] = self._control(j, middle)
                    own = u[:, None].repeat(2, axis=1)
                    own[j] = self._control(j, middle + np.array([[-1e-6], [1e-6]]))
                    less, more = np.broadcast_to(merit(self.equations.terms(at, u, own)), (2, size))
                    low, high = np.where(more > less, middle, low), np.where(more > less, high, middle)
                u[j] = self._control(j, np.where(low == 0, 0, high))
            u = self.allowed(at, u)
        return u
