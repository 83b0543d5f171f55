"""Numbers so large or small that arithmetic on them breaks down, and the error that names one.

It may fail in any routine, with any kind of exception, so it is told from a bug by its cause.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import sympy

from epidsl.model.diagnostics import ModelError, Source, refusal
from epidsl.model.model import Model
from epidsl.model.parts import Control, State
from epidsl.model.rewriting import placed_expressions

_MOST_DIGITS = 16  # those of a double: beyond them 1 + x loses one of its terms, and a matrix turns singular

_Number = tuple[float, str, Source]  # with what to call it


@contextmanager
def blaming_extremes(*models: Model) -> Iterator[None]:
    """Turn a failure into a `ModelError` if one of the models holds an extreme number, and only then."""
    is_expected = _most_extreme(number for model in models for number in _settable(model))
    try:
        with np.errstate(all="ignore") if is_expected else nullcontext():
            yield
    except (ModelError, MemoryError):
        raise
    except Exception as error:
        found = is_expected or _most_extreme(number for model in models for number in _written(model))
        if found is None:
            raise
        value, name, source = found
        message = (
            f"{name} is {value:.3g}, which is too {'large' if abs(value) > 1 else 'small'} to compute with"
        )
        hint = "floating point has too few digits, or too short a range; choose units that bring it nearer 1"
        raise refusal(message, source, hint) from error


def _most_extreme(numbers: Iterable[_Number]) -> _Number | None:
    def digits(number: _Number) -> float:
        return abs(math.log10(abs(number[0]))) if 0 < abs(number[0]) < math.inf else 0

    found = max(numbers, key=digits, default=None)
    return found if found and digits(found) > _MOST_DIGITS else None


def _settable(model: Model) -> Iterator[_Number]:
    """Yield the parameters and the initial values that are plain numbers, which are quick to look through."""
    for parameter in model.parameters:
        yield parameter.value, f"the parameter '{parameter.name}'", parameter.source
    for state in model.states:
        if state.initial is not None and state.initial.is_Number:
            yield float(state.initial), f"the initial value of '{state.name}'", state.source


def _written(model: Model) -> Iterator[_Number]:
    """Yield the numbers inside the model's expressions, regimes and series."""
    bounded: tuple[State | Control, ...] = (*model.states, *model.controls)
    placed = [
        *placed_expressions(model),
        (model.horizon.expr, model.horizon.source),
        *((function.expr, function.source) for function in model.functions),
        *((report.expr, report.source) for report in model.reports),
        *((state.initial, state.source) for state in model.states),
        *((end, part.source) for part in bounded for end in (part.bounds.lower, part.bounds.upper)),
    ]
    for expr, source in placed:
        for number in sorted(expr.atoms(sympy.Rational, sympy.Float)) if expr is not None else ():
            yield float(number), "a number here", source
    for regime in model.regimes:
        yield from ((x, f"the parameter '{name}'", regime.source) for name, x in regime.values.items())
    for series in model.series:
        yield from ((x, "a number in this series", series.source) for x in (*series.times, *series.values))
