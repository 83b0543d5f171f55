"""A sweep's results as one tidy table: a row for each point, or for each steady state of each point."""

import math
from dataclasses import dataclass, replace

from epidsl.studies.sweeps.axes import Axis
from epidsl.studies.sweeps.branches import number_branches
from epidsl.studies.sweeps.points import Plan, Point
from epidsl.studies.sweeps.results import Row
from epidsl.studies.sweeps.sweep import Swept

Cell = float | str | None

_TRAILING = ("reason", "warnings")


@dataclass(frozen=True)
class Entry:
    point: Point
    row: Row
    branch: int | None = None


class Table:
    """`outputs` are the names of the computed numbers. A column whose name is taken gets an underscore."""

    def __init__(self, swept: Swept) -> None:
        self.swept, plan = swept, swept.plan
        self._is_steady = swept.job.kind == "steady"
        branches = _branches(swept) if self._is_steady else {}
        self.entries = [
            Entry(point, row, branches.get((point, place)))
            for point in plan.points
            for place, row in enumerate(swept.results[point].rows)
        ]
        fullest_first = sorted((entry.row.values for entry in self.entries), key=len, reverse=True)
        self.outputs = list(dict.fromkeys(name for values in fullest_first for name in values))
        self._uncertain = [part.name for part in swept.job.model.uncertain if plan.is_sampled]
        places = ["scenario"] * bool(plan.scenarios), ["sample"] * plan.is_sampled
        verdict = ["status", *(["branch", "kind", "stability"] if self._is_steady else [])]
        taken = {*places[0], *places[1], *verdict, *_TRAILING}

        def free(names: list[str]) -> list[str]:
            found = []
            for name in names:
                while name in taken:
                    name += "_"
                taken.add(name)
                found.append(name)
            return found

        self.inputs = [
            *places[0],
            *free([axis.name for axis in plan.axes]),
            *places[1],
            *free(self._uncertain),
        ]
        self._column_of = dict(zip(self.outputs, free(self.outputs), strict=True))
        self.columns = [*self.inputs, *verdict, *self._column_of.values(), *_TRAILING]

    def rows(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.columns, self._cells(entry), strict=True)) for entry in self.entries]

    def report_errors(self) -> list[dict[str, float | None]]:
        """Return for each row the error estimates of its reports, by column."""
        return [
            {
                column: entry.row.errors[name]
                for name, column in self._column_of.items()
                if name in entry.row.errors
            }
            for entry in self.entries
        ]

    def scenario_name(self, point: Point) -> str:
        is_taken = any(scenario.name == "baseline" for scenario in self.swept.job.model.scenarios)
        return point.scenario or ("(baseline)" if is_taken else "baseline")

    def _cells(self, entry: Entry) -> list[Cell]:
        plan, point, row = self.swept.plan, entry.point, entry.row
        cells: list[Cell] = [self.scenario_name(point)] * bool(plan.scenarios)
        cells += [point.value(axis) for axis in plan.axes]
        if plan.is_sampled:
            cells += [point.sample, *map(self.swept.results[point].drawn.get, self._uncertain)]
        cells.append(row.status)
        if self._is_steady:
            cells += [entry.branch, row.kind or None, row.stability or None]
        cells += [*map(row.values.get, self.outputs), row.reason or None, row.warnings or None]
        return [None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in cells]


def main_axis(plan: Plan) -> Axis | None:
    """The numeric axis with the most values, along which results are drawn and branches run."""
    numeric = [axis for axis in plan.axes if axis.is_numeric and len(axis.values) > 1]
    return max(numeric, key=lambda axis: len(axis.values), default=None)


def off_axis(point: Point, axis: Axis | None) -> Point:
    """What the points of one line along `axis` have in common."""
    settings, policies = (
        tuple(item for item in items if axis is None or item[0] != axis.name)
        for items in (point.settings, point.policies)
    )
    return replace(point, settings=settings, policies=policies)


def _branches(swept: Swept) -> dict[tuple[Point, int], int]:
    """Branch numbers by point and row. They count from 1 along each line."""
    axis, model = main_axis(swept.plan), swept.job.model
    lines: dict[Point, list[Point]] = {}
    for point in swept.plan.points:
        lines.setdefault(off_axis(point, axis), []).append(point)
    names = [part.name for part in (*model.states, *model.controls)]
    numbers = {}
    for line in lines.values():
        line.sort(key=lambda point: point.value(axis) if axis else 0)
        states = [[row for row in swept.results[point].rows if row.stability] for point in line]
        for point, found in zip(line, number_branches(states, names), strict=True):
            numbers.update({(point, place): number for place, number in enumerate(found)})
    return numbers
