"""The values of the calls `read(...)` and `series(...)`, with a record of those that were asked for."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TypeVar, cast

from epidsl.language.data.dates import are_different_units, date_readings, elapsed
from epidsl.language.data.excerpts import Excerpt, Excerpts, Remarks, SeriesValues, TableValues, Texts
from epidsl.language.data.files import FileNode
from epidsl.language.data.series import Column, read_column
from epidsl.language.data.sheet import Sheet, Unreadable
from epidsl.language.data.tables import read_table
from epidsl.language.groups.sets import IndexSet
from epidsl.language.tree import Item, Node, SeriesNode
from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.parts import DataSeries

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class DataSources:
    """This gives the calls of one model their values, and adds each value to `used`."""

    def __init__(self, time: Item | None, used: Excerpts | None = None) -> None:
        self.warnings: list[Diagnostic] = []
        self.used: Excerpts = {} if used is None else used
        self._unit = time.description if time else ""
        self._tables: dict[object, tuple[TableValues, TableValues]] = {}  # the whole, and its part in `used`
        self._series: dict[object, DataSeries] = {}
        self._start: tuple[datetime, str] | None = None

    def entry(self, call: Node, texts: list[str], cell: Sequence[tuple[IndexSet, str]]) -> Node:
        """Return the number that `read` gives for one member of each set."""
        content = cast(FileNode, call.children[2]).content
        if texts and call.children[3].kind != "STRING":
            raise refusal("a column's name goes in double quotes", call.children[3].source, "or leave it out")
        sets, members = tuple(over for over, _ in cell), tuple(member for _, member in cell)
        key = content, sets, *texts
        if key not in self._tables:
            asked = tuple(texts), tuple(over.members for over in sets)
            if isinstance(content, Excerpt):
                table = _saved(content.tables, asked, call)
            else:
                table = _table(content, sets, texts, call)
            self._warn(call, table.remarks)
            tables = self.used.setdefault(content, Excerpt()).tables
            self._tables[key] = table, tables.setdefault(asked, TableValues({}, table.remarks))
        table, used = self._tables[key]
        value = used.values[members] = _saved(table.values, members, call)
        return Node("NUMBER", repr(value).removesuffix(".0"), call.source)

    def series(self, call: Node, texts: list[str]) -> Node:
        file = cast(FileNode, call.children[2])
        content, asked = file.content, tuple(texts)
        if (content, asked) not in self._series:
            if isinstance(content, Excerpt):
                found = _saved(content.series, asked, call)
            else:
                found = self._column(content, asked, call)
            if found.start:
                self._require_one_start(found.start, call)
            self._warn(call, found.remarks)
            self.used.setdefault(content, Excerpt()).series[asked] = found
            label = "series({})".format(", ".join([file.text, *(f'"{text}"' for text in texts)]))
            self._series[content, asked] = DataSeries(
                label=label, times=found.times, values=found.values, source=call.source
            )
        return SeriesNode("series", call.text, call.source, data=self._series[content, asked])

    def _column(self, sheet: Sheet, texts: Texts, call: Node) -> SeriesValues:
        with _blaming(call):
            column = read_column(sheet, texts[0] if texts else None)
        remarks, names_its_start = tuple(self._remarks(column)), len(texts) > 1
        if column.first_date is None:
            if names_its_start:
                message = f"'{_name(call)}' has no dates to count from this one"
                raise refusal(message, call.children[4].source, "drop it")
            return SeriesValues(tuple(cast(list[float], column.times)), tuple(column.values), None, remarks)
        origin = _given_date(texts[1], call.children[4]) if names_its_start else column.first_date
        times = elapsed(cast(list[datetime], column.times), origin, self._unit)
        if times is None:
            hint = 'give a unit from "hour" to "year", as in time: continuous "day"'
            unit = f"'{self._unit}' is no length of time" if self._unit else "the model has no unit of time"
            raise refusal(f"'{_name(call)}' has dates, but {unit}", call.source, hint)
        return SeriesValues(tuple(times), tuple(column.values), None if names_its_start else origin, remarks)

    def _remarks(self, column: Column) -> Iterator[tuple[str, str]]:
        if gaps := column.gaps:
            remark = f"{len(gaps)} of its rows have no value, the first on line {gaps[0].line}"
            yield remark, "the series is drawn through the other rows"
        if column.first_date is not None:
            return
        times = cast(list[float], column.times)
        if times[0] > max(times[-1] - times[0], 1000):
            hint = "the model starts at t = 0; count time from there, or write dates as 2020-03-01"
            yield f"the series is constant until its first row, at t = {times[0]:g}", hint
        if are_different_units(column.heading, self._unit):
            remark = f"its times are headed '{column.heading}', but are read in the unit '{self._unit}'"
            yield remark, "convert them, or write them as dates"

    def _require_one_start(self, first: datetime, call: Node) -> None:
        name = _name(call)
        start, other = self._start = self._start or (first, name)
        if first != start:
            message = f"'{name}' starts on {first:%Y-%m-%d}, but '{other}' on {start:%Y-%m-%d}"
            hint = f'say which date is t = 0, as in series("{name}", "column", "{start:%Y-%m-%d}")'
            raise refusal(message, call.source, hint)

    def _warn(self, call: Node, remarks: Remarks) -> None:
        self.warnings += [
            Diagnostic(f"{_name(call)}: {remark}", call.source, hint, "warning") for remark, hint in remarks
        ]


def _table(sheet: Sheet, sets: Sequence[IndexSet], texts: list[str], call: Node) -> TableValues:
    with _blaming(call):
        values, remarks = read_table(sheet, sets, texts[0] if texts else None)
    return TableValues(
        values, tuple((remark, "label them with the members to be sure") for remark in remarks)
    )


def _saved(answers: Mapping[_Key, _Value], asked: _Key, call: Node) -> _Value:
    if asked not in answers:
        hint = "a saved result holds only the values that it used; load the model's own file"
        raise refusal(f"these values of '{_name(call)}' were not saved with the model", call.source, hint)
    return answers[asked]


def _name(call: Node) -> str:
    return call.children[2].text[1:-1]


def _given_date(text: str, node: Node) -> datetime:
    dates = set(date_readings(text).values())
    if len(dates) != 1:
        raise refusal(f"'{text}' is not a clear date", node.source, 'write it as "2020-03-01"')
    return dates.pop()


@contextmanager
def _blaming(call: Node) -> Iterator[None]:
    try:
        yield
    except Unreadable as fault:
        where = _name(call) + (f", line {fault.line}" if fault.line else "")
        raise refusal(f"{where}: {fault.problem}", call.source, fault.hint) from None
