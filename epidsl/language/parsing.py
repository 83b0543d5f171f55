"""From the text of one file to its items."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise

from epidsl.language.collector import collector_paused
from epidsl.language.confusables import with_plain_spaces
from epidsl.language.decode import split_lines
from epidsl.language.faults import Faults
from epidsl.language.grammar import Branch, Unexpected, grammar
from epidsl.language.layout import BRACKETS, ONE_ITEM, split_items, split_sections
from epidsl.language.syntax_errors import explain
from epidsl.language.tokens import SECTIONS, Word, joined, words_by_line
from epidsl.language.tree import Item, Node, flow_name
from epidsl.model.diagnostics import ModelError, Source, refusal

DEEPEST_NESTING = 100  # sympy recurses over an expression, within Python's 1,000 frames
_WITH_EXPRESSION = {"parameter", "compartment", "state", "definition", "flow", "law", "formula"}
_WITH_EXPRESSION |= {"constraint", "assignment", "calibration"}
_TRAILING = ("STRING", "bounds", "steady_state", "chance")


@collector_paused()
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
    """Return the expression at `line[start:stop]` in the argument of an option."""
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
    if max(accumulate(BRACKETS.get(word.kind, 0) for word in words)) > DEEPEST_NESTING:
        raise _too_deep(words[0])
    try:
        tree = grammar().parse([word.kind for word in words], rule)
    except Unexpected as error:
        raise ModelError([explain(words, error.position, error.expected, rule)]) from None
    return _Nodes(words).of(tree, 0)


class _Nodes:
    def __init__(self, words: list[Word]) -> None:
        self._words = words
        self._text = "".join(" " * word.after_space + word.text for word in words)
        self._stops = list(accumulate(word.after_space + len(word.text) for word in words))

    def of(self, tree: Branch, depth: int) -> Node:
        first = self._words[tree.first]
        if tree.kind == "SUPERSCRIPT":
            return Node("NUMBER", first.text.removeprefix("^"), first.source)
        if not tree.children:
            return Node(tree.kind, first.text, first.source)
        if depth > DEEPEST_NESTING:
            raise _too_deep(self._words[0])
        children = tuple(self.of(child, depth + 1) for child in tree.children if child.kind[0] != "_")
        text = self._text[self._stops[tree.first] - len(first.text) : self._stops[tree.last]]
        return Node(tree.kind, text, _span(first.source, self._words[tree.last].source), children)


def _span(start: Source, end: Source) -> Source:
    stop = end.column + end.width if end.line == start.line else len(start.text.rstrip()) + 1
    return Source(start.file, start.line, start.column, start.text, stop - start.column)


def _too_deep(first: Word) -> ModelError:
    message = f"this is nested more than {DEEPEST_NESTING} deep"
    return refusal(message, first.source, "give parts of it names under 'definitions:'")


def _items(kind: str, node: Node) -> Iterator[Item]:
    if kind in ("infected", "remove"):
        yield from (Item(kind=kind, node=child, name=_name(child)) for child in node.children)
        return
    value = None
    if node.kind in _WITH_EXPRESSION:
        value = next(child for child in reversed(node.children) if child.kind not in _TRAILING)
    head, text = node.children[0], node.child("STRING")
    description = text.text[1:-1] if text else ""
    if kind != "extends":  # a file's name may really have such spaces
        description = with_plain_spaces(description)
    yield Item(
        kind="function" if head.kind == "signature" else kind,
        node=node,
        name="" if head is value or node.kind in ONE_ITEM else _name(head),
        value=value,
        description=description,
    )


def _name(head: Node) -> str:
    if head.kind == "ends":
        return flow_name(head)
    return head.children[0].text if head.kind in ("label", "signature") else head.text


def _broken(kind: str, rule: str, words: list[Word]) -> list[Item]:
    """Return stand-ins for whatever the words were meant to declare."""
    node = Node("broken", joined(words), words[0].source)
    if rule in ONE_ITEM:
        return [Item(kind=kind, node=node, broken=True)]
    names = [word.text for word in words[:1] if word.is_name]
    if kind == "control":
        names += [word.text for before, word in pairwise(words) if before.kind == "_COMMA" and word.is_name]
    elif kind not in ("scenario", "regime"):
        names += [word.text for word, after in pairwise(words) if after.kind == "_EQUALS" and word.is_name]
    return [Item(kind=kind, node=node, name=name, broken=True) for name in names or [""]]
