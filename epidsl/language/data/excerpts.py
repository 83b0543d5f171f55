"""The numbers that a model takes from a data file. A saved result holds these in place of the file."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from epidsl.language.data.sheet import Sheet

Texts = tuple[str, ...]  # the arguments of a call that follow the file's name
Members = tuple[str, ...]
Remarks = tuple[tuple[str, str], ...]  # each warning's message and hint


class TableValues(NamedTuple):
    """This is what a call of `read` gives, by one member of each set."""

    values: dict[Members, float]
    remarks: Remarks


class SeriesValues(NamedTuple):
    """This is what a call of `series` gives. `start` is its first date, if that is what t = 0 stands for."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    start: datetime | None
    remarks: Remarks


@dataclass(frozen=True, eq=False)
class Excerpt:
    """This holds the answers to the calls that name one file.

    A table also goes by the members of its sets.
    """

    tables: dict[tuple[Texts, tuple[Members, ...]], TableValues] = field(default_factory=dict)
    series: dict[Texts, SeriesValues] = field(default_factory=dict)


class DataFile(NamedTuple):
    """This is a data file as it was read from the disk, or as much of it as was saved."""

    path: str
    content: Sheet | Excerpt


# By the model file or option that names each, and then by the name as written.
DataFiles = dict[str, dict[str, DataFile]]
Excerpts = dict[Sheet | Excerpt, Excerpt]  # what was taken from each content
