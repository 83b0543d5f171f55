"""The calls `read(...)` and `series(...)`. A file is read once, and then travels with the syntax tree."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import cast

from epidsl.language.data.dates import are_different_units, date_readings, elapsed
from epidsl.language.data.series import Column, read_column
from epidsl.language.data.sheet import Sheet, Unreadable
from epidsl.language.data.tables import read_table
from epidsl.language.decode import read_text, split_lines
from epidsl.language.faults import did_you_mean
from epidsl.language.file_names import located
from epidsl.language.groups.sets import IndexSet
from epidsl.language.name_errors import wrong_count
from epidsl.language.tree import Item, Node, SeriesNode
from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.parts import DataSeries

LARGEST_DATA_FILE = 10_000_000
_USAGE = {
    "read": ('read("file.csv") or read("file.csv", "column")', 2),
    "series": ('series("file.csv", "column"), and if need be the date of t = 0, as "2020-03-01"', 3),
}
_WORKBOOKS = (".xls", ".xlsx", ".xlsm", ".ods", ".numbers")

# The text of each data file: by the model file or option that names it, and then by the name as written.
DataTexts = dict[str, dict[str, str]]


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class FileNode(Node):
    """Stands for a file's name in a call."""

    path: str
    sheet: Sheet


class FileReader:
    """`texts` gathers what was read. Given `stored` texts, it reads those and never the disk."""

    def __init__(self, own_functions: Collection[str], stored: DataTexts | None = None) -> None:
        self._own_functions, self._stored = own_functions, stored
        self._files: dict[Path, str] = {}
        self._sheets: dict[tuple[str, str], Sheet] = {}
        self.texts: DataTexts = {}

    def item(self, item: Item, folder: Path) -> Item:
        if item.broken or not any(map(self._is_data_call, item.node.walk())):
            return item
        return replace(
            item, node=self.node(item.node, folder), value=item.value and self.node(item.value, folder)
        )

    def node(self, node: Node, folder: Path) -> Node:
        """`node` with the files that it names read in, from `folder`."""
        if not self._is_data_call(node):
            children = tuple(self.node(child, folder) for child in node.children)
            return node if children == node.children else replace(node, children=children)
        called, opening, *arguments, closing = node.children
        usage, most = _USAGE[called.text.lower()]
        if not 1 <= len(arguments) <= most:
            raise wrong_count(node, arguments, usage)
        name = arguments[0]
        if name.kind == "file":
            return node
        if name.kind != "STRING":
            raise refusal("a file's name goes in double quotes", name.source, f"write {usage}")
        path, text = found = self._read(name, folder)
        self.texts.setdefault(name.source.file, {})[name.text[1:-1]] = text
        if found not in self._sheets:
            self._sheets[found] = Sheet.of(split_lines(text, path, LARGEST_DATA_FILE))
        file = FileNode("file", name.text, name.source, path=path, sheet=self._sheets[found])
        return replace(node, children=(called, opening, file, *arguments[1:], closing))

    def _read(self, name: Node, folder: Path) -> tuple[str, str]:
        """The file's path and its text."""
        if self._stored is not None:
            written, known = name.text[1:-1], self._stored.get(name.source.file, {})
            if written not in known:
                raise refusal(f"the data file '{written}' was not saved with the model", name.source)
            return written, known[written]
        path = _find(name, folder)
        if path not in self._files:
            self._files[path] = read_text(path, name.source, LARGEST_DATA_FILE)
        return str(path), self._files[path]

    def _is_data_call(self, node: Node) -> bool:
        called = node.children[0].text if node.kind == "call" else ""
        return called.lower() in _USAGE and called not in self._own_functions


def data_path(name: str, folder: Path) -> Path:
    return located(os.path.expanduser(name.replace("~\\", "~/", 1)), folder)


def _find(name: Node, folder: Path) -> Path:
    text = name.text[1:-1]
    if text.lower().endswith(_WORKBOOKS):
        raise refusal(f"'{text}' is a workbook", name.source, "save the sheet as a CSV file")
    path = data_path(text, folder)
    if os.path.isfile(path):
        return Path(os.path.abspath(path))
    parent = path.parent
    beside = os.listdir(parent) if os.path.isdir(parent) and os.access(parent, os.R_OK) else []
    known = [file for file in beside if not file.endswith(".epi")]
    hint = did_you_mean(path.name, known, f"it was looked for in '{os.path.abspath(parent)}'")
    raise refusal(f"there is no data file '{text}'", name.source, hint)


def data_files(items: list[Item]) -> tuple[str, ...]:
    roots = (root for item in items for root in (item.node, item.value) if root)
    return tuple({node.path: None for root in roots for node in root.walk() if isinstance(node, FileNode)})


class DataSources:
    """Gives the calls of one model their values."""

    def __init__(self, time: Item | None) -> None:
        self.warnings: list[Diagnostic] = []
        self._unit = time.description if time else ""
        self._tables: dict[object, dict[tuple[str, ...], float]] = {}
        self._series: dict[object, DataSeries] = {}
        self._start: tuple[datetime, str] | None = None

    def entry(self, call: Node, texts: list[str], cell: Sequence[tuple[IndexSet, str]]) -> Node:
        """The number that `read` gives for one member of each set."""
        file = cast(FileNode, call.children[2])
        if texts and call.children[3].kind != "STRING":
            raise refusal("a column's name goes in double quotes", call.children[3].source, "or leave it out")
        sets = tuple(over for over, _ in cell)
        key = file.sheet, sets, *texts
        if key not in self._tables:
            with _blaming(call):
                self._tables[key], remarks = read_table(file.sheet, sets, texts[0] if texts else None)
            for remark in remarks:
                self._warn(call, remark, "label them with the members to be sure")
        value = self._tables[key][tuple(member for _, member in cell)]
        return Node("NUMBER", repr(value).removesuffix(".0"), call.source)

    def series(self, call: Node, texts: list[str]) -> Node:
        file = cast(FileNode, call.children[2])
        key = file.sheet, *texts
        if key not in self._series:
            with _blaming(call):
                column = read_column(file.sheet, texts[0] if texts else None)
            if gaps := column.gaps:
                remark = f"{len(gaps)} of its rows have no value, the first on line {gaps[0].line}"
                self._warn(call, remark, "the series is drawn through the other rows")
            label = "series({})".format(", ".join([file.text, *(f'"{text}"' for text in texts)]))
            times = self._times(column, call, texts[1:])
            self._series[key] = DataSeries(
                label=label, times=tuple(times), values=tuple(column.values), source=call.source
            )
        return SeriesNode("series", call.text, call.source, data=self._series[key])

    def _times(self, column: Column, call: Node, start: list[str]) -> list[float]:
        name = call.children[2].text[1:-1]
        if column.first_date is None:
            times = cast(list[float], column.times)
            if start:
                raise refusal(
                    f"'{name}' has no dates to count from this one", call.children[4].source, "drop it"
                )
            if times[0] > max(times[-1] - times[0], 1000):
                hint = "the model starts at t = 0; count time from there, or write dates as 2020-03-01"
                self._warn(call, f"the series is constant until its first row, at t = {times[0]:g}", hint)
            if are_different_units(column.heading, self._unit):
                remark = f"its times are headed '{column.heading}', but are read in the unit '{self._unit}'"
                self._warn(call, remark, "convert them, or write them as dates")
            return times
        origin = (
            _given_date(start[0], call.children[4]) if start else self._shared_start(column.first_date, call)
        )
        elapsed_times = elapsed(cast(list[datetime], column.times), origin, self._unit)
        if elapsed_times is None:
            hint = 'give a unit from "hour" to "year", as in time: continuous "day"'
            unit = f"'{self._unit}' is no length of time" if self._unit else "the model has no unit of time"
            raise refusal(f"'{name}' has dates, but {unit}", call.source, hint)
        return elapsed_times

    def _shared_start(self, first: datetime, call: Node) -> datetime:
        name = call.children[2].text[1:-1]
        start, other = self._start = self._start or (first, name)
        if first != start:
            message = f"'{name}' starts on {first:%Y-%m-%d}, but '{other}' on {start:%Y-%m-%d}"
            hint = f'say which date is t = 0, as in series("{name}", "column", "{start:%Y-%m-%d}")'
            raise refusal(message, call.source, hint)
        return start

    def _warn(self, call: Node, remark: str, hint: str) -> None:
        self.warnings.append(
            Diagnostic(f"{call.children[2].text[1:-1]}: {remark}", call.source, hint, "warning")
        )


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
        where = call.children[2].text[1:-1] + (f", line {fault.line}" if fault.line else "")
        raise refusal(f"{where}: {fault.problem}", call.source, fault.hint) from None
