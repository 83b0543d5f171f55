"""Histories: the random switches that a user asks to happen, each on a date."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy

from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.model import Model
from epidsl.model.parts import Switch

Requests = Sequence[tuple[str, float]]  # the regime switched to, and when


class Event(NamedTuple):
    """An event is a random switch that happens on a given date."""

    date: float
    switch: Switch


def random_switches(model: Model) -> list[Switch]:
    return [switch for switch in model.switches if switch.kind != "date"]


def events_of(model: Model, requests: Requests) -> list[Event]:
    """Return the requested switches in order of time. On one date, a dated switch happens first."""
    events: list[Event] = []
    values = {regime.name: regime.values for regime in model.regimes}
    current, now = next(iter(values), ""), 0.0
    waiting = [(evaluate(s.expr, values[s.origin]), s) for s in model.switches if s.kind == "date"]
    end = evaluate(model.horizon.expr, model.parameter_values) if _has_fixed_end(model) else float("inf")
    for name, date in sorted(requests, key=lambda request: request[1]):
        source = Source("--switch", text=(text := f"{name}={date:g}"), width=len(text))
        if date >= end:
            raise refusal(
                f"the horizon ends at t = {end:g}, before this switch", source, "choose an earlier date"
            )
        if model.clock == "discrete" and date != round(date):
            raise refusal("a switch cannot happen within a period", source, "give a whole number of periods")
        while due := [(when, s) for when, s in waiting if s.origin == current and now <= when <= date]:
            waiting.remove(first := min(due, key=lambda dated: dated[0]))
            now, current = first[0], first[1].target
        possible = [switch for switch in random_switches(model) if switch.origin == current]
        chosen = next((switch for switch in possible if switch.target == name), None)
        if chosen is None:
            if not random_switches(model):
                raise refusal("the model has no random switch", source, "declare one under `switches:`")
            hint = f"from there it can switch to {', '.join(s.target for s in possible)}" if possible else ""
            message = f"at t = {date:g} the model is in {current}, which has no random switch to '{name}'"
            raise refusal(message, source, hint)
        events.append(Event(date, chosen))
        current, now = name, date
    return events


def with_history(model: Model, events: Sequence[Event]) -> Model:
    """Return a model in which these events are certain, and no other random switch happens."""
    certain = [replace(switch, kind="date", expr=sympy.Float(date)) for date, switch in events]
    return replace(
        model, switches=(*(switch for switch in model.switches if switch.kind == "date"), *certain)
    )


def _has_fixed_end(model: Model) -> bool:
    end = model.horizon.expr
    return end is not None and model.depends_on(end) <= model.parameter_values.keys()
