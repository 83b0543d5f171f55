"""The syntax tree that the passes hand on: a list of items, each with its expression as nodes."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

from epidsl.model.diagnostics import Source
from epidsl.model.parts import DataSeries, family_of

STATE_KINDS = ("compartment", "state")
VALUE_KINDS = ("parameter", *STATE_KINDS, "control", "definition")
DECLARING_KINDS = (*VALUE_KINDS, "report")
_SHARED_SLOTS = {
    **dict.fromkeys(VALUE_KINDS, "value"),
    **dict.fromkeys(("maximize", "minimize"), "objective"),
    **dict.fromkeys(("discount rate", "discount factor"), "discount"),
}

Key = tuple[str, str]


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """`kind` is a rule of the grammar or, in capitals, a terminal. `text` is in plain spelling."""

    kind: str
    text: str
    source: Source
    children: tuple["Node", ...] = ()

    def child(self, *kinds: str) -> "Node | None":
        return next((child for child in self.children if child.kind in kinds), None)

    def walk(self) -> Iterator["Node"]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.children))

    def references(self) -> Iterator[tuple[bool, "Node"]]:
        """Yield each name below this node, and whether it is called as a function."""
        called = set()
        for node in self.walk():
            if node.kind == "call":
                called.add(node.children[0])
            elif node.kind == "NAME":
                yield node in called, node


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class SeriesNode(Node):
    """This is a call of `series`, with its data."""

    data: DataSeries


@dataclass(frozen=True, kw_only=True, eq=False)
class Item:
    """An item is one declaration.

    One with a syntax error is kept as `broken`, so that its name stays known.
    """

    kind: str
    node: Node
    name: str = ""
    value: Node | None = None
    description: str = ""
    broken: bool = False
    depth: int = 0  # how many times `extends:` leads to its file

    @property
    def inherited(self) -> bool:
        return self.depth > 0

    @property
    def family(self) -> str:
        return family_of(self.name)

    @property
    def source(self) -> Source:
        return self.node.source

    @property
    def key(self) -> Key:
        """Items with one key replace each other in a variant."""
        return _SHARED_SLOTS.get(self.kind, self.kind), self.name

    @property
    def repeats(self) -> bool:
        """Return whether a file may hold several items with this key."""
        return self.kind in ("flow", "switch", "infected", "remove") or self.key == ("constraint", "")

    @property
    def expression(self) -> Node:
        assert self.value is not None
        return self.value

    @property
    def arguments(self) -> list[Node]:
        signature = self.node.child("signature")
        return [node for node in signature.children[1:] if node.kind == "NAME"] if signature else []

    @property
    def settings(self) -> list[tuple[Node, Node]]:
        settings = self.node.child("settings")
        return [(each.children[0], each.children[1]) for each in settings.children] if settings else []

    def without_settings(self, names: Container[str]) -> "Item":
        def kept(node: Node) -> Node:
            if node.kind != "settings":
                return node
            return replace(node, children=tuple(s for s in node.children if s.children[0].text not in names))

        return replace(self, node=replace(self.node, children=tuple(map(kept, self.node.children))))


def flow_ends(ends: Node) -> tuple[Node | None, Node | None]:
    first, last = ends.children[0], ends.children[-1]
    return (None if first.kind == "ARROW" else first), (None if last.kind == "ARROW" else last)


def flow_name(ends: Node) -> str:
    return " -> ".join(end.text if end else "" for end in flow_ends(ends)).strip()
