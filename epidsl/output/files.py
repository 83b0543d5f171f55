"""Output files: each appears whole or not at all, and never in place of a model or another input."""

import csv
import io
import math
import os
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from epidsl.language.inputs import InputFile, Kind
from epidsl.output.errors import bad_argument

if TYPE_CHECKING:
    from epidsl.model.model import Model

PathLike = str | os.PathLike[str]

# Held while a temporary file exists, so that whoever ends the process can wait for it to go.
WRITING = threading.Lock()

_PLOT_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")


def output_path(path: PathLike, model: "Model", others: Iterable[InputFile] = ()) -> Path:
    """Return where results of `model` may be written, which is over none of its inputs, nor of the `others`.

    It is cheap, so it can be asked before the work is done.
    """
    if "\0" in os.fspath(path):
        raise bad_argument(f"{os.fspath(path)!r} is not a file's name")
    target = Path(os.path.expanduser(path))
    with _writing_to(target):
        real = Path(os.path.realpath(target))
        kinds = [file.kind for file in (*_inputs(model), *others) if is_same_file(real, Path(file.path))]
        if (kinds and not _is_stream(target)) or real.suffix.lower() == ".epi":
            kind = kinds[0] if kinds else "model file"
            raise bad_argument(f"will not write results over the {kind} '{target}'", "choose another name")
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise bad_argument(f"cannot write '{target}': it is a folder", "name a file inside it")
        if target.exists() and not os.access(target, os.W_OK):
            raise bad_argument(f"cannot write '{target}': it is read-only")
        if not _is_stream(target):
            with _temporary_beside(real) as trial:
                trial.touch()
    return target


def plot_format(path: PathLike) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _PLOT_FORMATS:
        endings = ", ".join(f".{known}" for known in _PLOT_FORMATS)
        raise bad_argument(
            f"cannot tell which kind of picture '{path}' is", f"end its name with one of {endings}"
        )
    return ending


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """An undefined value is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    write_file(path, text.getvalue().encode(errors="backslashreplace"))


def _cell(value: object) -> object:
    if isinstance(value, str):
        text = "".join(char if char.isprintable() else " " for char in value)
        # A spreadsheet would run this as a formula; after an apostrophe it is text.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_file(path: Path, content: bytes, *, replace: bool = True) -> None:
    with _writing_to(path):
        if replace and _is_stream(path):
            path.write_bytes(content)
            return
        real = Path(os.path.realpath(path))  # a link keeps pointing at the file
        with _temporary_beside(real) as temporary:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if not replace:
                _create_from(temporary, path)
                return
            if real.exists():
                shutil.copymode(real, temporary)
            temporary.replace(real)


def _create_from(temporary: Path, path: Path) -> None:
    """A link appears whole, and only if the name is free."""
    try:
        os.link(temporary, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without links
        path.touch(exist_ok=False)
        temporary.replace(path)


def _inputs(model: "Model") -> Iterable[InputFile]:
    """Return the files that the model read. One from a saved result read none, but may lie beside its own."""
    from epidsl.language.rebuilding import inputs_of  # which --help should not wait for

    named: dict[str, Kind] = {model.source.file: "model file", **dict.fromkeys(model.data_files, "data file")}
    return *inputs_of(model), *(
        InputFile.at(kind, file) for file, kind in named.items() if file.isprintable()
    )


def is_same_file(one: Path, other: Path) -> bool:
    """Return whether two resolved paths are one file, as hard links and names that differ in case can be."""
    try:
        return one == other or one.samefile(other)
    except OSError:
        return False


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which must be written to and not replaced."""
    return path.exists() and not path.is_file()


@contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    temporary = path.with_name(f".epidsl-{os.urandom(6).hex()}.tmp")
    with WRITING:
        try:
            yield temporary
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError as error:
        raise bad_argument(f"'{path}' already exists", "choose another name") from error
    except FileNotFoundError as error:
        raise bad_argument(f"cannot write '{path}': there is no folder '{path.parent}'") from error
    except OSError as error:
        raise bad_argument(f"cannot write '{path}': {(error.strerror or str(error)).lower()}") from error
