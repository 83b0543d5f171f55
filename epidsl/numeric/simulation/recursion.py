"""Running a difference equation forwards, period by period."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.problem.system import Points, System

_BATCH = 64  # steps in one call of CasADi, enough to hide the cost of the call
_ROUNDING = 16 * np.finfo(float).eps  # of a state, in one period: the sum over a formula's operations


class Recurrence:
    """Applies `step(previous, *inputs)` over and over. An input has a column a step, or serves them all."""

    def __init__(self, step: ca.Function) -> None:
        self._sizes = [step.nnz_in(i) for i in range(1, step.n_in())]
        self._batch = step.mapaccum(_BATCH)

    def __call__(self, first: Array, *inputs: Array | float, stop: Callable[[], bool] = bool) -> Array:
        """Return `first` and its successors as columns, up to the batch before which `stop` says yes."""
        rows = [np.asarray(value).T for value in inputs]
        count = max(len(value) for value in rows if value.ndim == 2)
        values = np.empty((count + _BATCH, len(first)))
        values[0] = first
        slots, (buffer, run) = [np.zeros((_BATCH, size)) for size in self._sizes], self._batch.buffer()
        for i, (slot, value) in enumerate(zip(slots, rows, strict=True), 1):
            if slot.size:
                buffer.set_arg(i, slot.data)
            if value.ndim < 2:
                slot[:] = value
        dated = [(slot, value) for slot, value in zip(slots, rows, strict=True) if value.ndim == 2]
        for done in range(0, count if len(first) else 0, _BATCH):
            if done and stop():
                return values[: done + 1].T
            for slot, value in dated:
                slot[: count - done] = value[done : done + _BATCH]
            buffer.set_arg(0, values[done].data)
            buffer.set_res(0, values[done + 1 : done + 1 + _BATCH].data)
            run()
        return values[: count + 1].T


class Recursion:
    """Runs a model's laws, and its discount factor, under given controls."""

    def __init__(self, system: System) -> None:
        self.system, self._steps = system, system.shared("recursion", lambda: _model_steps(system))

    def run(
        self,
        start: Array,
        controls: Array,
        corridor: tuple[Array, Array] | None = None,
        anchors: Array | None = None,
        first: int = 0,
        stop: Callable[[], bool] = bool,
    ) -> Points:
        """Return a point for each column of `controls`.

        A state that leaves `corridor` is put back on its edge, or on its anchor where `anchors` are given.
        """
        t = first + np.arange(controls.shape[1], dtype=float)
        edges = corridor or (-np.inf, np.inf)
        returns = edges if anchors is None else (anchors, anchors)
        inputs = t[None, :-1], t[None, :-1], controls[:, :-1], self.system.parameters, *edges, *returns
        values = self._steps(np.append(start, 1.0), *inputs, stop=stop)
        t = t[: values.shape[1]]
        return Points(t, t, values[:-1], controls[:, : len(t)], values[-1])


def rounding_errors(system: System, points: Points) -> Array:
    """Return a sample of what rounding does to the states of a run, by running error analysis.

    The errors follow e(t+1) = J(t) (e(t) + r(t)), where J is the law's Jacobian and r a seeded random change
    in the last digits. No condition flips, so a count that meets its threshold exactly is no fault.
    """
    states = points.states[:, :-1]
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, states.shape)
    # Whole numbers and other short ones are exact, and so is a value that is carried over.
    is_exact = (np.frexp(states)[0] * 2.0**40 % 1 == 0) | (states == points.states[:, 1:])
    changes = np.where(is_exact, 0, _ROUNDING * states * (draws + np.sign(draws) / 2))
    steps, t = system.shared("rounding", lambda: _error_steps(system)), points.t[None, :-1]
    return steps(np.zeros(len(states)), t, t, states, points.controls[:, :-1], system.parameters, changes)


def _error_steps(system: System) -> Recurrence:
    error, change = (ca.SX.sym(name, system.x.numel()) for name in ("error", "change"))
    laws = column([system.lower(law) for law in system.model.laws.values()])
    following = ca.jtimes(laws, system.x, error + change) if system.x.numel() else error
    # An infinite slope, as of sqrt(x) at zero, times no error is no error.
    following = ca.if_else(following == following, ca.fmin(ca.fmax(following, -1e150), 1e150), 0)
    inputs = [error, system.t, system.side, system.x, system.u, system.p, change]
    return Recurrence(ca.Function("errors", inputs, [ca.densify(following)], {"cse": True}))


def _model_steps(system: System) -> Recurrence:
    discount, count = ca.SX.sym("discount"), system.x.numel()
    lower, upper, below, above = (ca.SX.sym(name, count) for name in ("lower", "upper", "below", "above"))
    states = column([system.lower(law) for law in system.model.laws.values()])
    states = ca.if_else(states < lower, below, ca.if_else(states > upper, above, states))
    following = ca.densify(ca.vertcat(states, discount * system.lower(system.model.discount_factor)))
    inputs = [ca.vertcat(system.x, discount), system.t, system.side, system.u, system.p]
    return Recurrence(ca.Function("step", [*inputs, lower, upper, below, above], [following], {"cse": True}))
