"""A model's recipe: cutting it down to what may be sent on, and making the model from it again."""

from contextlib import suppress
from pathlib import Path

from epidsl.language.building import add_data_used
from epidsl.language.data.excerpts import DataFile, DataFiles, Excerpts
from epidsl.language.data.files import FileReader
from epidsl.language.editing import Edit, ItemEditor, Recipe
from epidsl.language.extending import SavedLineage, read_items
from epidsl.language.faults import Faults
from epidsl.language.inputs import InputFile, files_denied
from epidsl.language.loading import editor_of
from epidsl.model.diagnostics import ModelError
from epidsl.model.model import Model


def recipe_of(model: Model) -> Recipe | None:
    return model.editor.recipe if isinstance(model.editor, ItemEditor) else None


def inputs_of(model: Model) -> tuple[InputFile, ...]:
    """Return every file that was read on the way to `model`, including those that an edit made idle."""
    recipe = recipe_of(model)
    return recipe.inputs if recipe else ()


def recipe_to_share(model: Model) -> Recipe | None:
    """Return the recipe with, of each data file, just the values that the model or a scenario uses."""
    editor = model.editor
    if not isinstance(editor, ItemEditor):
        return None
    recipe = editor.recipe
    used: Excerpts = {}
    if recipe.data or any(edit.data for edit in recipe.edits):
        add_data_used(list(editor.items), used)
        for scenario in model.scenarios:
            with suppress(ModelError):  # a base's scenario, or an edit, may have made it unsound
                variant = editor.replayed(Edit("scenario", {scenario.name: ""}, {}))
                add_data_used(list(variant.items), used)
    edits = tuple(edit._replace(data=_only(used, edit.data)) for edit in recipe.edits)
    return Recipe(recipe.texts, _only(used, recipe.data), edits)


@files_denied()
def rebuilt(recipe: Recipe) -> Model:
    """Return the model, built once with all its edits, since the data that those replaced are not saved."""
    faults, lineage = Faults(), SavedLineage(recipe.texts)
    items = read_items(lineage, faults)
    lineage.require_all_used()
    editor = editor_of(items, lineage, FileReader(items, recipe.data), lambda _: Path(), faults)
    faults.raise_any()
    for edit in recipe.edits:
        editor = editor.replayed(edit)
    model = editor.build(faults)
    faults.raise_any()
    return model


def _only(used: Excerpts, data: DataFiles) -> DataFiles:
    kept = {
        asker: {name: DataFile(f.path, used[f.content]) for name, f in files.items() if f.content in used}
        for asker, files in data.items()
    }
    return {asker: files for asker, files in kept.items() if files}
