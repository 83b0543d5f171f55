"""Reading a model. The passes are: decode, parse, extend, read data, then those in `building`."""

import os
from dataclasses import replace
from pathlib import Path

from epidsl.language.data.sources import FileReader
from epidsl.language.decode import read_text
from epidsl.language.editing import ItemEditor
from epidsl.language.extending import find_model, read_items
from epidsl.language.faults import Faults
from epidsl.language.regimes import with_regime_parameters
from epidsl.language.tree import Item
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.model import Model


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a file, or a bundled model by its name. A `ModelError` lists every error."""
    name = os.fspath(path)
    if "\n" in name or "\0" in name:
        raise refusal("this is not a path", Source("<path>"), "read a model's text with epidsl.parse(text)")
    file = find_model(os.path.expanduser(name), Path(), Source(name))
    return _read(read_text(file, Source(name)), str(file), (file,))


def parse(text: str, *, name: str = "<text>") -> Model:
    """Read a model from its text. `name` stands for the file in messages.

    A file named by `extends:`, `read` or `series` is looked for from the working directory.
    """
    if not isinstance(text, str):
        raise TypeError(f"expected a model's text, not {type(text).__name__}; epidsl.load reads a file")
    return _read(text, name, ())


def _read(text: str, name: str, chain: tuple[Path, ...]) -> Model:
    faults = Faults()
    items = _with_data(read_items(text, name, faults, chain), bool(chain), faults)
    editor = ItemEditor(tuple(with_regime_parameters(items)), Source(name))
    model = editor.build(faults)
    editor.check_scenarios(faults)
    faults.raise_any()
    return model


def _with_data(items: list[Item], is_file: bool, faults: Faults) -> list[Item]:
    """Data files are looked for beside the model file that names them."""
    reader = FileReader({item.name for item in items if item.kind == "function"})
    read = []
    for item in items:
        file = Path(item.source.file)
        folder = file.parent if (is_file or item.inherited) and file.is_file() else Path()
        read.append(replace(item, broken=True))
        with faults.gathering():
            read[-1] = reader.item(item, folder)
    return read
