"""Regimes, which are named sets of parameter values, and the switches between them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy

from epidsl.language.faults import Faults, already_reported, choices, did_you_mean
from epidsl.language.name_errors import declared_as
from epidsl.language.resolving import Resolver, naming
from epidsl.language.translating import CONSTANT
from epidsl.language.tree import STATE_KINDS, Item, Node, flow_ends
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.parts import Regime, Switch

_KINDS: dict[str, Any] = {"RATE": "rate", "PROBABILITY": "probability", "AT": "date"}
_ONLY_PARAMETERS = dict.fromkeys(STATE_KINDS, "reset a state with 'then' on a switch")
_ROUNDING = 1e-12  # probabilities that add up to 1 on paper may exceed it in floating point


def first_regime(items: list[Item] | tuple[Item, ...]) -> Item | None:
    return next((item for item in items if item.kind == "regime"), None)


def with_regime_parameters(items: list[Item]) -> list[Item]:
    """A name that the first regime sets needs no declaration of its own."""
    first = first_regime(items)
    declared = {item.family for item in items if item.key[0] == "value"}
    implied = {}
    for name, value in first.settings if first else ():
        if name.kind == "NAME" and name.text not in declared:
            node = Node("parameter", name.text, name.source, (name, value))
            implied[name.text] = Item(kind="parameter", node=node, name=name.text, value=value)
    return [*items, *implied.values()]


def in_regime(items: list[Item], regime: Item | None) -> list[Item]:
    """Return the items, with a regime's values. In `K = 2*K`, the second K is the declared one."""
    values = {name.text: value for name, value in regime.settings} if regime else {}
    return [
        replace(item, value=_with_declared(values[item.name], item))
        if item.kind == "parameter" and item.name in values and not item.broken
        else item
        for item in items
    ]


def _with_declared(node: Node, parameter: Item) -> Node:
    if node.kind == "NAME":
        return parameter.expression if node.text == parameter.name else node
    kept = 1 if node.kind == "call" else 0
    changed = (_with_declared(child, parameter) for child in node.children[kept:])
    return replace(node, children=(*node.children[:kept], *changed))


class Regimes:
    def __init__(self, items: list[Item], resolver: Resolver, clock: str) -> None:
        """`resolver` holds the values of the first regime, and `items` the declared ones."""
        self._items, self._resolver, self._clock = items, resolver, clock
        scope = self._scope = resolver.scope
        self._values: dict[str, Mapping[str, float]] = {}
        self._leaving: dict[str, float] = {}
        self._dates: set[tuple[str, float]] = set()
        self.regimes = resolver.build(self._regime, scope.of_kind("regime"))
        self.switches = resolver.build(self._switch, scope.of_kind("switch"))

    def warnings(self) -> Iterator[Diagnostic]:
        reached = {regime.name for regime in self.regimes[:1]}
        for _ in self.regimes:
            reached |= {switch.target for switch in self.switches if switch.origin in reached}
        for regime in self.regimes:
            if regime.name not in reached:
                hint = "add a switch into it under 'switches:'"
                yield Diagnostic(
                    f"the regime '{regime.name}' is never reached", regime.source, hint, "warning"
                )

    def _regime(self, item: Item) -> Regime:
        names = self._targets(item, ("parameter",), _ONLY_PARAMETERS)
        resolver = self._resolver
        if item is not first_regime(self._items):
            if resolver.faults.errors:
                raise already_reported()
            resolver = self._resolved_in(item)
        for name, _ in item.settings:
            if name.text in resolver.translator.varying | self._resolver.translator.varying:
                hint = "set a constant parameter that it is built on"
                raise refusal(
                    f"'{name.text}' changes over time, so a regime cannot set it", name.source, hint
                )
        parameters = {parameter.name: parameter for parameter in resolver.parameters}
        if not parameters.keys() >= set(names):
            raise already_reported()
        self._values[item.name] = resolver.values
        return Regime(
            settings=tuple((name, parameters[name].expr) for name in names),
            values={name: parameter.value for name, parameter in parameters.items()},
            **naming(item),
        )

    def _resolved_in(self, regime: Item) -> Resolver:
        faults = Faults()
        resolver = Resolver(in_regime(self._items, regime), faults)
        self._resolver.faults.extend(
            replace(error, message=f"{error.message}, in the regime '{regime.name}'")
            for error in faults.errors
        )
        if faults.errors:
            raise already_reported()
        return resolver

    def _targets(self, item: Item, kinds: tuple[str, ...], hints: dict[str, str]) -> list[str]:
        names: list[str] = []
        for name, _ in item.settings:
            if name.text in names:
                raise refusal(f"'{name.text}' is given twice", name.source, "keep one")
            names.append(declared_as(name.text, kinds, name.source, self._scope, hints).name)
        return names

    def _switch(self, item: Item) -> Switch:
        ends, timing = item.node.children[:2]
        origin, target = (self._end(end, ends) for end in flow_ends(ends))
        word, node = timing.children
        kind = _KINDS[word.kind]
        wrong, right = ("rate", "probability") if self._clock == "discrete" else ("probability", "rate")
        if kind == wrong and not self._scope.may_hide("time"):
            hint = f"write '{right} ...' for a random switch, or 'at ...' for a known date"
            raise refusal(f"a switch cannot have a {wrong} in {self._clock} time", word.source, hint)
        expr = self._date(node, origin) if kind == "date" else self._hazard(node, kind, origin)
        states = self._targets(item, STATE_KINDS, {"parameter": "give its new value under 'regimes:'"})
        values = [self._resolver.along_path(value, "a reset") for _, value in item.settings]
        resets = tuple(zip(states, values, strict=True))
        return Switch(origin=origin, target=target, kind=kind, expr=expr, resets=resets, source=item.source)

    def _end(self, end: Node | None, ends: Node) -> str:
        if end is None:
            raise refusal("a switch needs a regime at each end", ends.source, "write before -> after")
        if self._scope.get("regime", end.text):
            return end.text
        if self._scope.may_hide("regime"):
            raise already_reported()
        known = [item.name for item in self._scope.of_kind("regime")]
        otherwise = choices("regimes", known) if known else "declare it under 'regimes:'"
        raise refusal(f"unknown regime '{end.text}'", end.source, did_you_mean(end.text, known, otherwise))

    def _value_in(self, regime: str, node: Node) -> float:
        if regime not in self._values:
            raise already_reported()
        return evaluate(self._resolver.translator.number(node, CONSTANT), self._values[regime])

    def _date(self, node: Node, origin: str) -> sympy.Expr:
        expr, _ = self._resolver.constant(node, "the date of a switch")
        date = self._value_in(origin, node)
        if not date >= 0:
            raise refusal(f"the date of this switch is {date:g}", node.source, "time starts at 0")
        if self._clock == "discrete" and math.isfinite(date) and not math.isclose(date, round(date)):
            message = f"the date of this switch is {date:g}, but must be a whole number of periods"
            raise refusal(message, node.source, f"time is discrete; try {math.ceil(date)}")
        if math.isfinite(date) and (origin, date) in self._dates:
            raise refusal(f"two switches leave '{origin}' at {date:g}", node.source, "keep one")
        self._dates.add((origin, date))
        return expr

    def _hazard(self, node: Node, kind: str, origin: str) -> sympy.Expr:
        expr = self._resolver.along_path(node, f"the {kind} of a switch")
        if self._resolver.usage.roles(expr):
            return expr
        value = self._value_in(origin, node)
        if not 0 <= value < math.inf or (kind == "probability" and value > 1):
            hint = "it must be from 0 to 1" if kind == "probability" else "it must be finite, and 0 or more"
            raise refusal(f"the {kind} of this switch is {value:g}", node.source, hint)
        total = self._leaving[origin] = self._leaving.get(origin, 0) + value
        if kind == "probability" and total > 1 + _ROUNDING:
            message = f"the probabilities of leaving '{origin}' add up to {total:g}"
            raise refusal(message, node.source, "together they can be 1 at most")
        return expr
