"""Bad input that stands in an argument, where there is no line of a model to point at."""

from collections.abc import Collection

from epidsl.language.faults import choices, did_you_mean
from epidsl.model.diagnostics import Diagnostic, ModelError, Source, refusal

ARGUMENTS = Source("<arguments>")


def bad_argument(message: str, hint: str = "") -> ModelError:
    return refusal(message, ARGUMENTS, hint)


def require_choice(what: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        hint = did_you_mean(str(value), known, choices(f"{what}s", known))
        raise bad_argument(f"there is no {what} {value!r}", hint)


def diagnostic_text(diagnostic: Diagnostic) -> str:
    """For a terminal, which would obey any control character in a model's line or a file's name."""
    from epidsl.output.text.page import printable

    text = printable(str(diagnostic))
    return "epidsl" + text.removeprefix(str(ARGUMENTS)) if diagnostic.source == ARGUMENTS else text
