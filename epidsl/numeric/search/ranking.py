"""Choosing among outcomes of which none has passed its checks."""

import math
from collections.abc import Iterable

from epidsl.numeric.runs.outcome import Outcome


def nearest_to_solved(outcomes: Iterable[Outcome]) -> Outcome:
    """Return the outcome whose worst check is the fewest tolerances off. One with no answer comes last."""
    return min(outcomes, key=_worst_error)


def _worst_error(outcome: Outcome) -> float:
    checks = outcome.checks.values()
    return max((c.error / c.tolerance if c.error >= 0 else 1e300 for c in checks), default=math.inf)
