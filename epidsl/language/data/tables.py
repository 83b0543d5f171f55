"""What `read(...)` takes from a sheet: a value for each member of some sets."""

import math
from collections.abc import Sequence

from epidsl.language.data.cells import Cell, label_key
from epidsl.language.data.labels import members_named, mismatch, name_each_once, names_any, only_count
from epidsl.language.data.sheet import Row, Sheet, Table, Unreadable, is_numeric
from epidsl.language.faults import choices
from epidsl.language.groups.sets import IndexSet

Cells = dict[tuple[str, ...], Cell]


def read_table(
    sheet: Sheet, sets: Sequence[IndexSet], column: str | None
) -> tuple[dict[tuple[str, ...], float], list[str]]:
    """Return the values by their members, and what the reader should be told about them."""
    try:
        reader = _Reader(sheet, sets, column)
        cells = reader.cells()
    except Unreadable:
        other = sheet.as_one_column() if len(sets) < 2 else None
        if other is None:
            raise
        return read_table(other, sets, column)
    return {members: sheet.number(cell) for members, cell in cells.items()}, reader.remarks


class _Reader:
    def __init__(self, sheet: Sheet, sets: Sequence[IndexSet], column: str | None) -> None:
        self._sets, self._column = sets, column
        labels = [column or "", *(member for over in sets for member in over.members)]
        self._table = sheet.table(set(map(label_key, labels)) - {""})
        self.remarks: list[str] = []

    def cells(self) -> Cells:
        if self._column is not None:
            return self._listed(*self._with_column(self._column))
        table = self._table = self._table.with_text_first()
        sets = self._sets
        if len(sets) == 2 and not self._is_listed():
            return self._matrix(*sets)
        if len(sets) == 1 and (row := self._as_row(sets[0])):
            return row
        return self._listed(table, self._only_values(table))

    def _with_column(self, name: str) -> tuple[Table, int]:
        """A sheet may also have its quantities in rows, and the members across."""
        table = self._table
        try:
            return table.with_column(name)
        except Unreadable:
            if label_key(name) not in (label_key(cell.text) for cell in table.columns[0]):
                raise
        names, *rows = Table([], [table.header, *table.body] if table.header else table.body).columns
        if not rows:
            raise Unreadable(f"'{name}' has no values")
        return Table(names, rows).with_column(name)

    def _only_values(self, table: Table) -> int:
        columns = table.columns
        numeric = [place for place, column in enumerate(columns) if is_numeric(column)]
        if len(numeric) > 1:
            labelled = self._label_columns(table, numeric[-1])
            if not table.header and self._sets:
                self._note_counter(columns[0], self._sets[0])
            numeric = [n for n in numeric if n not in labelled and not (n == 0 and only_count(columns[0]))]
        if len(numeric) != 1:
            names = [table.header[place].text for place in numeric] if table.header else []
            hint = (
                f"name one after the file; {choices('columns', names)}"
                if all(names) and names
                else self._wanted()
            )
            raise Unreadable(f"it has {len(numeric)} columns of numbers, where one is needed", hint)
        return numeric[0]

    def _label_columns(self, table: Table, values: int) -> list[int]:
        """Return, for each set in turn, the column that lists its members.

        One under the set's name comes first.
        """
        columns, found = table.columns, [values]
        for over in self._sets:
            places = [n for n, labels in enumerate(columns) if n not in found and _covers(labels, over)]
            headings = {n: label_key(table.header[n].text) if table.header else "?" for n in places}
            places.sort(key=lambda n: (headings[n] != label_key(over.name), headings[n] == ""))
            found += places[:1]
        return found[1:]

    def _is_listed(self) -> bool:
        """Return whether the table has a row for each pair of members."""
        table, count = self._table, math.prod(len(over.members) for over in self._sets)
        return (
            len(table.body) > len(self._sets[0].members) + 1
            and len(self._label_columns(table, -1)) == 2
            or (len(table.body) == count and len(self._label_columns(table, len(table.columns) - 1)) == 2)
        )

    def _listed(self, table: Table, values: int) -> Cells:
        """Return the cells of a table that has one value on each row."""
        columns, sets = table.columns, self._sets
        places = self._label_columns(table, values)
        if sets and len(places) == len(sets):
            named = (members_named(columns[n], over) or [] for n, over in zip(places, sets, strict=True))
            return self._complete(list(zip(*named, strict=True)), columns[values])
        if len(sets) > 1:
            hint = f"give each row a label from each of {', '.join(over.name for over in sets)}, and a value"
            raise Unreadable("its rows are not labelled with the members of the sets", hint)
        if not sets:
            if len(table.body) > 1:
                raise Unreadable(f"it has {len(table.body)} rows, where one value is needed", self._wanted())
            return {(): columns[values][0]}
        others = [column for place, column in enumerate(columns) if place != values]
        texts = [column for column in others if not is_numeric(column)]
        texts += [column for column in others[: min(values, 1)] if names_any(column, sets[0])]
        labels = max(texts, key=lambda column: names_any(column, sets[0]), default=[])
        members = self._in_order(labels, sets[0], len(table.body), "row")
        return {(member,): cell for member, cell in zip(members, columns[values], strict=True)}

    def _complete(self, keys: list[tuple[str, ...]], values: Row) -> Cells:
        cells: Cells = {}
        for key, cell in zip(keys, values, strict=True):
            if cells.setdefault(key, cell) is not cell:
                raise Unreadable(f"the label '{', '.join(key)}' comes twice", "keep one", cell.line)
        wanted = math.prod(len(over.members) for over in self._sets)
        if len(cells) != wanted:
            raise Unreadable(f"it has {len(cells)} rows, where {wanted} are needed", self._wanted())
        return cells

    def _as_row(self, over: IndexSet) -> Cells | None:
        table, count = self._table, len(over.members)
        if (
            len(table.body) == 2
            and _is_header(table.body[0][-count:], over)
            and len(table.columns) >= count > 1
        ):
            is_listed = count == 2 and bool(self._label_columns(table, len(table.columns) - 1))
            table = table if is_listed else table.headed()
        if len(table.body) != 1 or count == 1 or len(table.columns) == 1:
            return None
        start = _label_width(table, count)
        members = self._in_order(_headings(table, start, over), over, len(table.columns) - start, "column")
        return {(member,): cell for member, cell in zip(members, table.body[0][start:], strict=True)}

    def _matrix(self, down: IndexSet, across: IndexSet) -> Cells:
        table = self._table
        if len(table.body) > 1 and any(
            len(table.body) == len(rows.members) + 1
            and _is_header(_filled(table.body[0])[-len(over.members) :], over)
            for rows, over in ((down, across), (across, down))
        ):
            table = table.headed()
        if table.header and not all(row[-1].text for row in table.body):
            table.require_headings()
        last = _filled(table.header)[-len(down.members) :]
        is_turned = name_each_once(last, down) and not name_each_once(last, across) and not only_count(last)
        if is_turned:
            down, across = across, down
        start = _label_width(table, len(across.members))
        labels = max(
            table.columns[:start],
            key=lambda column: (name_each_once(column, down), not is_numeric(column)),
            default=[],
        )
        if (
            start
            and name_each_once(labels, across)
            and not name_each_once(labels, down)
            and not only_count(labels)
        ):
            raise mismatch(labels, down)
        headings = _headings(table, start, across)
        rows = self._in_order(labels, down, len(table.body), "row")
        columns = self._in_order(headings, across, len(table.columns) - start, "column")
        if not self._table.header and bool(labels) != bool(headings):
            self._note_counter(labels or headings, down if labels else across)
        if down is across:
            columns = _aligned(rows, columns, labels, headings, down)
        return {
            (column, row) if is_turned else (row, column): cell
            for row, cells in zip(rows, table.body, strict=True)
            for column, cell in zip(columns, cells[start:], strict=True)
        }

    def _in_order(self, labels: Row, over: IndexSet, count: int, what: str) -> list[str]:
        """Return the member for each of `count` rows or columns."""
        if len(labels) == count and name_each_once(labels, over):
            return members_named(labels, over) or []
        is_foreign = over.is_range and not names_any(labels, over)
        if labels and not (only_count(labels) or is_foreign):
            raise mismatch(labels, over)
        if count != len(over.members):
            found = f"{count} {what}{'s' * (count != 1)} of numbers"
            problem = f"it has {found}, but '{over.name}' has {len(over.members)}"
            raise Unreadable(problem, self._wanted())
        if labels and not only_count(labels):
            self.remarks.append(
                f"its labels are not members of '{over.name}', so they are numbered in the file's order"
            )
        return list(over.members)

    def _note_counter(self, cells: Row, over: IndexSet) -> None:
        """With no header to say so, 1, 2, 3 could as well be data."""
        if only_count(cells) and not name_each_once(cells, over):
            first = ", ".join(cell.text for cell in cells[:3])
            self.remarks.append(f"the numbering that starts with {first} is not taken for data")

    def _wanted(self) -> str:
        sizes = " by ".join(str(len(over.members)) for over in self._sets)
        return (
            f"the size must be {sizes}" if sizes else "to read a list, give the name an index, as in pop[age]"
        )


def _covers(labels: Row, over: IndexSet) -> bool:
    return set(members_named(labels, over) or ()) == set(over.members)


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell.text]


def _is_header(row: Row, over: IndexSet) -> bool:
    return name_each_once(row, over) or only_count(row)


def _label_width(table: Table, wanted: int) -> int:
    """Return how many columns come before the values."""
    columns, width = table.columns, 0
    while width < len(columns) - 1:
        column = columns[width]
        whole = all(cell.text.isdigit() for cell in column) and len({cell.text for cell in column}) == len(
            column
        )
        is_spare = len(columns) - width > wanted and whole and (len(column) > 1 or only_count(column))
        if is_numeric(column) and not is_spare:
            break
        width += 1
    return width


def _headings(table: Table, start: int, over: IndexSet) -> Row:
    """Return the labels above the values. R leaves out the corner, and a title is no header."""
    filled, count = _filled(table.header), len(table.columns) - start
    if len(filled) >= count:
        return filled[-count:]
    return filled if names_any(filled, over) else []


def _aligned(rows: list[str], columns: list[str], labels: Row, headings: Row, over: IndexSet) -> list[str]:
    """Return the columns of a table over one set twice, where the two sides must agree."""
    named = [name_each_once(side, over) and not only_count(side) for side in (labels, headings)]
    if all(named) or (name_each_once(labels, over) and name_each_once(headings, over)):
        return columns
    if rows != columns:
        side, other = ("rows", "columns") if named[0] else ("columns", "rows")
        problem = f"its {side} are not in the order of '{over.name}', and its {other} have no labels"
        raise Unreadable(problem, f"label the {other} too")
    by_label = {label_key(label.text): row for label, row in zip(labels, rows, strict=False)}
    keys = [label_key(heading.text) for heading in headings]
    return (
        [by_label[key] for key in keys]
        if sorted(keys) == sorted(by_label) and len(keys) == len(rows)
        else columns
    )
