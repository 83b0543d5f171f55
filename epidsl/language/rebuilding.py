"""Making a model again from its recipe. No file that the recipe names is read."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from epidsl.language.decode import split_lines
from epidsl.language.editing import ItemEditor, Recipe
from epidsl.language.extending import read_items
from epidsl.language.faults import Faults
from epidsl.language.loading import extends_item, model_of
from epidsl.language.tree import Item, Node
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.model import Model


def recipe_of(model: Model) -> Recipe | None:
    return model.editor.recipe if isinstance(model.editor, ItemEditor) else None


def rebuilt(recipe: Recipe) -> Model:
    faults = Faults()
    model = model_of(_items(recipe, faults), list(recipe.texts), faults, stored=recipe.data)
    for edit in recipe.edits:
        editor = model.editor
        assert isinstance(editor, ItemEditor)
        if edit.kind == "scenario":
            model = model.scenario(*edit.values)
        elif edit.kind == "free":
            model = editor.free(model)
        else:
            model = editor.assign(edit.kind, edit.values, edit.data)
    return model


def _items(recipe: Recipe, faults: Faults) -> list[Item]:
    """Bases are merged as files are, from copies in a folder of their own."""
    names = [name for name, _ in recipe.texts]
    texts = [
        _extending(text, name, f"{number + 1}.epi" if number + 1 < len(names) else None)
        for number, (name, text) in enumerate(recipe.texts)
    ]
    if len(texts) == 1:
        return read_items(texts[0], names[0], faults)
    with TemporaryDirectory() as folder:
        copies = [Path(folder, f"{number}.epi") for number in range(len(texts))]
        for copy, text in zip(copies, texts, strict=True):
            copy.write_bytes(text.encode(errors="replace"))
        items = read_items(texts[0], names[0], faults, (copies[0],))
    return [
        replace(
            item,
            node=_placed_in(names[item.depth], item.node),
            value=item.value and _placed_in(names[item.depth], item.value),
        )
        for item in items
    ]


def _extending(text: str, file: str, base: str | None) -> str:
    """`text`, with `base` in place of the model that it extends."""
    extends = extends_item(text, file)
    if extends is None and base is None:
        return text
    if extends is None or extends.broken or base is None:
        raise refusal("the saved texts do not extend one another", Source(file))
    lines = split_lines(text, file)
    words = [node.source for node in extends.node.walk() if not node.children]
    for word in reversed(words):
        line, start = lines[word.line - 1], word.column - 1
        new = f'"{base}"' if word is words[0] else ""
        lines[word.line - 1] = line[:start] + new + line[start + word.width :]
    return "\n".join(lines)


def _placed_in(file: str, node: Node) -> Node:
    children = tuple(_placed_in(file, child) for child in node.children)
    return replace(node, source=replace(node.source, file=file), children=children)
