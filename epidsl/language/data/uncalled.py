"""Functions that read data but are never called. They are left out, so that no output shows their data."""

from collections.abc import Iterable

from epidsl.language.data.files import data_files
from epidsl.language.tree import Item
from epidsl.model.diagnostics import Diagnostic


def without_uncalled_readers(items: list[Item]) -> tuple[list[Item], list[Diagnostic]]:
    """Return the other items, and a warning for each such function."""
    functions = [item for item in items if item.kind == "function"]
    readers = [item for item in functions if data_files([item])]
    if not readers:
        return items, []
    callees: dict[str, set[str]] = {}
    callers: dict[str, set[str]] = {}
    for item in items:
        caller = item.name if item.kind == "function" else ""
        for callee in _calls(item):
            callees.setdefault(caller, set()).add(callee)
            callers.setdefault(callee, set()).add(caller)
    called = _reached([""], callees)
    uncalled = [item for item in readers if item.name not in called]
    dropped = _reached((item.name for item in uncalled), callers)
    hint = "it is left out of the model; call it, or remove it"
    warnings = [
        Diagnostic(
            f"the function '{item.name}' reads data, but is never called", item.source, hint, "warning"
        )
        for item in uncalled
    ]
    return [item for item in items if item.kind != "function" or item.name not in dropped], warnings


def _calls(item: Item) -> set[str]:
    roots = filter(None, (item.node, item.value))
    return {name.text for root in roots for is_called, name in root.references() if is_called}


def _reached(starts: Iterable[str], links: dict[str, set[str]]) -> set[str]:
    found = set(starts)
    pending = list(found)
    while pending:
        new = links.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found
