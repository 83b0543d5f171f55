"""A model that differs from a recent one only in the numbers given to parameters, without building it anew.

A build notes which values its checks read. If none of those moves, every check would come out as it did.
"""

import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from epidsl.language.scope import Scope
from epidsl.language.translating import Translator
from epidsl.language.tree import Item
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import ModelError, Source
from epidsl.model.model import Editor, Model


@dataclass(frozen=True)
class Build:
    """This is kept from the build of a sound model.

    `formulas` give `values`, each after those that it uses.
    """

    items: Sequence[Item]
    model: Model
    formulas: Mapping[str, sympy.Expr]
    values: Mapping[str, float]
    checked: Collection[str]


RECENT: deque[Build] = deque(maxlen=4)


def revalued(items: Sequence[Item], source: Source, editor: Editor) -> Model | None:
    """Return the model with new values, or None if it must be built in full, as to report an error."""
    for build in reversed(tuple(RECENT)):
        if build.model.source is source and len(build.items) == len(items):
            changed = [(old, new) for old, new in zip(build.items, items, strict=True) if old is not new]
            only_numbers = all(_is_another_number(old, new) for old, new in changed)
            if only_numbers and (model := _with_numbers(build, [new for _, new in changed], editor)):
                return model
    return None


def _is_another_number(old: Item, new: Item) -> bool:
    if old.kind != "parameter" or old.broken or {**vars(old), "value": new.value} != vars(new):
        return False
    parts = (*old.expression.walk(), *new.expression.walk())
    return old.node.children[0].kind == "NAME" and not any(part.kind in ("NAME", "table") for part in parts)


def _with_numbers(build: Build, changed: list[Item], editor: Editor) -> Model | None:
    translator = Translator(Scope([]))
    try:
        numbers = {item.name: translator.number(item.expression) for item in changed}
    except ModelError:
        return None
    values, moved = dict(build.values), set[str]()
    for name, formula in build.formulas.items():
        if name in numbers or (moved and not formula.is_Number):
            values[name] = evaluate(numbers.get(name, formula), values)
            if values[name] != build.values[name]:
                moved.add(name)
                if name in build.checked or math.isnan(values[name]):
                    return None
    parameters = (
        replace(old, expr=numbers.get(old.name, old.expr), value=values[old.name])
        if old.name in moved or old.name in numbers
        else old
        for old in build.model.parameters
    )
    return replace(build.model, editor=editor, parameters=tuple(parameters))
