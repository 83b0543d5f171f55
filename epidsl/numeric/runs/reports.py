"""Evaluating reports, and other expressions made of report functions, on a run of either clock."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import sympy

from epidsl.model import expressions as nodes
from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import OBJECTIVE, Functional, names_in, symbol
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.limits import Extrapolated, Provisional, error_of

Numbers = Mapping[str, float]

_NEGLIGIBLE = 1e-10  # a relative error far below that of any run


class NoValue(Exception):
    """A report has no value, for the reason given. `longer_run_may_help` if time could change that."""

    def __init__(self, reason: str, longer_run_may_help: bool = False) -> None:
        super().__init__(reason)
        self.longer_run_may_help = longer_run_may_help


class Run(Protocol):
    """The report functions. `numbers` are values that `expr` may name. Each may raise NoValue."""

    @property
    def system(self) -> System: ...

    def start(self) -> Points: ...

    def everywhere(self) -> Points:
        """Return points that cover the run, in order of time."""

    def at(self, expr: sympy.Expr, numbers: Numbers, time: float) -> float: ...

    def final(self, expr: sympy.Expr, numbers: Numbers) -> float: ...

    def peak(self, expr: sympy.Expr, numbers: Numbers) -> tuple[float, float]:
        """The largest value and its time, which is infinite if the value is only approached."""

    def when(self, condition: sympy.Basic, numbers: Numbers) -> float: ...

    def integral(self, expr: sympy.Expr, numbers: Numbers, start: float, end: float | None) -> float: ...

    def discounted(self, expr: sympy.Expr, numbers: Numbers) -> float: ...

    def final_discount(self) -> float: ...


def with_numbers(points: Points, numbers: Numbers) -> Points:
    extras = {**points.extras, **numbers}
    return Points(points.t, points.side, points.states, points.controls, points.discount, extras)


@lru_cache(maxsize=4096)
def _has_functional(expr: sympy.Basic) -> bool:
    return bool(expr.has(Functional))


class Reporter:
    """Values of expressions in report functions, parameters, constant controls and `numbers`."""

    def __init__(self, run: Run, numbers: Numbers | None = None) -> None:
        self.run = run
        self.numbers = dict(numbers or {})
        self.has_read_provisional = False
        self._names: dict[sympy.Basic, sympy.Symbol] = {}

    def value(self, expr: sympy.Expr) -> float:
        plain = self._without_functionals(expr)
        return float(self.run.system.evaluate([plain], with_numbers(self.run.start(), self.numbers))[0, 0])

    def objective(self) -> float:
        model = self.run.system.model
        assert model.objective is not None
        payoff = model.objective.expr
        total = self.value(payoff if model.objective.is_whole else nodes.Discounted(payoff))
        if model.terminal_value is not None:
            total += self.run.final_discount() * self.value(nodes.Final(model.terminal_value.expr))
        return total

    def shaken(self) -> Iterator["Reporter"]:
        """Yield a copy for each extrapolated report function so far, with that one moved by its error."""
        fixed = self.run.system.names | self.run.start().extras.keys()
        for node, name in self._names.items():
            if (error := error_of(value := self.numbers[name.name])) > _NEGLIGIBLE * abs(value):
                copy = Reporter(self.run, self.numbers | {name.name: value + error})
                # What reads another report function must be measured afresh.
                copy._names = {n: s for n, s in self._names.items() if n == node or names_in(n) <= fixed}
                yield copy

    def _without_functionals(self, expr: sympy.Basic) -> sympy.Basic:
        def visit(node: sympy.Basic) -> sympy.Basic:
            arguments = tuple([visit(part) if _has_functional(part) else part for part in node.args])
            node = node if arguments == node.args else node.func(*arguments)
            return self._named(node) if isinstance(node, Functional) else node

        return visit(self.run.system.model.inline_functions(expr))

    def _named(self, node: Functional) -> sympy.Symbol:
        if node not in self._names:
            value = self._measure(node)
            self._names[node] = symbol(f"#{len(self.numbers)}")
            self.numbers[self._names[node].name] = value
        self.has_read_provisional |= isinstance(self.numbers[self._names[node].name], Provisional)
        return self._names[node]

    def _measure(self, node: Functional) -> float:
        run, numbers, expr = self.run, self.numbers, node.args[0]
        known = numbers.keys() | run.start().extras.keys() | run.system.names
        if missing := sorted(names_in(expr) - known):
            raise NoValue(f"it needs {missing[0]}, which this run does not have")
        times = [self.value(time) for time in node.args[1:]]
        if not np.isfinite(times[:1]).all():
            raise NoValue("its time is not a number")
        match node:
            case nodes.Initial():
                return run.at(expr, numbers, 0.0)
            case nodes.At():
                return run.at(expr, numbers, times[0])
            case nodes.Final():
                return run.final(expr, numbers)
            case nodes.Peak():
                return run.peak(expr, numbers)[0]
            case nodes.Trough():
                highest = run.peak(-expr, numbers)[0]
                kind = Provisional if isinstance(highest, Provisional) else Extrapolated
                return kind(-highest, error_of(highest))
            case nodes.PeakTime():
                if math.isinf(time := run.peak(expr, numbers)[1]):
                    raise NoValue("the quantity keeps rising, so it has no peak", True)
                return time
            case nodes.When():
                return run.when(expr, numbers)
            case nodes.Integral():
                start, end = times or (0.0, math.inf)
                return run.integral(expr, numbers, start, None if end == math.inf else end)
        return run.discounted(expr, numbers)


@dataclass
class Reports:
    """The reports of one run. `unsettled` names those to which a longer run may give a value, or another."""

    reporter: Reporter
    values: dict[str, float | None] = field(default_factory=dict)
    warnings: list[Diagnostic] = field(default_factory=list)
    unsettled: set[str] = field(default_factory=set)

    @property
    def longer_run_may_help(self) -> bool:
        return bool(self.unsettled)

    @cached_property
    def reading_errors(self) -> dict[str, float]:
        """How far each report with a value moves when the limits that it reads are moved by their errors."""
        errors = {name: 0.0 for name, value in self.values.items() if value is not None}
        for reporter in list(self.reporter.shaken()):
            for name, moved in _evaluated(reporter).values.items():
                if moved is not None and (value := self.values[name]) is not None:
                    errors[name] += abs(moved - value)
        return errors


def evaluate_reports(run: Run, objective: float | None, multipliers: Numbers | None = None) -> Reports:
    """Return every report of the model. One without a value is None, with a warning that says why."""
    reporter = Reporter(run, multipliers)
    if objective is not None:
        reporter.numbers[OBJECTIVE.name] = objective
    return _evaluated(reporter)


def _evaluated(reporter: Reporter) -> Reports:
    run, reports = reporter.run, Reports(reporter)
    for report in run.system.model.reports:
        reporter.has_read_provisional = False
        try:
            known = reporter.numbers.keys() | run.start().extras.keys() | run.system.names
            if missing := sorted(names_in(report.expr) - known):
                raise NoValue(f"it needs {missing[0]}, which has no value in this run")
            if not math.isfinite(value := reporter.value(report.expr)):
                raise NoValue("it is not a finite number")
        except NoValue as reason:
            reports.values[report.name] = None
            if reason.longer_run_may_help or reports.unsettled & names_in(report.expr):
                reports.unsettled.add(report.name)
            message = f"report {report.name} has no value: {reason}"
            reports.warnings.append(Diagnostic(message, report.source, severity="warning"))
        else:
            reports.values[report.name] = value
            if reporter.has_read_provisional:
                reports.unsettled.add(report.name)
            if report.name not in run.system.names:
                reporter.numbers[report.name] = value
    return reports


def named_paths(system: System, points: Points) -> dict[str, Array]:
    """States, controls, definitions, then shadow values and multipliers, by name."""
    model = system.model
    defined = system.evaluate([definition.symbol for definition in model.definitions], points)
    rows = np.vstack([points.states, points.controls, defined])
    parts = (*model.states, *model.controls, *model.definitions)
    paths = {part.name: row for part, row in zip(parts, rows, strict=True)}
    return paths | {name: row for name, row in points.extras.items() if isinstance(row, np.ndarray)}
