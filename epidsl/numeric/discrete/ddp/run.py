"""An iterate of differential dynamic programming: a run of the model, with the rule that made it."""

from dataclasses import dataclass, replace

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import Index

HIGHEST_BARRIER = 1e-2  # of a period's cost; a higher one would push a start out of its long-run regime


@dataclass(frozen=True, kw_only=True)
class Run:
    """A run obeys the laws, and has a row for each period. The last row only holds the end.

    `z` has some states in logs, `gains` is the feedback, and `prices` are as for `Sweeps`. Costs are in units
    of the problem's `worth`. In the last `anchored` periods the controls are pulled to their `anchors`, so
    that the end of a horizon which stands for an infinite one cannot be played for.

    `barrier` and `penalty` are relative to `usual_cost`. A run `is_solved` if it meets the conditions at that
    barrier. One that was made longer is only a guess from period `guessed` on.
    """

    name: str
    z: Array
    u: Array
    multipliers: Array
    anchors: Array
    gains: Array
    prices: Array
    costs: Array
    penalties: Array
    discount: Array
    barrier: float
    penalty: float = 1.0
    usual_cost: float = 1.0
    anchored: int = 0
    guessed: int = 0
    is_solved: bool = False

    @property
    def end(self) -> int:
        return len(self.z) - 1

    @property
    def burden(self) -> float:
        """Return the cost with the penalties for constraints and anchors."""
        return float((self.costs + self.penalties) @ self.discount)

    @property
    def barriers(self) -> Array:
        """Return the barrier in each period's own value. Late periods count for little, and stay smooth."""
        return np.minimum(self.barrier / np.maximum(self.discount, 1e-300), HIGHEST_BARRIER)

    def on(self, periods: Index) -> "Run":
        """Return the rows of these periods, to be run again."""
        rows = {name: value[periods] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, is_solved=False, **rows)  # type: ignore[arg-type]
