"""Restating a long chain of small compartments as multiples of one scale that follows the chain's inflow.

In logs each link is stiff and does not conserve its flow exactly, which an optimiser exploits by shaking the
controls. As multiples the links are linear, and only the scale, which is kept in logs, grows and fades.
"""

from dataclasses import replace
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy
from numpy.typing import NDArray

from epidsl.model.expressions import shadow_symbol, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Definition, Formula, Parameter, State
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.restate.restated import Prices, Restated

_LONG = 8  # links
_SMALL_SHARE = 0.05
_SCALE, _PACE, _UNIT = "the chain's scale", "the chain's pace", "the chain's unit"
_PACE_PER_PASSAGE = 4.0
_MOST_GENERATIONS = 4  # after entering the chain, by which a member has been left


class _ChainProbe(Probe):
    def __init__(self, system: System, unit: float) -> None:
        super().__init__(system)
        self.size[self.is_compartment] = unit

    @cached_property
    def measured_against(self) -> NDArray[np.int_]:
        names = [state.name for state in self.system.model.states]
        return np.where(
            [name.endswith(_multiple("")) for name in names], len(names) - 1, np.arange(len(names))
        )


def scale_chain(form: Restated) -> Restated:
    """Restate the model's long chain, if it has one."""
    model = form.model
    if len(model.states) < _LONG or model.switches:
        return form
    probe = form.probe
    is_small = (
        probe.is_compartment & (probe.start < _SMALL_SHARE * probe.size) & np.isinf(probe.state_bounds[1])
    )
    names = np.array([state.name for state in model.states])
    is_member = is_small & Coordinates(probe, all_that_fade=True).in_logs[: len(is_small)]
    small, seed = set(names[is_member].tolist()), probe.start[is_member].sum()
    heads = {str(flow.target) for flow in model.flows if flow.origin not in small} & small
    if len(small) < _LONG or not heads or not seed:
        return form
    controls, step = probe.controls_at(0.5), 1e-6 * seed
    raised = probe.values(probe.laws, probe.start[:, None] + step * np.eye(len(names)), controls)
    slopes = (raised - probe.values(probe.laws, probe.start, controls)) / step
    exit_rates = -np.diag(slopes)
    if not (usual_rate := np.median(exit_rates[is_member])) > 0:
        return form
    # Those who linger, such as the immune, do not fade with the chain. As multiples they would soar.
    stays = 1 / np.where(exit_rates > 0, exit_rates, usual_rate)
    ages = _longest_paths(
        model, {name: stay for name, stay in zip(names, stays, strict=True) if name in small}
    )
    feeding = slopes[np.isin(names, list(heads))].max(axis=0) * is_member
    generation = max((ages[name] for name in names[feeding > 0.01 * abs(feeding).max()]), default=np.inf)
    members = {str(name) for name, age in ages.items() if age <= _MOST_GENERATIONS * generation}
    is_member, heads = np.isin(names, list(members)), heads & members
    links = max(_longest_paths(model, dict.fromkeys(members, 1.0)).values(), default=0)
    if links < _LONG or not heads or not (seed := probe.start[is_member].sum()):
        return form
    pace = _PACE_PER_PASSAGE / (np.median(stays[is_member]) * links)
    values = {_PACE: pace, _UNIT: probe.size[is_member][0]}
    restated = _restated(model, members, heads, values, seed / values[_UNIT])
    return form.into(restated, partial(_members_prices, members), partial(_ChainProbe, unit=values[_UNIT]))


def _members_prices(members: set[str], points: Points) -> Prices:
    """Return the members' shadow values. The scale is the last state, and one that underflows gives NaN."""
    prices, scale = dict(points.extras), np.where(points.states[-1] > 1e-140, points.states[-1], np.nan)
    for name in members:
        prices[shadow_symbol(name).name] = prices.pop(shadow_symbol(_multiple(name)).name) / scale
    return prices


def _multiple(name: str) -> str:
    return f"{name} over {_SCALE}"


def _longest_paths(model: Model, lengths: dict[str, float]) -> dict[str, float]:
    """Up to and through each compartment that has a length. A flow back to an earlier one closes no cycle."""
    order = {state.name: i for i, state in enumerate(model.states)}
    links = [
        (str(flow.origin), str(flow.target))
        for flow in model.flows
        if flow.origin in lengths and flow.target in lengths
    ]
    try:
        return _summed_along(links, lengths)
    except CycleError:
        return _summed_along([link for link in links if order[link[0]] < order[link[1]]], lengths)


def _summed_along(links: list[tuple[str, str]], lengths: dict[str, float]) -> dict[str, float]:
    feeders: dict[str, list[str]] = {name: [] for name in lengths}
    for origin, target in links:
        feeders[target].append(origin)
    totals: dict[str, float] = {}
    for name in TopologicalSorter(feeders).static_order():
        totals[name] = lengths[name] + max((totals[feeder] for feeder in feeders[name]), default=0)
    return totals


def _restated(
    model: Model, members: set[str], heads: set[str], values: dict[str, float], first: float
) -> Model:
    scale, source = symbol(_SCALE), model.source
    inflow = sympy.Add(*(symbol(_multiple(name)) for name in heads)) / symbol(_UNIT)
    growth = symbol(_PACE) * (inflow - 1)

    def rewritten(state: State) -> State:
        law = model.laws[state.name]
        if state.name not in members:
            return replace(state, law=Formula(expr=law, source=state.source))
        assert state.initial is not None
        law = law / scale - growth * symbol(_multiple(state.name))
        return replace(
            state,
            name=_multiple(state.name),
            initial=state.initial / first,
            bounds=Bounds(),
            law=Formula(expr=law, source=state.source),
        )

    follower = State(
        name=_SCALE,
        source=source,
        initial=sympy.Float(first),
        law=Formula(expr=growth * scale, source=source),
    )
    defined = [
        Definition(name=state.name, source=state.source, expr=scale * symbol(_multiple(state.name)))
        for state in model.states
        if state.name in members
    ]
    constants = [
        Parameter(name=n, source=source, expr=sympy.Float(v), value=float(v)) for n, v in values.items()
    ]
    return replace(
        model,
        parameters=(*model.parameters, *constants),
        states=(*map(rewritten, model.states), follower),
        definitions=(*defined, *model.definitions),
        flows=(),
        infected=(),
        guesses=tuple(guess for guess in model.guesses if guess.name not in members),
    )
