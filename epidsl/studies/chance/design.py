"""The draws at which a chance constraint is imposed, and the margin that sets its probability right."""

from dataclasses import dataclass, replace

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.studies.chance.copies import Requirement
from epidsl.studies.chance.risk import Chance, Risk

_MOST_MOVES = 5
_SAME_DRAW = 0.3  # in standard deviations
_WORTH_A_DRAW = 0.05  # of the excess's spread; a margin covers less than that at little cost


@dataclass(frozen=True)
class Design:
    """First the worst draws within the level's radius join, one by one. Then only the margin changes."""

    chance: Chance
    draws: tuple[Array, ...]
    margin: float = 0.0
    moves_left: int = _MOST_MOVES
    last_trial: tuple[float, float] | None = None  # the room left at the draws, and the quantile that gave

    @classmethod
    def at_median(cls, chance: Chance) -> "Design":
        return cls(chance, (np.zeros(chance.dimension),))

    @property
    def requirement(self) -> Requirement:
        draws = [self.chance.values_at(draw) for draw in self.draws]
        return Requirement(self.chance.constraint, draws, self.margin)

    def aimed(self, risk: Risk) -> "Design":
        """At the level's quantile in the worst direction, which is exact for one monotone parameter."""
        radius = self.chance.radius
        if radius > 0:
            return replace(self, draws=(risk.worst_within(radius)[0],))
        return replace(self, draws=(radius * risk.worst_within(1.0)[0],), moves_left=0)

    def miss(self, risk: Risk, quantile: float) -> float:
        """How far the quantile is from zero. Below zero it may stay, if the constraint costs nothing."""
        return max(quantile, 0.0) if self._room(risk) > self.margin + risk.slack else abs(quantile)

    def improved(self, risk: Risk, quantile: float) -> "Design":
        if self.moves_left:
            worst, excess = risk.worst_within(self.chance.radius)
            if excess > max(risk.slack, _WORTH_A_DRAW * risk.spread, quantile / 2):
                far = [draw for draw in self.draws if np.linalg.norm(draw - worst) > _SAME_DRAW]
                kept = far if len(self.draws) > 1 or self.moves_left == _MOST_MOVES else self.draws
                return replace(self, draws=(*kept, worst), moves_left=self.moves_left - 1)
        return self.shifted(risk, quantile)

    def shifted(self, risk: Risk, quantile: float) -> "Design":
        """With the margin that a secant step expects to bring the quantile to zero."""
        room, slope = self._room(risk), 1.0
        if self.last_trial and abs(room - self.last_trial[0]) > risk.slack:
            slope = float(np.clip((self.last_trial[1] - quantile) / (room - self.last_trial[0]), 0.2, 5))
        return replace(self, margin=room + quantile / slope, moves_left=0, last_trial=(room, quantile))

    def _room(self, risk: Risk) -> float:
        return -float(risk.excess(np.array(self.draws)).max())
