"""A model as dynamic programming sees it: one model for each regime, and the fewest states that matter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from epidsl.model.expressions import TIME
from epidsl.model.model import Agent, Model
from epidsl.model.parts import Definition, Switch
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.grid.jumps import dated_switches
from epidsl.numeric.problem.period_probing import DiscreteProbe
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import System

_CONSERVED = 1e-10  # a conserved total holds to rounding, and a slow leak must not pass for one


@dataclass(frozen=True)
class Regime:
    """`probe.laws` are changes per unit of time, on either clock."""

    name: str
    model: Model
    probe: Probe
    random: tuple[Switch, ...]
    dated: dict[float, Switch]


class Problem:
    """All states are `offset + spread @ kept`. Those that nothing reads are left at their start."""

    def __init__(self, model: Model, agent: Agent = "planner", probe: Probe | None = None) -> None:
        """`probe` may be given for a model without regimes, to save probing it again."""
        assert model.objective is not None
        self.model, self.agent = model, agent
        self.sign = 1 if model.objective.sense == "maximize" else -1
        self.is_discrete = model.clock == "discrete"
        self.start = (probe.system if probe else System(model)).initial_state
        values = {regime.name: regime.values for regime in model.regimes} or {"": model.parameter_values}
        self.regimes = (
            [Regime("", model, probe, (), {})]
            if probe
            else [self._regime(name, dict(values[name])) for name in values]
        )
        self.index = {regime.name: i for i, regime in enumerate(self.regimes)}
        self.probe = self.regimes[0].probe
        self.lowered: dict[str, Any] = {}  # each regime's formulas, once they are needed
        self.non_negative: Mask = np.all([_non_negative(regime.probe) for regime in self.regimes], axis=0)
        self.needed = self._needed_states()
        self.kept, self.spread = self._without_conserved()
        self.offset = self.start - self.spread @ self.start[self.kept]
        self.names = [model.states[i].name for i in self.kept]

    def all_states(self, kept: Array) -> Array:
        """Return a row for each state, given a row for each kept state."""
        return self.offset[:, None] + self.spread @ kept

    @cached_property
    def quick_time(self) -> float:
        quickest = min(regime.probe.quick_time for regime in self.regimes)
        return max(quickest, 1.0) if self.is_discrete else quickest

    @cached_property
    def value_size(self) -> float:
        """Return a rough size for the objective, known before solving."""
        sizes = []
        for regime in self.regimes:
            probe, terminal = regime.probe, regime.model.terminal_value
            exprs = [*probe.payoff, terminal.expr if terminal else sympy.S.Zero]
            states, _, times = samples(probe)
            values = abs(probe.values(exprs, states, probe.controls_at(0.5), times))
            payoff, last = np.median(np.nan_to_num(values, posinf=0), axis=1)
            sizes.append(payoff * max(probe.span, self.quick_time) + last)
        return max(sizes) or 1.0

    @cached_property
    def population(self) -> float:
        """Return the most that the compartments ever hold together, if laws and resets never add to it."""
        is_compartment = self.probe.is_compartment
        changes = np.hstack([self._changes(regime) for regime in self.regimes])[is_compartment]
        grows = (changes.sum(axis=0) > 1e-9 * abs(changes).sum(axis=0)).any()
        return np.inf if grows else float(self.start[is_compartment].sum())

    def _regime(self, name: str, values: dict[str, float]) -> Regime:
        model = self.model
        own = replace(
            model,
            parameters=tuple(replace(p, value=values[p.name]) for p in model.parameters),
            states=tuple(
                replace(s, initial=sympy.Float(x)) for s, x in zip(model.states, self.start, strict=True)
            ),
            regimes=(),
            # A probe reads the resets, for the signs that they can give a state.
            switches=tuple(replace(s, kind="date", expr=sympy.S.Zero) for s in model.switches),
        )
        leaving = [switch for switch in model.switches if switch.origin == name]
        # A probe looks for dates in definitions, but not in the formulas of a switch.
        timed = [
            Definition(name=f"switch {i}.{k}", source=switch.source, expr=expr)
            for i, switch in enumerate(leaving)
            for k, expr in enumerate((switch.expr, *dict(switch.resets).values()))
            if TIME.name in model.depends_on(expr)
        ]
        probed = replace(own, definitions=(*own.definitions, *timed)) if timed else own
        probe = (DiscreteProbe if self.is_discrete else Probe)(System(probed))
        dated = dated_switches(model, name, probe.fixed_end or np.inf)
        return Regime(name, own, probe, tuple(s for s in leaving if s.kind != "date"), dated)

    def _needed_states(self) -> list[int]:
        model = self.model
        assert model.objective is not None
        read = [model.objective.expr, model.discount_rate, *(c.excess for c in model.constraints)]
        read += [switch.expr for switch in model.switches]
        read += [model.terminal_value.expr] if model.terminal_value else []
        bounded = np.isfinite([regime.probe.state_bounds for regime in self.regimes]).sum(axis=(0, 1))
        read += [state.symbol for state, is_bounded in zip(model.states, bounded, strict=True) if is_bounded]
        resets = [reset for switch in model.switches for reset in switch.resets]
        names: set[str] = set()
        while new := (set().union(*map(model.depends_on, read)) & model.laws.keys()) - names:
            names |= new
            read = [expr for name, expr in (*model.laws.items(), *resets) if name in new]
        return [i for i, state in enumerate(model.states) if state.name in names]

    def _without_conserved(self) -> tuple[list[int], Array]:
        """Keep a state unless its changes are a fixed combination of those of the states kept before it."""
        changes = np.hstack([self._changes(regime) for regime in self.regimes])[self.needed]
        changes = changes[:, np.isfinite(changes).all(axis=0)]
        changes = changes / (abs(changes).max(axis=0, initial=0.0) + 1e-300)
        rows = dict(zip(self.needed, changes, strict=True))
        kept: list[int] = []
        spread = np.zeros((len(self.start), len(self.start)))
        for i in sorted(self.needed, key=self._claim_to_an_axis, reverse=True):
            basis = np.array([rows[k] for k in kept]).reshape(len(kept), changes.shape[1]).T
            weights = np.linalg.lstsq(basis, rows[i], rcond=None)[0]
            is_implied = np.linalg.norm(rows[i] - basis @ weights) <= _CONSERVED * np.linalg.norm(rows[i])
            if is_implied and changes.shape[1] > 2 * len(kept):
                spread[i, kept] = np.where(abs(weights - weights.round()) < 1e-9, weights.round(), weights)
            else:
                kept.append(i)
                spread[i, i] = 1
        return sorted(kept), spread[:, sorted(kept)]

    def _changes(self, regime: Regime) -> Array:
        """Return sample moves of all states, by the laws and by each reset."""
        probe, model = regime.probe, regime.model
        moves = [probe.laws] + [
            [dict(switch.resets).get(state.name, state.symbol) - state.symbol for state in model.states]
            for switch in (*regime.random, *regime.dated.values())
        ]
        return np.hstack([probe.values(exprs, *samples(probe)) for exprs in moves])

    def _claim_to_an_axis(self, i: int) -> tuple[bool, bool, bool, int]:
        """Rank a state's claim to an axis.

        An axis resolves a tiny seed and ends exactly at a limit; a difference of states does neither.
        """
        model, name = self.model, self.model.states[i].name
        states, controls, times = samples(self.probe)
        states[i] = 0
        stays_empty = not self.probe.values(self.probe.laws, states, controls, times)[i].any()
        is_limited = any(name in model.depends_on(constraint.excess) for constraint in model.constraints)
        return name in model.infected, is_limited, stays_empty, -i


def _non_negative(probe: Probe) -> Mask:
    return probe.stays_positive | (probe.state_bounds[0] >= 0)


def samples(probe: Probe) -> tuple[Array, Array, Array]:
    states, controls, times = probe.samples(_non_negative(probe))
    return states, controls, np.floor(times) if probe.system.model.clock == "discrete" else times
