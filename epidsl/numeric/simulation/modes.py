"""Deciding, where a path meets thresholds, which it crosses and which it slides along."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.simulation.rules import AS_WRITTEN, Gaps, Hold, Rules, corner_weights, corners, residual

NEAR = 1e-8  # of a gap's size: within the error of the path's polynomials, and so on the threshold

_DRIFT = 1e-6  # of its size: a held gap that is larger has jumped, at a date or with another rule
_NO_SWING = 1e-12  # of a gap's size: a path that swings no further started on the threshold
_MOST_SWEEPS = 60  # Gauss-Seidel settles in a few, unless the rules chase each other round
_PARALLEL = 1e-12  # one less the squared cosine between the speeds of two rules with one threshold
_DAMPING = 0.25  # of the weaker side's pull: what damping the last swing may use, twice over
_MOST_SWINGS = 6000  # a few seconds of work; after these, a swing is cut off whatever its size


class Swing(NamedTuple):
    """Swings about a threshold were left out from `start` on. `direction` is z's change per time on.

    The rule's time on leads or lags its mean by up to `lead`, which fades at the rate `fading`. The gap
    swung by `height`, which is `share` of its size, and which a change of z by `offset` gives.
    """

    start: float
    direction: Array
    lead: float
    fading: float
    height: float
    share: float
    offset: Array
    stiffness: float


@dataclass(frozen=True)
class Mode:
    """A mode has each rule's side, the holds that override some, and the swings of second-order holds."""

    sides: Array
    holds: tuple[Hold, ...] = ()
    swings: dict[int, Swing] = field(default_factory=dict)  # by the hold's first rule

    @property
    def stiffness(self) -> Array:
        stiffness = np.zeros(len(self.sides))
        stiffness[list(self.swings)] = [swing.stiffness for swing in self.swings.values()]
        return stiffness

    @property
    def held(self) -> list[int]:
        return [rule for hold in self.holds for rule in hold.rules]


class Place(NamedTuple):
    """A place is a point of the path, with a time inside the interval ahead and the scale of z."""

    time: float
    side: float
    z: Array
    scale: Array


class Modes:
    """Chooses each mode of one run. Swings that fade are cut off once they are `tol` of their gap's size."""

    def __init__(self, rules: Rules, coordinates: Coordinates, tol: float) -> None:
        self.rules, self.coordinates, self.tol = rules, coordinates, tol
        self._crossings: dict[int, list[tuple[float, float]]] = {}  # each rule's times and speeds

    def next(self, mode: Mode, place: Place, crossed: list[int]) -> Mode:
        """Return the mode from `place` on. The rules `crossed` met their thresholds there, in this order."""
        sides, nested, held = mode.sides.copy(), self.rules.nested, mode.held
        gaps = self._gaps(place, sides[:, None]).value[:, 0]
        sizes = abs(self.rules.gradients(*self._point(place, sides[:, None]))) @ place.scale
        is_near = (abs(gaps) <= NEAR * sizes) & (sides != AS_WRITTEN)
        is_near[held] = False
        is_near &= ~nested[:, held + crossed].any(axis=1)
        is_near[crossed[-1:]] = True
        sides[~is_near] = AS_WRITTEN
        holds = [
            hold
            for hold in mode.holds
            if self._is_on_threshold(hold, mode, gaps, sizes) and not nested[hold.rules[0], crossed].any()
        ]
        met: list[Hold] = []
        for rule in reversed(crossed):
            if is_near[rule]:
                met.insert(0, self._with_twins(rule, is_near, place, sides, holds))
                is_near[list(met[0].rules)] = False
        shares = [0.5] * len(holds) + [sides[hold.rules[0]] for hold in met]
        if met:
            shares[-1] = 1 - shares[-1]
        holds += met
        mode = Mode(sides, tuple(holds), mode.swings)
        if holds:
            mode = self._settled(mode, place, shares, sizes[crossed[-1]] if crossed else None)
        return self._locked(mode, place)

    @staticmethod
    def _is_on_threshold(hold: Hold, mode: Mode, gaps: Array, sizes: Array) -> bool:
        rule = hold.rules[0]
        # Damping the last swing takes the gap out to three times its height.
        return bool(
            abs(gaps[rule]) <= _DRIFT * sizes[rule] + (hold.order > 1 and 10 * mode.swings[rule].height)
        )

    def _with_twins(self, rule: int, is_near: Mask, place: Place, sides: Array, holds: list[Hold]) -> Hold:
        """Return `rule` with those whose gaps move in proportion to its own, however the rules are set."""
        others = [other for other in np.flatnonzero(is_near).tolist() if other != rule]
        if not others:
            return Hold((rule,), frozenset())
        tried = np.repeat(sides[:, None], len(others) + 2, axis=1)
        for hold in holds:
            hold.place(tried, 0.0)
        tried[[rule, *others], np.arange(len(others) + 1)] = 1 - sides[[rule, *others]]
        speeds = self._gaps(place, tried).speed
        products, squares = speeds @ speeds[rule], (speeds**2).sum(axis=1)
        twins = [i for i in others if products[i] ** 2 > (1 - _PARALLEL) * squares[i] * squares[rule]]
        return Hold((rule, *twins), frozenset(i for i in twins if products[i] < 0))

    def _settled(self, mode: Mode, place: Place, shares: list[float], size: float | None) -> Mode:
        """Return the mode with only the holds whose shares lie inside (0, 1).

        If the last hold's rule has just been crossed, `size` is the size of its gap.
        """
        tried = np.repeat(mode.sides[:, None], len(corners(len(shares))), axis=1)
        for i, hold in enumerate(mode.holds):
            hold.place(tried, np.array([i in corner for corner in corners(len(shares))], float))
        gaps = self._gaps(place, tried)
        shares = _complementary([residual(hold, gaps, mode.stiffness) for hold in mode.holds], shares)
        if size is not None and shares[-1] in (0, 1):
            *others, hold = mode.holds
            if swing := self._last_swing(hold.rules[0], place, tried, gaps, shares, size):
                holds = (*others, hold._replace(order=2))
                return self._settled(
                    Mode(mode.sides, holds, mode.swings | {hold.rules[0]: swing}), place, shares, None
                )
        sides = mode.sides.copy()
        for hold, share in zip(mode.holds, shares, strict=True):
            hold.place(sides, float(share == 1))
        kept = sorted(hold for hold, share in zip(mode.holds, shares, strict=True) if 0 < share < 1)
        swings = {hold.rules[0]: mode.swings[hold.rules[0]] for hold in kept if hold.order > 1}
        return Mode(sides, tuple(kept), swings)

    def _last_swing(
        self, rule: int, place: Place, tried: Array, gaps: Gaps, shares: list[float], size: float
    ) -> Swing | None:
        """Return the swing that starts here, if it is too small to follow and no larger than the last."""
        off, on = (corner_weights([*shares[:-1], side]) for side in (0.0, 1.0))
        speed, push, pull = (
            abs(gaps.speed[rule] @ on),
            gaps.acceleration[rule] @ off,
            -gaps.acceleration[rule] @ on,
        )
        earlier = self._crossings.setdefault(rule, [])
        earlier.append((place.time, speed))
        weaker = min(push, pull)
        if not (weaker > 0 and size > 0 and abs(gaps.speed[rule] @ (on - off)) <= NEAR * speed):
            return None
        height, (then, speed_then) = speed**2 / (2 * weaker), earlier[max(len(earlier) - 3, 0)]
        is_fading = len(earlier) >= 3 and speed <= speed_then and then < place.time
        is_small = height <= self.tol * size or (
            len(earlier) > _MOST_SWINGS and speed < earlier[-_MOST_SWINGS // 2][1] / 2
        )
        if not ((is_fading and is_small) or height <= _NO_SWING * size):
            return None
        fading = math.log(speed_then / speed) / (place.time - then) if is_fading and speed else 0.0
        stiffness = _DAMPING * weaker / max(speed, math.sqrt(2 * weaker * self.tol * size))
        direction = self.rules.rates(*self._point(place, tried)) @ (on - off)
        gradient = self.rules.gradients(*self._point(place, tried[:, :1]))[rule]
        offset = height * gradient * place.scale**2 / (gradient**2 @ place.scale**2)
        return Swing(
            place.time, direction, speed / (push + pull), fading, height, height / size, offset, stiffness
        )

    def _locked(self, mode: Mode, place: Place) -> Mode:
        """Return the mode with each rule on a side, except those that flip with a held one."""
        as_written = self._gaps(place, mode.sides[:, None]).holds[:, 0]
        sides = np.where(mode.sides == AS_WRITTEN, as_written, mode.sides)
        sides[self.rules.nested[:, mode.held].any(axis=1)] = AS_WRITTEN
        return replace(mode, sides=sides)

    def _gaps(self, place: Place, sides: Array) -> Gaps:
        return self.rules.gaps(*self._point(place, sides))

    def _point(self, place: Place, sides: Array) -> tuple[Array | float, ...]:
        return place.time, place.side, place.z, sides, self.coordinates.settings


def _complementary(residuals: list[Array], shares: list[float]) -> list[float]:
    """Return shares that are 1 where the mean residual is positive, 0 where negative, and between at zero.

    `residuals` has each hold's value at each corner. The method is projected Gauss-Seidel from `shares`, and
    a rule stays on a side that does not push it back.
    """
    shares = list(shares)
    for _ in range(_MOST_SWEEPS):
        before = list(shares)
        for i, values in enumerate(residuals):
            off, on = (values @ corner_weights([*shares[:i], side, *shares[i + 1 :]]) for side in (0.0, 1.0))
            if off > 0 > on:
                shares[i] = float(off / (off - on))
            elif not ((shares[i] == 1 and on >= 0) or (shares[i] == 0 and off <= 0)):
                shares[i] = float(off + on > 0)
        if len(shares) == 1 or np.allclose(shares, before, rtol=0, atol=1e-12):
            return shares

    from scipy.optimize import root

    # The rules chase each other round, as when a path spirals into the meeting of two thresholds.
    found = root(lambda tried: np.array(residuals) @ corner_weights(tried), np.full(len(shares), 0.5))
    is_root = abs(found.fun).max() <= NEAR * abs(np.array(residuals)).max()
    return found.x.tolist() if is_root and (abs(found.x - 0.5) < 0.5).all() else shares
