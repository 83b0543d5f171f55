"""Levenberg-Marquardt steps run on many starts at once, each with its own unknowns and equations.

Unlike the systems of `solvers/newton.py`, these are small, seldom square, and singular on a continuum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.steady.equations import LARGE, RestEquations

TOLERANCE = 1e-10  # of a residual beside its equation's terms, a little above rounding
NEARLY_ZERO = 1e-100  # stands for an empty compartment where the formulas give 0/0
RUN_OUT = 1e-12  # of a state's typical size

_LONGEST_STEP = 2.0  # in logs, a factor of 7, beyond which the linear model says nothing
_PATIENCE = 10  # steps without progress, after which a start is dropped
_MOST_STEPS = 80  # enough of the longest steps to cross every decade that a start may lie in
_MOST_TIME_STEPS = 120  # steps that triple reach the longest time in 20, so this allows for setbacks
_MOST_SWINGS = 8  # reversals while the time step does not grow, which show that there is no rest
_LONGEST_TIME = 1e9  # of one step, in units of the quickest rate at the start


@dataclass
class Batch:
    """A batch has a row for each point: its unknowns, which may move, and which equations must hold."""

    z: Array
    free: Mask
    enforced: Mask

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: np.ndarray | list[int] | slice) -> "Batch":
        return Batch(self.z[rows], self.free[rows], self.enforced[rows])

    @staticmethod
    def joined(batches: Sequence["Batch"]) -> "Batch":
        parts = zip(*((batch.z, batch.free, batch.enforced) for batch in batches), strict=True)
        return Batch(*map(np.concatenate, parts))


class Newton:
    """Steps are relative: in the log of a state's distance from its floor, and the logit of a control.

    A state's change is taken per head, which removes the root where it is empty. Each residual is measured
    against the terms of its equation, so no unit of the model matters.
    """

    def __init__(self, equations: RestEquations) -> None:
        self.equations = equations
        self.size = equations.size.copy()
        self.lower, self.upper = equations.lower, equations.upper.copy()
        self.upper[equations.states] = np.inf
        self._floored, self._capped = np.isfinite(self.lower), np.isfinite(self.upper)
        self._is_bounded, self._moving = (
            self._floored | self._capped,
            np.delete(equations.states, equations.pivots),
        )
        self._per_head = self._moving[self._floored[self._moving]]
        self.steps_taken = 0

    def scales(self, z: Array) -> Array:
        """Return the change in each unknown that a step of 1 stands for."""
        with np.errstate(all="ignore"):
            bounded = 1 / (1 / (z - self.lower) + 1 / (self.upper - z))
        return np.where(self._is_bounded, bounded, abs(z) + self.size)

    def measured(self, batch: Batch, drag: Array | None = None) -> tuple[Array, Array]:
        """Return the relative residuals of all equations, and the scaled Jacobian of those in force.

        With `drag`, the Jacobian is that of an implicit step of the dynamics over the time `1/drag`.
        """
        equations, z, states = self.equations, batch.z, slice(len(self.equations.states))
        residuals, slopes = equations(z)
        scales = self.scales(z)
        with np.errstate(all="ignore"):
            sizes = abs(slopes)
            sizes[~np.isfinite(sizes)] = 0
            terms = np.einsum("kij,kj->ki", sizes, np.maximum(abs(z), scales)) + abs(residuals)
            share = np.where(batch.free[:, states], np.minimum(scales / self.size, 1)[:, states], 1)
            terms[:, states] += 1e-15 * equations.typical_change * share
            terms[terms == 0] = 1
            slopes.transpose(0, 2, 1)[~batch.free] = 0
            slopes *= scales[:, None, :]
            own = self._per_head
            slopes[:, own, own] -= residuals[:, own] * batch.free[:, own]
            if drag is not None:
                moving = self._moving
                slopes[:, moving, moving] -= drag[:, None] * np.where(batch.free, scales, 0)[:, moving]
            slopes /= terms[:, :, None]
            slopes[~batch.enforced] = 0
            return residuals / terms, slopes

    def moved(self, z: Array, step: Array) -> Array:
        with np.errstate(all="ignore"):
            above, below, growth = z - self.lower, self.upper - z, np.exp(step)
            between = self.lower + (above + below) / (1 + below / (above * growth))
            new = np.where(self._floored, self.lower + above * growth, z + step * (abs(z) + self.size))
            new = np.where(self._capped, np.where(self._floored, between, self.upper - below / growth), new)
        return np.where(step == 0, z, new)

    def settled(self, batch: Batch) -> Batch:
        """Return where the dynamics lead with the controls held, by pseudo-transient continuation.

        Among many states, few starts are close enough for Newton's method, but all of them run downhill.
        """
        equations, x = self.equations, self.equations.states
        is_state = np.isin(np.arange(equations.count), x)
        held = Batch(batch.z.copy(), batch.free & is_state, batch.enforced & is_state)
        rates = abs(equations(held.z)[1][:, x, x]) * ~np.isin(x, equations.pivots)
        quickest = np.where(np.isfinite(rates), rates, 0).max(axis=1, initial=0)
        time, live = np.ones(len(held)), np.arange(len(held))
        longest, swings, last = time.copy(), np.zeros(len(held)), np.zeros_like(held.z)
        for _ in range(_MOST_TIME_STEPS):
            point = held[live]
            residuals, slopes = self.measured(point, quickest[live] / time[live])
            usable = is_defined(residuals, slopes)[:, None] & point.enforced[:, x]
            slopes = np.where(usable[:, :, None], slopes[:, : len(x), : len(x)], 0)
            step = np.zeros_like(point.z)
            step[:, x] = least_step(slopes, np.where(usable, residuals[:, x], 0), damping=0)
            # A state that has run out waits there, in case it can grow again.
            step *= point.free & ((point.z - self.lower > RUN_OUT * self.size) | (step > 0))
            held.z[live] = self.moved(point.z, np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            time[live] *= np.clip(_LONGEST_STEP / np.maximum(abs(step).max(axis=1), 1e-9), 0.3, 3)
            # A stock that has no rest under these controls swings to and fro, and the steps stop growing.
            swings[live] += (step * last[live]).sum(axis=1) < 0
            grown = time > 2 * longest
            last[live], swings[grown], longest[grown] = step, 0, time[grown]
            if not len(live := live[(time[live] < _LONGEST_TIME) & (swings[live] < _MOST_SWINGS)]):
                break
        return Batch(held.z, batch.free, batch.enforced)

    def _limited(self, step: Array) -> Array:
        equations, u = self.equations, self.equations.controls
        if equations.count > LARGE:
            # Or the control that is nearest to its bound would hold back all the others, one at a time.
            step[:, u] = np.clip(step[:, u], -_LONGEST_STEP, _LONGEST_STEP)
        return shortened(step, equations.choices)

    def solve(self, batch: Batch, tolerance: float = TOLERANCE) -> tuple[Batch, Mask]:
        """Return where each start ended, and whether that is a root."""
        z, previous, last_step = batch.z.copy(), batch.z.copy(), np.zeros_like(batch.z)
        solved, best, idle = np.zeros(len(z), bool), np.full(len(z), np.inf), np.zeros(len(z), int)
        rows, columns = np.flatnonzero(batch.enforced.any(axis=0)), np.flatnonzero(batch.free.any(axis=0))
        live = np.arange(len(z))
        for _ in range(_MOST_STEPS):
            if not len(live):
                break
            self.steps_taken += len(live)
            free, enforced = batch.free[live], batch.enforced[live]
            residuals, slopes = self.measured(Batch(z[live], free, enforced))
            defined = is_defined(residuals, slopes)
            residuals = np.where(enforced & defined[:, None], residuals, 0)
            slopes[~defined] = 0
            step = np.zeros_like(residuals)
            step[:, columns] = least_step(slopes[:, rows[:, None], columns], residuals[:, rows])
            step *= free
            error, length = abs(residuals).max(axis=1, initial=0), abs(step).max(axis=1, initial=0)
            step = self._limited(step)
            step[~defined] = last_step[live[~defined]] / 3
            previous[live[defined]] = z[live[defined]]
            z[live], last_step[live] = self.moved(previous[live], step), step

            solved[live] = defined & (error <= tolerance) & (length <= max(1e-6, 100 * tolerance))
            improved = defined & (error < 0.6 * best[live])
            best[live[improved]] = error[improved]
            idle[live] = np.where(improved, 0, idle[live] + 1)
            stuck = abs(step).max(axis=1, initial=0) <= np.where(defined, 1e-3 * error, 0)
            live = live[~(solved[live] | stuck | (idle[live] > _PATIENCE))]
        return Batch(z, batch.free, batch.enforced), solved


def is_defined(residuals: Array, slopes: Array) -> Mask:
    return np.asarray(np.isfinite(residuals).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2)))


def shortened(step: Array, limited: np.ndarray) -> Array:
    """Return each row scaled down so that none of the `limited` unknowns goes too far."""
    return step / np.maximum(abs(step[:, limited]).max(axis=1, initial=0, keepdims=True) / _LONGEST_STEP, 1)


def least_step(slopes: Array, residuals: Array, damping: float = 1e-5) -> Array:
    """Return the shortest steps that best cancel the residuals, for Jacobians of any shape and rank."""
    weight = np.maximum(damping * abs(residuals).max(axis=1, initial=0), 1e-12)[:, None]
    if slopes.shape[2] <= LARGE:
        return _damped_step(slopes, residuals, weight)
    # Rows and columns of zeros change nothing, and with many empty states they are most of the work.
    steps, filled = np.zeros((len(slopes), slopes.shape[2])), slopes != 0
    for k, (rows, columns) in enumerate(zip(filled.any(axis=2), filled.any(axis=1), strict=True)):
        part = slopes[k, rows][None, :, columns]
        steps[k, columns] = _damped_step(part, residuals[None, k, rows], weight[None, k])[0]
    return steps


def _damped_step(slopes: Array, residuals: Array, weight: Array) -> Array:
    """Solve damped least squares in the augmented form, which does not square the condition number."""
    count, rows, columns = slopes.shape
    matrix = np.zeros((count, rows + columns, rows + columns))
    matrix[:, :rows, rows:], matrix[:, rows:, :rows] = slopes, slopes.transpose(0, 2, 1)
    diagonal = np.arange(rows + columns)
    matrix[:, diagonal, diagonal] = np.where(diagonal < rows, weight, -weight)
    right = np.concatenate([-residuals, np.zeros((count, columns))], axis=1)[:, :, None]
    try:
        return np.linalg.solve(matrix, right)[:, rows:, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrix) @ right)[:, rows:, 0]
