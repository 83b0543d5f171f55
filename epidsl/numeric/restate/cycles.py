"""Restating compartments that people pass through again and again, so that no one is lost on the way.

Logs do not conserve a flow exactly. Where people return, each one lost is a gain for ever, and an optimiser
shakes the controls to lose more. So the total of each cycle becomes a state, in place of one of its parts.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from epidsl.model.expressions import shadow_symbol, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Definition, Flow, Guess, State
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.probing import Probe, Total
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate.restated import Prices, Restated


def total_cycles(form: Restated) -> Restated:
    """Restate each cycle that has a part in logs, and another that can be the remainder."""
    model = form.model
    if model.switches or not (cycles := list(_cycles(model))):
        return form
    probe = form.probe
    in_logs, restated = Coordinates(probe).in_logs, model
    lower, upper = probe.state_bounds
    for cycle in cycles:
        home = _home(probe, cycle)
        others = [i for i in cycle if i != home]
        if np.isinf([lower[home], upper[home]]).all() and in_logs[others].any():
            restated = _restated(restated, model.states[home], [model.states[i] for i in others])
    totals = [state for state in restated.states if isinstance(state, Total)]
    return form.into(restated, partial(_parts_prices, totals))


def _parts_prices(totals: list[Total], points: Points) -> Prices:
    """Return the compartments' shadow values. One more in a part is one more in its total too."""
    prices = dict(points.extras)
    for total in totals:
        own = prices[shadow_symbol(total.remainder).name] = prices.pop(shadow_symbol(total.name).name)
        for name in (shadow_symbol(part).name for part in total.others):
            prices[name] = prices[name] + own
    return prices


def _home(probe: Probe, cycle: list[int]) -> int:
    """Where people stay longest if all are there. That part cannot fade, and be lost in rounding."""
    model, rates = probe.system.model, []
    for i in cycle:
        states = probe.start.copy()
        states[cycle], states[i] = 0, probe.start[cycle].sum() or probe.size[i]
        outflow = sympy.Add(*(flow.expr for flow in model.flows if flow.origin == model.states[i].name))
        rate = probe.values([outflow], states, probe.controls_at(0.0))[0, 0]
        rates.append(abs(rate) if np.isfinite(rate) else np.inf)
    slowest = [i for i, rate in zip(cycle, rates, strict=True) if rate <= 1.01 * min(rates)]
    return max(slowest, key=lambda i: probe.start[i])


def _cycles(model: Model) -> Iterator[list[int]]:
    """The places of compartments that all lead to one another."""
    ahead: dict[str, set[str]] = {}
    behind: dict[str, set[str]] = {}
    for flow in model.flows:
        if flow.origin and flow.target:
            ahead.setdefault(flow.origin, set()).add(flow.target)
            behind.setdefault(flow.target, set()).add(flow.origin)
    seen: set[str] = set()
    for state in model.states:
        if state.name not in seen:
            seen |= (cycle := _reached(state.name, ahead) & _reached(state.name, behind))
            if len(cycle) > 1:
                yield [i for i, member in enumerate(model.states) if member.name in cycle]


def _reached(start: str, links: dict[str, set[str]]) -> set[str]:
    found: set[str] = set()
    new = {start}
    while new:
        found |= new
        new = {end for name in new for end in links.get(name, ())} - found
    return found


def _restated(model: Model, remainder: State, others: list[State]) -> Model:
    total = Total(
        name=f"the total with {remainder.name}",
        source=remainder.source,
        initial=sympy.Add(remainder.initial, *(state.initial for state in others)),
        is_compartment=True,
        bounds=remainder.bounds,
        remainder=remainder.name,
        others=tuple(state.name for state in others),
    )
    left = total.symbol - sympy.Add(*map(symbol, total.others))
    guesses = {guess.name: guess.expr for guess in model.guesses}
    kept = [guess for guess in model.guesses if guess.name != remainder.name]
    if guesses.keys() >= {remainder.name, *total.others}:
        guessed = sympy.Add(*(guesses[name] for name in (remainder.name, *total.others)))
        kept.append(Guess(name=total.name, source=total.source, expr=guessed))
    return replace(
        model,
        states=tuple(total if state.name == remainder.name else state for state in model.states),
        definitions=(Definition(name=remainder.name, source=remainder.source, expr=left), *model.definitions),
        flows=tuple(each for flow in model.flows for each in _flows_for(flow, total)),
        infected=(),
        guesses=tuple(kept),
    )


def _flows_for(flow: Flow, total: Total) -> Iterator[Flow]:
    """The flow as the other compartments see it, and as the total does."""
    origin, target = (None if end == total.remainder else end for end in (flow.origin, flow.target))
    if origin or target:
        yield replace(flow, origin=origin, target=target)
    leaves, enters = (end in (total.remainder, *total.others) for end in (flow.origin, flow.target))
    if leaves != enters:
        yield replace(flow, origin=total.name if leaves else None, target=total.name if enters else None)
