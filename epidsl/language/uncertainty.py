"""The distributions of uncertain parameters."""

import math
from typing import Any

from epidsl.language.faults import choices, did_you_mean, each
from epidsl.language.name_errors import declared_as, wrong_count
from epidsl.language.resolving import Resolver, naming
from epidsl.language.tree import Item
from epidsl.model.diagnostics import refusal
from epidsl.model.parts import Uncertain

_USAGE = {"normal": "normal(mean, sd)", "uniform": "uniform(lo, hi)", "lognormal": "lognormal(mu, sigma)"}


def uncertain_parameters(resolver: Resolver) -> list[Uncertain]:
    return resolver.build(lambda item: _uncertain(item, resolver), resolver.scope.of_kind("uncertain"))


def _uncertain(item: Item, resolver: Resolver) -> Uncertain:
    name, call = item.node.children[:2]
    hint = "give it a value under 'parameters:'; an initial value can use that parameter"
    declared_as(item.name, ("parameter",), name.source, resolver.scope, {"compartment": hint, "state": hint})
    if item.name in resolver.translator.varying:
        hint = "give the distribution of a constant parameter that it is built on"
        raise refusal(f"'{item.name}' changes over time, so it cannot be uncertain", name.source, hint)
    called, nodes = call.children[0], list(call.children[2:-1])
    distribution: Any = called.text.lower()
    if distribution not in _USAGE:
        hint = did_you_mean(called.text, _USAGE, choices("distributions", _USAGE))
        raise refusal(f"unknown distribution '{called.text}'", called.source, hint)
    if len(nodes) != 2:
        raise wrong_count(call, nodes, _USAGE[distribution])
    (first, low), (second, high) = each(lambda node: resolver.constant(node, "a distribution"), nodes)
    if math.isinf(low) or math.isinf(high):
        raise refusal("a distribution needs finite arguments", call.source, f"write {_USAGE[distribution]}")
    if distribution == "uniform" and low > high:
        raise refusal(f"no value lies between {low:g} and {high:g}", call.source, "the lower end comes first")
    if distribution != "uniform" and high < 0:
        raise refusal(f"the standard deviation is {high:g}", nodes[1].source, "it cannot be negative")
    return Uncertain(distribution=distribution, arguments=(first, second), **naming(item))
