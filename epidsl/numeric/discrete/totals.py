"""Report functions in an objective or a constraint, as weighted sums over the periods."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from epidsl.model import expressions as nodes
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.expressions import Functional, symbol
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.period_probing import DiscreteProbe
from epidsl.numeric.runs.periods import Periods, period_of
from epidsl.numeric.runs.reports import Numbers


class TerminalValue(Functional):
    """`final(e)`, discounted."""

    keyword = "terminal value"


@dataclass(frozen=True)
class Total:
    """`symbol` stands for `node`, whose arguments may name earlier totals."""

    symbol: sympy.Symbol
    node: Functional
    times: tuple[float, ...] = ()

    @property
    def expr(self) -> sympy.Expr:
        return self.node.args[0]

    @property
    def is_discounted(self) -> bool:
        return isinstance(self.node, nodes.Discounted | TerminalValue)

    def weights(self, guess: Periods, numbers: Numbers) -> Array:
        """How often each period's value counts, up to the end, and then the tail's. Before discounting."""
        t, weights = guess.points.t, np.zeros(guess.end + 2)
        match self.node:
            case nodes.Discounted():
                weights[:-2], weights[-1] = 1.0, guess.later is not None
            case nodes.Integral():
                start, stop = self.times or (0.0, np.inf)
                weights[:-2] = ((t >= start) * 1.0 - (t >= stop))[:-1]
                if guess.later is not None and stop == np.inf:
                    weights[-1] = guess.later.discount[0] / guess.points.discount[-1]
            case nodes.Final() | TerminalValue():
                weights[-2] = 1.0
            case nodes.Initial() | nodes.At():
                weights[:-1] = t == period_of(self.times[0] if self.times else 0.0)
            case _:
                # A peak that is wanted high is pushed up in the period where the guess has it.
                sign = 1 if isinstance(self.node, nodes.Peak) else -1
                weights[int(guess.peak(sign * self.expr, numbers)[1])] = 1.0
        return weights


class Totals:
    """Collects the report functions of the expressions it is shown. Those in `named` have a symbol."""

    def __init__(self, probe: DiscreteProbe, named: Mapping[sympy.Expr, sympy.Symbol]) -> None:
        self.probe, self.model = probe, probe.system.model
        self.items: list[Total] = []
        self._named = dict(named)

    def replaced(self, expr: sympy.Expr, source: Source) -> sympy.Expr:
        return self.model.inline_functions(expr).replace(
            lambda node: isinstance(node, Functional), lambda node: self._symbol_for(node, source)
        )

    def _symbol_for(self, node: Functional, source: Source) -> sympy.Symbol:
        if isinstance(node, nodes.When | nodes.PeakTime):
            raise refusal(
                f"{node.keyword}(...) counts whole periods, so it has no slope for a solver to follow",
                source,
                "use `horizon: free` with a final(...) constraint; final(t) is then the duration",
            )
        if node not in self._named:
            self._named[node] = symbol(f"#total{len(self.items)}")
            times = tuple(self._time(time, source) for time in node.args[1:])
            self.items.append(Total(self._named[node], node, times))
        return self._named[node]

    def _time(self, expr: sympy.Expr, source: Source) -> float:
        system, end = self.probe.system, self.probe.fixed_end or np.inf
        if not self.model.depends_on(expr) <= system.names - {
            control.name for control in self.model.controls
        }:
            hint = "write the period in parameters, and compare its values with separate solves"
            raise refusal(
                "in discrete time the solver cannot move the date of a report function", source, hint
            )
        time = float(system.constants([expr])[0])
        if not (0 <= time <= end or time == np.inf):
            raise refusal(f"time {time:g} is outside the horizon", source, f"use a time from 0 to {end:g}")
        return time
