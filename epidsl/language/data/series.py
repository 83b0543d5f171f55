"""What `series(...)` takes from a sheet: a column of values against the first column, which is time."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

from epidsl.language.data.cells import MISSING, Cell, label_key, readings
from epidsl.language.data.dates import date_readings, looks_like_date, serial_date
from epidsl.language.data.labels import only_count
from epidsl.language.data.sheet import Row, Sheet, Table, Unreadable
from epidsl.language.faults import choices

_SERIAL_DAYS = (20_000, 80_000)  # 1954 to 2119
_TIME_WORD = re.compile(
    r"^t\b|(?<![a-z])(time|date|hour|day|week|month|quarter|year|period)s?(?![a-z])", re.IGNORECASE
)
_AS_ISO = "write dates as 2020-03-01"


@dataclass(frozen=True)
class Column:
    """A column's rows are in order of time.

    `gaps` are the cells without a value; their rows count for `first_date` alone.
    """

    times: list[float] | list[datetime]
    values: list[float]
    gaps: list[Cell]
    first_date: datetime | None
    heading: str  # of the times


def read_column(sheet: Sheet, name: str | None) -> Column:
    table = sheet.table({label_key(name)} if name else ())
    table, place = table.with_column(name) if name is not None else _only_column(table)
    clock = _time_column(table, None if name is None else place)
    if place == clock and name is not None:
        raise Unreadable(f"'{name}' is the column of times", "put time first, and values after it")
    place = 0 if place == clock else place
    cells = [row[clock] for row in table.body]
    heading = table.header[clock].text if table.header else ""
    times: list[Any] = _times(sheet, cells, heading)
    rows = sorted(zip(times, table.body, strict=True), key=lambda pair: pair[0])
    for (earlier, first), (later, second) in pairwise(rows):
        if earlier == later:
            problem = f"the time '{second[clock].text}' is also on line {first[0].line}"
            raise Unreadable(problem, "keep one row for each time", second[0].line)
    known = [n for n, (_, row) in enumerate(rows) if row[place].text.lower() not in MISSING]
    if len(known) < 2:
        raise Unreadable("a series needs at least two rows with a value")
    gaps = [row[place] for _, row in rows if row[place].text.lower() in MISSING]
    values = [sheet.number(rows[n][1][place]) for n in known]
    start = rows[0][0]
    return Column(
        [rows[n][0] for n in known], values, gaps, start if isinstance(start, datetime) else None, heading
    )


def _only_column(table: Table) -> tuple[Table, int]:
    if len(table.columns) != 2:
        names = [cell.text for cell in table.header[1:]]
        problem = f"it has {len(table.columns)} columns, where time and one value are needed"
        raise Unreadable(problem, f"name the column after the file; {choices('columns', names)}")
    return table, 1


def _time_column(table: Table, asked_for: int | None) -> int:
    """Return the first column, unless that is plainly not time and another is."""
    columns = table.columns
    headings = [cell.text for cell in table.header] or [""] * len(columns)
    dated = [place for place, column in enumerate(columns) if all(looks_like_date(c.text) for c in column)]
    if 0 in dated or _TIME_WORD.search(headings[0]):
        return 0
    others = dated or [place for place, text in enumerate(headings) if _TIME_WORD.fullmatch(text)]
    # R and pandas put the rows' numbers first, under an empty heading.
    is_counter = only_count(columns[0]) and label_key(headings[0]) in ("", "unnamed0") and len(columns) > 2
    numbers = [max(readings(cell.text).values(), default=math.nan) for cell in columns[0]]
    could_be_time = all(a < b for a, b in pairwise(numbers)) or all(a > b for a, b in pairwise(numbers))
    if others and (asked_for == 0 or is_counter or not could_be_time):
        return others[0]
    if others or (is_counter and table.header):
        other = f"column {others[0] + 1} looks like time" if others else "it may only count the rows"
        hint = "head it 'time' if it is time, and otherwise put the column of times first"
        raise Unreadable(f"the first column should be time, but {other}", hint)
    return 0


def _times(sheet: Sheet, cells: Row, heading: str) -> list[float] | list[datetime]:
    dates = [date_readings(cell.text) for cell in cells]
    if all(dates) or not readings(cells[0].text):
        return _dates(cells, dates)
    times = [sheet.number(cell) for cell in cells]
    if "date" in heading.lower() and all(_SERIAL_DAYS[0] < time < _SERIAL_DAYS[1] for time in times):
        return [serial_date(time) for time in times]
    return times


def _dates(cells: Row, dates: list[dict[str, datetime]]) -> list[datetime]:
    orders = {"dmy", "mdy", "short ymd"}
    for cell, found in zip(cells, dates, strict=True):
        if not found:
            problem = (
                f"'{cell.text[:40]}' is neither a time nor a date" if cell.text else "the time is missing"
            )
            raise Unreadable(problem, f"the first column is time; {_AS_ISO}", cell.line)
        if found.keys() <= {"dmy", "mdy", "short ymd"}:
            orders &= found.keys()
        if not orders:
            raise Unreadable(f"'{cell.text}' is not written like the dates above it", _AS_ISO, cell.line)
    options = {
        order: [found.get(order) or next(iter(found.values())) for found in dates] for order in sorted(orders)
    }
    # Nearly every 13/03/20 could start with its year. That counts only where the dates then lie closer.
    spans = {order: max(option) - min(option) for order, option in options.items()}
    if spans.get("short ymd", min(spans.values())) > min(spans.values()):
        del options["short ymd"]
    first, *others = options.values()
    for other in others:
        for cell, one, another in zip(cells, first, other, strict=True):
            if one != another:
                problem = f"'{cell.text}' may be {one:%Y-%m-%d} or {another:%Y-%m-%d}"
                raise Unreadable(problem, _AS_ISO, cell.line)
    return first
