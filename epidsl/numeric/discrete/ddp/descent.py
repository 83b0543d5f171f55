"""Differential dynamic programming, from a policy to an optimum or an equilibrium, as its barrier falls."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from epidsl.numeric import budget
from epidsl.numeric.discrete.ddp.run import HIGHEST_BARRIER, Run
from epidsl.numeric.discrete.ddp.sweeps import Sweeps
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.shadows import with_swept_shadows
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Progress
from epidsl.numeric.search.thresholds import (
    BARRIERS,
    MANY_SWEPT_STATES,
    MOST_SWEPT_STATES,
    ROUNDINGS_IN_PERIODS,
)

_EVEN_BARRIER = 1e-3  # above it the barrier's weights stay put, so that the merit function does
_LEAST_WEIGHT = 1e-200  # gives a control that has no effect a barrier, which centres it
_MOST_PENALTY = 1e6  # beyond this the multipliers lose their digits
_LEAST_BREACH = 1e-6  # of a constraint's size: a hundredth of what the checks allow
_PULL = 100.0  # usual costs; an end game gains some tens of them in a period
_STIFFNESS = 8  # of a bequest; one that is ten times too dear moves the last stock by a third
_TRACE = 1e-40  # of its size: stands for an empty state in logs
_LENGTHS = 0.4 ** np.arange(6)  # of a step; where the shortest fails, more damping does better
_ROOM_KEPT = 0.01  # of the distance to a bound, in one step
_IN_PROPORTION, _LONGEST = (
    0.65,
    16,
)  # of the first-order gain, of which a quadratic cost gives half; and steps
_WILDEST = 10  # times the whole cost: a step that promises more is not tried
_FAR = 0.05  # of a control's size, and of the periods: less is left to Newton's steps
_FIRST_DAMPING, MOST_DAMPING = 1e-2, 1e8  # at 1, no step is longer than a control's size
_ON_A_BOUND = 1e-6  # of a control's size: what the last barrier leaves
_FAINT_SLOPE = 1e-10  # in the log of a state; a shadow value is not read from less


def suits(problem: Problem) -> bool:
    """Return whether nothing but the states ties one period to another, and no constraint is an equality."""
    conditions, model = problem.conditions, problem.model
    chosen = {part.name for part in (*model.states, *model.controls)}
    return not (
        len(problem.totals.items) > (problem.terminal_value != 0)
        or len(model.states) > MOST_SWEPT_STATES
        or conditions.gaps
        or conditions.constants
        or problem.end_rows
        or model.horizon.kind == "free"
        or (problem.infinite and not (problem.tails and problem.probe.discount_rate > 0))
        or any(control.constant for control in model.controls)
        or any(limit.is_equality for limit in conditions.path_constraints)
        or chosen & model.depends_on(model.discount_factor)
    )


def comes_first(problem: Problem) -> bool:
    """Return whether sweeps are a better first try than Newton's method on all periods at once."""
    return suits(problem) and not problem.has_capital and len(problem.model.states) <= MANY_SWEPT_STATES


class _Step(NamedTuple):
    """`decrement` is Newton's, and `scale` what it is compared with, both in present value."""

    k: Array
    leap: Array
    weights: Array
    decrement: float
    scale: float


class Descent:
    def __init__(self, starts: Starts, progress: Progress, mixed: Collection[int] = ()) -> None:
        """The `mixed` controls are relaxed to shares of time."""
        self.starts, self.problem, self.progress = starts, starts.problem, progress
        problem, probe = self.problem, starts.probe
        self.in_logs, self._bounds = starts.swings_widely, np.array(probe.control_bounds)
        self._is_bounded = np.isfinite(self._bounds)
        limits = problem.conditions.path_constraints
        is_mixed = np.isin(np.arange(len(probe.control_size)), list(mixed))
        bequest = _bequest(starts)
        self._pull = _PULL if bequest == 0 else 0.0
        form = (
            bequest,
            (
                is_mixed.tobytes(),
                problem.agent,
                problem.has_tail,
                self.in_logs.tobytes(),
                self._is_bounded.tobytes(),
                *limits,
            ),
        )
        self._sweeps = problem.system.shared(
            ("sweeps", *form), lambda: Sweeps(problem, self.in_logs, self._is_bounded, is_mixed, bequest)
        )
        self.relevant = self._sweeps.period.relevant
        self.units = np.where(self.in_logs, 1.0, starts.state_size)
        trial = starts.guesses(min(problem.first_end, 2000))[0].points(problem.system)
        self._limit_sizes = np.array([problem.limit_size(limit, trial) for limit in limits])
        factors = [condition.factor for condition in problem.conditions.controls]
        self._shared = np.concatenate(
            [
                problem.system.parameters,
                self._sweeps.period.smoothing.measure(problem.derived, trial),
                [starts.worth],
                *self._bounds,
                probe.control_size,
                probe.values(factors, starts.state_size, trial.controls[:, 0])[:, 0],
                self._limit_sizes,
                self.units[self.relevant],
            ]
        )
        traced = np.where(probe.start > 0, probe.start, _TRACE * starts.state_size)
        self._start = np.where(self.in_logs, np.log(traced), probe.start)

    def started(
        self, name: str, controls: Array, anchored: int = 0, barrier: float = HIGHEST_BARRIER
    ) -> Run | None:
        """Return the run of these controls, moved inside their bounds."""
        count, margin = controls.shape[1], 0.1 * barrier * self.starts.probe.control_size
        u, n = np.clip(controls.T, self._bounds[0] + margin, self._bounds[1] - margin), len(self.relevant)
        ones = np.ones(count)
        blank = Run(
            name=name,
            z=np.zeros((count, len(self._start))),
            u=u,
            multipliers=np.zeros((count, len(self._limit_sizes))),
            anchors=u,
            gains=np.zeros((count, n * u.shape[1])),
            prices=np.zeros((count, n)),
            costs=ones,
            penalties=ones,
            discount=ones,
            barrier=barrier,
            anchored=anchored,
        )
        return self.rerun(blank)

    def following(self, path: Path) -> Run | None:
        """Return the run of a path's controls."""
        return self.started(path.name, path.controls, barrier=1e-12)

    def rerun(
        self, run: Run, step: Array | None = None, length: float = 0.0, kept: float = _ROOM_KEPT
    ) -> Run | None:
        """Return the run under the feedback of `run`, or None if it leaves the model's domain."""
        found = self._forward(run, step, length, kept)
        return found and replace(found, multipliers=run.multipliers)

    def solved(self, run: Run | None, barrier: float, most_steps: int) -> Run | None:
        """Return the solution at that barrier, or else the run reached in so many steps."""
        if run is None:
            return None
        self.progress(f"improving the policy of {run.end} periods, from {run.name}")
        run = self._at(replace(run, is_solved=False), max(run.barrier, barrier))
        damping, decrement, breach = _FIRST_DAMPING, np.inf, np.inf
        for count in range(most_steps):
            if run is None or damping > MOST_DAMPING or not budget.spend(run.z.size + run.u.size):
                break
            if (expanded := self._backward(run, damping)) is None:
                damping = max(10 * damping, 1e-4)
                continue
            run, step = expanded
            gap = step.decrement * (1 + damping) / step.scale
            if run.guessed:
                # A guess that is far from its barrier's solution would creep along the bounds.
                fitting, run = min(gap, HIGHEST_BARRIER * run.discount[run.guessed]), replace(run, guessed=0)
                if fitting > 10 * run.barrier:
                    run = self._at(run, fitting)
                    continue
            if count % 3 == 1 and (leapt := self._leapt(run, step)):
                run = leapt
                continue
            moved, length = self._moved(run, step)
            is_worse = self.problem.agent == "private" and step.decrement > decrement
            run, decrement, damping = moved or run, step.decrement, _next_damping(damping, length, is_worse)
            if gap <= (0.1 if run.barrier <= BARRIERS[-1] else 1) * run.barrier:
                (run, breach), decrement = self._tightened(run, barrier, breach), np.inf
                if run and run.is_solved:
                    break
        if (
            run
            and not run.is_solved
            and barrier <= BARRIERS[-1]
            and (exact := self._backward(run, MOST_DAMPING))
        ):
            # The prices of a step that was cut short are not those of any policy.
            return replace(run, prices=exact[0].prices)
        return run

    def _tightened(self, run: Run, barrier: float, earlier: float) -> tuple[Run | None, float]:
        """Return a centred run with new multipliers and a lower barrier or higher penalty, and its breach."""
        if (repriced := self._forward(run) if run.multipliers.size else run) is None:
            return None, np.inf
        excess = (
            abs(repriced.multipliers - run.multipliers).max(axis=1, initial=0) / run.penalty / run.usual_cost
        )
        breach = float((excess * run.discount**0.5).max())
        is_kept, is_near = breach <= max(run.barrier**0.75, _LEAST_BREACH), breach <= 10 * run.barrier**0.5
        if is_kept and run.barrier <= barrier:
            return replace(repriced, is_solved=True), breach
        is_closing = is_kept or breach < 0.1 * earlier < np.inf
        penalty = run.penalty if is_closing else min(10 * run.penalty, _MOST_PENALTY)
        lower = max(min(0.1 * run.barrier, run.barrier**1.3), barrier) if is_near else run.barrier
        return self._at(replace(repriced, penalty=penalty), lower), breach

    def path(self, run: Run) -> Path:
        """Return it in the model's own variables, with the controls that all but touch a bound on it."""
        problem, starts, (lower, upper) = self.problem, self.starts, self._bounds
        near = _ON_A_BOUND * starts.probe.control_size

        def projected(u: Array) -> Array:
            reached = starts.reachable_bounds
            return np.where(u - reached[0] < near, lower, np.where(reached[1] - u < near, upper, u))

        run = self.rerun(replace(run, u=projected(run.u))) or run
        states = np.where(self.in_logs, np.exp(run.z), run.z).T
        states[:, 0], controls = starts.probe.start, projected(run.u).T
        controls[:, -1] = controls[:, -2]
        shadows, is_faint = np.zeros_like(states), np.zeros(states.shape, bool)
        shadows[self.relevant] = run.prices.T
        if problem.agent == "planner":
            shadows *= -problem.sign * starts.worth / np.where(self.in_logs[:, None], states, 1)
            # Where a stock is all but empty, so is the slope in its log, unless it is to grow again.
            is_faint[self.relevant] = self.in_logs[self.relevant, None] & (abs(run.prices.T) < _FAINT_SLOPE)
        conditions = problem.conditions
        prices = {costate.symbol.name: row for costate, row in zip(conditions.costates, shadows, strict=True)}
        for limit, row, size in zip(
            conditions.path_constraints, run.multipliers.T, self._limit_sizes, strict=True
        ):
            prices[limit.multiplier.name] = (
                np.where(row**2 > run.barriers * run.usual_cost, row, 0) * starts.worth / size
            )
        path = with_swept_shadows(
            problem, Path(states=states, controls=controls, name=run.name, prices=prices), is_faint
        )
        return replace(path, objective=problem.objective(path))

    def _at(self, run: Run, barrier: float) -> Run | None:
        usual = float(np.clip(abs(run.costs) @ run.discount / run.discount.sum(), 1e-9, 1))
        run = replace(run, barrier=barrier, usual_cost=usual)
        is_moved = run.anchored or run.multipliers.size or self._sweeps.period.smoothing.sizes
        return self.rerun(run) if is_moved else run

    def _forward(
        self, run: Run, step: Array | None = None, length: float = 0.0, kept: float = _ROOM_KEPT
    ) -> Run | None:
        """Return the run after a step, with the multipliers that its constraints' excesses call for."""
        nominal = [run.z, run.u, run.multipliers, run.anchors, 0 * run.u if step is None else step, run.gains]
        shared = np.append([length, kept], self._shared)
        budget.spend(run.z.size / 2)
        if (out := self._sweeps.forward(self._start, [self._dated(run)], nominal, shared)) is None:
            return None
        z, u, y, rest = np.split(out, np.cumsum([part.shape[1] for part in nominal[:3]]), axis=1)
        discount = np.append(1.0, rest[:-1, 2].cumprod())
        return replace(
            run, z=z, u=u, multipliers=y, costs=rest[:, 0], penalties=rest[:, 1], discount=discount
        )

    def _backward(self, run: Run, damping: float) -> tuple[Run, _Step] | None:
        """Return the run with its new prices and feedback, and the step. None means too little damping."""
        nominal = [part[::-1] for part in (run.z, run.u, run.multipliers, run.anchors)]
        if (
            out := self._sweeps.backward(
                0.0, [self._dated(run)[::-1]], nominal, np.append(damping, self._shared)
            )
        ) is None:
            return None
        n, m = len(self.relevant), run.u.shape[1]
        k, leap, gains, weights, prices, gain = np.split(out[::-1], np.cumsum([m, m, m * n, m, n]), axis=1)
        scale = run.usual_cost * run.discount.sum()
        return replace(run, gains=gains, prices=prices), _Step(
            k, leap, weights, float(abs(gain[:, 0]) @ run.discount), scale
        )

    def _moved(self, run: Run, step: _Step) -> tuple[Run | None, float]:
        """Return the run after the longest step that lowers the planner's cost, or moves no wave far."""
        is_planner = self.problem.agent == "planner"
        merit = self._merit(run, step.weights) if is_planner else 0.0
        most = _WILDEST * (abs(run.costs + run.penalties) @ run.discount + step.scale)
        for length in _LENGTHS[_LENGTHS * step.decrement <= most]:
            if (trial := self.rerun(run, step.k, length)) is None:
                continue
            wanted = merit - 0.05 * length * step.decrement + 1e-13 * max(step.scale, abs(merit))
            if (
                self._merit(trial, step.weights) <= wanted
                if is_planner
                else self._distance(trial, run.z) <= 1
            ):
                return (
                    self._further(run, step, merit, trial) if is_planner and length == 1 else trial
                ), length
        return None, 0.0

    def _further(self, run: Run, step: _Step, merit: float, trial: Run) -> Run:
        """Return the run after ever longer steps, while the cost falls in proportion, as waves drift."""
        length, gain = 1.0, merit - self._merit(trial, step.weights)
        while (
            gain > _IN_PROPORTION * length * step.decrement > run.barrier * step.scale and length < _LONGEST
        ):
            length *= 2
            longer = self.rerun(run, step.k, length)
            if longer is None or (more := merit - self._merit(longer, step.weights)) <= gain:
                break
            trial, gain = longer, more
        return trial

    def _leapt(self, run: Run, step: _Step) -> Run | None:
        """Return the run with the controls that are all but free moved as their slopes say, if that pays.

        Treating the few who are ill in a trough costs nothing. Newton's steps in logs would gain a factor
        of e at a time from it, where there are hundreds to be had.
        """
        is_far = abs(step.leap) > _FAR * self.starts.probe.control_size
        if self.problem.agent != "planner" or is_far.any(axis=1).mean() < _FAR:
            return None
        leapt = self.rerun(replace(run, gains=0 * run.gains), step.leap * is_far, 1.0)
        weights = np.where(is_far, 0, step.weights)
        bar = self._merit(run, weights) + 1e-13 * step.scale
        return leapt if leapt and self._merit(leapt, weights) <= bar else None

    def _merit(self, run: Run, weights: Array) -> float:
        rooms = np.array([run.u - self._bounds[0], self._bounds[1] - run.u])
        logs = (weights * np.log(np.where(self._is_bounded[:, None], rooms, 1)).sum(axis=0)).sum(axis=1)
        return float((run.costs + run.penalties - run.barriers * logs) @ run.discount)

    def _distance(self, run: Run, z: Array) -> float:
        """Return the largest change in a state, which counts for less the later or the fainter it is."""
        gaps = abs(run.z - z) / self.units
        depth = np.where(self.in_logs, run.z.max(axis=0) - np.maximum(run.z, z), 0)
        return float(
            ((gaps / (1 + depth / 3))[:, self.relevant].max(axis=1, initial=0) * run.discount**0.5).max()
        )

    def _dated(self, run: Run) -> Array:
        t, barriers = np.arange(len(run.z)), run.barriers
        rounding = np.clip(barriers, ROUNDINGS_IN_PERIODS[-1], ROUNDINGS_IN_PERIODS[0])
        least = np.where(barriers > _EVEN_BARRIER, run.usual_cost, _LEAST_WEIGHT)
        penalty, pull = (
            run.penalty * run.usual_cost,
            self._pull * run.usual_cost * (t > run.end - run.anchored),
        )
        return np.column_stack(
            np.broadcast_arrays(t, t == run.end, barriers, penalty, rounding, least, run.usual_cost, pull)
        )


def _bequest(starts: Starts) -> sympy.Expr:
    """Return a terminal value that keeps capital from being eaten before the cut of an infinite horizon.

    It is -w (k0/k)^n / n, where w is what depends on the policy and k0 the stock at the start.
    """
    problem, probe = starts.problem, starts.probe
    if not (problem.infinite and problem.has_capital):
        return sympy.S.Zero
    stocks = np.flatnonzero(probe.can_grow_steadily)
    shortfall = sum((float(probe.start[i]) / problem.model.states[i].symbol) ** _STIFFNESS for i in stocks)
    return -problem.sign * float(starts.stake) * shortfall / _STIFFNESS


def _next_damping(damping: float, length: float, is_worse: bool) -> float:
    """Return more damping after a short step, and less after a full one, as Levenberg and Marquardt do."""
    if not length:
        return max(20 * damping, 1e-3)
    if length < 0.3 or is_worse:
        return max(3 * damping, 1e-2 if is_worse else 1e-5)
    return damping / 5 if length == 1 else damping
