"""Text cut into the terminals of the grammar."""

from dataclasses import dataclass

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
_TWINS = str.maketrans(
    {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "−": "-", "–": "-", " ": "", "\u00a0": "", "\u202f": ""}
)


@dataclass(frozen=True, slots=True)
class Word:
    """A terminal. `text` is its plain spelling; `source` spans it as it was typed."""

    kind: str
    text: str
    source: Source
    after_space: bool

    @property
    def is_name(self) -> bool:
        """True of keywords too."""
        return self.kind == "NAME" or (self.kind != "STRAY" and self.text.isalpha())


def words_by_line(lines: list[str], file: str) -> list[list[Word]]:
    """The words of each line that has any."""
    found = []
    for number, line in enumerate(lines, 1):
        words, end = [], None
        for kind, match in grammar().scan(line):
            source = Source(file, number, match.start() + 1, line, len(match[0]))
            words.append(Word(kind, _plain(kind, match[0]), source, match.start() != end))
            end = match.end()
        if words:
            found.append(words)
    return found


def joined(words: list[Word]) -> str:
    return "".join(" " * word.after_space + word.text for word in words).lstrip()


def _plain(kind: str, text: str) -> str:
    if kind == "NAME":
        return spelled_out(text)
    if kind == "STRING":
        return f'"{text[1:-1]}"'
    return text.translate(_TWINS) if kind in ("NUMBER", "RELATION") else _PLAIN.get(kind, text)
