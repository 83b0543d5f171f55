"""From the text of one file to its items."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from epidsl.language.decode import split_lines
from epidsl.language.faults import Faults
from epidsl.language.grammar import Branch, Unexpected, grammar
from epidsl.language.layout import ONE_ITEM, split_items, split_sections
from epidsl.language.syntax_errors import explain
from epidsl.language.tokens import SECTIONS, Word, joined, words_by_line
from epidsl.language.tree import Item, Node, flow_name
from epidsl.model.diagnostics import ModelError, Source, refusal

DEEPEST_NESTING = 100
_WITH_EXPRESSION = {"parameter", "compartment", "state", "definition", "flow", "law", "formula"}
_WITH_EXPRESSION |= {"constraint", "assignment", "calibration"}
_TRAILING = ("STRING", "bounds", "steady_state", "chance")


def parse_items(text: str, file: str, faults: Faults) -> list[Item]:
    items: list[Item] = []
    for section in split_sections(words_by_line(split_lines(text, file), file), faults):
        kind, rule = SECTIONS.get(section.header, ("unknown", ""))
        pieces = list(split_items(section))
        if not pieces and rule in ONE_ITEM:
            faults.add(f"'{section.header}:' is empty", section.first_word.source, "fill it in or remove it")
            items += _broken(kind, rule, [section.first_word])
        for words in pieces:
            node = None
            if rule:
                with faults.gathering():
                    node = _parse(words, rule)
            items += _items(kind, node) if node else _broken(kind, rule, words)
    return items


def parse_value(line: str, start: int, option: str, stop: int | None = None) -> Node:
    """The expression at `line[start:stop]` in the argument of an option."""
    (blanked,) = split_lines(" " * start + line[start:stop], option)
    words = [
        replace(word, source=replace(word.source, text=line))
        for row in words_by_line([blanked], option)
        for word in row
    ]
    if not words:
        raise refusal("the value is missing", Source(option, 1, start + 1, line), "write name=value")
    return _parse(words, "value").children[0]


def _parse(words: list[Word], rule: str) -> Node:
    try:
        tree = grammar().parse([word.kind for word in words], rule)
    except Unexpected as error:
        raise ModelError([explain(words, error.position, error.expected, rule)]) from None
    return _convert(tree, words, 0)


def _convert(tree: Branch, words: list[Word], depth: int) -> Node:
    start, end = words[tree.first].source, words[tree.last].source
    if not tree.children:
        return Node(tree.kind, words[tree.first].text, start)
    if depth > DEEPEST_NESTING:
        message = f"this is nested more than {DEEPEST_NESTING} deep"
        raise refusal(message, words[0].source, "give parts of it names under 'definitions:'")
    children = tuple(_convert(child, words, depth + 1) for child in tree.children if child.kind[0] != "_")
    stop = end.column + end.width if end.line == start.line else len(start.text.rstrip()) + 1
    source = Source(start.file, start.line, start.column, start.text, stop - start.column)
    return Node(tree.kind, joined(words[tree.first : tree.last + 1]), source, children)


def _items(kind: str, node: Node) -> Iterator[Item]:
    if kind in ("infected", "remove"):
        yield from (Item(kind=kind, node=child, name=_name(child)) for child in node.children)
        return
    value = None
    if node.kind in _WITH_EXPRESSION:
        value = next(child for child in reversed(node.children) if child.kind not in _TRAILING)
    head, text = node.children[0], node.child("STRING")
    yield Item(
        kind="function" if head.kind == "signature" else kind,
        node=node,
        name="" if head is value or node.kind in ONE_ITEM else _name(head),
        value=value,
        description=text.text[1:-1] if text else "",
    )


def _name(head: Node) -> str:
    if head.kind == "ends":
        return flow_name(head)
    return head.children[0].text if head.kind in ("label", "signature") else head.text


def _broken(kind: str, rule: str, words: list[Word]) -> list[Item]:
    """Stand-ins for whatever the words were meant to declare."""
    node = Node("broken", joined(words), words[0].source)
    if rule in ONE_ITEM:
        return [Item(kind=kind, node=node, broken=True)]
    names = [word.text for word in words[:1] if word.is_name]
    if kind == "control":
        names += [word.text for before, word in pairwise(words) if before.kind == "_COMMA" and word.is_name]
    elif kind not in ("scenario", "regime"):
        names += [word.text for word, after in pairwise(words) if after.kind == "_EQUALS" and word.is_name]
    return [Item(kind=kind, node=node, name=name, broken=True) for name in names or [""]]
