"""Places in a model's text, and what is wrong there."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Source:
    """A span within one line. Lines and columns count from 1; `text` is the whole line."""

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
        lines = [f"{source}: {self.severity}: {self.message}"]
        if source.text:
            indent = len(source.text[: source.column - 1].expandtabs(4))
            lines += [f"    {source.text.expandtabs(4)}", "    " + " " * indent + "^" * max(source.width, 1)]
        if self.hint:
            lines.append(f"    hint: {self.hint}")
        return "\n".join(lines)


class ModelError(ValueError):
    """Bad input: every error that was found, each with its place."""

    def __init__(self, errors: Iterable[Diagnostic]) -> None:
        self.errors = tuple(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))


def refusal(message: str, source: Source, hint: str = "") -> ModelError:
    return ModelError([Diagnostic(message, source, hint)])
