"""A run as the short table that `solve` and `simulate` print."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from epidsl.model.parts import State, family_of
from epidsl.numeric.runs.outcome import Check, Outcome
from epidsl.output.text.estimates import estimate_text, report_texts
from epidsl.output.text.page import Cell, Page, number_text, styled
from epidsl.output.text.policy import policy_in_brief
from epidsl.output.timeline import time_units

Rows = list[Sequence[Cell]]

_MOST_MEMBERS = 4
_MOST_REPORTED_MEMBERS = 20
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
        _shortened(
            [(name, text, descriptions.get(name, "")) for name, text in report_texts(outcome).items()],
            _MOST_REPORTED_MEMBERS,
        ),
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
    page.table("Multipliers", _shortened(_multipliers(outcome)))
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
    if "why" in outcome.details:
        rows.append(("why", str(outcome.details["why"])))
    if outcome.details.get("grid") and isinstance(outcome.details.get("tolerance"), float):
        rows.append(("grid", f"{outcome.details['grid']}, tolerance {outcome.details['tolerance']:g}"))
    return rows


def _multipliers(outcome: Outcome) -> Rows:
    """Return the multipliers that are single numbers, and the atoms of those that are paths."""
    errors = outcome.multiplier_errors
    rows: Rows = [(name, estimate_text(x, errors.get(name, 0.0))) for name, x in outcome.multipliers.items()]
    for name, atoms in outcome.atoms.items():
        texts = [f"an atom of {number_text(mass, 3)} at t = {number_text(time, 3)}" for time, mass in atoms]
        rows.append((name, "\n".join(texts if len(texts) <= _MOST_MEMBERS else [f"{len(texts)} atoms"])))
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


def _shortened(rows: Rows, most: int = _MOST_MEMBERS) -> Rows:
    """A long family keeps its first and last rows, once neighbours that read alike have been joined."""
    families: dict[str, Rows] = {}
    for row in rows:
        families.setdefault(family_of(str(row[0])), []).append(row)
    shown: Rows = []
    for members in families.values():
        if len(members) > _MOST_MEMBERS:
            runs = [list(run) for _, run in groupby(members, key=lambda row: row[1:])]
            first, skipped, last = runs[: most // 2], runs[most // 2 : -(most // 2)], runs[-(most // 2) :]
            if len(skipped) > 1:
                gap = (f"({sum(map(len, skipped))} more)",)
                members = [*map(_joined, first), gap, *map(_joined, last)]
            else:
                members = list(map(_joined, runs))
        shown += members
    return shown


def _joined(run: Rows) -> Sequence[Cell]:
    return run[0] if len(run) == 1 else (f"{run[0][0]} to {run[-1][0]}", *run[0][1:])
