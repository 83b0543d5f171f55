"""Solving the direct transcription from several starts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epidsl.model.expressions import Peak, Trough
from epidsl.numeric import budget
from epidsl.numeric.discrete.baselines import promising_starts, reached
from epidsl.numeric.discrete.kernels import Kernels
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.shadows import with_swept_shadows
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.discrete.transcription import Transcription
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.runs.outcome import Progress
from epidsl.numeric.search.thresholds import IDENTICAL, LARGE_PROGRAM, ROUNDINGS_IN_PERIODS
from epidsl.numeric.verify.flatness import TILT, tilt

_MOST_PEAK_MOVES = 30
_FEW_STEPS = 120
_FAINT = 1e-6  # of a state's size, discounted


class Direct:
    def __init__(self, starts: Starts, progress: Progress) -> None:
        self.starts, self.problem, self.progress = starts, starts.problem, progress

    @cached_property
    def kernels(self) -> Kernels:
        return Kernels.of(self.starts)

    def optima(self, end: int, tail: Tail | None = None, most_starts: int | None = None) -> list[Path]:
        """The distinct local optima that the first guesses lead to, best first."""
        guesses = [guess.ending_in(tail) for guess in self.starts.guesses(end)[:most_starts]]
        found = self.cold_optima(guesses)
        return self.starts.distinct([*found, *self.climbed(end, tail, next(iter(found), None))])

    def cold_optima(self, guesses: list[Path]) -> list[Path]:
        """Return the optima, best first. A start that meets an earlier one's optimum is not sharpened.

        IPOPT may take a minute over one start. So it gets only those that the quick method fails on, after
        the others, and once there is an optimum it gets only what a usual start takes.
        """
        rough, found, attempts = list[float](), list[Path](), [(guess, False) for guess in guesses]
        for guess, insist in attempts:
            if insist and found and guess.end * self.problem.unknowns_per_period > LARGE_PROGRAM:
                break
            patience = _FEW_STEPS if insist and found else np.inf
            if (first := self._sharpened(guess, ROUNDINGS_IN_PERIODS[:1], False, insist, patience)) is None:
                attempts += [] if insist else [(guess, True)]
            elif all(abs(first.objective - known) > IDENTICAL * self.starts.size(first) for known in rough):
                rough.append(first.objective)
                found.append(self.solve(first, insist=not found) or first)
        return self.starts.distinct(found)

    def climbed(self, end: int, tail: Tail | None, best: Path | None) -> list[Path]:
        """The optima beside the starts that beat `best`. A cold solve may leave a narrow peak behind."""
        better = promising_starts(self.starts, end, tail, best)
        return [*filter(None, (self.solve(start) or self._stalled(start) for start in better))]

    def _stalled(self, start: Path) -> Path | None:
        """On a very sharp peak, rounding keeps the slope from vanishing. The checks will judge the point."""
        transcription = Transcription(self.kernels, self.starts, start, True, ROUNDINGS_IN_PERIODS[-1])
        answer = transcription.program.solve(warm=True)
        if answer.verdict != "stalled":
            return None
        found = transcription.read(answer)
        gain = reached(self.starts, found, start.tail) - reached(self.starts, start, start.tail)
        return found if gain >= 0 else None

    def disturbed(self, optimum: Path) -> Path | None:
        """Return the optimum with its kinks a step rounder, under a faint price on the controls.

        How far it moves bounds what the rounding and the optimiser's tolerance have done to it.
        """
        transcription = Transcription(self.kernels, self.starts, optimum, True, ROUNDINGS_IN_PERIODS[-2])
        size, discount = self.starts.size(optimum), optimum.points(self.problem.system).discount
        transcription.price_controls(size * tilt(discount, self.control_sizes(optimum)))
        answer = transcription.program.solve(True, _FEW_STEPS)
        if answer.verdict != "converged":
            return None
        found = self._with_faint_shadows(self._with_idle_controls(transcription.read(answer)))
        found = replace(found, objective=self.problem.objective(found))
        return found if abs(found.objective - optimum.objective) <= 10 * TILT * size else None

    def control_sizes(self, path: Path) -> Array:
        """Return the size of each control in each period."""
        return np.maximum(abs(path.controls), self.problem.probe.control_size[:, None])

    def first_solved(self, guesses: Iterable[Path]) -> Path | None:
        return next(filter(None, map(self.solve, guesses)), None)

    def solve(self, guess: Path, is_close: bool = True, insist: bool = True) -> Path | None:
        """A peak that is wanted high is pushed up where the guess has it, and followed until it stays."""
        roundings = ROUNDINGS_IN_PERIODS[is_close : None if self.kernels.smoothing.sizes else 2]
        found = self._sharpened(guess, roundings, is_close, insist)
        follows_a_peak = any(isinstance(total.node, Peak | Trough) for total in self.problem.totals.items)
        for _ in range(_MOST_PEAK_MOVES if follows_a_peak else 0):
            moved = found and self._sharpened(found, roundings[not is_close :], True)
            if found is None or moved is None or self.starts.is_same(moved, found):
                return moved or found
            found = moved
        return found

    def _sharpened(
        self,
        guess: Path,
        roundings: Sequence[float],
        is_close: bool,
        insist: bool = True,
        patience: float = np.inf,
    ) -> Path | None:
        """Kinks are sharpened step by step, and each solve is scaled by the one before."""
        points = guess.weighted_points(self.problem.system)
        if budget.is_spent() or not all(
            np.isfinite(rows).all()
            for rows in (guess.states, points.states, points.controls, points.discount)
        ):
            return None
        self.progress(f"optimising {guess.end} periods, from {guess.name}")
        found = None
        for rounding in roundings:
            is_warm = is_close or found is not None
            transcription = Transcription(self.kernels, self.starts, found or guess, is_warm, rounding)
            answer = transcription.program.solve(is_warm, patience, insist=insist)
            if answer.verdict != "converged":
                break
            found = self._with_idle_controls(transcription.read(answer))
        return found and self._with_faint_shadows(found)

    def _with_idle_controls(self, path: Path) -> Path:
        """What an empty compartment does is of no account, and drifts. It is given its next real choice."""
        problem, controls = self.problem, path.controls.copy()
        factors = problem.derived.evaluate(
            [condition.factor for condition in problem.conditions.controls], path.points(problem.system)
        )
        for row, factor in zip(controls, factors, strict=True):
            if len(real := np.flatnonzero(factor)):
                row[: real[0]] = row[real[0]]
        repriced = (path.states == 0) & (controls != path.controls).any(axis=0)
        return self._repriced(replace(path, controls=controls), repriced) if repriced.any() else path

    def _with_faint_shadows(self, path: Path) -> Path:
        """The multipliers do not show the shadow value of a stock that has all but vanished."""
        shares = (
            abs(path.states) / self.starts.state_size[:, None] * path.points(self.problem.system).discount
        )
        return self._repriced(path, self.kernels.in_logs[:, None] & (shares < _FAINT))

    def _repriced(self, path: Path, where: Mask) -> Path:
        prices = dict(path.prices)
        for costate, is_swept in zip(self.problem.conditions.costates, where, strict=True):
            prices[costate.symbol.name] = np.where(is_swept, 0, prices[costate.symbol.name])
        return with_swept_shadows(self.problem, replace(path, prices=prices), where)
