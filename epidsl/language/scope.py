"""The names that a model declares, and the order in which they can be worked out."""

from collections.abc import Iterator

from epidsl.language.faults import Faults
from epidsl.language.tree import STATE_KINDS, Item, Key
from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import shadow_symbol

_RESERVED = {"t": "time", "inf": "infinity", "objective": "the value of the objective"}


class Scope:
    def __init__(self, items: list[Item]) -> None:
        self.items = [item for item in items if not item.broken]
        self._by_key = {item.key: item for item in self.items}
        # Names whose declaration is at fault. Their uses are not reported again.
        self.faulty = {item.name for item in items if item.broken}
        self.broken_kinds = {item.kind for item in items if item.broken}
        self.values, self.functions, self.reports = map(self._named, ("value", "function", "report"))
        self.states = {name: item for name, item in self.values.items() if item.kind in STATE_KINDS}
        self.shadows = {shadow_symbol(name).name: name for name in self.states}
        self.multipliers = {f"mu_{name}": item for name, item in self._named("constraint").items() if name}

    def _named(self, slot: str) -> dict[str, Item]:
        return {name: item for (kind, name), item in self._by_key.items() if kind == slot}

    def of_kind(self, *kinds: str) -> list[Item]:
        return [item for item in self.items if item.kind in kinds]

    def get(self, slot: str, name: str = "") -> Item | None:
        return self._by_key.get((slot, name))

    def may_hide(self, *kinds: str) -> bool:
        """Return whether an item of these kinds may have been lost to a syntax error."""
        return not self.broken_kinds.isdisjoint((*kinds, "unknown"))

    def is_keyword(self, item: Item, *keywords: str) -> bool:
        """Return whether an item's whole expression is a word such as `steady`, and not a declared name."""
        text = item.expression.text
        return text.lower() in keywords and (text not in self.values or text == item.name)

    def collisions(self) -> Iterator[Diagnostic]:
        taken = {
            **_RESERVED,
            **{name: f"the shadow value of {state}" for name, state in self.shadows.items()},
            **{name: f"the multiplier of '{item.name}'" for name, item in self.multipliers.items()},
        }
        for item in (*self.values.values(), *self.reports.values()):
            if item.name in taken:
                self.faulty.add(item.name)
                message = f"the name '{item.name}' is taken: it is {taken[item.name]}"
                yield Diagnostic(message, item.source, "choose another name")

    def uses(self, item: Item) -> list[Item]:
        """Return the declarations that an item's expression names."""
        arguments = {argument.text for argument in item.arguments}
        found = []
        for called, node in item.expression.references():
            if called:
                found.append(self.functions.get(node.text))
            elif node.text not in arguments:
                found.append(self.values.get(node.text) or self.reports.get(node.text))
        return [used for used in found if used]

    def in_dependency_order(self, faults: Faults) -> list[Item]:
        """Return the parameters, definitions, functions and reports, each after those it uses."""
        kinds = ("parameter", "definition", "function", "report")
        ordered: dict[Key, Item] = {}
        # Not recursive, as a chain of definitions may be thousands long.
        path: dict[Item | None, Iterator[Item]] = {None: iter(self.of_kind(*kinds))}
        while path:
            current = next(reversed(path))
            used = next(path[current], None)
            if used is None:
                path.popitem()
                if current:
                    ordered[current.key] = current
            elif used in path:
                members = [item for item in path if item]
                self._report_cycle(members[members.index(used) :], faults)
            elif used.kind in kinds and used.key not in ordered:
                path[used] = iter(self.uses(used))
        return list(ordered.values())

    def _report_cycle(self, members: list[Item], faults: Faults) -> None:
        if self.faulty.isdisjoint(item.name for item in members):
            faults.extend([cycle(members)])
        self.faulty.update(item.name for item in members)


def cycle(members: list[Item]) -> Diagnostic:
    """Return the error for a cycle.

    It is placed at the member written last, which in a variant or a setting is the new one.
    """
    start = min(range(len(members)), key=lambda index: members[index].inherited)
    members = members[start:] + members[:start]
    names = " -> ".join(item.name for item in (*members, members[0]))
    return Diagnostic(f"'{members[0].name}' depends on itself", members[0].source, f"the cycle is {names}")
