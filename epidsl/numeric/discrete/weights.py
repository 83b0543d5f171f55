"""The measures of a problem in discrete time, each as a weighted sum over the periods."""

import numpy as np

from epidsl.model import expressions as nodes
from epidsl.model.diagnostics import refusal
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.form import Measure, TerminalValue
from epidsl.numeric.runs.periods import Periods, period_of
from epidsl.numeric.runs.reports import Numbers


def require_summable(measure: Measure) -> None:
    """Raise ModelError for a measure that is no such sum, since a period is counted or chosen."""
    if isinstance(measure.node, nodes.When | nodes.PeakTime):
        raise refusal(
            f"{measure.node.keyword}(...) counts whole periods, so it has no slope for a solver to follow",
            measure.source,
            "use `horizon: free` with a final(...) constraint; final(t) is then the duration",
        )
    if None in measure.dates:
        raise refusal(
            "in discrete time the solver cannot move the date of a report function",
            measure.source,
            "write the period in parameters, and compare its values with separate solves",
        )


def period_weights(measure: Measure, guess: Periods, numbers: Numbers) -> Array:
    """Return how often each period's value counts, up to the end, and then the tail's, before discounting."""
    t, weights = guess.points.t, np.zeros(guess.end + 2)
    dates = [date for date in measure.dates if date is not None]
    match measure.node:
        case nodes.Discounted():
            weights[:-2], weights[-1] = 1.0, guess.later is not None
        case nodes.Integral():
            start, stop = dates or (0.0, np.inf)
            weights[:-2] = ((t >= start) * 1.0 - (t >= stop))[:-1]
            if guess.later is not None and stop == np.inf:
                weights[-1] = guess.later.discount[0] / guess.points.discount[-1]
        case nodes.Final() | TerminalValue():
            weights[-2] = 1.0
        case nodes.Initial() | nodes.At():
            weights[:-1] = t == period_of(dates[0] if dates else 0.0)
        case _:
            # A peak that is wanted high is pushed up in the period where the guess has it.
            sign = 1 if isinstance(measure.node, nodes.Peak) else -1
            weights[int(guess.peak(sign * measure.expr, numbers)[1])] = 1.0
    return weights
