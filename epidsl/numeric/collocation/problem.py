"""The `Form` of a problem as a mesh carries it.

Every measure becomes a `Quantity`: a variable with an equation that ties it to the path.
Every time that the solver moves becomes a `Moment`: a mesh node whose position is a variable.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.model import expressions as nodes
from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import TIME, symbol
from epidsl.model.parts import Constraint
from epidsl.numeric.problem.form import Form, Measure, TerminalValue
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.search.thresholds import SLOW_DISCOUNTING


@dataclass(frozen=True)
class Moment:
    """A time at which `gap` is zero. Without a gap the solver is free to choose it."""

    gap: sympy.Expr | None
    estimate: sympy.Expr | None = None  # in report functions: where it lies on a given run
    number: int = 0


Time = float | Moment | Literal["end"]
Kind = Literal["value", "terminal", "integral", "discounted", "bound", "crossing", "turning"]


@dataclass(frozen=True)
class Quantity:
    symbol: sympy.Symbol
    original: sympy.Expr
    kind: Kind
    expr: sympy.Expr
    start: Time = 0.0
    end: Time = "end"


@dataclass(frozen=True)
class PathRow:
    """`excess` is at most zero, or zero, at all times. It is not imposed at `skipping`, or after `until`."""

    excess: sympy.Expr
    source: Constraint | Quantity
    is_equality: bool = False
    until: Moment | None = None
    skipping: Moment | None = None


class Problem:
    """Minimise the discounted integral of `payoff`, plus `outer`. Both carry `sign`."""

    def __init__(self, probe: Probe) -> None:
        self.probe, self.system, self.model = probe, probe.system, probe.system.model
        model = self.model
        assert model.objective is not None
        self.sign = 1 if model.objective.sense == "minimize" else -1
        self.infinite = model.horizon.kind == "infinite"
        self.moments: list[Moment] = []
        self.quantities: list[Quantity] = []
        self.end: Moment | None = None
        if not self.infinite and probe.fixed_end is None:
            self.end = self._moment(None if model.horizon.expr is None else TIME - model.horizon.expr)
        for comparison in probe.dates.moving:
            self._dated(comparison.lhs - comparison.rhs)
        form, stand_ins = Form(probe), dict[sympy.Symbol, sympy.Expr]()
        for measure in form.measures.items:
            stand_ins[measure.symbol] = self._carried(replace(measure, node=measure.node.xreplace(stand_ins)))
        self.payoff = self.sign * model.inline_functions(form.payoff)
        self.outer = self.sign * form.outer.xreplace(stand_ins)
        self.path_rows = [PathRow(c.excess, c, c.relation == "==") for c in form.path_constraints]
        self.end_rows = [(excess.xreplace(stand_ins), constraint) for excess, constraint in form.end_rows]
        self._tie_located_quantities()

    @property
    def named_dates(self) -> list[float]:
        return [time for q in self.quantities for time in (q.start, q.end) if isinstance(time, float)]

    @property
    def weighs_all_time(self) -> bool:
        """Whether what happens late may decide the answer, however heavy the discounting."""
        has_no_reply = bool(self.model.constraints) and all(
            control.constant for control in self.model.controls
        )
        return has_no_reply or any(quantity.kind != "discounted" for quantity in self.quantities)

    @property
    def is_slowly_discounted(self) -> bool:
        """Whether an infinite horizon matters for so long that most intervals outlast the quick motions."""
        pace = self.probe.discount_rate * self.probe.quick_time
        return self.infinite and 0 < pace < SLOW_DISCOUNTING and not self.weighs_all_time

    def crosses_smoothly(self, gap: sympy.Expr) -> bool:
        """Whether `gap` moves with the states, and with no control that could jump."""
        used = self.model.depends_on(gap)
        jumping = any(control.name in used for control in self.model.controls if not control.constant)
        return not jumping and any(state.name in used for state in self.model.states)

    def _carried(self, measure: Measure) -> sympy.Expr:
        """Return the measure in terms of a quantity."""
        node, expr = measure.node, measure.expr
        original = node.xreplace({quantity.symbol: quantity.original for quantity in self.quantities})
        times = [self._time(*time) for time in zip(node.args[1:], measure.dates, strict=True)]
        match node:
            case nodes.Initial() | nodes.At() | nodes.Final():
                time = times[0] if times else "end" if isinstance(node, nodes.Final) else 0.0
                return self._quantity(original, "value", expr, end=time)
            case TerminalValue():
                return self._quantity(nodes.Final(expr), "terminal", expr)
            case nodes.Integral():
                return self._quantity(original, "integral", expr, *times)
            case nodes.Discounted():
                return self._quantity(original, "discounted", expr)
            case nodes.Peak():
                return self._quantity(original, "bound", expr)
            case nodes.Trough():
                return -self._quantity(nodes.Peak(-original.args[0]), "bound", -expr)
            case nodes.PeakTime():
                return self._quantity(original, "turning", expr)
        if not isinstance(expr, Relational):
            hint = "write one comparison; min and max can join several, as in when(max(E, I) < 1e-4)"
            raise refusal("the solver can move when(...) of a single comparison only", measure.source, hint)
        return self._quantity(original, "crossing", self._rising_gap(expr))

    def _rising_gap(self, comparison: Relational) -> sympy.Expr:
        """Negative until the comparison first holds."""
        if comparison.rel_op != "==":
            return comparison.gts - comparison.lts
        gap = comparison.lhs - comparison.rhs
        return gap if self._sampled([gap], np.ones((len(self.quantities), 1)))[0, 0] < 0 else -gap

    def _quantity(
        self, original: sympy.Expr, kind: Kind, expr: sympy.Expr, start: Time = 0.0, end: Time = "end"
    ) -> sympy.Symbol:
        for known in self.quantities:
            if (known.original, known.kind) == (original, kind):
                return known.symbol
        self.quantities.append(
            Quantity(symbol(f"#q{len(self.quantities)}"), original, kind, expr, start, end)
        )
        return self.quantities[-1].symbol

    def _time(self, expr: sympy.Expr, date: float | None) -> Time:
        if expr == self.model.horizon.expr:
            return "end"
        if date is None:
            return self._dated(TIME - expr)
        return "end" if date >= (self.probe.fixed_end or np.inf) * (1 - 1e-12) else date

    def _dated(self, gap: sympy.Expr) -> Moment:
        return next((m for m in self.moments if m.gap in (gap, -gap)), None) or self._moment(gap)

    def _moment(self, gap: sympy.Expr | None, estimate: sympy.Expr | None = None) -> Moment:
        self.moments.append(Moment(gap, estimate, len(self.moments)))
        return self.moments[-1]

    def _tie_located_quantities(self) -> None:
        for i, quantity in enumerate(self.quantities):
            if quantity.kind in ("crossing", "turning"):
                dated = next((m for m in self.moments if m.gap == TIME - quantity.symbol), None)
                moment = dated or self._moment(TIME - quantity.symbol)
                self.quantities[i] = quantity = replace(quantity, end=moment)
                if quantity.kind == "crossing":
                    self.path_rows.append(PathRow(quantity.expr, quantity, until=moment, skipping=moment))
            elif quantity.kind == "bound":
                # A peak that is wanted low only needs to bound the path. One wanted high must be attained.
                wanted_low, wanted_high = self._wishes(quantity)
                attained = (
                    self._moment(None, nodes.PeakTime(*quantity.original.args)) if wanted_high else None
                )
                if attained:
                    self.quantities[i] = quantity = replace(quantity, kind="value", end=attained)
                if wanted_low or not wanted_high:
                    self.path_rows.append(
                        PathRow(quantity.expr - quantity.symbol, quantity, skipping=attained)
                    )

    def _wishes(self, quantity: Quantity) -> tuple[bool, bool]:
        """Whether anything gains from `quantity` being lower, and whether from its being higher."""
        two_sided = [other.expr for other in self.quantities] + [
            m.gap for m in self.moments if m.gap is not None
        ]
        two_sided += [excess for excess, constraint in self.end_rows if constraint.relation == "=="]
        if any(expr.has(quantity.symbol) for expr in two_sided):
            return True, True
        slopes = [
            self.model.inline_functions(expr).diff(quantity.symbol)
            for expr in (self.outer, *(excess for excess, _ in self.end_rows))
        ]
        sizes = 10.0 ** np.random.default_rng(0).uniform(-9, 9, (len(self.quantities), 64))
        signs = [[-1.0 if other.expr.could_extract_minus_sign() else 1.0] for other in self.quantities]
        values = self._sampled(slopes, sizes * signs)
        return bool((values > 0).any()), bool((values < 0).any())

    def _sampled(self, exprs: list[sympy.Expr], quantities: np.ndarray) -> np.ndarray:
        t = np.zeros(quantities.shape[1])
        extras = {q.symbol.name: row for q, row in zip(self.quantities, quantities, strict=True)}
        start, controls = self.probe.start[:, None], self.probe.controls_at(0.5)[:, None]
        return self.system.evaluate(exprs, Points(t, t, start, controls, t, extras))
