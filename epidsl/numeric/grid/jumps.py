"""The switches on known dates, as one jump for each regime and date."""

import numpy as np

from epidsl.model.constants import evaluate
from epidsl.model.model import Model
from epidsl.model.parts import Switch
from epidsl.numeric.restate.dated_regimes import joined_switches


def dated_switches(model: Model, origin: str, end: float) -> dict[float, Switch]:
    """Return the switches by date.

    Each takes in the switches that follow it on the same date, which happen once each.
    """
    values = {regime.name: regime.values for regime in model.regimes}
    due: dict[tuple[str, float], Switch] = {}
    for switch in model.switches:
        if switch.kind == "date":
            date = evaluate(model.inline_functions(switch.expr), values[switch.origin])
            if 0 <= date < (np.inf if model.clock == "discrete" else end):
                rounded = float(np.ceil(date)) if model.clock == "discrete" else date
                due.setdefault((switch.origin, rounded), switch)
    jumps = {}
    for date in [date for name, date in due if name == origin]:
        waiting = dict(due)
        jump = waiting.pop((origin, date))
        while following := waiting.pop((jump.target, date), None):
            jump = joined_switches(model, jump, following)
        jumps[date] = jump
    return jumps
