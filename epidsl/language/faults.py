"""Gathering the errors of a file, so that they are reported together."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TypeVar

from epidsl.model.diagnostics import Diagnostic, ModelError, Source

MOST_ERRORS = 50  # later ones mostly follow from these, and nobody reads on
_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Faults:
    def __init__(self) -> None:
        self.errors: dict[Diagnostic, None] = {}

    def add(self, message: str, source: Source, hint: str = "") -> None:
        self.extend([Diagnostic(message, source, hint)])

    def extend(self, errors: Iterable[Diagnostic]) -> None:
        self.errors = dict.fromkeys(once_per_family([*self.errors, *errors]))
        if len(self.errors) >= MOST_ERRORS:
            self.raise_any()

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Note the errors that the block raises, and go on after it."""
        try:
            yield
        except ModelError as error:
            self.extend(error.errors)

    def raise_any(self) -> None:
        if self.errors:
            ordered = sorted(self.errors, key=lambda e: (e.source.file, e.source.line, e.source.column))
            raise ModelError(ordered[:MOST_ERRORS]) from None


def once_per_family(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """What is said of several members in one place is said of the first alone."""
    first: dict[tuple[Source, str], Diagnostic] = {}
    for diagnostic in diagnostics:
        message = diagnostic.message
        gist = re.sub(r"\[.*?\]|-?\d[\d.e+-]*", "", message) if "[" in message else message
        first.setdefault((diagnostic.source, gist), diagnostic)
    return list(first.values())


def already_reported() -> ModelError:
    """Return an error that gives up on something that uses a faulty declaration, without a second message."""
    return ModelError([])


def each(convert: Callable[[_In], _Out], inputs: Iterable[_In]) -> list[_Out]:
    """Convert each input as `map` does, but raise the errors of all inputs and not only of the first."""
    results, failures = [], []
    for value in inputs:
        try:
            results.append(convert(value))
        except ModelError as error:
            failures.append(error)
            if sum(max(len(failure.errors), 1) for failure in failures) >= MOST_ERRORS:
                break
    if failures:
        raise ModelError(error for failure in failures for error in failure.errors)
    return results


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    names = sorted(known)
    same_letters = [other for other in names if other.lower() == name.lower()]
    return next(iter(same_letters or get_close_matches(name[:100], names, 1, cutoff)), "")


def did_you_mean(name: str, known: Iterable[str], otherwise: str = "") -> str:
    match = nearest(name, known)
    return f"did you mean '{match}'?" if match else otherwise


def choices(what: str, names: Iterable[str]) -> str:
    listed = list(names)
    if not listed:
        return f"there are no {what}"
    return f"the {what} are {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}"
