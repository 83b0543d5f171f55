"""From cold policies to the best solution, by differential dynamic programming on ever longer horizons.

On an infinite horizon each start is a long-run regime, such as living with a disease or suppressing it for
ever. All are lengthened side by side, until one is sure to be the best.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epidsl.numeric.discrete.ddp.chattering import is_mixing, mixed_controls, rounded
from epidsl.numeric.discrete.ddp.descent import Descent
from epidsl.numeric.discrete.ddp.extension import Ending, anchored_periods
from epidsl.numeric.discrete.ddp.regime import Regime
from epidsl.numeric.discrete.ddp.run import Run
from epidsl.numeric.discrete.horizon import Cut
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.search.thresholds import (
    BARRIERS,
    FIRST_SWEPT_PERIODS,
    LOW_LEVEL,
    MOST_SWEEPS,
    ROUGH,
)

_LEVELS = {"low controls": LOW_LEVEL, "high controls": 0.9}
_ROUGH, _FINE, _LAST = BARRIERS
_FEW_SWEEPS = 15  # they mend the joins of a rounded policy; more would trade one pattern for another
_REALISTIC = 0.01  # of the cost; ripples add under a tenth of this
_MIXING = 10  # periods between the bounds; fewer are just the switches of a bang-bang control


@dataclass(frozen=True)
class Solution:
    """`rougher` is the same solution at a higher barrier, unless the stacked conditions made it exact."""

    cut: Cut
    rougher: Path | None = None


class DynamicSearch:
    """`polish` solves the stacked conditions from a path, and on an infinite horizon settles its cut."""

    def __init__(
        self,
        descent: Descent,
        tol: float,
        polish: Callable[[Path], Cut | None],
        is_enough: Callable[[Cut], bool],
    ) -> None:
        self._exact, self.starts, self.problem = descent, descent.starts, descent.problem
        self._mixed = mixed_controls(self.starts)
        self.descent = Descent(self.starts, descent.progress, self._mixed) if self._mixed else descent
        self.tol, self._polish, self._is_enough = tol, polish, is_enough

    def solutions(self) -> tuple[list[Solution], list[Path]]:
        """Return the solutions that are worth checking, best first, and the rivals that lost on the way."""
        runs = self._cold_runs()
        if self._mixed and not all(map(self._is_realistic, runs)):
            self._mixed, self.descent = {}, self._exact
            runs = self._cold_runs()
        if self.problem.infinite:
            solutions, rivals = self._raced([Regime(self.descent, run) for run in runs])
        else:
            solutions, rivals = [*filter(None, map(self._finite, runs))], []
        sign = self.problem.sign
        return sorted(solutions, key=lambda each: -sign * each.cut.path.objective), rivals

    def _cold_runs(self) -> list[Run]:
        problem, end = self.problem, self.problem.first_end
        if problem.infinite:
            fades = -math.log(self.tol) / math.log1p(problem.probe.discount_rate)
            # Capital soon runs out under a policy that is held.
            end = (
                min(3 * end // 2, FIRST_SWEPT_PERIODS[0])
                if problem.has_capital
                else round(max(min(np.clip(16 * end, *FIRST_SWEPT_PERIODS), fades), 2 * end))
            )
        policies = {name: problem.probe.controls_at(level)[:, None] for name, level in _LEVELS.items()}
        if problem.has_capital:  # most constant policies ruin it
            best = self.starts.best_constant(1)
            policies = {best.name: best.controls[:, :1], **policies}
        if problem.model.guesses:
            policies = {(guess := self.starts.hinted(end)).name: guess.controls, **policies}
        runs, is_short = list[Run](), problem.infinite and not problem.has_capital
        for name, controls in policies.items():
            held = np.broadcast_to(controls, (len(controls), end + 1))
            start = self.descent.started(name, held, anchored_periods(end) if problem.infinite else 0)
            run = self.descent.solved(start, _ROUGH, MOST_SWEEPS * (1 if is_short else 2))
            if run and not any(self._is_same(run, known) for known in runs):
                runs.append(run)
            if problem.has_capital and run and run.is_solved:
                return [run]
        return runs

    def _is_realistic(self, relaxed: Run) -> bool:
        """Return whether rounding keeps its cost. Among many ill, a chord in logs loses count of people."""
        true, gross = rounded(self._exact, self._mixed, relaxed, _LAST), abs(relaxed.costs) @ relaxed.discount
        return bool(true and abs((true.costs - relaxed.costs) @ relaxed.discount) <= _REALISTIC * gross)

    def _finite(self, rough: Run) -> Solution | None:
        if not self._mixed and (cut := self._polish(self.descent.path(rough))):
            return Solution(cut)
        fine, is_relaxed = self._unrelaxed(self.descent.solved(rough, _FINE, 2 * MOST_SWEEPS) or rough)
        rougher = self._realised(fine) if is_relaxed else fine
        if rougher is None or (finer := self._exact.solved(rougher, _LAST, MOST_SWEEPS)) is None:
            return None
        path = self._exact.path(finer)
        cut = None if is_relaxed else self._polish(path)
        return Solution(cut) if cut else Solution(Cut(path, path.end, 0.0), self._exact.path(rougher))

    def _raced(self, regimes: list[Regime]) -> tuple[list[Solution], list[Path]]:
        solutions, losers, bar = list[Solution](), list[Regime](), math.inf
        for regime in sorted(regimes, key=lambda each: each.cost):
            if regime.cost - regime.doubt < bar and (cut := self._polish(regime.cut.path)):
                solutions.append(Solution(cut))
                bar = min(bar, -self.problem.sign * cut.path.objective / self.starts.worth)
                regimes.remove(regime)
        while regimes:
            regimes.sort(key=lambda each: each.cost)
            leader = regimes[0]
            ceiling = leader.cost + leader.doubt if leader.cut.shorter else math.inf
            is_beaten = [each.cost - each.doubt > min(bar, ceiling) for each in regimes]
            if any(
                each.cost - each.doubt <= bar for each, lost in zip(regimes, is_beaten, strict=True) if lost
            ):
                ceiling += leader.unseen(ROUGH) * abs(leader.cost)
            losers += [each for each in regimes if each.cost - each.doubt > min(bar, ceiling)]
            regimes = [each for each in regimes if each not in losers]
            is_close = all(each.doubt <= 3 * ROUGH * abs(each.cost) and each.cut.shorter for each in regimes)
            if len(regimes) + bool(solutions) < 2 or is_close:
                break
            behind = min(regimes, key=lambda each: each.run.end)
            if not behind.lengthen(_ROUGH, 10 * ROUGH):
                break
            if twins := [
                each for each in regimes if each is not behind and self._is_same(behind.run, each.run)
            ]:
                regimes.remove(max(behind, twins[0], key=lambda each: (each.doubt, each.cost)))
            elif any(self._is_known(behind, each.cut.path) for each in solutions):
                regimes.remove(behind)
        if regimes and regimes[0].cost - regimes[0].doubt < bar:
            solutions.append(self._settled(regimes.pop(0)))
        rivals = [
            each.cut.path for each in (*regimes, *losers) if each.run.is_solved and each.cut.error <= 0.02
        ]
        return solutions, rivals

    def _settled(self, regime: Regime) -> Solution:
        fine, is_relaxed = self._unrelaxed(self.descent.solved(regime.run, _FINE, MOST_SWEEPS) or regime.run)
        descent, tol = self.descent if is_relaxed else self._exact, self.tol
        regime = Regime(descent, fine, self._realised_ending if is_relaxed else None)
        if not is_relaxed and (polished := self._polish(regime.cut.path)):
            return Solution(polished)
        while regime.lengthen(_FINE, tol):
            is_enough = regime.cut.error <= tol and (regime.shows_all_it_can or self._is_enough(regime.cut))
            if is_enough and not regime.awaits_a_wave(tol):
                break
        cut, finer = regime.cut, None
        if cut.error <= tol and is_relaxed:
            finer = Regime(
                descent, regime.run, partial(self._realised_ending, sweeps=MOST_SWEEPS // 2)
            ).cut.path
        elif cut.error <= tol and (run := descent.solved(regime.run, _LAST, MOST_SWEEPS // 2)):
            finer = regime.path_of(run)
        return Solution(replace(cut, path=finer or cut.path), cut.path)

    def _unrelaxed(self, run: Run) -> tuple[Run, bool]:
        """Return the true solution beside `run`, or else `run` and True if rounding it does better."""
        if not self._mixed:
            return run, False
        mixes = (
            sum(is_mixing(self.starts, run, j)[: run.end - run.anchored].sum() for j in self._mixed) > _MIXING
        )
        steady = self._exact.solved(self._exact.rerun(run), _FINE, _FEW_SWEEPS)
        if (
            mixes
            and (true := self._realised(run))
            and not (steady and steady.burden <= true.burden + _FINE * abs(true.burden))
        ):
            return run, True
        steady = steady if steady and steady.is_solved else self._exact.solved(steady, _FINE, MOST_SWEEPS)
        return steady or run, False

    def _realised_ending(self, relaxed: Run, sweeps: int = 1) -> Ending | None:
        return Ending(self._exact, true) if (true := self._realised(relaxed, sweeps)) else None

    def _realised(self, relaxed: Run, sweeps: int = _FEW_SWEEPS) -> Run | None:
        return self._exact.solved(rounded(self._exact, self._mixed, relaxed, _LAST), _LAST, sweeps)

    def _is_known(self, regime: Regime, path: Path) -> bool:
        own = regime.cut.path
        return abs(own.objective - path.objective) <= ROUGH * self.starts.size(path)

    def _is_same(self, run: Run, other: Run) -> bool:
        """Return whether both pay much the same in each period that neither's end reaches."""
        shared = min(each.end + 1 - 3 * each.anchored // 2 for each in (run, other))
        one, two = (each.costs[:shared] * each.discount[:shared] for each in (run, other))
        gross, is_alike = abs(one).sum(), abs(run.end - other.end) <= 0.3 * run.end
        return (
            is_alike and abs(one.sum() - two.sum()) <= ROUGH * gross and abs(one - two).sum() <= 0.1 * gross
        )
