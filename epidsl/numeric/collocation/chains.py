"""Restating a long chain of small compartments as multiples of one scale that follows the chain's inflow.

In logs each link is stiff and does not conserve its flow exactly, which an optimiser exploits by shaking the
controls. As multiples the links are linear, and only the scale, which is kept in logs, grows and fades.
"""

from dataclasses import replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy
from numpy.typing import NDArray

from epidsl.model.expressions import shadow_symbol, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Definition, Formula, Parameter, State
from epidsl.numeric.continuous.coordinates import Coordinates
from epidsl.numeric.continuous.probing import Probe
from epidsl.numeric.continuous.trajectory import Trajectory
from epidsl.numeric.system import Array, Points, System

_LONG = 8  # links
_SMALL_SHARE = 0.05
_SCALE, _PACE, _UNIT = "the chain's scale", "the chain's pace", "the chain's unit"
_PACE_PER_PASSAGE = 4.0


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


def with_chain_scaled(probe: Probe) -> Probe | None:
    """None if there is no long chain."""
    model = probe.system.model
    if len(model.states) < _LONG or model.switches:
        return None
    is_small = (
        probe.is_compartment & (probe.start < _SMALL_SHARE * probe.size) & np.isinf(probe.state_bounds[1])
    )
    is_member = is_small & Coordinates(probe).in_logs[: len(is_small)]
    members = {state.name for state, chosen in zip(model.states, is_member, strict=True) if chosen}
    heads = {str(flow.target) for flow in model.flows if flow.origin not in members} & members
    links, seed = _longest_path(model, members), probe.start[is_member].sum()
    if links < _LONG or not heads or not seed:
        return None
    controls, step = probe.controls_at(0.5), 1e-6 * seed
    raised = probe.values(probe.laws, probe.start[:, None] + step * np.eye(len(is_member)), controls)
    exit_rate = (
        np.median((probe.values(probe.laws, probe.start, controls)[:, 0] - np.diag(raised))[is_member]) / step
    )
    if not exit_rate > 0:
        return None
    values = {_PACE: _PACE_PER_PASSAGE * exit_rate / links, _UNIT: probe.size[is_member][0]}
    return _ChainProbe(System(_restated(model, members, heads, values, seed / values[_UNIT])), values[_UNIT])


def with_members_shadows(run: Trajectory, model: Model) -> Trajectory | None:
    """With the shadow values of the states of `model` in place of its own. None if no chain was scaled."""
    names = [state.name for state in run.system.model.states]
    if _SCALE not in names:
        return None
    members = {
        shadow_symbol(_multiple(state.name)).name: shadow_symbol(state.name).name
        for state in model.states
        if _multiple(state.name) in names
    }

    def sample(t: Array, side: Array) -> Points:
        points = run.sample(t, side)
        scale = np.where(points.states[-1] > 1e-140, points.states[-1], np.nan)
        extras = {
            members.get(name, name): row / scale if name in members else row
            for name, row in points.extras.items()
        }
        del extras[shadow_symbol(_SCALE).name]
        return replace(points, extras=extras)

    return replace(run, sample=sample)


def _multiple(name: str) -> str:
    return f"{name} over {_SCALE}"


def _longest_path(model: Model, members: set[str]) -> int:
    """In compartments. Flows back to one declared earlier are left out if they close a cycle."""
    order = {state.name: i for i, state in enumerate(model.states)}
    links = [
        (str(flow.origin), str(flow.target)) for flow in model.flows if {flow.origin, flow.target} <= members
    ]
    for kept in (links, [(origin, target) for origin, target in links if order[origin] < order[target]]):
        feeders: dict[str, list[str]] = {name: [] for name in members}
        for origin, target in kept:
            feeders[target].append(origin)
        lengths: dict[str, int] = {}
        try:
            for name in TopologicalSorter(feeders).static_order():
                lengths[name] = 1 + max((lengths[feeder] for feeder in feeders[name]), default=0)
        except CycleError:
            continue
        return max(lengths.values(), default=0)
    return 0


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
