"""Running a compiled step over many periods."""

import casadi as ca
import numpy as np

from epidsl.numeric.evaluation.arrays import Array

_BATCH = 64  # periods in one call of CasADi, enough to hide the cost of the call


class Scan:
    """Applies `carry, out = step(carry, dated, nominal, shared)` to each period in turn."""

    def __init__(self, inputs: list[ca.SX], following: ca.SX, out: ca.SX) -> None:
        outputs = [ca.densify(following), ca.densify(out)]
        self._batch = ca.Function("step", inputs, outputs, {"cse": True}).mapaccum(_BATCH)
        self._carried, self._width = following.numel(), out.numel()

    def __call__(
        self,
        first: Array | float,
        dated: list[Array],
        nominal: list[Array],
        shared: Array,
    ) -> Array | None:
        """Return `out` with a row for each period, or None if any is not finite."""
        count, dates, rows = len(dated[0]), _padded(dated), _padded(nominal)
        out, carries = np.empty((count + _BATCH, self._width)), np.zeros((_BATCH, self._carried))
        carry = np.append(first + carries[0], 0.0)
        settings, (buffer, run) = np.tile(shared, _BATCH), self._batch.buffer()
        buffer.set_arg(0, carry.data)
        buffer.set_arg(3, settings.data)
        if self._carried:
            buffer.set_res(0, carries.data)
        for done in range(0, count, _BATCH):
            buffer.set_arg(1, dates[done : done + _BATCH].data)
            buffer.set_arg(2, rows[done : done + _BATCH].data)
            buffer.set_res(1, out[done : done + _BATCH].data)
            run()
            carry[:-1] = carries[-1]
            if done + _BATCH < count and not np.isfinite(carry.dot(carry)):
                return None
        return out[:count] if np.isfinite(out[:count].sum()) else None


def _padded(columns: list[Array]) -> Array:
    count = len(columns[0])
    rows = np.empty((count + _BATCH, sum(part.shape[1] for part in columns)))
    np.concatenate(columns, axis=1, out=rows[:count])
    rows[count:] = rows[count - 1]
    return rows
