"""Symbols that the conditions add to the user's."""

from collections.abc import Iterable

import sympy

from epidsl.model.expressions import symbol
from epidsl.model.model import Model

NEXT = "(+1)"


def next_period(variable: sympy.Symbol) -> sympy.Symbol:
    """Return the same quantity one period later, such as `lambda_S(+1)`."""
    return symbol(variable.name + NEXT)


def rate_of(variable: sympy.Symbol) -> sympy.Symbol:
    """Return the rate of change over time, such as `k'`."""
    return symbol(variable.name + "'")


class FreshNames:
    """This hands out symbols that differ from the model's names and from each other."""

    def __init__(self, model: Model, also: Iterable[str] = ()) -> None:
        groups = (model.parameters, model.states, model.controls, model.definitions, model.reports)
        self._taken = {part.name.partition("[")[0] for parts in groups for part in parts}
        self._taken |= {*also, *(function.name for function in model.functions)}

    def take(self, *candidates: str) -> sympy.Symbol:
        """Return the first candidate that is free, or else the last one with a number after it."""
        numbered = (f"{candidates[-1]}_{n}" for n in range(2, len(self._taken) + 3))
        free = (name for names in (candidates, numbered) for name in names if name not in self._taken)
        name = next(free)
        self._taken.add(name)
        return symbol(name)
