"""Text for a terminal: headings and tables. Whatever goes in is shown as it is, never read as markup."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import TextIO

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

Cell = str | Text

_NO_WRAPPING = 100_000


def number_text(value: float | None, digits: int = 6) -> str:
    """A number to `digits` significant figures, with head counts written out in full."""
    if value is None or math.isnan(value):
        return "undefined"
    if 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def printable(text: str) -> str:
    """`text` without control characters, which a terminal would obey."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def styled(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style, overflow="fold")


class Page:
    def __init__(self) -> None:
        self._blocks: list[RenderableType] = []

    def line(self, text: str, style: str = "") -> None:
        self._blocks.append(styled(text, style))

    def table(self, heading: str, rows: Iterable[Sequence[Cell]], header: Sequence[str] = ()) -> None:
        """Aligned rows below a heading. Without rows, the heading is left out too."""
        table = Table(box=None, show_header=bool(header), header_style="dim", padding=(0, 2, 0, 0))
        cells = [[styled(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
        if not cells:
            return
        for label in header or [""] * max(map(len, cells)):
            table.add_column(styled(label), overflow="fold")
        for row in cells:
            table.add_row(*row)
        if heading:
            self.line(f"\n{heading}" if self._blocks else heading, "bold")
        self._blocks.append(Padding(table, (0, 0, 0, 2), expand=False))

    def rendered_for(self, stream: TextIO) -> str:
        """In colour and wrapped on a terminal; as plain, whole lines in a file or a pipe."""
        return self._render(Console(file=stream)).removesuffix("\n") if stream.isatty() else str(self)

    def __str__(self) -> str:
        console = Console(file=io.StringIO(), width=_NO_WRAPPING, color_system=None, force_jupyter=False)
        return "\n".join(line.rstrip() for line in self._render(console).splitlines())

    def _render(self, console: Console) -> str:
        with console.capture() as capture:
            for block in self._blocks:
                console.print(block)
        return capture.get()
