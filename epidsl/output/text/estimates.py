"""Numbers printed to just the digits that their error estimates support."""

import math

from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.text.page import number_text

NOT_DETERMINED = "not determined"


def estimate_text(value: float | None, error: float | None, digits: int = 6) -> str:
    """Return `value` to at most `digits` figures, ending at a place worth at least twice `error`.

    With the rounding added, the text is then within one unit of its last place of the truth. A value
    with no such place is shown with its error. An `error` of None means that no value is the right one.
    """
    if value is None or math.isnan(value):
        return number_text(value)
    if error is None or not math.isfinite(error):
        return NOT_DETERMINED
    if error <= 0 or math.isinf(value):
        return number_text(value, digits)
    last_place = math.ceil(math.log10(error) + math.log10(2))
    supported = math.floor(math.log10(abs(value))) + 1 - last_place if value else 0
    if supported < 1:
        return f"{value if abs(value) > error else 0:.2g} +/- {error:.1g}"
    if last_place <= 0:
        return number_text(value, min(supported, digits))
    return f"{value:.{min(supported, digits)}g}"  # written out, it would have units that mean nothing


def report_texts(outcome: Outcome) -> dict[str, str]:
    """Return each report as a table shows it. One without an estimate has the usual six figures."""
    errors = outcome.report_errors
    return {name: estimate_text(value, errors.get(name, 0.0)) for name, value in outcome.reports.items()}


def difference_text(first: Outcome, second: Outcome, name: str) -> str:
    """Return the first's report less the second's, whose error is at most the sum of theirs."""
    one, other = first.reports.get(name), second.reports.get(name)
    if one is None or other is None:
        return ""
    own, others = first.report_errors.get(name, 0.0), second.report_errors.get(name, 0.0)
    return estimate_text(one - other, None if own is None or others is None else own + others, 4)
