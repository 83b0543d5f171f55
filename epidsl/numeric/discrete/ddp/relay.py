"""Equilibria in which private agents with a linear cost switch between their bounds.

In discrete time a period's risk is set before its choices are, so agents are hardly ever just indifferent.
They all take care in one period and none in the next, like a relay. Newton's steps cannot find that pattern,
but shadow values hardly depend on it. So best responses to those values, and their values in turn, settle.
"""

from dataclasses import replace

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.discrete.ddp.chattering import MARGIN, RELAY, chatters
from epidsl.numeric.discrete.ddp.descent import MOST_DAMPING, Descent
from epidsl.numeric.discrete.ddp.run import Run
from epidsl.numeric.evaluation.arrays import Array

_MOST_ROUNDS = 40
_FREE_ROUNDS = 12  # later ones keep the pattern up to its first change, so that a near tie cannot cycle
_STEP = 1e-6  # of a variable's size, for a difference quotient
_SAME, _FADED = 1e-5, 1e-7  # of a control's size, and the discount factor up to which that is asked


class Equilibrium(Descent):
    """It takes Newton's steps until they fail on a policy that chatters, and best responses from then on."""

    _is_relay = False

    def solved(self, run: Run | None, barrier: float, most_steps: int) -> Run | None:
        if not self._is_relay:
            run = super().solved(run, barrier, most_steps)
            if run is None or run.is_solved or not chatters(run.u.T, self.starts.probe.control_size).any():
                return run
            self._is_relay = True
        return run and self._by_best_responses(replace(run, barrier=barrier, guessed=0))

    def _by_best_responses(self, run: Run) -> Run | None:
        sizes, kept, has_settled = self.starts.probe.control_size, 0, False
        middle = np.mean(self.starts.probe.control_bounds, axis=0)
        for count in range(_MOST_ROUNDS + 1):
            # With so much damping the backward pass only prices the policy as it is.
            expanded = self._backward(replace(run, anchors=run.u), MOST_DAMPING)
            if expanded is None or not budget.spend(run.z.size):
                return None
            run = replace(expanded[0], gains=0 * run.gains, is_solved=has_settled)
            if has_settled or count == _MOST_ROUNDS:
                break
            step, gains = self._responses(run)
            step[:kept], gains[:kept] = 0, 0
            # From the middle of its range, a control can reach either bound in one step.
            u = np.where(np.isfinite(middle), middle, run.u)
            rule = replace(run, u=u, gains=gains.reshape(len(u), -1))
            if (found := self.rerun(rule, step + run.u - u, 1.0, MARGIN)) is None:
                break
            has_changed = (abs(found.u - run.u) > _SAME * sizes).any(axis=1) & (run.discount > _FADED)
            run, has_settled = found, not has_changed.any()
            kept = int(has_changed.argmax()) + 1 if count >= _FREE_ROUNDS else 0
        return run

    def _responses(self, run: Run) -> tuple[Array, Array]:
        """Return the step and the feedback that make each control best, at the shadow values of `run`."""
        problem, sizes = self.problem, self.starts.probe.control_size
        points, reduced = (
            problem.with_symbols(self.path(run)),
            [c.reduced for c in problem.conditions.controls],
        )

        def slopes(states: Array, controls: Array) -> Array:
            moved = replace(points, states=states, controls=controls)
            return -problem.sign * problem.derived.evaluate(reduced, moved).T

        here, by_states = slopes(points.states, points.controls), []
        for i in self.relevant:
            states = points.states.copy()
            states[i] += _STEP * (states[i] if self.in_logs[i] else self.units[i])
            by_states.append((slopes(states, points.controls) - here) / (_STEP * self.units[i]))
        shifts = _STEP * np.diag(sizes)[:, :, None]
        own = [
            (slopes(points.states, points.controls + shift) - here)[:, j] for j, shift in enumerate(shifts)
        ]
        bends = np.maximum(np.transpose(own) / _STEP, abs(here).mean(axis=0) / RELAY + 1e-300) / sizes
        return -here / bends, -np.stack(by_states, axis=1) / bends[:, None]
