"""Which lines are headers, and where each item of a section starts and ends."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from epidsl.language.faults import Faults, choices, nearest
from epidsl.language.tokens import SECTIONS, Word
from epidsl.model.diagnostics import Source

BRACKETS = {"LPAR": 1, "LSQB": 1, "RPAR": -1, "RSQB": -1}
OPERATORS = {"PLUS", "MINUS", "TIMES", "DIVIDE", "_POWER", "RELATION", "_AND", "_OR", "NOT"}
ONE_ITEM = {"formula", "title", "clock", "extends"}

_RUNS_ON = OPERATORS | {"_COMMA", "_EQUALS", "_TILDE"}
_NEVER_IN_EXPRESSIONS = {"_EQUALS", "ARROW", "_COLON"}
_LABELLED = {"constraints", "scenarios", "regimes", "calibrate"}
_SPELLINGS = {"maximise": "maximize", "minimise": "minimize"}
_ALIASES = {"objective": "minimize", "equations": "dynamics", "params": "parameters", "variables": "states"}


@dataclass
class Section:
    """`header` is empty where it is missing or unknown."""

    header: str
    first_word: Word
    lines: list[list[Word]] = field(default_factory=list)


def split_sections(lines: Iterable[list[Word]], faults: Faults) -> list[Section]:
    sections: list[Section] = []
    for line in lines:
        start = _header(line, sections[-1].header if sections else "", faults)
        if start is not None:
            header, length = start
            sections.append(Section(header, line[0]))
            line = line[length:]
        elif not sections:
            faults.add("this line is in no section", line[0].source, _hint_for_start(line[0].source))
            sections.append(Section("", line[0]))
        if line:
            sections[-1].lines.append(line)
    return sections


def _hint_for_start(source: Source) -> str:
    if source.text.startswith('{"format"'):
        return "this is a saved result, not a model; --start and epidsl.load_solution read it"
    if source.file.lower().endswith(".csv"):
        return "this is a data file, not a model; a model reads it with read(...) or series(...)"
    return "start with a header, such as 'parameters:'; a comment starts with '#'"


def split_items(section: Section) -> Iterator[list[Word]]:
    if section.header and SECTIONS[section.header][1] in ONE_ITEM:
        words = [word for line in section.lines for word in line]
        while words and words[-1].kind == "SEMICOLON":
            words.pop()
        return iter([words] if words else [])
    return filter(None, _listed_items(section))


def _listed_items(section: Section) -> Iterator[list[Word]]:
    item: list[Word] = []
    depth = 0
    for line in section.lines:
        if item and not _runs_on(item[-1], depth, line, section.header):
            yield item
            item, depth = [], 0
        for word in line:
            if word.kind == "SEMICOLON":
                yield item
                item, depth = [], 0
            else:
                item.append(word)
                depth += BRACKETS.get(word.kind, 0)
    yield item


def _runs_on(last: Word, depth: int, line: list[Word], header: str) -> bool:
    if last.kind == "_COMMA" and depth <= 0:
        return header in ("scenarios", "regimes", "switches", "infected", "remove", "sets")
    for word in line:
        if word.kind == "SEMICOLON":
            break
        # A line that starts a new item ends the last one, so an unclosed bracket spoils only its own.
        if word.kind in _NEVER_IN_EXPRESSIONS:
            return False
    if last.kind == "_COLON":
        return header not in ("scenarios", "regimes")
    return depth > 0 or last.kind in _RUNS_ON


def _header(line: list[Word], current: str, faults: Faults) -> tuple[str, int] | None:
    """Return the section that this line opens, and how many words say so."""
    length = next((count for count, word in enumerate(line[:3]) if not word.is_name), len(line))
    if not 0 < length < 3:
        return None
    typed = " ".join(word.text for word in line[:length])
    header = _SPELLINGS.get(typed.lower(), typed.lower())
    first, last = line[0].source, line[length - 1].source
    source = replace(first, width=last.column + last.width - first.column)
    if length == len(line) and header in SECTIONS and SECTIONS[header][1] not in ONE_ITEM:
        if header == current or (current and SECTIONS[current][1] in ("formula", "infected", "remove")):
            return None
        faults.add(f"the header '{typed}' needs a colon", source, f"write '{header}:'")
        return header, length
    if length == len(line) or line[length].kind != "_COLON":
        return None
    if header in SECTIONS:
        return header, length + 1
    if current in _LABELLED:
        has_equation = any(word.kind in ("_EQUALS", "RELATION") for word in line)
        if has_equation or not nearest(header, SECTIONS, cutoff=0.8):
            return None
    match = _ALIASES.get(header) or nearest(header, SECTIONS)
    if not match and current and len(line) > length + 1:
        return None
    hint = f"did you mean '{match}:'?" if match else choices("headers", SECTIONS)
    faults.add(f"unknown section '{typed}'", source, hint)
    return "", length + 1
