"""Steady states as the table that `steady` prints."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from epidsl.output.text.expression_text import expression_text
from epidsl.output.text.families import abridged
from epidsl.output.text.page import Page, number_text

if TYPE_CHECKING:
    from epidsl.output.html.sheet import Sheet
    from epidsl.output.results.steady import SteadyState, SteadyStates

_COLUMNS = 4
_MOST_ROOTS = 12
_MEMBER = r"\w+\[[^][]*\](?: = [-+.\de]+| min| max)?"
_LIST_OF_MEMBERS = re.compile(rf"{_MEMBER}(?:, {_MEMBER})+")

Row = Sequence[str]


class _Abridger:
    """Leaves out the middle of each long family, in a table's rows and in the lists within its cells."""

    def __init__(self, full: bool) -> None:
        self._is_full, self.has_omitted = full, False

    def __call__(self, rows: Iterable[Row]) -> list[Row]:
        if self._is_full:
            return list(rows)
        shown: list[Row] = []
        for is_member, run in groupby(rows, key=lambda row: row[0].endswith("]")):
            found = list(run)
            if is_member:
                named = {row[0]: row for row in found}
                found = [named.get(label, (label,)) for label in self._shortened(named)]
            shown += [[_LIST_OF_MEMBERS.sub(self._list, cell) for cell in row] for row in found]
        return shown

    def _shortened(self, names: Iterable[str]) -> list[str]:
        items = abridged(names)
        self.has_omitted |= any(isinstance(item, int) for item in items)
        return [f"({item} more)" if isinstance(item, int) else item for item in items]

    def _list(self, found: re.Match[str]) -> str:
        items = re.findall(_MEMBER, found[0])
        named = {item[: item.index("]") + 1]: item for item in items}
        if len(named) < len(items):
            return found[0]
        return ", ".join(named.get(label, label) for label in self._shortened(named))


def steady_page(found: "SteadyStates", calibrated: Sequence[str] = (), full: bool = False) -> Page:
    page = Page()
    page.line(found.model.title or found.model.source.file, "bold")
    if add_steady_states(page, found, calibrated, full):
        page.line("Add --full to see every member.", "dim")
    return page


def add_steady_states(
    page: "Page | Sheet",
    found: "SteadyStates",
    calibrated: Sequence[str] = (),
    full: bool = False,
    states_R0: bool = True,
) -> bool:
    """Returns whether members of large groups were left out."""
    model, short = found.model, _Abridger(full)
    page.table("", short(row for row in _overview(found) if states_R0 or row[0] != "R0" or found.R0 is None))
    page.table("Calibrated", short((name, number_text(found.parameters[name], 8)) for name in calibrated))
    for first in range(0, len(found), _COLUMNS):
        shown = found[first : first + _COLUMNS]
        numbers = [f"({first + i + 1})" for i in range(len(shown))]
        page.table("Steady states", short(_side_by_side(found, shown)), header=("", *numbers, ""))
    for number, state in enumerate(found, 1):
        page.table(f"Steady state ({number})", short(_details(found, state, full)))
    notes = [*found.notes, found.search]
    if model.controls and len(found) > 1:
        notes.insert(0, "Welfare does not rank steady states: only solving from one start can.")
    page.table("Notes", short((note,) for note in notes))
    return short.has_omitted


def _overview(found: "SteadyStates") -> Iterator[tuple[str, str]]:
    model = found.model
    whose = "the private equilibrium" if found.agent == "private" else "the optimal system"
    yield "steady states", f"{len(found) or 'none found'}, of {whose if model.controls else 'the dynamics'}"
    if found.R0 is not None:
        formula = "" if found.R0_formula is None else f" = {expression_text(found.R0_formula, model)}"
        yield "R0", number_text(found.R0) + formula
        yield "R0 is taken at", ", ".join(f"{name} = {number_text(x)}" for name, x in found.R0_at.items())
    elif model.infected:
        yield "R0", "undefined: no disease-free steady state was found"
    for total, value in found.conserved.items():
        yield "conserved", f"{total} = {number_text(value)}"
    if found.accumulating:
        yield "left out", f"{', '.join(found.accumulating)} (only accumulating)"


def _side_by_side(found: "SteadyStates", states: Sequence["SteadyState"]) -> Iterator[Sequence[str]]:
    model = found.model
    described = {part.name: part.description for part in (*model.states, *model.controls, *model.definitions)}
    if model.infected:
        yield "kind", *(state.kind or "" for state in states)
    yield "stability", *(state.stability for state in states)
    for name in dict.fromkeys(name for state in states for name in state.values):
        cells = [number_text(s.values.get(name)) + " (varies)" * (name in s.continuum) for s in states]
        yield name, *cells, described.get(name, "")
    if any(state.welfare is not None for state in states):
        yield (
            "welfare",
            *(number_text(state.welfare) for state in states),
            "the objective, if it starts and stays there",
        )


def _details(found: "SteadyStates", state: "SteadyState", full: bool) -> Iterator[tuple[str, str]]:
    if state.continuum:
        yield "continuum", f"one point of many, along which {', '.join(state.continuum)} can vary"
    if state.binding:
        yield "binding", ", ".join(state.binding)
    for name, slope in state.slopes.items():
        yield f"dH/d{name}", number_text(slope)
    roots = [
        number_text(root.real, 5) + (f" +/- {number_text(root.imag, 5)}i" if root.imag else "")
        for root in state.eigenvalues
        if root.imag >= 0
    ]
    if len(roots) > _MOST_ROOTS and found.model.sets and not full:
        kept = _MOST_ROOTS // 2 - 1
        roots[kept:-kept] = [f"({len(roots) - 2 * kept} more)"]
    yield "eigenvalues", ", ".join(roots) or "none"
    for name, form in state.closed_forms.items():
        if not form.is_Number:
            yield name, f"= {expression_text(form, found.model)}"
    yield from (("note", note) for note in state.notes)
