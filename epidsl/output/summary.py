"""A run as the short table that `solve` and `simulate` print."""

from collections.abc import Sequence

import numpy as np

from epidsl.model.parts import State
from epidsl.numeric.outcome import Check, Outcome
from epidsl.output.page import Cell, Page, number_text, styled
from epidsl.output.policy import policy_in_brief
from epidsl.output.timeline import time_units

Rows = list[Sequence[Cell]]

_MOST_ROWS = 12
_STATUS_STYLES = {"solved": "bold green", "inaccurate": "bold yellow"}


def summary_page(outcome: Outcome) -> Page:
    model = outcome.model
    units = time_units(model)
    in_units = f" (t in {units})" if units else ""
    descriptions = {report.name: report.description for report in model.reports}

    page = Page()
    page.line(model.title or model.source.file, "bold")
    page.table("", _verdict(outcome))
    page.table(
        "Reports",
        [(name, number_text(value), descriptions.get(name, "")) for name, value in outcome.reports.items()],
    )
    page.table(
        f"Policy{in_units}",
        _shortened([(name, "\n".join(phrases)) for name, phrases in policy_in_brief(outcome).items()]),
    )
    if outcome.paths and not (model.controls and outcome.reports):
        page.table(
            f"States, up to t = {number_text(outcome.t[-1], 4)} {units}".rstrip(),
            _shortened([_course(outcome, state) for state in model.states]),
            header=("", "start", "lowest", "highest", "end", ""),
        )
    page.table("Multipliers", [(name, number_text(value)) for name, value in outcome.multipliers.items()])
    page.table(
        "Other local optima",
        [(number_text(rival.objective), f"start: {rival.start}") for rival in outcome.other_optima],
    )
    page.table("Checks", [_evidence(check) for check in outcome.checks.values()])
    return page


def _verdict(outcome: Outcome) -> Rows:
    rows: Rows = [("status", styled(outcome.status, _STATUS_STYLES.get(outcome.status, "bold red")))]
    if reason := outcome.reason:
        rows.append(("reason", reason.message))
        if reason.source.text and reason.source != outcome.model.source:
            rows.append(("where", f"{reason.source}: {reason.source.text.strip()}"))
        if reason.hint:
            rows.append(("hint", reason.hint))
    if outcome.objective is not None:
        rows.append(("objective", number_text(outcome.objective)))
    rows.append(("method", outcome.method + (", private agents" if outcome.agent == "private" else "")))
    return rows


def _course(outcome: Outcome, state: State) -> Sequence[Cell]:
    path = outcome.paths[state.name]
    values = path[0], np.fmin.reduce(path), np.fmax.reduce(path), path[-1]
    return (state.name, *(number_text(value, 4) for value in values), state.description)


def _evidence(check: Check) -> Sequence[Cell]:
    mark = styled("ok", "green") if check.passed else styled("FAILED", "bold red")
    size = (
        "not measured" if np.isnan(check.error) else f"error {check.error:.2g}, limit {check.tolerance:.2g}"
    )
    return mark, check.description, size


def _shortened(rows: Rows) -> Rows:
    if len(rows) <= _MOST_ROWS + 1:
        return rows
    return [*rows[:_MOST_ROWS], (f"and {len(rows) - _MOST_ROWS} more",)]
