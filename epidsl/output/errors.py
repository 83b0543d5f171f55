"""Bad input that stands in an argument, where there is no line of a model to point at."""

from collections.abc import Iterable
from difflib import get_close_matches

from epidsl.model.diagnostics import Diagnostic, ModelError, Source, refusal

ARGUMENTS = Source("<arguments>")
_MOST_LISTED = 20


def bad_argument(message: str, hint: str = "") -> ModelError:
    return refusal(message, ARGUMENTS, hint)


def suggestion(name: str, known: Iterable[str], prefix: str = "") -> str:
    """The known name nearest to `name`, or the choices where none is near."""
    names = list(known)
    nearest = [other for other in names if other.lower() == name.lower()] or get_close_matches(name, names, 1)
    if nearest:
        return f"did you mean '{prefix}{nearest[0]}'?"
    listed = ", ".join(prefix + other for other in names[:_MOST_LISTED])
    return f"choose from {listed}{', ...' if len(names) > _MOST_LISTED else ''}"


def diagnostic_text(diagnostic: Diagnostic) -> str:
    text = str(diagnostic)
    return "epidsl" + text.removeprefix(str(ARGUMENTS)) if diagnostic.source == ARGUMENTS else text
