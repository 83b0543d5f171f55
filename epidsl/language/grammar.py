"""The grammar as a lexer and an LALR automaton.

Importing lark and compiling the grammar would take several times as long as reading a model, so the tables
are shipped beside it. They are used only if they are whole and were made from that very text.
"""

import json
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

from epidsl.resources import shipped

GRAMMAR_FILE = shipped("grammar") / "epidsl.lark"
TABLES_FILE = GRAMMAR_FILE.with_suffix(".tables")


class Branch(NamedTuple):
    """A branch is a rule or a childless terminal, with the positions of its first and last terminals."""

    kind: str
    children: list["Branch"]
    first: int
    last: int


class Unexpected(Exception):
    def __init__(self, position: int, expected: set[str]) -> None:
        self.position, self.expected = position, expected


@dataclass(frozen=True)
class Grammar:
    terminals: list[tuple[str, str]]  # name and pattern; what is ignored has no name
    keywords: dict[str, str]
    starts: dict[str, tuple[int, int]]  # the first and last states
    rules: list[tuple[str, int, str, bool]]  # name, length, kind of branch, whether a lone child replaces it
    states: list[tuple[dict[str, int], dict[str, int]]]  # by symbol: the next state, or the rule to reduce

    @cached_property
    def _scanner(self) -> re.Pattern[str]:
        return re.compile("|".join(f"({pattern})" for _, pattern in self.terminals))

    def scan(self, line: str) -> Iterator[tuple[str, re.Match[str]]]:
        for match in self._scanner.finditer(line):
            kind = self.terminals[(match.lastindex or 0) - 1][0]
            if kind:
                yield (self.keywords.get(match[0].lower(), kind) if kind == "NAME" else kind), match

    def parse(self, kinds: Sequence[str], start: str) -> Branch:
        """A keyword is read as a name wherever it cannot stand."""
        first_state, last_state = self.starts[start]
        stack, branches = [first_state], list[Branch]()
        for position, kind in enumerate((*kinds, "$END")):
            shifts, reductions = self.states[stack[-1]]
            if kind not in shifts and kind not in reductions and kind in self.keywords.values():
                kind = "NAME"
            while kind not in shifts:
                if kind not in reductions:
                    raise Unexpected(position, {*shifts, *reductions})
                self._reduce(reductions[kind], stack, branches)
                if kind == "$END" and stack[-1] == last_state:
                    break
                shifts, reductions = self.states[stack[-1]]
            else:
                stack.append(shifts[kind])
                branches.append(Branch(kind, [], position, position))
        return branches[0]

    def _reduce(self, rule: int, stack: list[int], branches: list[Branch]) -> None:
        name, length, kind, collapses = self.rules[rule]
        del stack[-length:]
        stack.append(self.states[stack[-1]][0][name])
        if collapses and length == 1 and not _is_inlined(branches[-1]):
            return
        head, *rest = branches[-length:]
        # The list of a repetition grows in place, which keeps a long sum linear.
        children = head.children if _is_inlined(head) else [head]
        for part in rest:
            children += part.children if _is_inlined(part) else (part,)
        whole = Branch(kind, children, head.first, branches[-1].last)
        branches[-length:] = children if collapses and len(children) == 1 else [whole]


def _is_inlined(branch: Branch) -> bool:
    return branch.kind[0] == "_" and bool(branch.children)


def checksum(grammar: str, tables: str) -> str:
    return f"{zlib.crc32(grammar.encode()):08x}{zlib.crc32(tables.encode()):08x}"


@cache
def grammar() -> Grammar:
    text = GRAMMAR_FILE.read_text(encoding="utf-8")
    try:
        stamp, _, tables = TABLES_FILE.read_text(encoding="utf-8").partition("\n")
        if stamp == checksum(text, tables):
            return Grammar(**json.loads(tables))
    except (OSError, ValueError):
        pass
    from epidsl.language.grammar_compiler import compiled

    return Grammar(**compiled(text))
