"""How large a model may grow as it is written out. Sizes are counted first, so that a refusal is quick."""

import math
from collections.abc import Iterable, Mapping

from epidsl.language.tree import Item, Node
from epidsl.model.diagnostics import Diagnostic, Source, refusal

# These bound the time and memory that a short file can claim. All lie far beyond what can be solved, save the
# depth, which a long running total may need.
MOST_MEMBERS = 50_000
MOST_TERMS = 1_000_000
MOST_WRITTEN_OUT = 50_000  # of functions, in one expression
MOST_RECHECKED = 2_000_000
DEEPEST_DEFINITION = 5_000  # counted through the definitions that it uses

_SMALLER_SETS = "use smaller sets, or give a sum that is repeated a name under 'definitions:'"
FEWER_FUNCTIONS = "use definitions without arguments in place of nested functions"


class TooLarge(Exception):
    """This ends the reading, where a `ModelError` would let it go on to the next member."""

    def __init__(self, limit: str, source: Source, what: str = "groups", hint: str = _SMALLER_SETS) -> None:
        message = f"the model is too large: with its {what} written out, it has over {limit}"
        self.error = Diagnostic(message, source, hint)


class TermCount:
    """This counts the terms that groups have been written out to."""

    def __init__(self, set_sizes: Mapping[str, int]) -> None:
        self._set_sizes = set_sizes
        self._least: dict[Node, int] = {}
        self.total = 0

    def add(self, node: Node) -> None:
        self.total += 1
        if self.total > MOST_TERMS:
            raise TooLarge(f"{MOST_TERMS:,} terms", node.source)

    def require_room(self, nodes: Iterable[Node]) -> None:
        total = self.total
        for node in nodes:
            total += self._least_terms(node)
            if total > MOST_TERMS:
                raise TooLarge(f"{MOST_TERMS:,} terms", node.source)

    def _least_terms(self, node: Node) -> int:
        parts = node.children
        if not parts or node.kind in ("indexed", "table"):
            return 1
        if node not in self._least:
            if node.kind == "generator":
                count = math.prod(self._set_sizes.get(over.text, 1) for over in parts[2::2])
                self._least[node] = count * self._least_terms(parts[0])
            else:
                if node.kind == "call":  # a branch may never be taken
                    parts = parts[2:3] if parts[0].text.lower() == "if" else parts[2:-1]
                self._least[node] = 1 + sum(map(self._least_terms, parts))
        return self._least[node]


def require_room_for_calls(items: Iterable[Item]) -> None:
    """`items` has each function before those that call it."""
    sizes: dict[str, int] = {}
    total = 0
    for item in items:
        nodes = list(item.expression.walk())
        called = sum(sizes.get(node.children[0].text, 0) for node in nodes if node.kind == "call")
        total += called
        if total > MOST_TERMS:
            raise TooLarge(f"{MOST_TERMS:,} terms", item.source, "functions", FEWER_FUNCTIONS)
        if item.kind == "function":
            sizes[item.name] = called + sum(node.kind in ("NAME", "NUMBER") for node in nodes)


def require_room_for_definition(item: Item, depth: int) -> None:
    if depth > DEEPEST_DEFINITION:
        message = (
            f"with the definitions that it uses, '{item.name}' is nested over {DEEPEST_DEFINITION:,} deep"
        )
        raise refusal(message, item.source, "write a running total with sum(...)")


def require_room_for_variants(items: list[Item]) -> None:
    """Each scenario and each regime is checked like a model."""
    variants = [item for item in items if item.kind in ("scenario", "regime")]
    if len(variants) * len(items) > MOST_RECHECKED:
        limit, hint = f"{MOST_RECHECKED:,} items", "keep fewer; a sweep tries many values of a parameter"
        raise TooLarge(limit, variants[MOST_RECHECKED // len(items)].source, "scenarios and regimes", hint)
