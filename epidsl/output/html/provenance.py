"""What made a report: the version, the settings, and the model's text."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

from epidsl.language.decode import split_lines
from epidsl.language.editing import Recipe
from epidsl.language.rebuilding import recipe_of
from epidsl.model.model import Model
from epidsl.output.html.sheet import Sheet, Toned


def add_provenance(sheet: Sheet, recipe: Recipe, version: str, settings: Mapping[str, Any]) -> None:
    """Add the settings and texts. Files go by their names alone, since the page is meant to be sent on."""
    rows = [("version", f"epidsl {version}"), *_edits(recipe), *_settings(settings)]
    rows += [("data", name) for name in dict.fromkeys(PurePath(path).name for path in recipe.data_paths)]
    sheet.table("", ((name, Toned(value, "code")) for name, value in rows))
    for depth, (file, text) in enumerate(recipe.texts):
        sheet.heading(("which extends " if depth else "") + PurePath(file).name)
        sheet.code("\n".join(split_lines(text, file)).strip("\n"))


def edits_in_brief(model: Model) -> str:
    recipe = recipe_of(model)
    return "; ".join(f"{kind} {text}" for kind, text in (_edits(recipe) if recipe else ()))


def _edits(recipe: Recipe) -> Iterator[tuple[str, str]]:
    for edit in recipe.edits:
        yield edit.kind, ", ".join(f"{name} = {text}" if text else name for name, text in edit.values.items())


def _settings(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if name == "switches":
            yield from (("switch", f"{regime} = {date:g}") for regime in value for date in value[regime])
        else:
            yield name, f"{value:g}" if isinstance(value, float) else str(value)
