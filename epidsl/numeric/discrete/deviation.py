"""Whether a path that meets the conditions can be beaten, found by optimising directly against it."""

from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.kernels import Kernels
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.discrete.transcription import Transcription
from epidsl.numeric.runs.outcome import Check

_MOST_UNKNOWNS = 5000
_FEW_UNKNOWNS = 2500
_FADED = 1e-6
_VANISHED, _FEW_PERIODS = 1e-40, 20  # of a state's size, and the periods that empty ones may take to fill
_ROUNDING = 1e-5
_NUDGE = 1e-5
_NEAR_REACH, _FAR_REACH = 1.0, 10.0  # of a control's size, where the optimiser has to be fenced in


def deviation_check(starts: Starts, path: Path, tol: float) -> Check:
    """A private agent faces the aggregates of `path` as data. The planner moves them too."""
    gain = _gain(starts, path) / starts.size(path)
    if starts.problem.agent == "private":
        advice = (
            "the path meets the first-order conditions but is no equilibrium, and there may be none in "
            "which all agents act alike; make the costs more convex, or give a `guess:` near another"
        )
        return Check("one agent, facing these aggregates, gains nothing by deviating", gain, tol, advice)
    advice = "the path meets the first-order conditions but is not the best; use --method collocation"
    return Check("a direct optimisation does not improve on this path", gain, tol, advice)


def _gain(starts: Starts, path: Path) -> float:
    """A long path is tried over its first periods, with what is left then valued at its shadow prices."""
    problem = starts.problem
    kernels = Kernels.of(starts, takes_aggregates_as_given=problem.agent == "private")
    points = path.points(problem.system)
    end = min(path.end, _MOST_UNKNOWNS // problem.unknowns_per_period, int((points.discount > _FADED).sum()))
    # Once a stock has vanished the direct transcription can no longer follow its log.
    has_vanished = (path.states < _VANISHED * starts.state_size[:, None])[kernels.in_logs, _FEW_PERIODS:].any(
        axis=0
    )
    end = min(end, _FEW_PERIODS + int(has_vanished.argmax())) if has_vanished.any() else end
    ties_all_periods = (
        problem.totals.items or kernels.constants or any(c.constant for c in problem.model.controls)
    )
    is_window = not ties_all_periods and (end < path.end or path.goes_on)
    window, value = path, path.objective
    if is_window:
        window = path.until(end).ending_in(None)
        prices = np.array([path.prices[costate.symbol.name][end] for costate in problem.conditions.costates])
        payoffs = problem.system.evaluate([problem.payoff], points)[0] * points.discount
        to_go = (path.objective - payoffs[:end].sum()) / points.discount[end]

    def gain_from(
        guess: Path, is_close: bool, is_warm: bool, reach: float = np.inf, insist: bool = True
    ) -> float:
        transcription = Transcription(kernels, starts, guess, is_close, _ROUNDING, window, reach)
        if is_window:
            transcription.value_what_is_left(prices, to_go - prices @ path.states[:, end])
        answer = transcription.program.solve(is_warm, insist=insist)
        if answer.verdict != "converged":
            return np.inf if answer.verdict == "diverging" else np.nan
        return max(problem.sign * (transcription.read(answer).objective - value), 0.0)

    near = _nudged(starts, window)
    # IPOPT is slow to leave a saddle point from a warm start, so it comes last.
    attempts = (
        gain_from(near, True, warm, insist=insist) for insist in (False, True) for warm in (True, False)
    )
    gain = next((found for found in attempts if not np.isnan(found)), np.nan)
    if not np.isfinite(gain):
        # Under constant returns an agent is indifferent, and the optimiser would drift for ever.
        fenced = gain_from(near, True, False, _NEAR_REACH)
        gain = fenced if np.isfinite(fenced) else gain
    if window.end * problem.unknowns_per_period <= _FEW_UNKNOWNS:
        # A start from far away can find what no small change does.
        remote = replace(starts.guesses(window.end)[0], tail=window.tail)
        if np.isinf(far := gain_from(remote, False, False)):
            far = gain_from(remote, False, False, _FAR_REACH)
        gain = float(np.fmax(gain, far)) if np.isfinite(far) else gain
    if problem.model.guesses and problem.agent == "private":
        # For the planner, the guess is held against the answer in a check of its own.
        beside = gain_from(starts.hinted(window.end).ending_in(window.tail), True, True)
        gain = beside if gain < beside < np.inf else gain
    return gain


def _nudged(starts: Starts, path: Path) -> Path:
    """An optimiser that starts where the slope is zero stays there, even at the worst choice."""
    probe = starts.probe
    sizes = np.where(starts.never_zero[:, None], path.controls, probe.control_size[:, None])
    lower, upper = (bound[:, None] for bound in probe.control_bounds)
    moved = path.controls + _NUDGE * sizes
    return replace(path, controls=np.where((lower < path.controls) & (moved < upper), moved, path.controls))
