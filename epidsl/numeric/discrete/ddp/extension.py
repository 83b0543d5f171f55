"""What a run says of the time after it: how it repeats, a guess for a longer one, and waves still to come."""

import math
from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.ddp.descent import Descent
from epidsl.numeric.discrete.ddp.run import Run
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.evaluation.sparse import Index
from epidsl.numeric.search.thresholds import FAINT_STATE

_LONGEST_ENDING = 2400  # periods; a comparison of two horizons shows if an end reaches further back
_RECURS = 0.5  # the drift of the states, in logs or of their size, within which one feedback serves
_FAINT, _BACK = math.log(FAINT_STATE), math.log(100 * FAINT_STATE)
_STILL = 1e-3  # of a state: what it would move by before discounting makes it moot
_LONGEST_LOOK = 300_000  # periods
_RESTARTING_PENALTY = 100.0  # usual costs; a stiffer one would make the first steps tiny
_CORNERS = 0.001, 0.999  # of the controls' ranges


class Ending:
    """A run may feel its end after the `joint`. The `cycle` periods before that come nearest to repeating.

    That is one period at rest, a year under seasons, and a whole turn where the best policy is periodic.
    """

    def __init__(self, descent: Descent, run: Run, joint: int = 0) -> None:
        self.descent, self.run = descent, run
        self.joint = joint = joint or run.end - (run.anchored * 3 // 2)
        middle = run.end // 2
        self.fading = 1 - float(run.discount[-1] / run.discount[middle]) ** (1 / (run.end - middle))
        self._peaks = run.z[: joint + 1].max(axis=0)
        is_relevant = np.isin(np.arange(run.z.shape[1]), descent.relevant)
        self._is_faint: Mask = is_relevant & descent.in_logs & (run.z[joint] - self._peaks < _FAINT)
        self._is_seen: Mask = is_relevant & ~self._is_faint
        lags = np.arange(1, joint // 2 + 1)
        sizes = descent.starts.probe.control_size
        changes = [
            ((run.z[joint - lags] - run.z[joint]) / descent.units)[:, self._is_seen],
            0.01 * (run.u[joint - lags] - run.u[joint]) / sizes,
            0.01 * (run.costs[joint - lags] - run.costs[joint])[:, None] / run.usual_cost,
        ]
        drifts = abs(np.hstack(changes)).max(axis=1) / lags
        self.cycle, self._drift = int(lags[drifts.argmin()]), float(drifts.min())

    @property
    def costs(self) -> tuple[float, float]:
        """Return the cost up to the joint, and that of repeating the cycle for ever after."""
        terms, left = (self.run.costs * self.run.discount)[: self.joint], (1 - self.fading) ** self.cycle
        return float(terms.sum()), float(terms[-self.cycle :].sum() * left / (1 - left))

    def periods_to_fade(self, share: float) -> float:
        """Return the periods in which discounting leaves this share."""
        return math.log(share) / math.log1p(-self.fading)

    def extended(self, end: int) -> Run | None:
        """Return a guess of about `end` periods.

        The cycle is repeated with its feedback. Where the states drift too much for that, the controls are
        held. The planner takes the cheaper, or holds them at their bounds if that is cheaper still.
        """
        run, joint, added, descent = self.run, self.joint, end - self.joint, self.descent
        is_planner, guesses = descent.problem.agent == "planner", []
        if is_planner or self._drift * added < _RECURS:
            guess = self._repeated(end)
            guess.gains.reshape(guess.end + 1, -1, run.u.shape[1])[
                joint:, self._is_faint[descent.relevant]
            ] = 0
            guesses.append(descent.rerun(guess))
        if not (any(guesses) and self._drift * added < _RECURS):
            guesses.append(self._held(end, run.u[3 * joint // 4 : joint].mean(axis=0)))
        if is_planner:
            guesses += [self._held(end, descent.starts.probe.controls_at(level)) for level in _CORNERS]
        best = min(filter(None, guesses), key=lambda guess: guess.burden, default=None)
        if best is None:
            return None
        # A lower penalty helps new periods that break a constraint, but unsettles the old ones.
        is_broken = best.penalties[joint:].max() > run.usual_cost
        penalty = min(run.penalty, _RESTARTING_PENALTY) if is_broken else run.penalty
        return replace(best, anchors=best.u, guessed=joint, anchored=anchored_periods(end), penalty=penalty)

    def cost_of_a_return(self, faded: float) -> float:
        """Return the cost if a state that is faint at the joint came back under the cycle's controls.

        Births or waning can start a wave long after all else has come to rest, where no change of a cut
        shows it. So the model is run on, in logs, until the discount factor is `faded`.
        """
        run, joint, is_faint = self.run, self.joint, self._is_faint
        if not (is_faint.any() and self.fading > 0 and run.discount[joint] > faded):
            return 0.0
        if self._drift < _STILL * self.fading and (run.z[joint] <= run.z[joint - self.cycle])[is_faint].all():
            return 0.0
        added = math.ceil(min(self.periods_to_fade(faded / run.discount[joint]), _LONGEST_LOOK))
        guess = self._repeated(joint + added)
        guess.gains[joint:] = 0
        if (later := self.descent.rerun(guess)) is None:
            return 0.0
        is_back = (later.z[joint:, is_faint] - self._peaks[is_faint] > _BACK).any(axis=1)
        return float(abs(later.costs - guess.costs)[joint:] @ later.discount[joint:]) * is_back.any()

    def _repeated(self, end: int) -> Run:
        return self._on(
            np.r_[: self.joint, self.joint - self.cycle + np.arange(end + 1 - self.joint) % self.cycle]
        )

    def _held(self, end: int, controls: Array) -> Run | None:
        guess = self._on(np.minimum(np.arange(end + 1), self.joint))
        guess.u[self.joint :], guess.gains[self.joint :], guess.multipliers[self.joint :] = controls, 0, 0
        return self.descent.rerun(guess)

    def _on(self, periods: Index) -> Run:
        run = self.run
        later = run.discount[-1] * (1 - self.fading) ** np.arange(1.0, len(periods) - run.end)
        return replace(run.on(periods), anchored=0, discount=np.append(run.discount, later)[: len(periods)])


def anchored_periods(end: int) -> int:
    return min(end // 3, _LONGEST_ENDING)
