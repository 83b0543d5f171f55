"""A run of headings, tables, formulas and pictures, to be set as HTML.

It takes the calls that a terminal's `Page` does. Text is shown as it is; only `Markup` is read as markup.
"""

import base64
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from epidsl.output.text.page import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TONES = {"red": "bad", "yellow": "bad", "green": "good", "dim": "faint", "bold": "strong"}
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")


class Toned(NamedTuple):
    """A table's cell, with the name of a class in the style sheet."""

    text: str
    tone: str = ""


class Sheet:
    def __init__(self) -> None:
        self.blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._add("heading", text=text)

    def line(self, text: str, style: str = "") -> None:
        self._add("line", text=text.strip(), tone=_tone(style))

    def alert(self, title: str, *lines: str) -> None:
        self._add("alert", title=title, lines=[line for line in lines if line])

    def table(self, heading: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        """Without rows, the heading is left out too. So is a column without any entry."""
        cells = [list(map(_cell, row)) for row in rows]
        if not cells:
            return
        width = max(len(header), *map(len, cells))
        cells = [row + [Toned("")] * (width - len(row)) for row in cells]
        used = [k for k in range(width) if any(row[k].text for row in cells)]
        if heading:
            self.heading(heading)
        self._add(
            "table",
            header=[header[k] for k in used if k < len(header)],
            rows=[[row[k] for k in used] for row in cells],
        )

    def formula(self, formula: Markup, label: str = "", note: str = "") -> None:
        self._add("formula", formula=formula, label=label, note=note)

    def code(self, text: str) -> None:
        self._add("code", text=text.expandtabs(4))

    def folded(self, summary: str) -> "Sheet":
        """A sheet within this one that a click opens."""
        inner = Sheet()
        self._add("folded", summary=summary, blocks=inner.blocks)
        return inner

    def drawing(self, svg: Markup, caption: str) -> None:
        self._add("drawing", svg=svg, caption=caption)

    def figure(self, draw: "Callable[[Figure], object]", description: str, caption: str = "") -> None:
        """As an image, in which nothing can run and whose ids cannot meet another picture's."""
        from matplotlib.figure import Figure

        from epidsl.output.plots.paths import picture_bytes

        draw(figure := Figure())
        content = base64.b64encode(picture_bytes(figure, "svg")).decode()
        self._add("figure", content=content, description=description, caption=caption)

    def _add(self, kind: str, **fields: object) -> None:
        self.blocks.append({"kind": kind, **fields})


def rendered(template: str, **values: object) -> Markup:
    return Markup(_environment().get_template(template).render(**values))


@cache
def _environment() -> Environment:
    return Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )


def _cell(cell: object) -> Toned:
    if isinstance(cell, Toned):
        return cell
    text = cell if isinstance(cell, str) else str(cell)
    return Toned(text, "number" if _NUMBER.fullmatch(text) else _tone(str(getattr(cell, "style", ""))))


def _tone(style: str) -> str:
    return next((tone for word, tone in _TONES.items() if word in style.split()), "")
