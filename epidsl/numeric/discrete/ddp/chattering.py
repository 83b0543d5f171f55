"""Policies that switch between their bounds every few periods.

A control with a linear cost may move the log of a state along a concave curve, so alternating between the
bounds can beat any steady level. There are then countless local optima, a period apart, and an optimiser
creeps from one to the next. The relaxed problem, in shares of time, is smooth. Sum-up rounding turns its
solution into an evenly spaced pattern (Sager, Bock and Diehl, 2012).
"""

from dataclasses import replace

import numpy as np

from epidsl.numeric.discrete.ddp.descent import Descent
from epidsl.numeric.discrete.ddp.run import Run
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.evaluation.arrays import Array, Mask

_JUMP = 0.3  # of a control's range
_BRIEF = 4  # periods, within which a jump is taken back
_MANY = 10  # brief spells; a control that leaves or meets a constraint makes a few
_CURVED = 3e-3  # of a control's effect on a log: the gap to its chord, from which alternating matters
_PER_HEAD = 0.2  # the most by which that effect may change as the state is halved
MARGIN = 1.5e-6  # of half a control's range; from nearer its bound it would take many steps to leave
_MIXING = 1e-3  # of its range: further from both bounds, a relaxed control is a true share
RELAY = 1e9  # a gain so high that a control is always on one bound or the other


def mixed_controls(starts: Starts) -> dict[int, int]:
    """Return the controls that the planner may do best to alternate, each with the state that it steers.

    Their cost is linear, and their effect on a log is concave. That effect must not depend on the state's own
    level, or the ripples would undo the gain.
    """
    problem, probe = starts.problem, starts.probe
    (lower, upper), found = probe.control_bounds, dict[int, int]()
    if problem.agent == "private" or not starts.swings_widely.any():
        return found
    trial, t = starts.best_constant(min(problem.first_end, 10)), probe.dates.last_known + 1
    # The first column is the trial's last state, and each other has one state halved.
    points = trial.states[:, -1:] * (1 - np.eye(len(probe.start), len(probe.start) + 1, 1) / 2)
    for j in np.flatnonzero(np.isfinite(upper - lower)):
        levels, rows = np.repeat(trial.controls[:, :1], 3, axis=1), []
        levels[j] = np.linspace(lower[j], upper[j], 3)
        for controls in levels.T:
            payoff, *following = probe.values([problem.payoff, *probe.next_states], points, controls, t)
            rows.append(np.vstack([payoff, np.log(following)]))
        effect, gap = rows[2] - rows[0], (rows[1] - (rows[0] + rows[2]) / 2)[:, 0]
        i = 1 + int(np.where(starts.swings_widely, np.nan_to_num(abs(gap[1:])), -1).argmax())
        is_linear = abs(gap[0]) <= 1e-9 * abs(effect[0, 0])
        is_per_head = abs(effect[i, i] - effect[i, 0]) < _PER_HEAD * abs(effect[i, 0])
        if is_linear and is_per_head and gap[i] > _CURVED * abs(effect[i, 0]):
            found[int(j)] = i - 1
    return found


def chatters(controls: Array, sizes: Array, many: int = _MANY) -> Mask:
    """Return whether each row of `controls` has many brief spells far from their surroundings."""
    found = []
    for jumps in np.diff(controls) / sizes[:, None]:
        (dates,) = np.nonzero(abs(jumps) > _JUMP)
        is_undone = (np.diff(dates) <= _BRIEF) & (np.diff(np.sign(jumps[dates])) != 0)
        found.append(is_undone.sum() >= many)
    return np.array(found, bool)


def is_mixing(starts: Starts, relaxed: Run, j: int) -> Mask:
    """Return the periods in which a relaxed control is between its bounds."""
    lower, upper = (bound[j] for bound in starts.probe.control_bounds)
    return np.minimum(relaxed.u[:, j] - lower, upper - relaxed.u[:, j]) > _MIXING * (upper - lower)


def rounded(descent: Descent, mixed: dict[int, int], relaxed: Run, barrier: float) -> Run | None:
    """Return the true run in which each `mixed` control takes the bound that best tracks the relaxed state.

    The gap in that state's log is the running sum of what rounding has left over.
    """
    probe, u, step = descent.starts.probe, relaxed.u.copy(), 0 * relaxed.u
    states = np.where(descent.in_logs, np.exp(np.maximum(relaxed.z, -300)), relaxed.z).T
    gains = np.zeros((relaxed.end + 1, len(descent.relevant), u.shape[1]))
    for j, i in mixed.items():
        when, ends = is_mixing(descent.starts, relaxed, j), []
        lower, upper = (bound[j] for bound in probe.control_bounds)
        for bound in (lower, upper):
            controls = np.where(np.arange(u.shape[1]) == j, bound, relaxed.u).T
            ends.append(
                np.log(
                    probe.values([probe.next_states[i]], states, controls, np.arange(len(u), dtype=float))[0]
                )
            )
        slope = (ends[1] - ends[0]) / (upper - lower)
        when &= abs(slope) > 0
        u[when, j] = (lower + upper) / 2
        step[when, j] = RELAY * (relaxed.u - u)[when, j]
        if i in descent.relevant:
            gains[when, descent.relevant.index(i), j] = -RELAY / slope[when]
    guess = replace(relaxed, u=u, gains=gains.reshape(len(u), -1), barrier=barrier)
    found = descent.rerun(guess, step, 1.0, MARGIN)
    return found and replace(found, anchors=found.u, gains=0 * found.gains)
