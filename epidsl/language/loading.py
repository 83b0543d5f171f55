"""Reading a model. The passes are: decode, parse, extend, read data, then those in `building`."""

import os
from dataclasses import replace
from pathlib import Path

from epidsl.interrupts import keeping_interrupts
from epidsl.language.data.sources import DataTexts, FileReader
from epidsl.language.decode import read_text
from epidsl.language.editing import ItemEditor, Recipe
from epidsl.language.extending import DEEPEST_EXTENDS, find_model, read_items
from epidsl.language.faults import Faults
from epidsl.language.parsing import parse_items
from epidsl.language.regimes import with_regime_parameters
from epidsl.language.tree import Item
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.model import Model


@keeping_interrupts
def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a file, or a bundled model by its name. A `ModelError` lists every error."""
    name = os.fspath(path)
    if "\n" in name or "\0" in name:
        raise refusal("this is not a path", Source("<path>"), "read a model's text with epidsl.parse(text)")
    file = find_model(os.path.expanduser(name), Path(), Source(name))
    return _read(read_text(file, Source(name)), str(file), (file,))


@keeping_interrupts
def parse(text: str, *, name: str = "<text>") -> Model:
    """Read a model from its text. `name` stands for the file in messages.

    A file named by `extends:`, `read` or `series` is looked for from the working directory.
    """
    if not isinstance(text, str):
        raise TypeError(f"expected a model's text, not {type(text).__name__}; epidsl.load reads a file")
    return _read(text, name, ())


def _read(text: str, name: str, chain: tuple[Path, ...]) -> Model:
    faults = Faults()
    items = read_items(text, name, faults, chain)
    return model_of(items, [(name, text), *_bases(text, name, chain)], faults, is_file=bool(chain))


def model_of(
    items: list[Item],
    texts: list[tuple[str, str]],
    faults: Faults,
    *,
    is_file: bool = False,
    stored: DataTexts | None = None,
) -> Model:
    """`items` were read from `texts`. Data files come from `stored`, if that is given."""
    reader = FileReader({item.name for item in items if item.kind == "function"}, stored)
    items = _with_data(items, reader, is_file, faults)
    source = Source(texts[0][0])
    editor = ItemEditor(tuple(with_regime_parameters(items)), source, Recipe(tuple(texts), reader.texts))
    model = editor.build(faults)
    editor.check_scenarios(faults)
    faults.raise_any()
    return model


def extends_item(text: str, file: str) -> Item | None:
    items = parse_items(text, file, Faults()) if "extends" in text.lower() else []
    return next((item for item in items if item.kind == "extends"), None)


def _bases(text: str, name: str, chain: tuple[Path, ...]) -> list[tuple[str, str]]:
    """The texts that a model extends, which are known by now to be there and to form no cycle."""
    texts: list[tuple[str, str]] = []
    folder, here = (chain[-1].parent, chain[-1].resolve()) if chain else (Path(), None)
    while (extends := extends_item(text, name)) and len(texts) <= DEEPEST_EXTENDS:
        path = find_model(extends.description or extends.node.text, folder, extends.source, here)
        name, folder, here = str(path), path.parent, path.resolve()
        text = read_text(path, extends.source)
        texts.append((name, text))
    return texts


def _with_data(items: list[Item], reader: FileReader, is_file: bool, faults: Faults) -> list[Item]:
    """Data files are looked for beside the model file that names them."""
    read = []
    for item in items:
        file = Path(item.source.file)
        folder = file.parent if (is_file or item.inherited) and file.is_file() else Path()
        read.append(replace(item, broken=True))
        with faults.gathering():
            read[-1] = reader.item(item, folder)
    return read
