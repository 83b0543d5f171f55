"""Walking over, and rewriting, the expressions that drive a model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import sympy

from epidsl.model.diagnostics import Source
from epidsl.model.expressions import names_in
from epidsl.model.model import Model
from epidsl.model.parts import Definition, Flow, Formula, UserFunction

_Part = TypeVar("_Part", bound=Definition | UserFunction | Flow | Formula)


def placed_expressions(model: Model) -> Iterator[tuple[sympy.Expr, Source]]:
    """Yield each expression that a run evaluates, definitions first. Reports are left out."""
    laws = [state.law for state in model.states]
    parts: list[Definition | Flow | Formula | None] = [*model.definitions, *model.flows, *laws]
    for part in (*parts, model.discount, model.objective, model.terminal_value):
        if part is not None:
            yield part.expr, part.source
    for constraint in model.constraints:
        yield constraint.excess, constraint.source


def rewrite_expressions(model: Model, rewrite: Callable[[sympy.Expr], sympy.Expr]) -> Model:
    """Return a model with `rewrite` applied to its functions and to everything in `placed_expressions`."""

    def changed(part: _Part) -> _Part:
        return replace(part, expr=rewrite(part.expr))

    return replace(
        model,
        definitions=tuple(map(changed, model.definitions)),
        functions=tuple(map(changed, model.functions)),
        flows=tuple(map(changed, model.flows)),
        states=tuple(replace(state, law=state.law and changed(state.law)) for state in model.states),
        discount=model.discount and changed(model.discount),
        objective=model.objective and changed(model.objective),
        terminal_value=model.terminal_value and changed(model.terminal_value),
        constraints=tuple(
            replace(constraint, left=rewrite(constraint.left), right=rewrite(constraint.right))
            for constraint in model.constraints
        ),
    )


def define_controls(model: Model, policies: dict[str, sympy.Expr]) -> Model:
    """Return a model in which the named controls are definitions."""
    new = [
        Definition(name=control.name, expr=policies[control.name], source=control.source, origin="control")
        for control in model.controls
        if control.name in policies
    ]
    return replace(
        model,
        controls=tuple(control for control in model.controls if control.name not in policies),
        definitions=_in_dependency_order(model, [*new, *model.definitions]),
    )


def _in_dependency_order(model: Model, definitions: list[Definition]) -> tuple[Definition, ...]:
    by_name = {definition.name: definition for definition in definitions}
    ordered: list[Definition] = []
    # A depth-first search: a name is still to be opened, and a definition waits for those that it uses.
    pending: list[str | Definition] = [*reversed(by_name)]
    while pending:
        if isinstance(item := pending.pop(), Definition):
            ordered.append(item)
        elif definition := by_name.pop(item, None):
            pending += [definition, *sorted(names_in(model.inline_functions(definition.expr)), reverse=True)]
    return tuple(ordered)
