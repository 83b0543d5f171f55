"""The policy and the value of a result that was saved without its model: linear in its `feedback` tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epidsl.language.decode import spelled_out
from epidsl.language.faults import choices
from epidsl.numeric.evaluation.arrays import Array
from epidsl.output.results.feedback import Map
from epidsl.output.saved.fields import Field


class Tables:
    def __init__(self, saved: Field) -> None:
        self._maps = {item["regime"].text("") or None: _map(item) for item in saved.items()}
        saved.require(bool(self._maps), "a table for each regime")

    def value(self, states: Mapping[str, ArrayLike], regime: str | None, t: float) -> Any:
        found = self._map(regime, t)
        return _read(found, found.value, states)

    def policy(self, states: Mapping[str, ArrayLike], regime: str | None, t: float) -> dict[str, Any]:
        found = self._map(regime, t)
        return {name: _read(found, table, states) for name, table in found.policy.items()}

    def to_data(self) -> list[dict[str, object]]:
        return [{"regime": regime, **vars(found)} for regime, found in self._maps.items()]

    def _map(self, regime: str | None, t: float) -> Map:
        if t != 0:
            raise ValueError("this result was saved without its model, and has tables for t = 0 alone")
        if regime is not None and regime not in self._maps:
            raise ValueError(f"there is no regime {regime!r}; {choices('regimes', filter(None, self._maps))}")
        return next(iter(self._maps.values())) if regime is None else self._maps[regime]


def _map(saved: Field) -> Map:
    states = {name: nodes.plain().increasing(2) for name, nodes in saved["states"].entries()}

    def table(field: Field) -> Array:
        return field.plain().array(*map(len, states.values())) if states else np.array(field.number(np.nan))

    return Map(states, table(saved["value"]), {name: table(x) for name, x in saved["policy"].entries()})


def _read(found: Map, table: Array, states: Mapping[str, ArrayLike]) -> Any:
    from scipy.interpolate import interpn

    given = {spelled_out(name): np.asarray(value, float) for name, value in states.items()}
    if given.keys() != found.states.keys():
        raise ValueError(
            f"the saved tables are over {', '.join(found.states) or 'no state'}; give just those"
        )
    if not given:
        return float(table)
    for name, nodes in found.states.items():
        if not ((given[name] >= nodes[0]) & (given[name] <= nodes[-1])).all():
            raise ValueError(f"{name} is outside the saved table, {nodes[0]:g} to {nodes[-1]:g}")
    points = np.stack(np.broadcast_arrays(*(given[name] for name in found.states)), axis=-1)
    values = interpn(tuple(found.states.values()), table, points).reshape(points.shape[:-1])
    return values if values.ndim else float(values)
