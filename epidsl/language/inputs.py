"""The user's files that were read, which no output may replace, and the times when none may be read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple, Self

from epidsl.model.diagnostics import Source, refusal

Kind = Literal["model file", "data file", "saved result", "starting solution", "checkpoint"]

_are_files_denied = ContextVar("are_files_denied", default=False)


class InputFile(NamedTuple):
    """This is a file that was read.

    Its path is absolute and free of links, so it outlasts a change of folder.
    """

    kind: Kind
    path: str

    @classmethod
    def at(cls, kind: Kind, path: str | os.PathLike[str]) -> Self:
        return cls(kind, os.path.realpath(os.path.expanduser(path)))


@contextmanager
def files_denied() -> Iterator[None]:
    """Make `open_input` refuse every file, for the sake of text that comes from a stranger."""
    token = _are_files_denied.set(True)
    try:
        yield
    finally:
        _are_files_denied.reset(token)


def open_input(path: Path, asked_at: Source) -> BinaryIO:
    """Open a model, a data file or a saved result. Nothing else in the package does."""
    if _are_files_denied.get():
        raise refusal(f"a saved result may not read '{path}'", asked_at)
    return path.open("rb")
