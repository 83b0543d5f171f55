"""Rounding off kinks and jumps that depend on the path, since Newton's method needs derivatives."""

from functools import reduce
from typing import Any

import casadi as ca
import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.problem.dates import Dates
from epidsl.numeric.problem.log_lowering import LogLowering
from epidsl.numeric.problem.system import Points, System


class Smoothing:
    """Collects the gaps whose sign decides a kink or a jump. Each is rounded over a share of its size."""

    def __init__(self, dates: Dates) -> None:
        self.dates = dates
        self.share = ca.SX.sym("share")
        self.sizes: dict[sympy.Expr, ca.SX] = {}
        self.steps: list[sympy.Expr] = []  # the gaps of jumps, as opposed to kinks
        self.has_branches = False

    def size(self, gap: sympy.Expr) -> ca.SX:
        return self.sizes.setdefault(gap, ca.SX.sym("size"))

    @property
    def inputs(self) -> ca.SX:
        return column([self.share, *self.sizes.values()])

    def measure(self, system: System, points: Points) -> Array:
        gaps = np.nan_to_num(abs(system.evaluate(list(self.sizes), points)), posinf=0).max(axis=1)
        return np.where(gaps > 0, gaps, 1.0)

    def lowering(self, *arguments: Any) -> "SmoothLowering":
        return SmoothLowering(self, *arguments)


class SmoothLowering(LogLowering):
    """Rounds max(a, b) to (a + b + sqrt((a - b)^2 + w^2))/2, and a condition to (1 + tanh(gap/w))/2."""

    def __init__(self, smoothing: Smoothing, *arguments: Any) -> None:
        self.smoothing = smoothing
        super().__init__(*arguments)

    @property
    def inputs(self) -> ca.SX:
        return self.smoothing.inputs

    def larger(self, a: sympy.Expr, b: sympy.Expr) -> ca.SX:
        if not self._is_chosen(a - b):
            return super().larger(a, b)
        size = self.smoothing.size(a - b) ** 2
        if a != 0 and b != 0 and a != -b:
            # Where both arguments are small, as in min(dose, S/tau), the rounding must be small too.
            both = self(a) ** 2 + self(b) ** 2
            size = size * (both + 1e-16 * size) / (both + size)
        return (self(a) + self(b) + ca.sqrt((self(a) - self(b)) ** 2 + self.smoothing.share**2 * size)) / 2

    def choice(self, condition: sympy.Basic, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        self.smoothing.has_branches = True
        if not any(map(self._is_rounded, condition.atoms(Relational))):
            return super().choice(condition, then, otherwise)
        # Close to the threshold both branches count, but one may be undefined on the wrong side of it.
        then, otherwise = (
            ca.if_else(then < np.inf, then, otherwise),
            ca.if_else(otherwise < np.inf, otherwise, then),
        )
        truth = self._truth(condition)
        return truth * then + (1 - truth) * otherwise

    def _truth(self, condition: sympy.Basic) -> ca.SX:
        if isinstance(condition, sympy.Not):
            return 1 - self._truth(condition.args[0])
        if isinstance(condition, sympy.And):
            return reduce(lambda a, b: a * b, map(self._truth, condition.args))
        if isinstance(condition, sympy.Or):
            return reduce(lambda a, b: a + b - a * b, map(self._truth, condition.args))
        if not self._is_rounded(condition):
            return self(condition)
        gap = condition.gts - condition.lts
        if gap not in self.smoothing.steps:
            self.smoothing.steps.append(gap)
        return (1 + ca.tanh(self(gap) / (self.smoothing.share * self.smoothing.size(gap)))) / 2

    def _is_rounded(self, comparison: Relational) -> bool:
        is_date = comparison in self.smoothing.dates.moving
        return comparison.rel_op not in ("==", "!=") and not is_date and self._is_chosen(comparison)

    def _is_chosen(self, expr: sympy.Basic) -> bool:
        """Return whether the solver's choices move `expr`."""
        used = self.model.depends_on(expr)
        return any(part.name in used for part in (*self.model.states, *self.model.controls))
