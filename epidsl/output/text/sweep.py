"""A sweep as the short table that the command prints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epidsl.output.text.estimates import estimate_text
from epidsl.output.text.page import Cell, Page, number_text, styled
from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.results import Row
from epidsl.studies.sweeps.table import Entry, Table

if TYPE_CHECKING:
    from epidsl.output.html.sheet import Sheet

_MOST_ROWS = 60
_MOST_NUMBERS = 8
_MOST_REASONS = 10
_WORK = {"solve": "solves", "simulate": "simulations", "steady": "points searched for steady states"}


def sweep_page(table: Table) -> Page:
    model, page = table.swept.job.model, Page()
    page.line(model.title or model.source.file, "bold")
    add_sweep(page, table)
    return page


def add_sweep(page: "Page | Sheet", table: Table) -> None:
    swept = table.swept
    resumed = f", of which {swept.resumed} were resumed from the checkpoint" if swept.resumed else ""
    page.line(f"{len(swept.results)} {_WORK[swept.job.kind]}{resumed}\n")
    if swept.plan.is_sampled:
        _add_statistics(page, table)
    else:
        _add_rows(page, table)
    for heading, field in (("Not solved", "reason"), ("Warnings", "warnings")):
        notes = [
            (point_label(table, e.point), text) for e in table.entries if (text := getattr(e.row, field))
        ]
        page.table(heading, _shortened(notes, _MOST_REASONS))


def point_label(table: Table, point: Point) -> str:
    """What sets a point, or a line of points, apart from the others."""
    varying = {axis.name for axis in table.swept.plan.axes if len(axis.values) > 1}
    words = [table.scenario_name(point)] if table.swept.plan.scenarios else []
    words += [
        f"{name} = {_text(value)}" for name, value in point.settings + point.policies if name in varying
    ]
    return ", ".join(words + [f"sample {point.sample}"] * bool(point.scores))


def telling_outputs(table: Table) -> list[str]:
    """The computed numbers that are worth a column on the screen, or a panel."""
    job = table.swept.job
    if job.kind == "steady":
        fixed = [part for part in job.model.definitions if part.origin == "control"]
        parts = *job.model.controls, *fixed, *job.model.states, *job.model.calibrations
        wanted = {"objective", "R0", *(part.name for part in parts)}
        return [name for name in table.outputs if name in wanted and name not in table.inputs]
    has_rivals = any(entry.row.values.get("other_optima") for entry in table.entries)
    return [name for name in table.outputs if has_rivals or name != "other_optima"]


def _add_rows(page: "Page | Sheet", table: Table) -> None:
    outputs = telling_outputs(table)
    leading = table.columns[: len(table.columns) - len(table.outputs) - 2]
    rows = [
        [
            *(_status(cells[name]) if name == "status" else _text(cells[name]) for name in leading),
            *(_output(entry.row, name) for name in outputs[:_MOST_NUMBERS]),
        ]
        for entry, cells in zip(table.entries[: _MOST_ROWS + 1], table.rows(), strict=False)
    ]
    page.table("", rows[:_MOST_ROWS], header=[*leading, *outputs[:_MOST_NUMBERS]])
    left_out = {"rows": len(table.entries) - _MOST_ROWS, "columns": len(outputs) - _MOST_NUMBERS}
    if more := " and ".join(f"{count} more {what}" for what, count in left_out.items() if count > 0):
        page.line(f"  --csv and --json give {more}", "dim")


def _add_statistics(page: "Page | Sheet", table: Table) -> None:
    """Over the solved samples at each point of the grid, and for steady states by kind and stability."""
    groups: dict[str, list[Entry]] = {}
    for entry in table.entries:
        if entry.row.status == "solved":
            label = ", ".join(
                filter(None, [point_label(table, entry.point.cell), entry.row.kind, entry.row.stability])
            )
            groups.setdefault(label, []).append(entry)
    rows: list[Sequence[Cell]] = []
    for name in telling_outputs(table)[:_MOST_NUMBERS]:
        for label, entries in groups.items():
            values = np.array([entry.row.values.get(name) for entry in entries], float)
            known = np.isfinite(values)
            if len(values := values[known]):
                figures = values.mean(), *np.quantile(values, [0.05, 0.5, 0.95])
                # Neither a mean nor a quantile moves by more than the sample that moves most.
                error = np.array([entry.row.errors.get(name, 0.0) for entry in entries], float)[known].max()
                rows.append((name, label, str(len(values)), *(estimate_text(x, error) for x in figures)))
    page.table("", _shortened(rows, _MOST_ROWS), header=("", "", "samples", "mean", "5%", "median", "95%"))


def _status(status: object) -> Cell:
    return styled(str(status), "green" if status == "solved" else "bold red")


def _output(row: Row, name: str) -> str:
    value = row.values.get(name)
    return "" if value is None else estimate_text(value, row.errors.get(name, 0.0))


def _text(value: float | str | None) -> str:
    return "" if value is None else value if isinstance(value, str) else number_text(value)


def _shortened(rows: Sequence[Sequence[Cell]], most: int) -> list[Sequence[Cell]]:
    return [*rows] if len(rows) <= most + 1 else [*rows[:most], (f"and {len(rows) - most} more",)]
