"""Reading a model. The passes are: decode, parse, extend, read data, then those in `building`."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from epidsl.interrupts import keeping_interrupts
from epidsl.language.data.files import FileReader
from epidsl.language.decode import read_text
from epidsl.language.editing import ItemEditor, Recipe
from epidsl.language.extending import FileLineage, Lineage, find_model, read_items
from epidsl.language.faults import Faults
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
    return _read(read_text(file, Source(name)), str(file), file)


@keeping_interrupts
def parse(text: str, *, name: str = "<text>") -> Model:
    """Read a model from its text. `name` stands for the file in messages.

    A file named by `extends:`, `read` or `series` is looked for from the working directory.
    """
    if not isinstance(text, str):
        raise TypeError(f"expected a model's text, not {type(text).__name__}; epidsl.load reads a file")
    return _read(text, name, None)


def _read(text: str, name: str, path: Path | None) -> Model:
    def folder_of(item: Item) -> Path:
        """Data files are looked for beside the model file that names them."""
        file = Path(item.source.file)
        return file.parent if (path or item.inherited) and file.is_file() else Path()

    faults, lineage = Faults(), FileLineage(name, text, path)
    items = read_items(lineage, faults)
    editor = editor_of(items, lineage, FileReader(items), folder_of, faults)
    model = editor.build(faults)
    editor.check_scenarios(faults)
    faults.raise_any()
    return model


def editor_of(
    items: list[Item], lineage: Lineage, reader: FileReader, folder_of: Callable[[Item], Path], faults: Faults
) -> ItemEditor:
    """Return the editor of the items that came from `lineage`, with their data read in."""
    read = []
    for item in items:
        read.append(replace(item, broken=True))
        with faults.gathering():
            read[-1] = reader.item(item, folder_of(item))
    recipe = Recipe(tuple(lineage.texts), reader.files, inputs=(*lineage.inputs, *reader.inputs))
    return ItemEditor(tuple(with_regime_parameters(read)), Source(lineage.texts[0][0]), recipe)
