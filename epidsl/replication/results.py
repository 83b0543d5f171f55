"""What `replicate` returns: each figure three ways, with a verdict."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from textwrap import fill

from epidsl.model.diagnostics import Diagnostic
from epidsl.output.documents import Document, document, json_text
from epidsl.output.text.page import Cell, Page, number_text, styled
from epidsl.replication.formulas import NoValue, Term, Value, terms_in, value_of
from epidsl.replication.papers import Paper, Target

MISS = "miss"

_MEANINGS = {
    "reproduced": "the published figure or claim holds",
    "close": "the published figure is near, but not to its last digit",
    "not reproduced": "epidsl and the recomputation agree, and the published figure or claim differs",
    "confirmed": "epidsl and the recomputation agree on a figure that was not published",
    MISS: "epidsl does not find the recomputed figure",
}
_READINGS = """Where a paper leaves something open, our reading is marked as inferred (picked because it
matches the published figures), fitted (a number was tuned to them) or assumed (our own choice)."""
_STYLES = {MISS: "bold red", "not reproduced": "yellow"}
_HEADER = ("", "published", "recomputed", "found", "verdict")
_PROSE_WIDTH = 100


@dataclass(frozen=True, kw_only=True)
class Figure:
    """`tolerance` is absolute. `reason` says why a figure is a miss."""

    paper: str
    table: str
    quantity: str
    published: str | None
    recomputed: Value
    found: Value | None
    tolerance: float
    verdict: str
    reading: str | None
    notes: tuple[str, ...]
    reason: str | None


def judged(paper: str, target: Target, values: Mapping[Term, Value], problems: Mapping[Term, str]) -> Figure:
    found, reason = (
        None,
        next((problems[term] for term in terms_in(target.formula) if term in problems), None),
    )
    if reason is None:
        try:
            found = value_of(target.formula, values)
            reason = _disagreement(found, target)
        except NoValue as error:
            reason = str(error)
    return Figure(
        paper=paper,
        table=target.table,
        quantity=target.quantity,
        published=target.published or None,
        recomputed=target.recomputed,
        found=found,
        tolerance=target.tolerance,
        verdict=MISS if reason else target.standing or ("reproduced" if target.published else "confirmed"),
        reading=target.reading or None,
        notes=target.notes,
        reason=reason,
    )


def _disagreement(found: Value, target: Target) -> str | None:
    if isinstance(found, str) or isinstance(target.recomputed, str):
        return None if found == target.recomputed else f"expected {target.recomputed}"
    gap = abs(found - target.recomputed)
    return None if gap <= target.tolerance else f"off by {gap:.3g}, tolerance {target.tolerance:.3g}"


class Replication:
    """`status` is "passed" if every figure was found within its tolerance of the recomputed one."""

    def __init__(
        self,
        papers: Sequence[Paper],
        figures: Iterable[Figure],
        files: Iterable[Path] = (),
        warnings: Iterable[Diagnostic] = (),
    ) -> None:
        self._papers = papers
        self.figures, self.files, self.warnings = tuple(figures), tuple(files), tuple(warnings)
        self.misses = tuple(figure for figure in self.figures if figure.verdict == MISS)
        self.status = "missed" if self.misses else "passed"

    def to_dict(self) -> Document:
        """What `epidsl replicate --json` prints."""
        return document(
            self.status,
            papers=[{"name": p.name, "citation": p.citation, "remarks": p.remarks} for p in self._papers],
            figures=[asdict(figure) for figure in self.figures],
            files=[str(file) for file in self.files],
            warnings=self.warnings,
        )

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def __repr__(self) -> str:
        names = ", ".join(paper.name for paper in self._papers)
        return f"<Replication of {names}: {len(self.figures)} figures, {len(self.misses)} missed>"

    def __str__(self) -> str:
        return str(replication_page(self))


def replication_page(replication: Replication) -> Page:
    page = Page()
    for paper in replication._papers:
        _add_paper(page, paper, [figure for figure in replication.figures if figure.paper == paper.name])
    if any(figure.reading for figure in replication.figures):
        page.line(fill(_READINGS, _PROSE_WIDTH))
    page.table("Pictures", [[str(file)] for file in replication.files])
    page.table("Misses", [(m.paper, f"{m.table}: {m.quantity}", m.reason or "") for m in replication.misses])
    counts = Counter(figure.verdict for figure in replication.figures)
    rows = [(str(counts[verdict]), verdict, meaning) for verdict, meaning in _MEANINGS.items()]
    page.table(f"{len(replication.figures)} figures: {replication.status}", rows)
    return page


def _add_paper(page: Page, paper: Paper, figures: Sequence[Figure]) -> None:
    page.line(fill(f"{paper.name}: {paper.citation}", _PROSE_WIDTH), "bold underline")
    for remark in paper.remarks:
        page.line(fill(remark, _PROSE_WIDTH))
    numbers: dict[str, int] = {}
    for table, members in groupby(figures, lambda figure: figure.table):
        known = len(numbers)
        page.table(table, [_row(figure, numbers) for figure in members], _HEADER)
        for note, number in list(numbers.items())[known:]:
            page.line(
                fill(f"[{number}] {note}", _PROSE_WIDTH, initial_indent="  ", subsequent_indent=" " * 6)
            )
    page.line("")


def _row(figure: Figure, numbers: dict[str, int]) -> list[Cell]:
    """A note gets its number when it is first met."""
    marks = [f"[{mark}]" for mark in sorted(numbers.setdefault(n, len(numbers) + 1) for n in figure.notes)]
    digits = max(7, len(_text(figure.recomputed, 12).partition("e")[0].replace(".", "").lstrip("-0")))
    verdict = MISS.upper() if figure.verdict == MISS else figure.verdict
    verdict += f" ({figure.reading})" if figure.reading else ""
    return [
        figure.quantity,
        figure.published or "-",
        _text(figure.recomputed, 12),
        _text(figure.found, digits),
        styled(" ".join([verdict, *marks]), _STYLES.get(figure.verdict, "")),
    ]


def _text(value: Value | None, digits: int) -> str:
    return value if isinstance(value, str) else "none" if value is None else number_text(value, digits)
