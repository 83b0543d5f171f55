"""A comparison as the tables that `compare` prints."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.model import Model
from epidsl.numeric.runs.outcome import Check, Outcome
from epidsl.output.text.estimates import difference_text, report_texts
from epidsl.output.text.expression_text import ExpressionPrinter, expression_text
from epidsl.output.text.families import by_family
from epidsl.output.text.page import Cell, Page, number_text, styled
from epidsl.output.text.policy import policy_in_brief
from epidsl.output.timeline import time_units
from epidsl.studies.comparisons.comparison import Compared, Side
from epidsl.studies.comparisons.wedge_paths import WedgePath, WedgePaths
from epidsl.symbolic.calculus import Calculus, Partial, PartialFunction, without_aggregates

if TYPE_CHECKING:
    from epidsl.output.html.sheet import Sheet

Rows = list[Sequence[Cell]]
Labels = tuple[str, str]

_MOST_ROWS = 12
_LONGEST_LABEL = 40
_LONGEST_STATE_FORMULA = 200
AGENTS = {"planner": "planner", "private": "private agents"}


def side_labels(first: Side, second: Side) -> Labels:
    """A few words for each side that tell it from the other."""
    one, other = _label(first, second), _label(second, first)
    return (one, other) if one != other else ("first", "second")


def _label(own: Side, other: Side) -> str:
    model, rival = own.model, other.model
    fixed, rival_fixed = _fixed_policies(model), _fixed_policies(rival)
    words = []
    if model.controls and (own.agent != other.agent or fixed.keys() != rival_fixed.keys()):
        words.append(AGENTS[own.agent])
    for family, members in by_family(fixed).items():
        is_alike = len(members) > 1 and len({fixed[name] for name in members}) == 1
        for name in (name for name in members if rival_fixed.get(name) != fixed[name]):
            shown, text = family if is_alike else name, fixed[name]
            words.append(f"{shown} = {text}" if len(text) <= _LONGEST_LABEL / 2 else f"fixed {shown}")
    if model.source.file != rival.source.file:
        words.append(Path(model.source.file).stem)
    else:
        rival_settings = _settings(rival)
        words += [
            f"{name} = {text}" for name, text in _settings(model).items() if rival_settings.get(name) != text
        ]
    label = ", ".join(dict.fromkeys(words))
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3] + "..."


def _fixed_policies(model: Model) -> dict[str, str]:
    return {
        part.name: expression_text(part.expr, model) for part in model.definitions if part.origin == "control"
    }


def _settings(model: Model) -> dict[str, str]:
    """As they were written, so that a parameter built on a changed one does not count as changed."""
    exprs = {part.name: part.expr for part in model.parameters}
    exprs |= {part.name: part.expr for part in model.definitions if part.origin == "parameter"}
    exprs |= {state.name: state.initial for state in model.states if state.initial is not None}
    return {
        name: number_text(float(expr), 4) if expr.is_Number else expression_text(expr, model)
        for name, expr in exprs.items()
    }


class WedgePrinter(ExpressionPrinter):
    """Brackets a named derivative such as `df/da`."""

    model: Model

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._partials = {part.name: part for part in model.definitions if isinstance(part, Partial)}

    def parenthesize(self, item: sympy.Basic, level: int, strict: bool = False) -> str:
        text: str = super().parenthesize(item, level, strict)
        return f"({text})" if text in self._partials else text

    def definitions(self, formulas: Iterable[sympy.Expr]) -> dict[str, str]:
        """What the named derivatives in `formulas` stand for."""
        nodes = Calculus(self.model).nodes(formulas)
        used = {node.name for node in nodes if node.is_Symbol or isinstance(node, AppliedUndef)}
        bodies = {name: part.expr for name, part in self._partials.items() if name in used}
        for part in self.model.functions:
            if isinstance(part, PartialFunction) and part.name in used:
                bodies[f"{part.name}({', '.join(argument.name for argument in part.arguments)})"] = part.expr
        return {head: self.doprint(without_aggregates(body)) for head, body in bodies.items()}


def comparison_page(compared: Compared, labels: Labels) -> Page:
    model, page = compared.outcomes[0].model, Page()
    page.line(model.title or model.source.file, "bold")
    add_comparison(page, compared, labels)
    return page


def add_comparison(page: "Page | Sheet", compared: Compared, labels: Labels) -> None:
    first, second = sides = compared.outcomes
    units = time_units(first.model)
    in_units = f" (t in {units})" if units else ""
    header = ("", *labels)

    page.table("", _verdicts(sides), header)
    if (gap := compared.welfare_gap) is not None:
        better = labels[0] if gap > 0 else labels[1]
        page.line(f"\nWelfare gap: {number_text(gap)}" + (f", in favour of {better}" if gap else ""), "bold")
    for label, side in zip(labels, sides, strict=True):
        if reason := side.reason:
            page.table(f"Not solved: {label}", [(text,) for text in (reason.message, reason.hint) if text])
    page.table("Reports", _reports(first, second), (*header, "difference", ""))
    page.table("Reports on both", [(name, number_text(value)) for name, value in compared.reports.items()])
    policies = beside(sides, policy_in_brief, "\n".join)
    page.table(f"Policy{in_units}", policies[:_MOST_ROWS], header)
    if compared.against and first.paths and second.paths:
        _add_crossings(page, compared, labels, in_units)
    if compared.wedges:
        _add_wedges(page, compared.wedges)
    page.table("Checks", beside(sides, _checks, _evidence), header)


def _verdicts(sides: Sequence[Outcome]) -> Rows:
    statuses = (
        styled(side.status, "bold green" if side.status == "solved" else "bold red") for side in sides
    )
    rows: Rows = [("status", *statuses)]
    if any(side.objective is not None for side in sides):
        rows.append(("objective", *(number_text(side.objective) for side in sides)))
    rows.append(("method", *(side.method for side in sides)))
    if any(side.other_optima for side in sides):
        rivals = (", ".join(number_text(rival.objective) for rival in side.other_optima) for side in sides)
        rows.append(("other local optima", *rivals))
    return rows


def _reports(first: Outcome, second: Outcome) -> Rows:
    descriptions = {part.name: part.description for side in (second, first) for part in side.model.reports}
    return [
        (name, *cells, difference_text(first, second, str(name)), descriptions.get(str(name), ""))
        for name, *cells in beside((first, second), report_texts, str)
    ]


def beside(sides: Sequence[Outcome], entries: Callable, cell: Callable[..., Cell]) -> Rows:
    """A row for each name among either side's `entries`, and a column for each side."""
    found = [entries(side) for side in sides]
    names = dict.fromkeys(name for side in found for name in side)
    return [(name, *(cell(side[name]) if name in side else "" for side in found)) for name in names]


def _checks(side: Outcome) -> dict[str, Check]:
    return {check.description: check for check in side.checks.values()}


def _evidence(check: Check) -> Cell:
    size = "not measured" if np.isnan(check.error) else f"{check.error:.2g}"
    if check.passed:
        return styled(f"ok, {size}", "green")
    return styled(f"FAILED, {size} (limit {check.tolerance:.2g})", "bold red")


def _add_crossings(page: "Page | Sheet", compared: Compared, labels: Labels, in_units: str) -> None:
    heading = f"Where the policies are equal at the same {compared.against}{in_units}"
    if not compared.crossings:
        page.table(heading, [("nowhere, after they first differ",)])
    rows = [
        (found.control, found.kind, *map(number_text, (found.state, found.value, *found.times)))
        for found in compared.crossings
    ]
    page.table(
        heading, rows, ("", "", f"at {compared.against}", "value", *(f"t, {label}" for label in labels))
    )


def _add_wedges(page: "Page | Sheet", wedges: WedgePaths) -> None:
    printer, controls = WedgePrinter(wedges.model), {control.name for control in wedges.model.controls}
    shown = list(wedges.by_name.items())[:_MOST_ROWS]
    printed: list[sympy.Expr] = []
    formulas: Rows = []
    figures: Rows = []
    for name, wedge in shown:
        if not any(formula != 0 for formula in wedge.formulas.values()):
            formulas.append((name, "none"))
            continue
        for index, part in enumerate(("static", "dynamic", "external")):
            text = printer.doprint(wedge.formulas[part])
            if name in controls or len(text) <= _LONGEST_STATE_FORMULA:
                printed.append(wedge.formulas[part])
            else:
                text = f"({len(text)} characters, in --json)"
            formulas.append(("" if index else name, part, text))
        figures += [("" if index else name, *row) for index, row in enumerate(_wedge_figures(wedge))]
    if left_out := len(wedges.by_name) - len(shown):
        formulas.append(("", "", f"and {left_out} more wedges, in --json"))
    page.table("Wedges: the planner's slope of the Hamiltonian in each variable, less an agent's", formulas)
    page.table("Where", [(f"{head} = {body}",) for head, body in printer.definitions(printed).items()])
    heading = (
        f"Wedges along the planner's path, with the agent's shadow values at the same {wedges.matched_by}"
    )
    page.table(heading, figures, ("", "", "start", "lowest", "highest"))


def _wedge_figures(wedge: WedgePath) -> Rows:
    known = {part: path[np.isfinite(path)] for part, path in wedge.paths.items()}
    rounding = 1e-12 * max(abs(values).max(initial=0.0) for values in known.values())
    rows: Rows = []
    for part, values in known.items():
        figures = (wedge.paths[part][0], values.min(), values.max()) if len(values) else (np.nan,) * 3
        rows.append(
            (part, *(number_text(0.0 if abs(figure) <= rounding else figure, 4) for figure in figures))
        )
    return rows
