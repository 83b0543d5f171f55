"""The sets of a model, and the parameters that must be known before groups can be written out."""

import math
from dataclasses import dataclass
from functools import cached_property

from epidsl.language.arithmetic import literal, quoted
from epidsl.language.faults import Faults, choices
from epidsl.language.limits import MOST_MEMBERS
from epidsl.language.resolving import Resolver
from epidsl.language.scope import Scope
from epidsl.language.translating import CONSTANT
from epidsl.language.tree import Item, Node
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import refusal


@dataclass(frozen=True, eq=False)
class IndexSet:
    name: str
    members: tuple[str, ...]
    sized_by: frozenset[str] = frozenset()  # the parameters in the ends of a range
    is_range: bool = False

    @cached_property
    def positions(self) -> dict[str, int]:
        return {member: position for position, member in enumerate(self.members)}

    @cached_property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.members))

    @cached_property
    def has_words(self) -> bool:
        return not all(map(is_number, self.members))

    @property
    def listing(self) -> str:
        if self.is_range:
            return f"'{self.name}' runs from {self.members[0]} to {self.members[-1]}"
        return choices(f"members of '{self.name}'", self.members)


def is_number(member: str) -> bool:
    return member[0] in "-0123456789"


def number_as_member(value: float) -> str:
    return f"{value + 0.0:.12g}"


class Constants:
    """This works out sizes and indices. `used` gathers the parameters that the model's shape so rests on."""

    def __init__(self, items: list[Item]) -> None:
        self.scope = Scope(items)
        self.used: set[str] = set()
        self._resolvers: dict[frozenset[Item], Resolver] = {}

    def value(self, node: Node, what: str) -> float:
        return self._resolver(node, what).constant(node, what)[1]

    def holds(self, condition: Node) -> bool:
        resolver = self._resolver(condition, "this condition")
        expr = resolver.translator.condition(condition, CONSTANT)
        resolver.usage.allow(expr, condition, (), "this condition")
        return bool(evaluate(expr, resolver.values))

    def needed_by(self, node: Node, what: str) -> frozenset[Item]:
        needed: set[Item] = set()
        pending = [node]
        while pending:
            part = pending.pop()
            items = [
                (self.scope.functions if called else self.scope.values).get(name.text)
                for called, name in part.references()
            ]
            found = {item for item in items if item and item not in needed}
            if any(map(_needs_groups, part.walk())) or not all(map(_is_plain, found)):
                message = f"{what} can use only numbers, and parameters that need no index or data file"
                raise refusal(message, node.source, f"{quoted(node)} must be known before the groups are")
            needed |= found
            pending += [item.expression for item in found]
        return frozenset(needed)

    def _resolver(self, node: Node, what: str) -> Resolver:
        needed = self.needed_by(node, what)
        if needed not in self._resolvers:
            faults = Faults()
            resolver = Resolver(list(needed), faults)
            faults.raise_any()
            resolver.scope.faulty |= self.scope.faulty
            self._resolvers[needed] = resolver
            self.used |= {item.name for item in needed}
        return self._resolvers[needed]


def _needs_groups(node: Node) -> bool:
    is_member = node.kind == "NAME" and "[" in node.text
    return is_member or node.kind in ("indexed", "generator", "table", "file", "series")


def _is_plain(item: Item) -> bool:
    return item.kind in ("parameter", "definition", "function") and item.node.children[0].kind != "indexed"


def read_set(item: Item, constants: Constants) -> IndexSet:
    node = item.node.children[1]
    if node.kind == "range":
        return _range(item.name, node, constants)
    members: dict[str, None] = {}
    for word in node.children:
        member = number_as_member(float(literal(word))) if word.kind == "NUMBER" else word.text
        if member in members:
            raise refusal(f"'{member}' is listed twice", word.source, "keep one")
        members[member] = None
    return IndexSet(item.name, tuple(members))


def _range(name: str, node: Node, constants: Constants) -> IndexSet:
    ends = []
    for end in node.children:
        value = constants.value(end, "the end of a range")
        if not (abs(value) < 1e11 and math.isclose(value, round(value))):
            message = f"the range of '{name}' has an end at {value:g}"
            raise refusal(message, end.source, "its ends must be whole numbers")
        ends.append(round(value))
    first, last = ends
    if last < first:
        raise refusal(f"the set '{name}' is empty: {first}..{last}", node.source, "the lower end comes first")
    if last - first >= MOST_MEMBERS:
        message = f"the set '{name}' is too large: it has {last - first + 1:,} members"
        raise refusal(message, node.source, f"the limit is {MOST_MEMBERS:,}")
    sized_by = frozenset(item.name for item in constants.needed_by(node, "a range"))
    return IndexSet(name, tuple(map(str, range(first, last + 1))), sized_by, is_range=True)
