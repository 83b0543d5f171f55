"""Threshold rules: conditions on the states at which a model's laws jump, and the motion along them.

Where both sides push the path back onto a threshold, it slides along it. Its rate is then the mean of the two
sides' rates, weighted by the share of time on each that keeps it there (Filippov, 1988). Where the rule acts
on the second derivative, that share holds the second derivative at zero. Several rules flip independently.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from sympy.core.relational import Relational

from epidsl.model.expressions import If
from epidsl.numeric.evaluation.arrays import Array, Mask, column
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.log_lowering import LogLowering
from epidsl.numeric.simulation.stepping import Law

AS_WRITTEN = -1.0  # the side of a rule that is not locked to one, and so reads its condition

# The 2^n corners of more rules cost too much. Pairs are exact for contacts, which join two groups.
_MOST_JOINT = 4
_NEWTON_STEPS = 6  # on equations that are linear in each share; the last few only remove rounding


class Hold(NamedTuple):
    """A hold joins the rules of one threshold along which the path slides. The first is on for its share.

    `order` is the derivative of its gap that the share acts on. Rules in `opposed` are off while it is on.
    """

    rules: tuple[int, ...]
    opposed: frozenset[int]
    order: int = 1

    def place(self, sides: Any, side: Array | float) -> None:
        """Put the first rule on `side`, and the others with it."""
        for rule in self.rules:
            sides[rule] = 1 - side if rule in self.opposed else side


class Gaps(NamedTuple):
    """A rule's gap is positive where its condition holds. Its two derivatives are along the path."""

    value: Array
    speed: Array
    acceleration: Array
    holds: Array  # whether the condition does, as it is written


class Rules:
    """Holds the rules of a model, each of which can be locked to a side so that the laws are smooth."""

    def __init__(self, coordinates: Coordinates) -> None:
        system, self._z = coordinates.system, coordinates.z
        lowering = coordinates.lowering(lambda *arguments: _RuleLowering(self._z, *arguments))
        rates = coordinates.rates(lowering)
        self.conditions: list[Relational] = lowering.conditions
        self._sides, gaps = column(lowering.sides), column(lowering.gaps)
        self._stiffness = ca.SX.sym("stiffness", len(self.conditions))
        self._point = [system.t, system.side, self._z]
        self._constants = coordinates.inputs
        inputs = [*self._point, self._sides, self._constants]

        def along_path(values: ca.SX) -> ca.SX:
            return ca.jtimes(values, ca.vertcat(system.t, self._z), ca.vertcat(1, rates))

        speeds = along_path(gaps)
        outputs = [gaps, speeds, along_path(speeds), column(lowering.as_written)]
        self._gaps = ca.Function("gaps", inputs, [*map(ca.densify, outputs)], {"cse": True})
        self._rates = ca.Function("rates", inputs, [ca.densify(rates)], {"cse": True})
        self._slopes = ca.jacobian(gaps, self._z)
        self._gradient = ca.Function("gradient", inputs, [ca.densify(ca.vec(self._slopes.T))])
        self._plain = gaps, outputs[-1]
        # Element [i, j] says whether the gap of rule i jumps when rule j flips.
        self.nested: Mask = ca.DM(ca.jacobian_sparsity(gaps, self._sides), 1).full() > 0
        self._slides: dict[tuple[Hold, ...], tuple[Law, ca.Function]] = {}

    @classmethod
    def of(cls, coordinates: Coordinates) -> "Rules | None":
        """Return the rules that the laws use, or None if they use none."""
        system, model = coordinates.system, coordinates.system.model
        formulas = [*model.laws.values(), model.discount_rate]
        formulas += [part.expr for part in model.definitions] + [part.expr for part in model.functions]
        if not any(formula.has(If) for formula in formulas) or not model.states:
            return None
        rules = system.shared(("rules", coordinates.layout), lambda: cls(coordinates))
        return rules if rules.conditions else None

    def gaps(self, *point: Array | float) -> Gaps:
        """Return the gaps at columns of time, side, z, the rules' sides and the coordinates' settings."""
        return Gaps(*call_at_columns(self._gaps, *point))

    def rates(self, *point: Array | float) -> Array:
        """Return the derivative of z, with arguments as for `gaps`."""
        return call_at_columns(self._rates, *point)[0]

    def gradients(self, *point: Array | float) -> Array:
        """Return a row with each gap's gradient in z, at one point."""
        return call_at_columns(self._gradient, *point)[0].reshape(len(self.conditions), -1)

    def sliding(self, holds: tuple[Hold, ...]) -> tuple[Law, ca.Function]:
        """Return the law under these holds, and a function that watches for their end.

        The law's inputs are the sides and then each rule's stiffness. The function takes time, side, z, those
        inputs, the coordinates' settings and a scale for z. It gives the gaps, their sizes, whether each
        condition holds as written, and the shares.
        """
        if holds not in self._slides:
            rates, shares = self._blended(holds)
            inputs, scale = ca.vertcat(self._sides, self._stiffness), ca.SX.sym("scale", self._z.numel())
            gaps, as_written = self._plain
            outputs = [gaps, ca.fabs(self._slopes) @ scale, as_written, shares]
            arguments = [*self._point, inputs, self._constants, scale]
            watch = ca.Function("watch", arguments, [*map(ca.densify, outputs)], {"cse": True})
            self._slides[holds] = Law(rates, inputs), watch
        return self._slides[holds]

    def _blended(self, holds: tuple[Hold, ...]) -> tuple[ca.SX, ca.SX]:
        """Return the sliding rate of z, and the shares that give it."""
        rates, residuals = [], []
        for corner in corners(len(holds)):
            sides = ca.SX(self._sides)
            for i, hold in enumerate(holds):
                hold.place(sides, float(i in corner))
            gaps = Gaps(*self._gaps(*self._point, sides, self._constants))
            rates.append(self._rates(*self._point, sides, self._constants))
            residuals.append(column([residual(hold, gaps, self._stiffness) for hold in holds]))
        if not holds:
            return rates[0], ca.SX(0, 1)
        unknown = ca.SX.sym("share", len(holds))
        products = column([math.prod((unknown[i] for i in c), start=ca.SX(1)) for c in corners(len(holds))])
        signs = ca.sparsify(ca.DM(_signs(len(holds))))
        mean = (ca.horzcat(*residuals) @ signs) @ products
        newton_step = unknown - ca.solve(ca.jacobian(mean, unknown), mean)
        shares = ca.SX(len(holds), 1) if len(holds) == 1 else ca.SX.ones(len(holds)) / 2
        for _ in range(1 if len(holds) == 1 else _NEWTON_STEPS):
            shares = ca.substitute(newton_step, unknown, ca.densify(shares))
        return (ca.horzcat(*rates) @ signs) @ ca.substitute(products, unknown, shares), shares


def residual(hold: Hold, gaps: Gaps, stiffness: Any) -> Any:
    """Return what a hold's share keeps at zero: g', or g'' + 2k g' + k^2 g, which damps g (Baumgarte)."""
    rule = hold.rules[0]
    if hold.order == 1:
        return gaps.speed[rule]
    k = stiffness[rule]
    return gaps.acceleration[rule] + 2 * k * gaps.speed[rule] + k**2 * gaps.value[rule]


@cache
def corners(count: int) -> tuple[tuple[int, ...], ...]:
    """Return the sets of rules that are on together, of which a mean over `count` rules is made."""
    most = count if count <= _MOST_JOINT else 2
    return tuple(corner for size in range(most + 1) for corner in combinations(range(count), size))


def corner_weights(shares: Sequence[float] | Array) -> Array:
    """Return the weight of each of `corners`: its probability, if each rule is on for its share of time."""
    one = np.ones(np.shape(shares)[1:])
    return _signs(len(shares)) @ np.array(
        [math.prod((shares[i] for i in c), start=one) for c in corners(len(shares))]
    )


@cache
def _signs(count: int) -> Array:
    """Return the matrix of inclusion and exclusion, from the corners' products of shares to weights."""
    sets = [set(corner) for corner in corners(count)]
    return np.array([[(-1.0) ** len(whole - part) * (part <= whole) for whole in sets] for part in sets])


class _RuleLowering(LogLowering):
    """In this lowering each condition on the states, inner ones first, reads a side of its own."""

    def __init__(self, z: ca.SX, *arguments: Any) -> None:
        self._z = z
        self.conditions: list[Relational] = []
        self.gaps: list[ca.SX] = []
        self.sides: list[ca.SX] = []
        self.as_written: list[ca.SX] = []
        super().__init__(*arguments)

    def _comparison(self, expr: Relational) -> ca.SX:
        as_written = super()._comparison(expr)
        if expr.rel_op in ("==", "!=") or not self.moves_with_path(expr):
            return as_written
        gap = self(expr.gts) - self(expr.lts)
        if ca.jacobian(gap, self._z).is_zero():  # it only reads other rules
            return as_written
        side = ca.SX.sym("side")
        self.conditions.append(expr)
        self.gaps.append(gap)
        self.sides.append(side)
        self.as_written.append(as_written)
        return ca.if_else(side == AS_WRITTEN, as_written, side)
