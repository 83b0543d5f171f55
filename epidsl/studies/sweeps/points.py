"""The points of a sweep, in the table's order and in an order that keeps neighbours together."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from epidsl.model.diagnostics import Source, refusal
from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Array
from epidsl.studies.sampling import drawn_values, random_scores
from epidsl.studies.sweeps.axes import MOST_POINTS, Axis, Value

Settings = tuple[tuple[str, Value], ...]


@dataclass(frozen=True)
class Point:
    """`scenario` is empty for the model as it stands. `scores` give the uncertain parameters of a sample."""

    scenario: str = ""
    settings: Settings = ()
    policies: Settings = ()
    scores: tuple[float, ...] = ()
    sample: int = field(default=0, compare=False)
    after: str = field(default="", compare=False)  # in a leg, the key of the point before
    is_inside_leg: bool = field(default=False, compare=False)

    @property
    def key(self) -> str:
        return json.dumps(
            [self.scenario, dict(self.settings), dict(self.policies), self.scores], sort_keys=True
        )

    @property
    def cell(self) -> "Point":
        """The point of the grid that a sample belongs to."""
        return replace(self, scores=(), sample=0)

    def value(self, axis: Axis) -> Value:
        return dict(self.policies if axis.is_control else self.settings)[axis.name]

    def applied_to(self, model: Model) -> tuple[Model, dict[str, float]]:
        """The model with the scenario and settings, and the values drawn from its distributions."""
        model = model.scenario(self.scenario) if self.scenario else model
        model = model.set(dict(self.settings)).fix(dict(self.policies))
        drawn = drawn_values(model, np.array([self.scores])) if self.scores else {}
        return model, {name: float(values[0]) for name, values in drawn.items()}


@dataclass(frozen=True, eq=False)
class Plan:
    """Every scenario with every combination of the axes' values, and at each of those the same samples."""

    axes: tuple[Axis, ...]
    scenarios: tuple[str, ...]
    scores: Array  # a row for each sample

    @cached_property
    def points(self) -> list[Point]:
        return [self._point(index) for index in itertools.product(*map(range, self._shape))]

    @property
    def is_sampled(self) -> bool:
        return len(self.scores) > 0

    def tour(self) -> list[Point]:
        """The points again, each differing from the one before by one step in one direction."""
        orders: list[Any] = [
            list(range(self._shape[0])),
            *(np.argsort(axis.values if axis.is_numeric else range(len(axis.values))) for axis in self.axes),
            _short_walk(self.scores) if self.is_sampled else [0],
        ]
        # The longest direction has the smallest steps, so it is the one walked most. Scenarios are far apart.
        nesting = [0, *sorted(range(1, len(orders)), key=lambda i: len(orders[i]))]
        visits = np.array(list(_snake([list(orders[i]) for i in nesting])))[:, np.argsort(nesting)]
        return [self.points[i] for i in np.ravel_multi_index(tuple(visits.T), self._shape)]

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self.scenarios) or 1, *(len(axis.values) for axis in self.axes), len(self.scores) or 1

    def _point(self, index: tuple[int, ...]) -> Point:
        scenario, *places, sample = index
        chosen = [(axis, axis.values[place]) for axis, place in zip(self.axes, places, strict=True)]
        return Point(
            self.scenarios[scenario] if self.scenarios else "",
            tuple((axis.name, value) for axis, value in chosen if not axis.is_control),
            tuple((axis.name, value) for axis, value in chosen if axis.is_control),
            tuple(self.scores[sample].tolist()) if self.is_sampled else (),
            sample + 1,
        )


def make_plan(
    model: Model, axes: tuple[Axis, ...], scenarios: bool | Sequence[str], samples: int, seed: int
) -> Plan:
    if samples and not model.uncertain:
        hint = "give a parameter's distribution under 'uncertain:', as in beta ~ normal(0.3, 0.02)"
        raise refusal("there is nothing to sample: no parameter is uncertain", model.source, hint)
    for uncertain in model.uncertain if samples else ():
        if any(axis.name in (uncertain.name, uncertain.name.partition("[")[0]) for axis in axes):
            hint = "sweep over a parameter that its distribution is built on, or leave out the samples"
            raise refusal(f"'{uncertain.name}' cannot be both swept and sampled", uncertain.source, hint)
    names = _scenario_names(model, scenarios)
    count = math.prod([len(names) or 1, samples or 1, *(len(axis.values) for axis in axes)])
    if count > MOST_POINTS:
        message = f"this sweep has {count} points, and the most is {MOST_POINTS}"
        raise refusal(message, Source("--over"), "every combination of the values is a point; use fewer")
    return Plan(axes, names, random_scores(samples, len(model.uncertain), seed))


def _scenario_names(model: Model, scenarios: bool | Sequence[str]) -> tuple[str, ...]:
    if scenarios is True:
        if not model.scenarios:
            hint = "name some settings under 'scenarios:', as in mild: beta = 0.15"
            raise refusal("the model has no scenarios", model.source, hint)
        return "", *(scenario.name for scenario in model.scenarios)
    names = tuple(dict.fromkeys([scenarios] if isinstance(scenarios, str) else scenarios or ()))
    for name in names:
        model.scenario(name)  # refuses an unknown one
    return names


def _snake(orders: Sequence[list[int]]) -> Iterator[tuple[int, ...]]:
    """Every combination, with the last direction walked to and fro."""
    if not orders:
        yield ()
        return
    for turn, outer in enumerate(_snake(orders[:-1])):
        for place in orders[-1][:: -1 if turn % 2 else 1]:
            yield *outer, place


def _short_walk(places: Array) -> list[int]:
    """Halves the cloud across its widest direction, again and again, and enters the nearer half first."""
    walk: list[int] = []

    def visit(members: np.ndarray) -> None:
        if len(members) == 1:
            walk.append(int(members[0]))
            return
        widest = np.ptp(places[members], axis=0).argmax()
        halves = np.array_split(members[np.argsort(places[members, widest])], 2)
        if walk:
            halves.sort(key=lambda half: float(((places[half] - places[walk[-1]]) ** 2).sum(axis=1).min()))
        for half in halves:
            visit(half)

    visit(np.arange(len(places)))
    return walk
