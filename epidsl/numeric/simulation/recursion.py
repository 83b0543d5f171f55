"""Running a difference equation forwards, period by period."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.problem.system import Points, System

_BATCH = 64


class Recurrence:
    """`step(previous, *inputs)` over and over. An input has a column for each step, or serves them all."""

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
        """A point for each column of `controls`.

        A state that leaves `corridor` is put back on its edge, or on its anchor where `anchors` are given.
        """
        t = first + np.arange(controls.shape[1], dtype=float)
        edges = corridor or (-np.inf, np.inf)
        returns = edges if anchors is None else (anchors, anchors)
        inputs = t[None, :-1], t[None, :-1], controls[:, :-1], self.system.parameters, *edges, *returns
        values = self._steps(np.append(start, 1.0), *inputs, stop=stop)
        t = t[: values.shape[1]]
        return Points(t, t, values[:-1], controls[:, : len(t)], values[-1])


def _model_steps(system: System) -> Recurrence:
    discount, count = ca.SX.sym("discount"), system.x.numel()
    lower, upper, below, above = (ca.SX.sym(name, count) for name in ("lower", "upper", "below", "above"))
    states = column([system.lower(law) for law in system.model.laws.values()])
    states = ca.if_else(states < lower, below, ca.if_else(states > upper, above, states))
    following = ca.densify(ca.vertcat(states, discount * system.lower(system.model.discount_factor)))
    inputs = [ca.vertcat(system.x, discount), system.t, system.side, system.u, system.p]
    return Recurrence(ca.Function("step", [*inputs, lower, upper, below, above], [following], {"cse": True}))
