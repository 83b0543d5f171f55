"""Which uncertain parameters reach an expression, and through which names."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import sympy

from epidsl.model.expressions import names_in
from epidsl.model.model import Model


class Dependence:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._uncertain = [uncertain.name for uncertain in model.uncertain]
        formulas = {part.name: part.expr for part in model.parameters}
        formulas |= {part.name: part.expr for part in model.definitions}
        formulas |= {state.name: sympy.Tuple(model.laws[state.name], state.initial) for state in model.states}
        self._reads = {
            name: self._names(formula) for name, formula in formulas.items() if name not in self._uncertain
        }

    @cached_property
    def random(self) -> set[str]:
        """The parameters, definitions and states that differ from one draw to another."""
        readers: dict[str, set[str]] = {}
        for name, read in self._reads.items():
            for other in read:
                readers.setdefault(other, set()).add(name)
        return _closure(self._uncertain, readers)

    def behind(self, expr: sympy.Basic) -> set[str]:
        """Every name that `expr` depends on, at once or in time."""
        return _closure(self._names(expr), self._reads)

    def random_behind(self, expr: sympy.Basic) -> set[str]:
        return self.behind(expr) & self.random

    def _names(self, expr: sympy.Basic) -> set[str]:
        return names_in(self.model.inline_functions(expr))


def _closure(start: Iterable[str], links: Mapping[str, set[str]]) -> set[str]:
    found, pending = set(), list(start)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += links.get(name, ())
    return found
