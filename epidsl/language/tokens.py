"""The grammar, and text cut into its terminals."""

from dataclasses import dataclass
from functools import cache

from lark import Lark

from epidsl.language.decode import spelled_out
from epidsl.model.diagnostics import Source
from epidsl.resources import shipped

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


@cache
def grammar() -> Lark:
    rules = sorted({rule for _, rule in SECTIONS.values()} | {"value", "between"})
    text = (shipped("grammar") / "epidsl.lark").read_text(encoding="utf-8")
    return Lark(text, parser="lalr", lexer="basic", start=rules, keep_all_tokens=True)


def words_by_line(lines: list[str], file: str) -> list[list[Word]]:
    """The words of each line that has any."""
    found: dict[int, list[Word]] = {}
    end = None
    # `Lark.lex` would build a new lexer on each call.
    for token in grammar().parse_interactive("\n".join(lines), "value").lexer_thread.lex(None):
        if token.type != "NEWLINE":
            source = Source(file, token.line, token.column, lines[token.line - 1], len(token))
            word = Word(token.type, _plain(token.type, token.value), source, token.start_pos != end)
            found.setdefault(token.line, []).append(word)
            end = token.end_pos
    return list(found.values())


def joined(words: list[Word]) -> str:
    return "".join(" " * word.after_space + word.text for word in words).lstrip()


def _plain(kind: str, text: str) -> str:
    if kind == "NAME":
        return spelled_out(text)
    if kind == "STRING":
        return f'"{text[1:-1]}"'
    return text.translate(_TWINS) if kind in ("NUMBER", "RELATION") else _PLAIN.get(kind, text)
