"""Forms that parse but have no meaning yet. They are refused by name, never ignored."""

from epidsl.language.faults import Faults
from epidsl.language.tree import Item, Node

_SECTIONS = {"set": "'sets:'"}
_FORMS = {"indexed": "indexing with [...]", "table": "a table of values", "generator": "'sum(... for ...)'"}
_DATA_FUNCTIONS = ("read", "series")


def refuse_unsupported(items: list[Item], faults: Faults) -> None:
    """Each form is named once. Reading stops here if there is one, since its names would be unknown."""
    own_functions = {item.name for item in items if item.kind == "function"}
    first_uses: dict[str, Node] = {}
    for item in items:
        if item.kind in _SECTIONS:
            first_uses.setdefault(_SECTIONS[item.kind], item.node)
        for node in item.node.walk():
            called = node.children[0].text if node.kind == "call" else ""
            if node.kind in _FORMS:
                first_uses.setdefault(_FORMS[node.kind], node)
            elif called in _DATA_FUNCTIONS and called not in own_functions:
                first_uses.setdefault(f"'{called}(...)'", node)
    for form, node in first_uses.items():
        faults.add(f"{form} is not supported yet", node.source, "write the model without it")
    if first_uses:
        faults.raise_any()
