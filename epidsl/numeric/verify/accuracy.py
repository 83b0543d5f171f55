"""The error of each report, from answers that differ in mesh, horizon, smoothing or method.

If an error at least halves with each refinement, what is left after the last is no more than the last change.
So a report's error is put at the sum of its changes, one for each thing that was refined.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import Functional, PeakTime, When
from epidsl.numeric.runs.constraints import size_on
from epidsl.numeric.runs.reports import Reports, with_numbers

DOUBTFUL = 1e-3  # of a report's scale: an error beyond this gets a warning
_ROUNDING = 1e-13  # of a report's value: a sum of many doubles is no better
_CANCELLATION = 1e-2  # of the size of a report's terms: the least that its scale can be


class Accuracy:
    """The errors of `reports`, given those of ever less refined answers, the most refined first."""

    def __init__(self, reports: Reports, earlier: Sequence[Reports] = ()) -> None:
        self.reports, self._model = reports, reports.reporter.run.system.model
        self._errors = {
            name: reports.reading_errors[name] + _ROUNDING * abs(value)
            for name, value in reports.values.items()
            if value is not None
        }
        self.add(reports, *earlier)

    def add(self, *answers: Reports, weight: float = 1.0) -> None:
        """Count `weight` times each report's changes from one of `answers` to the next."""
        for name in self._errors:
            self._errors[name] += weight * change(name, answers)

    def widen(self, name: str, error: float) -> None:
        """Add to a report's error. An infinite one says that the problem does not determine the report."""
        if name in self._errors:
            self._errors[name] += error

    @property
    def errors(self) -> dict[str, float | None]:
        """The absolute error of each report, or None for one that has no value or is not determined."""
        found = {name: self._errors.get(name, math.inf) for name in self.reports.values}
        return {name: error if math.isfinite(error) else None for name, error in found.items()}

    def beyond(self, share: float) -> list[str]:
        """Return the reports whose error exceeds a share of their scale."""
        return [name for name, error in self._errors.items() if self.exceeds(name, error, share)]

    def exceeds(self, name: str, amount: float, share: float) -> bool:
        """Return whether an amount exceeds a share of a report's scale."""
        # The value is the lesser bound on the scale, and the quicker to find.
        return amount > share * abs(self.reports.values[name] or 0.0) and amount > share * self.scale(name)

    def scale(self, name: str) -> float:
        """Return a report's magnitude, or 1% of the size of its terms if they cancel or fade."""
        return max(abs(self.reports.values[name] or 0.0), _CANCELLATION * self._term_sizes[name])

    @property
    def warnings(self) -> list[Diagnostic]:
        """The warnings of the reports that have no value, and one for each with a doubtful value."""
        sources = {report.name: report.source for report in self._model.reports}
        doubts = [doubt(name, self._errors[name]) + (sources[name],) for name in self.beyond(DOUBTFUL)]
        hint = "the path is not computed further, so a later peak would be missed"
        doubts += [
            (f"report {name} reads the peak of a quantity that is rising at the end", hint, sources[name])
            for name in self._errors
            if name in self.reports.unsettled
        ]
        return [*self.reports.warnings, *(Diagnostic(m, at, hint, "warning") for m, hint, at in doubts)]

    @cached_property
    def _term_sizes(self) -> dict[str, float]:
        reporter = self.reports.reporter
        points, sizes = with_numbers(reporter.run.everywhere(), reporter.numbers), dict[str, float]()
        # A control that stays off is zero up to noise, and that noise is no scale for it.
        ranges = np.nan_to_num(np.ptp(reporter.run.system.control_bounds, axis=0), posinf=0)[:, None]
        is_off = abs(points.controls).max(axis=1, keepdims=True) < DOUBTFUL * ranges
        points = replace(points, controls=np.where(is_off, ranges, points.controls))

        def size(term: sympy.Expr) -> float:
            factor, core = term.as_independent(Functional, as_Add=False)
            if core.is_Add:
                return size_on(reporter.run.system, factor, points) * max(map(size, core.args))
            # A date is no less exact for a long run, and a ratio of largest values bounds nothing.
            is_plain = core == 1 or (isinstance(core, Functional) and not core.has(When, PeakTime))
            if is_plain:
                return size_on(reporter.run.system, term, points)
            return abs(reporter.value(term))

        for report in self._model.reports:
            if report.name in self._errors:
                terms = sympy.Add.make_args(self._model.inline_functions(report.expr))
                sizes[report.name] = max(map(size, terms))
        return sizes


def change(name: str, answers: Iterable[Reports]) -> float:
    """Return the sum of a report's changes from each answer to the next.

    An answer that is too short to give it a value is passed over. If one denies it a value, as when a
    threshold is just reached or just missed, the change is infinite.
    """
    values = [answer.values[name] for answer in answers if not _is_too_short(answer, name)]
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return math.inf if known else 0.0
    return sum(abs(first - second) for first, second in zip(known, known[1:], strict=False))


def _is_too_short(answer: Reports, name: str) -> bool:
    return name in answer.unsettled and answer.values[name] is None


def doubt(name: str, error: float) -> tuple[str, str]:
    if math.isfinite(error):
        return f"report {name} is known only to within {error:.2g}", "a smaller --tol may narrow that"
    message = f"report {name} is not determined: answers that are equally good give it other values"
    return message, "report something that the objective depends on, or add a small cost that breaks the tie"
