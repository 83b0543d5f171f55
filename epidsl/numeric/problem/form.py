"""The one form of an optimisation, on either clock, from which each scheme builds its equations.

    optimise    the discounted sum or integral of `payoff`, plus `outer`
    subject to  the laws of motion, the bounds, `path_constraints` and `end_rows`

`outer` and `end_rows` hold no report function. Each has become an unknown, a `Measure`, which a scheme ties
to the path: Bolza's problem, with its end cost and end constraints written in finitely many numbers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from epidsl.model.diagnostics import Source, refusal
from epidsl.model.expressions import Discounted, Functional, Integral, symbol
from epidsl.numeric.problem.probing import Probe


class TerminalValue(Functional):
    """The value `final(e)`, discounted."""

    keyword = "terminal value"


@dataclass(frozen=True)
class Measure:
    """The unknown `symbol` stands for `node`, whose arguments may name earlier measures.

    `dates` has a number for each of its times, or None for one that the solver moves.
    """

    symbol: sympy.Symbol
    node: Functional
    dates: tuple[float | None, ...]
    source: Source

    @property
    def expr(self) -> sympy.Expr:
        return self.node.args[0]

    @property
    def is_discounted(self) -> bool:
        return isinstance(self.node, Discounted | TerminalValue)


class Measures:
    """The report functions of the expressions that it is shown, inner ones first.

    Those in `named` have a symbol already, and get no measure.
    """

    def __init__(self, probe: Probe, named: Mapping[sympy.Expr, sympy.Symbol] | None = None) -> None:
        self.items: list[Measure] = []
        self._probe, self._model, self._named = probe, probe.system.model, dict(named or {})

    def replaced(self, expr: sympy.Expr, source: Source) -> sympy.Expr:
        """Return the expression with a symbol in place of each report function."""
        return self._model.inline_functions(expr).replace(
            lambda node: isinstance(node, Functional), lambda node: self._symbol_for(node, source)
        )

    def _symbol_for(self, node: Functional, source: Source) -> sympy.Symbol:
        if node not in self._named:
            self._named[node] = symbol(f"#measure{len(self.items)}")
            dates = tuple(self._date(node, time, source) for time in node.args[1:])
            self.items.append(Measure(self._named[node], node, dates, source))
        return self._named[node]

    def _date(self, node: Functional, expr: sympy.Expr, source: Source) -> float | None:
        system, end = self._probe.system, self._probe.fixed_end or math.inf
        if not self._model.depends_on(expr) <= system.names - {c.name for c in self._model.controls}:
            return None
        time = float(system.constants([expr])[0])
        if not (0 <= time <= end * (1 + 1e-12) or (time == math.inf and isinstance(node, Integral))):
            raise refusal(f"time {time:g} is outside the horizon", source, f"use a time from 0 to {end:g}")
        return time


class Form:
    """A model's objective and constraints, in the model's own sign.

    Unless it `ends`, the terminal value is never received. `named` is as for `Measures`.
    """

    def __init__(
        self, probe: Probe, ends: bool = True, named: Mapping[sympy.Expr, sympy.Symbol] | None = None
    ) -> None:
        model = probe.system.model
        assert model.objective is not None
        stated, self.source = model.objective.expr, model.objective.source
        self.measures = Measures(probe, named)
        self.payoff, self.whole = (
            (sympy.S.Zero, stated) if model.objective.is_whole else (stated, sympy.S.Zero)
        )
        if model.terminal_value is not None and ends:
            self.whole += TerminalValue(model.terminal_value.expr)
        self.outer = self.measures.replaced(self.whole, self.source)
        self.path_constraints = [constraint for constraint in model.constraints if constraint.along_path]
        self.end_rows = [
            (self.measures.replaced(constraint.excess, constraint.source), constraint)
            for constraint in model.constraints
            if not constraint.along_path
        ]
