"""A grid's value and policy in the user's terms: states and regimes by name, and the objective's own sign."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epidsl.language.decode import spelled_out
from epidsl.language.faults import choices, did_you_mean
from epidsl.numeric.evaluation.arrays import Array

if TYPE_CHECKING:
    from epidsl.numeric.grid.equations import Place
    from epidsl.numeric.grid.feedback import Feedback

_MOST_NODES_SHOWN = (1, 257, 65, 21)  # along each axis, by dimension


@dataclass(frozen=True)
class Map:
    """Tables with a dimension for each of `states`. They are NaN where no path can be."""

    states: Mapping[str, Array]
    value: Array
    policy: Mapping[str, Array]


class Functions:
    def __init__(self, feedback: "Feedback") -> None:
        self.feedback, self.problem = feedback, feedback.problem

    @np.errstate(all="ignore")
    def value(self, states: Mapping[str, ArrayLike], regime: str | None, t: float) -> Any:
        k, at, shape = self._asked(states, regime, t)
        return _shaped(self._where_feasible(k, at, self.problem.sign * self.feedback.value(k, at)), shape)

    @np.errstate(all="ignore")
    def policy(self, states: Mapping[str, ArrayLike], regime: str | None, t: float) -> dict[str, Any]:
        k, at, shape = self._asked(states, regime, t)
        rows = self._where_feasible(k, at, self.feedback.controls(k, at))
        return {c.name: _shaped(row, shape) for c, row in zip(self.problem.model.controls, rows, strict=True)}

    def map(self, regime: int, axes: list[Array] | None = None, t: float = 0.0) -> Map:
        """On `axes`, or else on some of the grid's own nodes."""
        problem, mesh = self.problem, self.feedback.meshes[regime]
        if axes is None:
            most = _MOST_NODES_SHOWN[len(mesh.axes)]
            axes = [
                a.nodes[np.unique(np.linspace(0, len(a.nodes) - 1, most).round().astype(int))]
                for a in mesh.axes
            ]
        states = dict(zip(problem.names, np.meshgrid(*axes, indexing="ij"), strict=True))
        asked = states, problem.regimes[regime].name or None, t
        held = sum(
            x for i, x in zip(problem.kept, states.values(), strict=True) if problem.probe.is_compartment[i]
        )
        exists = np.where(held <= problem.population * (1 + 1e-9), 1, np.nan)
        policy = {name: table * exists for name, table in self.policy(*asked).items()}
        return Map(dict(zip(problem.names, axes, strict=True)), self.value(*asked) * exists, policy)

    def to_data(self) -> list[dict[str, object]]:
        maps = [self.map(k) for k in range(len(self.problem.regimes))]
        return [
            {
                "regime": regime.name or None,
                "states": found.states,
                "value": found.value,
                "policy": found.policy,
            }
            for regime, found in zip(self.problem.regimes, maps, strict=True)
        ]

    def _where_feasible(self, regime: int, at: "Place", values: Array) -> Array:
        return np.where(self.feedback.is_feasible(regime, at), values, np.nan)

    def _asked(
        self, states: Mapping[str, ArrayLike], regime: str | None, t: float
    ) -> tuple[int, "Place", tuple[int, ...]]:
        from epidsl.numeric.grid.equations import Place

        problem, last = self.problem, self.feedback.stages[-1]
        regimes, every = (
            [r.name for r in problem.model.regimes],
            [state.name for state in problem.model.states],
        )
        if regime is not None and regime not in regimes:
            hint = (
                did_you_mean(str(regime), regimes, choices("regimes", regimes))
                if regimes
                else "the model has none"
            )
            raise ValueError(f"there is no regime {regime!r}; {hint}")
        end = last.t if last.kind == "end" else math.inf
        if not 0 <= t <= end or math.isinf(t):
            raise ValueError(f"t must be a finite time from 0 to {end:g}, not {t!r}")
        given = {spelled_out(name): np.asarray(value, float) for name, value in states.items()}
        for name in given.keys() - every:
            raise ValueError(
                f"there is no state {name!r}; {did_you_mean(name, every, choices('states', every))}"
            )
        if missing := [name for name in problem.names if name not in given]:
            raise ValueError(
                f"the grid is over {', '.join(problem.names)}, so give {' and '.join(missing)} too"
            )
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
        flat = {name: np.broadcast_to(value, shape).ravel() for name, value in given.items()}
        x = np.array([flat[name] for name in problem.names]).reshape(-1, math.prod(shape))
        k = 0 if regime is None else problem.index[regime]
        for name, row, axis in zip(problem.names, x, self.feedback.meshes[k].axes, strict=True):
            low, high = axis.nodes[[0, -1]]
            if (outside := ~((row >= low - 1e-9 * abs(low)) & (row <= high + 1e-9 * abs(high)))).any():
                is_firm = axis.ends[int(row[outside][0] > high)] == "firm"
                why = (
                    "the model allows no more" if is_firm else f"solve with ranges={{{name!r}: (low, high)}}"
                )
                raise ValueError(
                    f"{name} = {row[outside][0]:g} is outside the grid, {low:g} to {high:g}; {why}"
                )
        implied = problem.all_states(x)
        for i in problem.needed:
            if not np.allclose(flat.get(every[i], implied[i]), implied[i], atol=1e-9 * problem.probe.size[i]):
                raise ValueError(
                    f"{every[i]} follows from the other states, whose total is conserved; leave it out"
                )
        times = np.full(x.shape[1], math.floor(t) if problem.is_discrete else float(t))
        return k, Place(times, times, x), shape


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape) + 0.0 if shape else float(values[0]) + 0.0
