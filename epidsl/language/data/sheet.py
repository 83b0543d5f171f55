"""A CSV file as rows of cells: its separator, its decimal mark, and where in it the table is."""

import csv
import math
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from epidsl.language.data.cells import MISSING, Cell, label_key, readings
from epidsl.language.data.dates import looks_like_date
from epidsl.language.decode import spelled_out
from epidsl.language.faults import choices, did_you_mean

Row = list[Cell]

_SEPARATORS = "\t;|,"
_SAMPLED_LINES = 200  # enough to get past a preamble, and quick to split by each separator in turn
_MOST_CELLS = 10_000_000  # as the largest file holds; one long row would else widen every other without limit
_TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)\W*", re.IGNORECASE)
# A spreadsheet's error, such as #REF!, is no comment.
_NOTE = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)|(notes?|sources?)\s*:", re.IGNORECASE)


class Unreadable(Exception):
    """This says what is wrong with a data file. Whoever asked for the data adds the line of the model."""

    def __init__(self, problem: str, hint: str = "", line: int = 0) -> None:
        self.problem, self.hint, self.line = problem, hint, line


@dataclass(frozen=True)
class Table:
    """A table's rows all have one width. `header` is empty if the numbers have no line of text above them."""

    header: Row
    body: list[Row]

    @property
    def columns(self) -> list[Row]:
        return [list(column) for column in zip(*self.body, strict=True)]

    def headed(self) -> "Table":
        """Return the table with the first row as the header, where that is made of numbers."""
        return Table(self.body[0], self.body[1:])

    def with_text_first(self) -> "Table":
        """Return the table with labels and remarks before the numbers, wherever the file has them."""
        columns = self.columns
        order = sorted(range(len(columns)), key=lambda place: is_numeric(columns[place]))
        header = [self.header[place] for place in order] if self.header else []
        return Table(header, [[row[place] for place in order] for row in self.body])

    def with_column(self, name: str) -> tuple["Table", int]:
        for table in (self, self.headed()):
            texts = [cell.text for cell in table.header]
            for key in (str, lambda text: label_key(spelled_out(text))):
                found = [place for place, text in enumerate(texts) if text and key(text) == key(name)]
                if len(found) > 1:
                    raise Unreadable(f"two columns are called '{name}'", "rename one", table.header[0].line)
                if found and table.body:
                    table.require_headings()
                    return table, found[0]
        known = [cell.text for cell in self.header if cell.text]
        hint = did_you_mean(name, known, choices("columns", known)) if known else "give the file a header row"
        raise Unreadable(f"there is no column '{name}'", hint)

    def require_headings(self) -> None:
        """An unquoted comma in a number would shift the cells after it."""
        width = _extent(self.header)
        for row in self.body:
            if any(readings(cell.text) for cell in row[width:]):
                hint = "give every column a heading, and put a number that has a comma in quotes"
                raise Unreadable("this row has more cells than the header", hint, row[0].line)


@dataclass(frozen=True, eq=False)
class Sheet:
    lines: tuple[str, ...]
    separator: str

    @classmethod
    def of(cls, lines: list[str]) -> "Sheet":
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
            return cls(("", *lines[1:]), declared[1])
        sample = [line for line in lines if line.strip()][:_SAMPLED_LINES]
        return cls(tuple(lines), _separator(sample))

    @cached_property
    def rows(self) -> list[Row]:
        return _rows(self.lines, self.separator)

    def as_one_column(self) -> "Sheet | None":
        """Return the other reading of lines like `0,53`, unless the header is split by the comma too."""
        numbers = [line.strip() for line in self.lines if readings(line)]
        others = [line for line in self.lines if line.strip() and not readings(line)]
        is_marked = bool(others) or any(re.match(r"0,\d|\d+$", number) for number in numbers)
        if self.separator != "," or not numbers or not is_marked or any("," in line for line in others):
            return None
        return Sheet(self.lines, ";")

    def table(self, labels: Container[str] = ()) -> Table:
        """Return the table without the title, notes and totals around it.

        `labels` are the keys of the labels expected.
        """

        def is_extra(cell: Cell) -> bool:
            return bool(_TOTAL.fullmatch(cell.text)) and label_key(cell.text) not in labels

        rows = [row for row in self.rows if not is_extra(_first(row)) or not _has_data(row)]
        rows = [row for row in rows if not _NOTE.match(row[0].text) or _is_commented_header(row, rows)]
        runs = [list(run) for data, run in groupby(range(len(rows)), lambda n: _has_data(rows[n])) if data]
        if not runs:
            raise Unreadable("there are no numbers in it", "separate them with commas, semicolons or tabs")
        while len(runs) > 1 and _is_preamble([rows[n] for n in runs[0]], labels):
            runs.pop(0)
        start, stop = runs[0][0], runs[-1][-1] + 1
        while start > 1 and _lacks_only_values(rows[start - 1], labels):
            start -= 1
        while stop < len(rows) and _lacks_only_values(rows[stop], labels):
            stop += 1
        header, body = _header(rows[:start], labels), rows[start:stop]
        width = max(map(len, (header, *body)))
        if width * len(body) > _MOST_CELLS:
            problem = f"{len(body):,} rows of up to {width:,} cells are too many"
            raise Unreadable(
                problem, "look for a row that is far too long", max(header, *body, key=len)[0].line
            )
        padded = [row + [Cell("", row[0].line)] * (width - len(row)) for row in (header, *body) if row]
        used = [
            place
            for place, column in enumerate(zip(*padded, strict=True))
            if any(cell.text for cell in column)
            and not (header and place and is_extra(column[0]) and width > 2)
        ]
        kept = [[row[place] for place in used] for row in padded]
        return Table(kept[0], kept[1:]) if header else Table([], kept)

    @cached_property
    def _marks(self) -> dict[str, Cell]:
        """Return, for each decimal mark, a cell that is a number under that mark alone."""
        marks: dict[str, Cell] = {}
        for cell in (cell for row in self.rows for cell in row if "." in cell.text or "," in cell.text):
            if len(found := readings(cell.text)) == 1:
                marks.setdefault(next(iter(found)), cell)
        return marks

    def number(self, cell: Cell) -> float:
        found = readings(cell.text)
        if not found:
            problem = f"'{cell.text[:40]}' is not a number" if cell.text else "a cell is empty"
            raise Unreadable(problem, "put a number there", cell.line)
        if len(set(found.values())) > 1:
            marks = list(self._marks) or (["."] if self.separator == "," and "." in cell.text else [])
            if len(marks) != 1:
                problem = f"'{cell.text}' may be {min(found.values()):g} or {max(found.values()):g}"
                hint = "save the numbers without a thousands separator, or with four decimals"
                raise Unreadable(problem, hint, cell.line)
            found = {marks[0]: found[marks[0]]}
        value = next(iter(found.values()))
        if math.isinf(value):
            raise Unreadable(f"'{cell.text[:40]}' is too large", "the largest is about 1e308", cell.line)
        return value


def is_numeric(column: Row) -> bool:
    """Return whether a column holds numbers. A slip in one cell does not make it a column of labels."""
    known = [cell for cell in column if cell.text.lower() not in MISSING]
    return 2 * sum(bool(readings(cell.text)) for cell in known) >= len(known)


def _rows(lines: Iterable[str], separator: str) -> list[Row]:
    """Return the rows that are not empty, without their empty last cells."""
    stripped = (line.strip() if separator == " " else line for line in lines)
    reader = csv.reader((f"{line}\n" for line in stripped), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for texts in reader:
            row = [Cell(_clean(text), line) for text in texts]
            if reader.line_num > line and any(
                re.search(r"\n.*\d", text) and separator in text for text in texts
            ):
                raise Unreadable("a double quote is never closed", "close it, or remove it", line)
            rows.append(row[: _extent(row)])
            line = reader.line_num + 1
    except csv.Error:
        raise Unreadable("this is not a row of a CSV file", "look for a stray double quote", line) from None
    return [row for row in rows if row]


def _clean(text: str) -> str:
    text = " ".join(re.sub("[\u200b-\u200f\u2060\ufeff]", "", text).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _separator(lines: list[str]) -> str:
    """Return the separator that leaves the most text in cells that are numbers."""

    def score(separator: str) -> int:
        try:
            rows = _rows(lines, separator)
        except Unreadable:
            return 0
        return sum(len(cell.text) for row in rows if len(row) > 1 for cell in row if _is_datum(cell))

    best = max(_SEPARATORS, key=score)
    unsplit = sum(len(line) for line in lines if readings(line))
    if score(" ") > 2 * max(score(best), unsplit):
        return " "
    return best if score(best) > 0 and (best == "," or 2 * score(best) > unsplit) else ","


def _extent(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell.text), default=0)


def _first(row: Row) -> Cell:
    return next(cell for cell in row if cell.text)


def _is_datum(cell: Cell) -> bool:
    return bool(readings(cell.text)) or looks_like_date(cell.text)


def _has_data(row: Row) -> bool:
    return any(map(_is_datum, row))


def _is_commented_header(row: Row, rows: list[Row]) -> bool:
    """Return whether a row is a header in a comment, as numpy writes one: `# t,cases`."""
    return row is rows[0] and len(rows) > 1 and len(row) == len(rows[1]) > 1 and _has_data(rows[1])


def _is_preamble(rows: list[Row], labels: Container[str]) -> bool:
    """Return whether the rows are lines such as `Year, 2020` above the header."""
    starts = [_first(row) for row in rows]
    return (
        len(rows) <= 4
        and all(sum(map(_is_datum, row)) == 1 for row in rows)
        and not any(label_key(cell.text) in labels for cell in starts)
        and (len(rows) == 1 or not any(map(_is_datum, starts)))
    )


def _lacks_only_values(row: Row, labels: Container[str]) -> bool:
    first, *rest = row
    return (
        len(rest) > 0
        and label_key(first.text) in labels
        and all(cell.text.lower() in MISSING for cell in rest)
    )


def _header(above: list[Row], labels: Container[str]) -> Row:
    """Return the last row of text, unless that only gives the units of the row above it."""
    if len(above) < 2 or len(above[-2]) < 2:
        return above[-1] if above else []
    names, last = above[-2:]
    is_named, is_last_named = (any(label_key(cell.text) in labels for cell in row) for row in (names, last))
    is_blank = all(cell.text.lower() in MISSING or cell.text[0] in "([" for cell in last)
    return names if is_blank or (is_named and not is_last_named) else last
