"""An earlier solution as one more start, handed to the solvers in the way that `guess:` is."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import PurePath

import casadi as ca
import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic, Source, refusal
from epidsl.model.expressions import TIME
from epidsl.model.model import Model
from epidsl.model.parts import Guess
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.lowering import Profile
from epidsl.numeric.runs.outcome import Outcome

_GUESS, _START = "the model's guess", "the given solution"
_OPTION = Source("--start")
_MOST_CORNERS = 150
_CLOSE = 2e-4  # of a path's range, or in logs of its value
_serial = count()


def solved_from(start: Outcome, model: Model, solve: Callable[[Model], Outcome]) -> Outcome:
    outcome = _best(start, model, solve)
    given = f"a solution of {PurePath(start.model.source.file).name}"
    return replace(outcome, details={**outcome.details, "given_start": given})


def _best(start: Outcome, model: Model, solve: Callable[[Model], Outcome]) -> Outcome:
    started = solve(replace(model, guesses=_guesses(start, model)))
    outcome = replace(
        started,
        model=model,
        details={key: _START if value == _GUESS else value for key, value in started.details.items()},
        other_optima=tuple(replace(r, start=r.start.replace(_GUESS, _START)) for r in started.other_optima),
    )
    if outcome.method == "grid":
        message = "the start was not used: the grid method covers every state at once"
        return replace(
            outcome, warnings=(*outcome.warnings, Diagnostic(message, model.source, "", "warning"))
        )
    # A start must never cost an answer: it takes the place of the model's guess, and may upset a search.
    if model.guesses or outcome.status != "solved":
        return min(outcome, solve(model), key=_shortfall)
    return outcome


def _guesses(start: Outcome, model: Model) -> tuple[Guess, ...]:
    """The states are guessed too: they may lie on a saddle path, which no replay of the controls keeps."""
    known = {name for name, path in start.paths.items() if np.isfinite(path).any()}
    controls = [control.name for control in model.controls]
    if not known:
        raise refusal(f"the start has no paths, since its status is '{start.status}'", _OPTION)
    if not controls:
        raise refusal("a start is of no use, since no control is free", model.source, "leave it out")
    if known.isdisjoint(controls):
        hint = f"it needs a path for one of: {', '.join(controls[:8])}"
        raise refusal("the start has none of this model's controls", _OPTION, hint)
    return tuple(
        Guess(name=part.name, source=part.source, expr=_profile(start.t, start.paths[part.name]))
        for part in (*model.controls, *model.states)
        if part.name in known
    )


def _profile(t: Array, values: Array) -> sympy.Expr:
    """Not a `series`, whose every row would be a date for the solvers to break at."""
    t, values = t[np.isfinite(values)], values[np.isfinite(values)]
    if not np.ptp(values):
        return sympy.Float(values[0])
    # In logs, a fading compartment keeps its size however small it gets.
    in_logs = (values[1:] > 0).all() and values[0] >= 0
    values = np.log(np.where(values > 0, values, values[1] / 10)) if in_logs else values
    kept = _corners(t, values, _CLOSE * (1 if in_logs else np.ptp(values)))

    def lowered(time: ca.SX, _: ca.SX) -> ca.SX:
        line = ca.pw_lin(ca.fmin(ca.fmax(time, t[0]), t[-1]), ca.DM(t[kept]), ca.DM(values[kept]))
        return ca.exp(line) if in_logs else line

    return type(f"Start{next(_serial)}", (Profile,), {"lowered": staticmethod(lowered)})(TIME)


def _corners(t: Array, values: Array, close: float) -> list[int]:
    """The few points between which the path is nearly straight."""
    kept = [0, len(t) - 1]
    while len(kept) < _MOST_CORNERS:
        gaps = abs(values - np.interp(t, t[kept], values[kept]))
        if gaps.max() <= close:
            break
        kept = sorted([*kept, int(gaps.argmax())])
    return kept


def _shortfall(outcome: Outcome) -> tuple[bool, bool, float]:
    goal = outcome.model.objective
    sign = -1 if goal and goal.sense == "maximize" else 1
    return outcome.status != "solved", not outcome.paths, sign * (outcome.objective or 0.0)
