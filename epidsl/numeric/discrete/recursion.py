"""Running a difference equation forwards, period by period."""

import casadi as ca
import numpy as np

from epidsl.numeric.system import Array, Points, System, column

_BATCH = 100


def recur(step: ca.Function, first: Array, *inputs: Array | float, count: int) -> Array:
    """`first` and `count` successors as columns, each being `step(previous, *inputs)`.

    An input has a column for each step, or is a vector that serves them all.
    """
    values = np.empty((count + 1, len(first)))
    values[0] = first
    if count and len(first):
        batch = min(count, _BATCH)
        buffer, run = step.mapaccum(batch).buffer()
        rows = [
            np.broadcast_to(np.transpose(value), (count, step.nnz_in(i))) for i, value in enumerate(inputs, 1)
        ]
        for done in (*range(0, count - batch, batch), count - batch):
            columns = [np.array(value[done : done + batch], float, order="C") for value in rows]
            for i, value in enumerate([values[done], *columns]):
                buffer.set_arg(i, value.data)
            buffer.set_res(0, values[done + 1 : done + 1 + batch].data)
            run()
    return values.T


class Recursion:
    def __init__(self, system: System) -> None:
        self.system = system
        discount, count = ca.SX.sym("discount"), system.x.numel()
        lower, upper, below, above = (ca.SX.sym(name, count) for name in ("lower", "upper", "below", "above"))
        states = column([system.lower(law) for law in system.model.laws.values()])
        states = ca.if_else(states < lower, below, ca.if_else(states > upper, above, states))
        following = ca.densify(ca.vertcat(states, discount * system.lower(system.model.discount_factor)))
        inputs = [system.t, system.side, system.u, system.p, lower, upper, below, above]
        self._step = ca.Function("step", [ca.vertcat(system.x, discount), *inputs], [following])

    def run(
        self,
        start: Array,
        controls: Array,
        corridor: tuple[Array, Array] | None = None,
        anchors: Array | None = None,
        first: int = 0,
    ) -> Points:
        """A point for each column of `controls`.

        A state that leaves `corridor` is put back on its edge, or on its anchor where `anchors` are given.
        """
        t = first + np.arange(controls.shape[1], dtype=float)
        edges = corridor or (-np.inf, np.inf)
        returns = edges if anchors is None else (anchors, anchors)
        inputs = t[None, :-1], t[None, :-1], controls[:, :-1], self.system.parameters, *edges, *returns
        values = recur(self._step, np.append(start, 1.0), *inputs, count=len(t) - 1)
        return Points(t, t, values[:-1], controls, values[-1])
