"""How a figure is found: arithmetic on terms such as `benchmark{peak(I)}`, each read from one run."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import epidsl

Value = float | str

_TERM = re.compile(r"(\w+)(?:\[([^\]]+)\])?\{([^{}]+)\}")
_NAME = re.compile(r"\b(?<![\d.])[A-Za-z_]\w*\b(?!\()")


class Term(NamedTuple):
    """`run[part]{expression}`. The part, which may be empty, picks one of a run's results."""

    run: str
    part: str
    expression: str


class NoValue(Exception):
    """A figure could not be found, for the reason given."""


def terms_in(formula: str) -> list[Term]:
    return [_term(match) for match in _TERM.finditer(formula)]


def expanded(formula: str, shorthands: Mapping[str, str]) -> str:
    """`formula` with the shorthands inside its terms written out. One may use those before it."""

    def written_out(match: re.Match[str]) -> str:
        expression = match[3]
        for name, meaning in reversed(list(shorthands.items())):
            expression = _with_names(expression, {name: meaning})
        return formula[match.start() : match.start(3)] + expression + "}"

    return _TERM.sub(written_out, formula)


def value_of(formula: str, values: Mapping[Term, Value]) -> Value:
    if whole := _TERM.fullmatch(formula):
        return values[_term(whole)]
    return _calculated(_TERM.sub(lambda match: f"({values[_term(match)]})", formula))


def value_among(expression: str, values: Mapping[str, Value]) -> Value:
    """An expression in the names of `values`."""
    if expression in values:
        return values[expression]
    if unknown := [name for name in _NAME.findall(expression) if name not in values]:
        raise NoValue(f"it has no value for {unknown[0]}")
    return _calculated(_with_names(expression, values))


def _term(match: re.Match[str]) -> Term:
    return Term(match[1], match[2] or "", match[3])


def _with_names(expression: str, meanings: Mapping[str, Value]) -> str:
    return _NAME.sub(lambda name: f"({meanings[name[0]]})" if name[0] in meanings else name[0], expression)


def _calculated(arithmetic: str) -> float:
    """The model language does the sums, as a parameter of the smallest model that it accepts."""
    try:
        model = epidsl.parse(f"parameters: figure = {arithmetic}\nstates: x = 0\ndynamics: x' = figure")
    except epidsl.ModelError as error:
        raise NoValue(f"{arithmetic}: {error.errors[0].message}") from None
    return model.parameter_values["figure"]
