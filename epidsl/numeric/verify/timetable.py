"""The model as loaded along the history that an answer follows: dated switches happen, and no random one.

The solvers are given regimes as formulas in time, and hazards as discounting. On purpose, none of that is
used here. A parameter that differs between regimes is read like a control, from the regime of each moment.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import sympy

from epidsl.model.constants import evaluate
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Control, State, Switch
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import Index
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.constraints import bounds_as_constraints

_Bounded = TypeVar("_Bounded", State, Control)


class Timetable:
    """Switch k happens at `dates[k]`, and ends spell k. `model` has no regimes."""

    def __init__(self, loaded: Model) -> None:
        self.loaded, self.switches, dates = loaded, list[Switch](), list[float]()
        regimes = {regime.name: regime for regime in loaded.regimes}
        self._spells, waiting = list(loaded.regimes[:1]), [s for s in loaded.switches if s.kind == "date"]
        while ahead := [
            (date, waiting.index(switch))
            for switch in waiting
            if switch.origin == self._spells[-1].name
            and max(dates, default=0.0) <= (date := evaluate(switch.expr, self._spells[-1].values)) < math.inf
        ]:
            dates.append(min(ahead)[0])
            self.switches.append(waiting.pop(min(ahead)[1]))
            self._spells.append(regimes[self.switches[-1].target])
        self.dates = np.ceil(dates) if loaded.clock == "discrete" else np.array(dates)
        self.changing = [p for p in loaded.parameters if len({s.values[p.name] for s in self._spells}) > 1]
        self._values = np.array([[s.values[p.name] for s in self._spells] for p in self.changing])
        self.model = self._in_one_regime() if loaded.regimes else loaded

    def spell_at(self, side: Array) -> Index:
        return self.dates.searchsorted(side, "right")

    def with_parameters(self, points: Points, spell: Index | None = None) -> Points:
        """Return points on the loaded model as points on `model`, in the spells given or else their own."""
        if not self.changing:
            return points
        values = self._values[:, self.spell_at(points.side) if spell is None else spell]
        return replace(points, controls=np.vstack([points.controls[: len(self.loaded.controls)], values]))

    def after_resets(self, system: System, arriving: Points) -> Array:
        """Return the states at each time, once the switches of that date have reset those arriving."""
        states, names = arriving.states.copy(), list(self.loaded.laws)
        for spell, (date, switch) in enumerate(zip(self.dates, self.switches, strict=True)):
            if switch.resets and (due := abs(arriving.t - date) <= 1e-10 * date).any():
                before = self.with_parameters(replace(arriving, states=states), np.full(len(due), spell))
                values = system.evaluate([expr for _, expr in switch.resets], before)
                states[np.ix_([names.index(name) for name, _ in switch.resets], due)] = values[:, due]
        return states

    def hazard(self, system: System, points: Points) -> Array:
        """Return the rate of a random switch at each point, or in discrete time its probability."""
        total, regime = np.zeros(len(points.t)), np.array([spell.name for spell in self._spells])
        for switch in self.loaded.switches:
            if switch.kind != "date":
                is_possible = regime[self.spell_at(points.side)] == switch.origin
                total += np.where(is_possible, system.evaluate([switch.expr], points)[0], 0)
        return total

    def _in_one_regime(self) -> Model:
        loaded = self.loaded
        first = {p.symbol: sympy.Float(p.value) for p in self.changing}
        riders = [
            Control(
                name=p.name,
                source=p.source,
                constant=True,
                bounds=Bounds(lower=sympy.Float(row.min()), upper=sympy.Float(row.max())),
            )
            for p, row in zip(self.changing, self._values, strict=True)
        ]
        moving: list[State | Control] = []

        def unbounded_if_moving(part: _Bounded) -> _Bounded:
            if not (part.bounds.lower.has(*first) or part.bounds.upper.has(*first)):
                return part
            moving.append(part)
            return replace(part, bounds=Bounds())

        started = (replace(s, initial=s.initial and s.initial.xreplace(first)) for s in loaded.states)
        states, controls = (
            tuple(map(unbounded_if_moving, started)),
            [*map(unbounded_if_moving, loaded.controls)],
        )
        # The resets stay in view, since a state that one may empty cannot be kept in logs.
        dated = zip(self.switches, self.dates, strict=True)
        return replace(
            loaded,
            parameters=tuple(p for p in loaded.parameters if p not in self.changing),
            states=states,
            controls=(*controls, *riders),
            constraints=(*loaded.constraints, *bounds_as_constraints(loaded, moving)),
            horizon=replace(loaded.horizon, expr=loaded.horizon.expr and loaded.horizon.expr.xreplace(first)),
            regimes=(),
            switches=tuple(replace(switch, expr=sympy.Float(date)) for switch, date in dated),
        )
