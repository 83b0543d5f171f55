"""What a command has to say, in words or as JSON, and the exit status that goes with it."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from epidsl import __version__
from epidsl.cli.process import write
from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.output.documents import Document, document, json_text
from epidsl.output.errors import ARGUMENTS, diagnostic_text

if TYPE_CHECKING:
    from epidsl.output.text.page import Page

DONE, NO_SOLUTION, BAD_INPUT = 0, 1, 2


@dataclass(frozen=True, kw_only=True)
class Reply:
    """Only one of `data` and `text` is called. `diagnostics` go with the text, on stderr."""

    data: Callable[[], Document]
    text: "Callable[[], Page | str]" = str
    diagnostics: Sequence[Diagnostic] = ()
    exit_status: int = DONE

    def deliver(self, as_json: bool) -> int:
        if as_json:
            write(json_text(self.data()), sys.stdout)
            return self.exit_status
        text = self.text()
        write("\n".join(map(diagnostic_text, self.diagnostics)), sys.stderr)
        write(text if isinstance(text, str) else text.rendered_for(sys.stdout), sys.stdout)
        return self.exit_status


def rejection(error: ModelError) -> Reply:
    return _failure("invalid", error.errors, BAD_INPUT)


def fault(error: Exception) -> Reply:
    """An exception that no input should have caused."""
    if isinstance(error, MemoryError):
        return _failure("failed", [Diagnostic("ran out of memory", ARGUMENTS)], NO_SOLUTION)
    message = f"this is a bug in epidsl {__version__}, not in your model: {type(error).__name__}: {error}"
    hint = "please report it with your model file; EPIDSL_DEBUG=1 shows the traceback"
    return _failure("failed", [Diagnostic(message, ARGUMENTS, hint)], NO_SOLUTION)


def _failure(status: str, errors: Iterable[Diagnostic], exit_status: int) -> Reply:
    listed = list(errors)
    return Reply(data=lambda: document(status, errors=listed), diagnostics=listed, exit_status=exit_status)
