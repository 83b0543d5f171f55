"""The model within a saved result: its texts, data and edits, or a stand-in where there are none."""

import math
from collections.abc import Mapping
from typing import NoReturn

import numpy as np
import sympy

from epidsl.language.editing import Edit, Recipe
from epidsl.language.rebuilding import rebuilt
from epidsl.model.diagnostics import ModelError, Source, refusal
from epidsl.model.model import Model
from epidsl.model.parts import Horizon, Parameter
from epidsl.numeric.evaluation.arrays import Array
from epidsl.output.documents import Document
from epidsl.output.saved.excerpts import excerpts_data, read_data
from epidsl.output.saved.fields import Damaged, Field


def recipe_data(recipe: Recipe) -> Document:
    return {
        "texts": [{"file": file, "text": text} for file, text in recipe.texts],
        **excerpts_data(recipe.data),
        "edits": [{**edit._asdict(), **excerpts_data(edit.data)} for edit in recipe.edits],
    }


def read_model(saved: Field, t: Array, file: str) -> Model:
    """`saved` is the whole result."""
    parameters = {name: value.number(math.nan) for name, value in saved["parameters"].entries()}
    if saved["model"].is_null:
        return _stand_in(parameters, saved["time_unit"].text(""), t, Source(file))
    try:
        model = rebuilt(_recipe(saved["model"]))
    except ModelError as error:
        first = error.errors[0]
        raise Damaged(f"its model has an error on line {first.source.line}: {first.message}") from None
    for name, value in model.parameter_values.items():
        if math.isfinite(value) and not math.isclose(value, parameters.get(name, math.nan), rel_tol=1e-9):
            raise Damaged(f"its model and its results differ in the parameter '{name}'")
    return model


def _recipe(saved: Field) -> Recipe:
    texts = tuple((item["file"].text(), item["text"].text()) for item in saved["texts"].items())
    saved["texts"].require(bool(texts), "a model's text")
    return Recipe(texts, read_data(saved), tuple(map(_edit, saved["edits"].items())))


def _edit(saved: Field) -> Edit:
    kind = saved["kind"].choice(("set", "fix", "scenario", "free"))
    values = {name: value.text() for name, value in saved["values"].entries()}
    saved["values"].require(kind != "scenario" or len(values) == 1, "one scenario")
    return Edit(kind, values, read_data(saved))


class _NoEditor:
    def _refuse(self, model: Model, *_: object) -> NoReturn:
        hint = "load its .epi file instead; --save and solution.save keep the model"
        raise refusal("this result was saved without its model", model.source, hint)

    set = fix = free = scenario = _refuse


def _stand_in(parameters: Mapping[str, float], time_unit: str, t: Array, source: Source) -> Model:
    """It has no state, unlike any real model."""
    return Model(
        source=source,
        editor=_NoEditor(),
        horizon=Horizon(kind="infinite", source=source),
        clock="discrete" if np.array_equal(t, np.arange(len(t))) else "continuous",
        time_unit=time_unit,
        parameters=tuple(
            Parameter(name=name, source=source, expr=sympy.Float(value), value=value)
            for name, value in parameters.items()
        ),
    )
