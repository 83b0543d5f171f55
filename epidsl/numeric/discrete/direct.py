"""Solving the direct transcription from several starts."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.kernels import Kernels
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.shadows import with_swept_shadows
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.discrete.transcription import Transcription
from epidsl.numeric.outcome import Progress

_ROUNDINGS = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7)
_FAINT = 1e-6  # of a state's size, discounted


class Direct:
    """`verdicts` records how each solve that did not converge ended."""

    def __init__(self, starts: Starts, progress: Progress, takes_aggregates_as_given: bool = False) -> None:
        self.starts, self.problem, self.progress = starts, starts.problem, progress
        self.kernels = Kernels(starts, takes_aggregates_as_given)
        self.verdicts: list[str] = []

    def optima(self, end: int, tail: Tail | None = None) -> list[Path]:
        """The distinct local optima that the first guesses lead to, best first."""
        found = (self.solve(guess.ending_in(tail), is_close=False) for guess in self.starts.guesses(end))
        return self.starts.distinct(path for path in found if path is not None)

    def first_solved(self, guesses: Iterable[Path]) -> Path | None:
        return next(filter(None, map(self.solve, guesses)), None)

    def solve(self, guess: Path, is_close: bool = True) -> Path | None:
        """Kinks are sharpened step by step, and each solve is scaled by the one before."""
        self.progress(f"optimising {guess.end} periods, from {guess.name}")
        roundings = _ROUNDINGS[is_close:] if self.kernels.smoothing.sizes else (0.0,) * (2 - is_close)
        found = None
        for rounding in roundings:
            is_warm = is_close or found is not None
            transcription = Transcription(self.kernels, self.starts, found or guess, is_warm, rounding)
            answer = transcription.program.solve(warm=is_warm)
            if answer.verdict != "converged":
                self.verdicts.append(answer.verdict)
                break
            found = transcription.read(answer)
        return found and self._with_faint_shadows(found)

    def _with_faint_shadows(self, path: Path) -> Path:
        """The multipliers do not show the shadow value of a stock that has all but vanished."""
        shares = (
            abs(path.states) / self.starts.state_size[:, None] * path.points(self.problem.system).discount
        )
        faint = self.kernels.in_logs[:, None] & (shares < _FAINT)
        prices = dict(path.prices)
        for costate, is_faint in zip(self.problem.conditions.costates, faint, strict=True):
            prices[costate.symbol.name] = np.where(is_faint, 0, prices[costate.symbol.name])
        return with_swept_shadows(self.problem, replace(path, prices=prices), faint)
