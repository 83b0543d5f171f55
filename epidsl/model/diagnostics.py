"""Places in a model's text, and what is wrong there."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

_WIDEST_EXCERPT = 200  # characters on each side, so that one huge line does not fill the screen
# Shown as they are, these would drive the terminal.
_CONTROL_CODES = {code: "?" for code in (*range(32), *range(127, 160)) if chr(code) not in "\t\n"}


@dataclass(frozen=True)
class Source:
    """A source is a span within one line. Lines and columns count from 1; `text` is the whole line."""

    file: str
    line: int = 1
    column: int = 1
    text: str = ""
    width: int = 1

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


@dataclass(frozen=True)
class Diagnostic:
    message: str
    source: Source
    hint: str = ""
    severity: Literal["error", "warning"] = "error"

    def __str__(self) -> str:
        source = self.source
        lines = [f"{source}: {self.severity}: {_shortened(self.message)}"]
        if source.text:
            lines += [f"    {line}" for line in _excerpt(source)]
        if self.hint:
            lines.append(f"    hint: {_shortened(self.hint)}")
        return "\n".join(lines).translate(_CONTROL_CODES)


def _shortened(text: str) -> str:
    return text if len(text) <= 1000 else f"{text[:500]} ... {text[-200:]}"


def _excerpt(source: Source) -> tuple[str, str]:
    """Return the line, or the part of a long one around the span, and a line that marks the span."""
    before, rest = source.text[: source.column - 1], source.text[source.column - 1 :]
    if len(before) > _WIDEST_EXCERPT:
        before = f"...{before[-40:]}"
    if len(rest) > _WIDEST_EXCERPT:
        rest = f"{rest[:80]}..."
    indent = sum(map(_cells, before.expandtabs(4)))
    return (before + rest).expandtabs(4), " " * indent + "^" * max(min(source.width, len(rest)), 1)


def _cells(letter: str) -> int:
    if unicodedata.category(letter) in ("Mn", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(letter) in "WF" else 1


class ModelError(ValueError):
    """This is raised for bad input. It lists every error that was found, each with its place."""

    def __init__(self, errors: Iterable[Diagnostic]) -> None:
        self.errors = tuple(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))


def refusal(message: str, source: Source, hint: str = "") -> ModelError:
    return ModelError([Diagnostic(message, source, hint)])
