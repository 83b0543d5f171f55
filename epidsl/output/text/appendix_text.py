"""The conditions as plain text, in the notation of a model file."""

import re
import textwrap
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from typing import Protocol

import sympy

from epidsl.model.model import Model
from epidsl.output.text.appendix import Appendix, Line
from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.expression_text import ExpressionPrinter
from epidsl.output.text.families import Origins, renamed
from epidsl.output.text.page import printable
from epidsl.symbolic.calculus import Calculus, Partial
from epidsl.symbolic.names import NEXT

_WIDTH = 100
_INDENT = " " * 6


class Subject(Protocol):
    """What formulas are about: a model's conditions, or its own equations."""

    model: Model
    calculus: Calculus
    origins: Origins

    @property
    def along_path(self) -> set[sympy.Symbol]: ...


class ConditionPrinter(ExpressionPrinter):
    """Puts the payoff before the terms that shadow values price, and brackets a named derivative."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject.model, subject.origins)
        model, definitions = subject.model, subject.calculus.definitions
        self.partials = {name: part for name, part in definitions.items() if isinstance(part, Partial)}
        declared = (*model.parameters, *model.states, *model.controls, *definitions.values())
        self._unpriced = {"t", *(part.name for part in declared)}
        self._members: dict[str, str] = {}  # for a name such as S[a], a member that it stands for
        for name, (origin, renaming) in subject.origins.items():
            self._members[name] = self._members.get(origin, origin)
            self._unpriced |= {name} if origin in self._unpriced else set()
            if partial := self.partials.get(origin.removesuffix(NEXT)):
                of, variable = renamed(partial.of, renaming), renamed(partial.variable, renaming)
                self.partials[name.removesuffix(NEXT)] = replace(partial, of=of, variable=variable)

    def formula(self, formula: sympy.Basic) -> str:
        if isinstance(formula, sympy.Tuple):
            return ",   ".join(map(self.formula, formula))
        if isinstance(formula, sympy.Ne):
            return " != ".join(map(self.doprint, formula.args))
        return " = ".join(map(self.doprint, formula.args if isinstance(formula, sympy.Eq) else [formula]))

    def prose(self, parts: Prose) -> str:
        return "".join(part if isinstance(part, str) else self.formula(part) for part in parts)

    def parenthesize(self, item: sympy.Basic, level: int, strict: bool = False) -> str:
        text: str = super().parenthesize(item, level, strict)
        return f"({text})" if item.is_Symbol and text.removesuffix(NEXT) in self.partials else text

    def _in_order(self, parts: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        def is_priced(part: sympy.Expr) -> bool:
            return any(not name.is_Dummy and name.name not in self._unpriced for name in part.free_symbols)

        return sorted(super()._in_order(parts), key=is_priced)


def appendix_text(appendix: Appendix) -> str:
    printer = ConditionPrinter(appendix)
    blocks = [[appendix.title, *(_wrapped(printer.prose(paragraph)) for paragraph in appendix.introduction)]]
    for section in appendix.sections.values():
        if section.lines:
            introduction = [_wrapped(printer.prose(section.introduction))] if section.introduction else []
            lines = (_line(line, section.shows_names, printer) for line in section.lines)
            blocks.append([section.title, *introduction, *lines])
    for title, paragraphs in appendix.remarks().items():
        blocks.append([title, *(_wrapped(printer.prose(paragraph)) for paragraph in paragraphs)])
    return printable("\n\n".join("\n".join(block) for block in blocks))


def _line(line: Line, shows_name: bool, printer: ConditionPrinter) -> str:
    text = _folded("  " + (f"{line.name}:  " if shows_name else "") + printer.formula(line.formula))
    if not line.note:
        return text
    note = printer.prose(line.note)
    if len(text) + len(note) + 5 <= _WIDTH:
        return f"{text}   # {note}"
    return f"{text}\n{_wrapped(note, _INDENT + '# ')}"


def _folded(formula: str) -> str:
    """Broken after an operator or a comma, as a model file may be, inside as few brackets as will fit."""
    depths = list(accumulate((char in "([") - (char in ")]") for char in formula))
    breaks = [found.end() for found in re.finditer(r"(?<= [-+=]) |, +", formula)]
    lines, start, room = [], 0, _WIDTH
    while len(formula) - start > room and (ahead := breaks[bisect_right(breaks, start) :][:_WIDTH]):
        fitting = [end for end in ahead if end - start <= room] or ahead[:1]
        far_enough = [end for end in fitting if end - start > room / 3] or fitting
        end = min(far_enough, key=lambda end: (depths[end - 1], formula[end - 2] != "=", -end))
        lines.append(formula[start:end].rstrip())
        start, room = end, _WIDTH - len(_INDENT)
    return f"\n{_INDENT}".join([*lines, formula[start:]])


def _wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.indent(
        textwrap.fill(text, _WIDTH - len(indent), break_long_words=False, break_on_hyphens=False), indent
    )
