"""A model without chance, in which chosen draws run side by side under the same controls.

Whatever differs in draw k is copied under the name `name@k`, which no file can declare.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import sympy

from epidsl.model.constants import evaluate
from epidsl.model.expressions import shadow_symbol, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Constraint, Parameter
from epidsl.numeric.runs.atoms import Atom
from epidsl.numeric.runs.outcome import Outcome
from epidsl.studies.chance.dependence import Dependence

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Requirement:
    """`constraint` must hold, with `margin` to spare, at each of these values of uncertain parameters."""

    constraint: Constraint
    draws: Sequence[Mapping[str, float]]
    margin: float = 0.0


def with_copies(dependence: Dependence, requirements: Sequence[Requirement]) -> Model:
    model = dependence.model
    model = replace(model, constraints=tuple(c for c in model.constraints if c.probability is None))
    cases = [(i, draw) for i, requirement in enumerate(requirements) for draw in requirement.draws]
    margins = [
        Parameter(
            name=f"margin@@{i}",
            source=each.constraint.source,
            expr=sympy.Float(each.margin),
            value=each.margin,
        )
        for i, each in enumerate(requirements)
    ]
    totals: dict[sympy.Symbol, sympy.Expr] = {}
    for number, (i, draw) in enumerate(cases, start=1):
        constraint = requirements[i].constraint
        copier = _Copier(model, dependence.random_behind(constraint.excess), number)
        model = copier.extended(draw, constraint, margins[i].symbol)
        for state in dependence.model.states:
            if state.name in copier.names:
                shadow = shadow_symbol(state.name)
                totals[shadow] = totals.get(shadow, shadow) + shadow_symbol(copier.names[state.name])
        if constraint.name:
            multiplier = symbol(f"mu_{constraint.name}")
            totals[multiplier] = totals.get(multiplier, 0) + symbol(f"{multiplier.name}@{number}")
    reports = tuple(replace(report, expr=report.expr.xreplace(totals)) for report in model.reports)
    return replace(model, parameters=(*model.parameters, *margins), reports=reports)


def without_copies(model: Model, outcome: Outcome) -> Outcome:
    """The outcome in the names of `model`. Shadow values and multipliers add up over the copies."""
    declared = {part.name for part in (*model.states, *model.definitions)}

    def merged(named: Mapping[str, _Value]) -> dict[str, _Value]:
        totals: dict = {}
        for name, value in named.items():
            original = name.partition("@")[0]
            if name == original or original not in declared:
                totals[original] = totals.get(original, 0.0) + value
        return totals

    def merged_errors(errors: Mapping[str, float | None]) -> dict[str, float | None]:
        totals = merged({name: math.inf if error is None else error for name, error in errors.items()})
        return {name: total if total < math.inf else None for name, total in totals.items()}

    atoms: dict[str, tuple[Atom, ...]] = {}
    for name, row in outcome.atoms.items():
        original = name.partition("@")[0]
        atoms[original] = tuple(sorted((*atoms.get(original, ()), *row)))
    sampler = outcome.sampler
    return replace(
        outcome,
        model=model,
        paths=merged(outcome.paths),
        multipliers=merged(outcome.multipliers),
        sampler=sampler and (lambda t: merged(sampler(t))),
        path_errors=merged_errors(outcome.path_errors),
        multiplier_errors=merged_errors(outcome.multiplier_errors),
        atoms=atoms,
        conditions_at=None,
        runs=(),
    )


class _Copier:
    def __init__(self, model: Model, names: set[str], number: int) -> None:
        self.model, self.number = model, number
        self.names = {name: f"{name}@{number}" for name in names}
        self._symbols = {symbol(old): symbol(new) for old, new in self.names.items()}

    def extended(self, draw: Mapping[str, float], constraint: Constraint, margin: sympy.Symbol) -> Model:
        model, names = self.model, self.names
        states = [
            replace(
                state,
                name=names[state.name],
                initial=self._copy(state.initial),
                law=state.law and replace(state.law, expr=self._copy(state.law.expr)),
                bounds=state.bounds if state.is_compartment else Bounds(),
            )
            for state in model.states
            if state.name in names
        ]
        definitions = [
            replace(part, name=names[part.name], expr=self._copy(part.expr), origin="definition")
            for part in model.definitions
            if part.name in names
        ]
        flows = [
            replace(flow, origin=origin, target=target, expr=self._copy(flow.expr))
            for flow in model.flows
            for origin, target in [(names.get(flow.origin or ""), names.get(flow.target or ""))]
            if origin or target
        ]
        values = ", ".join(f"{name} = {value:.6g}" for name, value in draw.items())
        copied = replace(
            constraint,
            left=self._copy(constraint.left) + (margin if constraint.relation == "<=" else -margin),
            right=self._copy(constraint.right),
            name=constraint.name and f"{constraint.name}@{self.number}",
            text=f"{constraint.text} (where {values})" if values else constraint.text,
            probability=None,
        )
        return replace(
            model,
            parameters=(*model.parameters, *self._parameters(draw)),
            states=(*model.states, *states),
            definitions=(*model.definitions, *definitions),
            flows=(*model.flows, *flows),
            constraints=(*model.constraints, copied),
        )

    def _parameters(self, draw: Mapping[str, float]) -> list[Parameter]:
        values, copies = dict(self.model.parameter_values), []
        for parameter in self.model.parameters:
            if name := self.names.get(parameter.name):
                is_drawn = parameter.name in draw
                expr = sympy.Float(draw[parameter.name]) if is_drawn else self._copy(parameter.expr)
                values[name] = evaluate(expr, values)
                copies.append(replace(parameter, name=name, expr=expr, value=values[name]))
        return copies

    def _copy(self, expr: sympy.Expr) -> sympy.Expr:
        return self.model.inline_functions(expr).xreplace(self._symbols)
