"""What a sweep varies: names with their values, read from `a,b,c`, `lo:hi:n` or a sequence."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Real

import numpy as np

from epidsl.language.data.files import files_named_in
from epidsl.language.decode import spelled_out
from epidsl.language.inputs import InputFile
from epidsl.language.loading import parse
from epidsl.model.diagnostics import ModelError, Source, refusal
from epidsl.model.model import Model

Value = float | str
Values = Value | Iterable[Value]

MOST_POINTS = 1_000_000
_FORMS = "write a list, as in 10,20,30, or lo:hi:n for n evenly spaced values"


@dataclass(frozen=True)
class Axis:
    """A value is text only where it is an expression of the model's names. A control's values fix it."""

    name: str
    values: tuple[Value, ...]
    is_control: bool = False
    inputs: tuple[InputFile, ...] = ()  # the data files that its values name

    @property
    def is_numeric(self) -> bool:
        return not any(isinstance(value, str) for value in self.values)


def read_axes(model: Model, over: Mapping[str, Values]) -> tuple[Axis, ...]:
    axes: dict[str, Axis] = {}
    for key, given in over.items():
        name = spelled_out(re.sub(r"\s*([\[\],])\s*", r"\1", str(key).strip()))
        line = f"{name}={given}" if isinstance(given, str) else name
        source = Source("--over", text=line, width=len(line))
        if name in axes:
            raise refusal(f"'{name}' is given twice", source, "keep one")
        if isinstance(given, str):
            texts = _split(given)
            values = _from_texts(texts, source)
        else:
            texts = _as_texts(given, source)
            values = list(map(_number_or_text, texts))
        if not values:
            raise refusal(f"'{name}' has no values", source, _FORMS)
        inputs = tuple(file for text in texts if not _is_number(text) for file in files_named_in(text))
        axes[name] = Axis(name, tuple(dict.fromkeys(values)), _is_control(model, name, source), inputs)
    return tuple(axes.values())


def inputs_of_axes(axes: Iterable[Axis]) -> list[InputFile]:
    return [file for axis in axes for file in axis.inputs]


def _is_control(model: Model, name: str, source: Source) -> bool:
    """Refuses a name that can be neither set nor fixed."""

    def among(names: Iterable[str]) -> bool:
        return any(name in (known, known.partition("[")[0]) for known in names)

    fixed = (part for part in model.definitions if part.origin == "control")
    if among(part.name for part in (*model.controls, *fixed)):
        return True
    if not among(part.name for part in (*model.parameters, *model.states)):
        try:
            model.set({name: 1})
        except ModelError as error:
            raise refusal(error.errors[0].message, source, error.errors[0].hint) from None
    return False


def _from_texts(texts: list[str], source: Source) -> list[Value]:
    values: list[Value] = []
    for item in texts:
        if not item:
            raise refusal("a value is missing", source, _FORMS)
        values += _range(item, source) if ":" in item else [_number_or_text(item)]
    return values


def _split(text: str) -> list[str]:
    """At the commas outside brackets, which leaves `max(a, b)` whole."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and depth == 0:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items]


def _range(text: str, source: Source) -> list[Value]:
    parts = [_number_or_text(part) for part in text.split(":")]
    numbers = [part for part in parts if not isinstance(part, str)]
    if len(parts) != 3 or len(numbers) != 3:
        raise refusal(f"'{text}' is not a range of numbers", source, _FORMS)
    low, high, count = numbers
    if not (count.is_integer() and 2 <= count <= MOST_POINTS):
        hint = "the last number counts the values; it is not a step"
        raise refusal(f"a range needs a whole count from 2 to {MOST_POINTS}, not {count:g}", source, hint)
    # Rounded, so that 0.1:0.5:5 holds 0.3 and not 0.30000000000000004.
    digits = 13 - math.floor(math.log10(abs(high - low) or 1.0))
    inner = [round(value, digits) + 0.0 for value in np.linspace(low, high, int(count))[1:-1].tolist()]
    return [low, *inner, high]


def _as_texts(given: object, source: Source) -> list[str]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    texts = []
    for value in given if isinstance(given, Iterable) else [given]:
        if not isinstance(value, str | Real):
            hint = "give numbers, or expressions as text"
            raise refusal(f"{value!r:.60} is not a value that can be swept", source, hint)
        texts.append(str(value))
    return texts


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _number_or_text(text: str) -> Value:
    if _is_number(text):
        number = float(text)
    else:
        try:
            number = _calculator().set(the_value=text).parameter_values.get("the_value", math.nan)
        except ModelError:
            number = math.nan
    return number if math.isfinite(number) else text.strip()


@cache
def _calculator() -> Model:
    """A model with no names of note, in which only a constant expression such as 0.6/18 has a value."""
    return parse("parameters: the_value = 0\nstates: the_state = 0\ndynamics: the_state' = the_value")
