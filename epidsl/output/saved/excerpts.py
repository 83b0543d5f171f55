"""The data within a saved result: the values that its model uses, and no other part of any file."""

import math
from datetime import datetime
from itertools import product

from epidsl.language.data.excerpts import DataFile, DataFiles, Excerpt, Remarks, SeriesValues, TableValues
from epidsl.language.data.files import parsed_file
from epidsl.language.data.sheet import Sheet
from epidsl.output.documents import Document
from epidsl.output.saved.fields import Field

_NUMBERS_PER_LINE = 40  # which take as much memory as a short line does once it is split into cells


def excerpts_data(data: DataFiles) -> Document:
    """Return the keys that hold `data`. `data` itself, for whole files, is only ever read."""
    excerpts = {
        asker: {name: _excerpt_data(file) for name, file in files.items()} for asker, files in data.items()
    }
    return {"data": {}, "excerpts": excerpts}


def read_data(saved: Field) -> DataFiles:
    """Return the data of a model or an edit. The first release saved each file whole, under `data`."""
    found: DataFiles = {}
    for asker, files in saved["data"].entries():
        found[asker] = {name: _whole_file(name, text) for name, text in files.entries()}
    for asker, files in saved["excerpts"].entries():
        found[asker] = {name: DataFile(name, _excerpt(excerpt)) for name, excerpt in files.entries()}
    return found


def _whole_file(name: str, saved: Field) -> DataFile:
    file = parsed_file(name, saved.text())
    assert isinstance(file.content, Sheet)
    saved.allowance.take(_NUMBERS_PER_LINE * len(file.content.lines))
    return file


def _excerpt_data(file: DataFile) -> Document:
    assert isinstance(file.content, Excerpt)
    tables = [
        {
            "arguments": texts,
            "sets": sets,
            "values": [table.values.get(members) for members in product(*sets)],
            "remarks": table.remarks,
        }
        for (texts, sets), table in file.content.tables.items()
    ]
    series = [
        {"arguments": texts, **found._asdict(), "start": found.start and found.start.isoformat()}
        for texts, found in file.content.series.items()
    ]
    return {"read": tables, "series": series}


def _excerpt(saved: Field) -> Excerpt:
    excerpt = Excerpt()
    for table in saved["read"].items():
        sets = tuple(map(_texts, table["sets"].items()))
        numbers = table["values"].listed(math.prod(map(len, sets)))
        table["values"].require(not any(map(math.isinf, numbers)), "finite numbers")
        values = {key: x for key, x in zip(product(*sets), numbers, strict=True) if not math.isnan(x)}
        excerpt.tables[_texts(table["arguments"]), sets] = TableValues(values, _remarks(table["remarks"]))
    for series in saved["series"].items():
        excerpt.series[_texts(series["arguments"])] = _series(series)
    return excerpt


def _series(saved: Field) -> SeriesValues:
    times = saved["times"].listed()
    is_rising = len(times) > 1 and all(map(math.isfinite, times)) and times == sorted(set(times))
    saved["times"].require(is_rising, "increasing numbers")
    values = saved["values"].listed(len(times))
    saved["values"].require(all(map(math.isfinite, values)), "finite numbers")
    return SeriesValues(tuple(times), tuple(values), _date(saved["start"]), _remarks(saved["remarks"]))


def _date(saved: Field) -> datetime | None:
    try:
        return None if saved.is_null else datetime.fromisoformat(saved.text())
    except ValueError:
        raise saved.damage("a date") from None


def _remarks(saved: Field) -> Remarks:
    pairs = list(map(_texts, saved.items()))
    saved.require(all(len(pair) == 2 for pair in pairs), "pairs of a message and a hint")
    return tuple((message, hint) for message, hint in pairs)


def _texts(saved: Field) -> tuple[str, ...]:
    return tuple(item.text() for item in saved.items())
