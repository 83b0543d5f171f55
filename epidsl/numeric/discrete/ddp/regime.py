"""One long-run regime of an infinite horizon, solved on ever longer cuts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.discrete.ddp.descent import Descent
from epidsl.numeric.discrete.ddp.extension import Ending, anchored_periods
from epidsl.numeric.discrete.ddp.run import Run
from epidsl.numeric.discrete.horizon import Cut, free_of_end_effects
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.search.thresholds import MOST_OF_THE_WEIGHT, MOST_SWEEPS, MOST_SWEPT_UNKNOWNS

_GROWTH = 3  # of the horizon in one step, so that the last solve is most of the work
_FADED = 0.01  # tolerances, as a discount factor: an error that is left then is not the horizon's
_FAINTEST_SHOWN = 5e-5  # a discount factor; later, the barrier bends the controls


class Regime:
    """It holds the latest run and its `cut`, whose `cost` is known to within `doubt`.

    `realised` turns the run of a relaxed problem into one of the true problem.
    """

    def __init__(
        self, descent: Descent, run: Run, realised: Callable[[Run], Ending | None] | None = None
    ) -> None:
        self.descent, self.starts, self.ending = descent, descent.starts, Ending(descent, run)
        self._realised, self._awaits_a_wave = realised, False
        self.cut = Cut(path := self.path_of(run), path.end // 2, np.nan)
        self.doubt = abs(self.ending.costs[1]) + abs(run.costs * run.discount)[self.ending.joint :].sum()

    @property
    def run(self) -> Run:
        return self.ending.run

    @property
    def cost(self) -> float:
        return sum(self.ending.costs)

    @property
    def shows_all_it_can(self) -> bool:
        return bool(self.run.discount[self.cut.shown] <= _FAINTEST_SHOWN)

    def path_of(self, run: Run) -> Path:
        """Return a run of the latest horizon up to its joint, with its cycle for a tail."""
        ending = self.ending
        if self._realised and (true := self._realised(run)):
            ending, run = true, true.run
        path = replace(ending.descent.path(run).until(ending.joint), cycle=ending.cycle)
        return replace(path, objective=self.starts.problem.objective(path))

    def lengthen(self, barrier: float, tol: float) -> bool:
        """Solve a longer horizon, and return whether that could be done."""
        short, end = self.cut.path, self._next_end(tol)
        is_hopeless = not self.run.is_solved and self.run.discount[short.end] < _FADED * tol
        if is_hopeless or budget.is_spent() or end * self.run.z.shape[1] > MOST_SWEPT_UNKNOWNS:
            return False
        if (run := self.descent.solved(self.ending.extended(end), barrier, MOST_SWEEPS)) is None:
            return False
        self.ending, self._awaits_a_wave = Ending(self.descent, run), False
        path, late = self.path_of(run), abs(self.ending.costs[1])
        change, size = abs(path.objective - short.objective), min(map(self.starts.size, (short, path)))
        # Two patterns of switching never agree period by period.
        shown = short.end if self._realised else free_of_end_effects(self.starts, short, path)
        shown = path.end if shown == short.end and self._is_repeating(tol) else shown
        shown = min(shown, int((run.discount > _FAINTEST_SHOWN).sum()))
        self.cut = Cut(path, shown, self._error(change, short.end) / size, short)
        self.doubt = min(change / self.starts.worth + 0.005 * late, late) + 10 * run.barrier * abs(self.cost)
        return True

    def unseen(self, tol: float) -> float:
        """Return the cost of a wave that is still to come, relative to the objective."""
        return self.ending.cost_of_a_return(tol) * self.starts.worth / self.starts.size(self.cut.path)

    def awaits_a_wave(self, tol: float) -> bool:
        """Return whether a wave that matters is still to come, and if so count it as the cut's error."""
        if (unseen := self.unseen(tol)) > tol:
            self.cut, self._awaits_a_wave = replace(self.cut, error=unseen), True
        return self._awaits_a_wave

    def _error(self, change: float, earlier: int) -> float:
        """A steady drift leaves an error that only falls with discounting, and so may exceed the change."""
        left = self.run.discount[self.ending.joint] / self.run.discount[earlier]
        return change * max(float(left / (1 - left)), 1)

    def _is_repeating(self, tol: float) -> bool:
        """Return whether an earlier cycle of the same run gives the same cost."""
        earlier = Ending(self.descent, self.run, 3 * self.ending.joint // 4)
        error = self._error(abs(sum(earlier.costs) - self.cost), earlier.joint)
        return error <= 0.5 * tol * abs(self.cost) and not self._awaits_a_wave

    def _next_end(self, tol: float) -> int:
        """Return a horizon some times as long, or less if less will do for the objective and the paths."""
        ending, cut, discount, share = self.ending, self.cut, self.run.discount, 1e-2
        if cut.shorter is not None:
            left = 1 if self._awaits_a_wave else discount[cut.path.end] / discount[cut.shorter.end]
            share = 0.4 / max(cut.error * left / tol, 1)
        added = ending.periods_to_fade(share)
        if self._is_repeating(tol):
            weighty = ending.periods_to_fade(0.95 * MOST_OF_THE_WEIGHT)
            added = min(added, max(0.3 * ending.joint, weighty - ending.joint))
        joint = ending.joint + math.ceil(added)
        return min(
            _GROWTH * self.run.end, max(joint + 3 * anchored_periods(2 * joint) // 2, self.run.end + 1)
        )
