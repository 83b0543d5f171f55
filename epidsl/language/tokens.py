"""Text cut into the terminals of the grammar."""

from collections.abc import Iterator
from dataclasses import dataclass

from epidsl.language.confusables import without_confusables
from epidsl.language.decode import spelled_out
from epidsl.language.grammar import grammar
from epidsl.model.diagnostics import Source

# By header: the kind of its items, and the rule that reads one.
SECTIONS = {
    "title": ("title", "title"),
    "time": ("time", "clock"),
    "parameters": ("parameter", "parameter"),
    "compartments": ("compartment", "compartment"),
    "states": ("state", "state"),
    "controls": ("control", "control"),
    "definitions": ("definition", "definition"),
    "flows": ("flow", "flow"),
    "dynamics": ("law", "law"),
    "infected": ("infected", "infected"),
    "maximize": ("maximize", "formula"),
    "minimize": ("minimize", "formula"),
    "discount rate": ("discount rate", "formula"),
    "discount factor": ("discount factor", "formula"),
    "horizon": ("horizon", "formula"),
    "terminal value": ("terminal value", "formula"),
    "constraints": ("constraint", "constraint"),
    "reports": ("report", "assignment"),
    "scenarios": ("scenario", "scenario"),
    "guess": ("guess", "assignment"),
    "extends": ("extends", "extends"),
    "remove": ("remove", "remove"),
    "sets": ("set", "set"),
    "regimes": ("regime", "scenario"),
    "switches": ("switch", "switch"),
    "calibrate": ("calibration", "calibration"),
    "uncertain": ("uncertain", "uncertain"),
}
_PLAIN = {"ARROW": "->", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "PRIME": "'", "_TILDE": "~"}
_CONFUSABLES = str.maketrans(
    {
        **dict.fromkeys("≤⩽≦", "<="),
        **dict.fromkeys("≥⩾≧", ">="),
        **dict.fromkeys("−–⁻", "-"),
        **dict.fromkeys(" \u00a0\u202f⁺", ""),
        **dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789", strict=True)),
    }
)


@dataclass(frozen=True, slots=True)
class Word:
    """A word is a terminal. `text` is its plain spelling; `source` spans it as it was typed."""

    kind: str
    text: str
    source: Source
    after_space: bool

    @property
    def is_name(self) -> bool:
        """Return whether the word is a name, which is true of keywords too."""
        return self.kind == "NAME" or (self.kind != "STRAY" and self.text.isalpha())


def words_by_line(lines: list[str], file: str) -> Iterator[list[Word]]:
    """Yield the words of each line that has any."""
    for number, line in enumerate(lines, 1):
        plain, places = without_confusables(line)
        words, end = [], None
        for kind, match in grammar().scan(plain):
            first, last = places[match.start()], places[match.end() - 1]
            text = _quoted(line[first:last]) if kind == "STRING" else _plain(kind, match[0])
            source = Source(file, number, first + 1, line, last - first + 1)
            words.append(Word(kind, text, source, match.start() != end))
            end = match.end()
        if words:
            yield words


def joined(words: list[Word]) -> str:
    return "".join(" " * word.after_space + word.text for word in words).lstrip()


def _quoted(typed: str) -> str:
    """`typed` has its opening mark. French sets spaces inside the marks, which are no part of the text."""
    return f'"{typed[1:].strip() if typed[0] == "«" else typed[1:]}"'


def _plain(kind: str, text: str) -> str:
    if kind == "NAME":
        return spelled_out(text)
    if kind == "SUPERSCRIPT":
        return f"^{text.translate(_CONFUSABLES)}"
    return text.translate(_CONFUSABLES) if kind in ("NUMBER", "RELATION") else _PLAIN.get(kind, text)
