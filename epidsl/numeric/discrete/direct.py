"""Solving the direct transcription from several starts."""

from collections.abc import Iterable
from dataclasses import replace

import casadi as ca
import numpy as np

from epidsl.numeric.discrete.kernels import Kernels
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.recursion import recur
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.discrete.transcription import Transcription
from epidsl.numeric.lowering import Lowering
from epidsl.numeric.outcome import Progress
from epidsl.numeric.system import Array, column

_ROUNDINGS = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7)
_FAINT = 1e-6  # of the stake: a state worth less than this leaves no trace in the program's multipliers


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
        """Shadow values that the multipliers do not show, as of a vanished epidemic, from the costate laws."""
        system, conditions = self.problem.derived, self.problem.conditions
        adjoints, points = conditions.adjoints, path.points(system)
        shadows = np.array([path.prices[adjoint.symbol.name] for adjoint in adjoints]).reshape(
            -1, path.end + 1
        )
        faint = ~np.isfinite(shadows)
        shares = abs(path.states) / self.starts.state_size[:, None] * points.discount
        faint[: len(shares)] |= self.kernels.in_logs[:, None] & (shares < _FAINT)
        if not faint.any():
            return path
        shadows[:, -1] = np.where(faint[:, -1], 0, shadows[:, -1])
        known = self.problem.with_symbols(path).extras
        later = ca.SX.sym("later", len(adjoints))
        extras = {name: ca.SX.sym("extra") for name in known}
        names = (
            system.bindings() | extras | {adjoint.next.name: later[i] for i, adjoint in enumerate(adjoints)}
        )
        lower = Lowering(conditions.model, names)
        mask, kept = ca.SX.sym("faint", len(adjoints)), ca.SX.sym("kept", len(adjoints))
        earlier = ca.densify(ca.if_else(mask, column([lower(adjoint.law) for adjoint in adjoints]), kept))
        inputs = [later, system.p, system.t, system.x, system.u, column([*extras.values()]), mask, kept]
        values = np.array([np.broadcast_to(row, path.end + 1) for row in known.values()])
        rows: list[Array] = [points.t[None], path.states, path.controls, values, faint, shadows]
        backwards = (row[:, -2::-1] for row in rows)
        step = ca.Function("costates", inputs, [earlier])
        shadows = recur(step, shadows[:, -1], system.parameters, *backwards, count=path.end)[:, ::-1]
        mended = {adjoint.symbol.name: row for adjoint, row in zip(adjoints, shadows, strict=True)}
        return replace(path, prices={**path.prices, **mended})
