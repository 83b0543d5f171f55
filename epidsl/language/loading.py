"""Reading a model. The passes are: decode, parse, extend, then resolve and check in `building`."""

import os
from pathlib import Path

from epidsl.language.decode import read_text
from epidsl.language.editing import ItemEditor
from epidsl.language.extending import find_model, read_items
from epidsl.language.faults import Faults
from epidsl.language.regimes import with_regime_parameters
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

    A file named by `extends:` is looked for from the working directory.
    """
    if not isinstance(text, str):
        raise TypeError(f"expected a model's text, not {type(text).__name__}; epidsl.load reads a file")
    return _read(text, name, ())


def _read(text: str, name: str, chain: tuple[Path, ...]) -> Model:
    faults = Faults()
    editor = ItemEditor(tuple(with_regime_parameters(read_items(text, name, faults, chain))), Source(name))
    model = editor.build(faults)
    editor.check_scenarios(faults)
    faults.raise_any()
    return model
