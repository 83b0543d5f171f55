"""One solution on a sheet, or the planner's beside the private equilibrium."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.runs.outcome import Check
from epidsl.output.errors import ARGUMENTS
from epidsl.output.html.sheet import Sheet, Toned
from epidsl.output.results.solution import Solution
from epidsl.output.text.comparison import beside
from epidsl.output.text.estimates import report_texts
from epidsl.output.text.page import number_text
from epidsl.output.text.policy import policy_in_brief
from epidsl.output.timeline import time_units

Sides = Mapping[str, Solution]  # by label, which is empty for a solution on its own

_MOST_ROWS = 12  # of policies; more are folded away


def add_alerts(sheet: Sheet, sides: Sides) -> None:
    for label, side in sides.items():
        if side.status != "solved":
            whose = f" for the {label}" if label else ""
            lines = (side.reason.message, side.reason.hint) if side.reason else ()
            sheet.alert(f"No trustworthy solution{whose}: the status is {side.status}", *lines)
        elif side.broken_constraints:
            sheet.alert("This run breaks a constraint", *(found.message for found in side.broken_constraints))


def add_verdict(sheet: Sheet, sides: Sides) -> None:
    solutions = list(sides.values())
    rows: list[Sequence[object]] = [
        ("status", *(Toned(s.status, "good" if s.status == "solved" else "bad") for s in solutions)),
        ("objective", *("" if s.objective is None else number_text(s.objective) for s in solutions)),
        (
            "method",
            *(s.method + ", private agents" * (s.agent == "private" and len(sides) == 1) for s in solutions),
        ),
        (
            "other local optima",
            *(
                "\n".join(f"{number_text(r.objective)}, from {r.start}" for r in s.other_optima)
                for s in solutions
            ),
        ),
    ]
    sheet.table("", (row for row in rows if any(row[1:])), _header(sides))


def add_paths(sheet: Sheet, sides: Sides) -> None:
    solutions = list(sides.values())
    if not any(side.paths for side in solutions):
        return
    model = solutions[0].model
    random = any(switch.kind != "date" for switch in model.switches)
    dates = solutions[0].settings.get("switches")
    history = "the switches named in the settings happen" if dates else "no random switch happens"
    caption = f"The paths follow the history in which {history}." if random else ""
    if len(sides) == 1:
        sheet.figure(solutions[0]._drawing(), "The controls and states over time", caption)
    else:
        from epidsl.output.plots.comparison import draw_sides

        draw = partial(draw_sides, sides=solutions, labels=list(sides))
        sheet.figure(draw, "The controls and states over time, for each side", caption)


def add_policy_maps(sheet: Sheet, sides: Sides) -> None:
    from epidsl.output.plots.policy_maps import draw_maps
    from epidsl.output.results.feedback import Functions

    for label, side in sides.items():
        if side.feedback and side.feedback.problem.names:
            caption = "The policy and the value over the states" + (f", for the {label}" if label else "")
            draw = partial(draw_maps, outcome=side, functions=Functions(side.feedback))
            sheet.figure(draw, caption, f"{caption}.")


def add_numbers(sheet: Sheet, sides: Sides) -> None:
    solutions, header = list(sides.values()), _header(sides)
    described = {report.name: report.description for report in solutions[0].model.reports}
    reports = beside(solutions, report_texts, str)
    sheet.table(
        "Reports", ((*row, described.get(str(row[0]), "")) for row in reports), header and (*header, "")
    )
    units = time_units(solutions[0].model)
    policies = beside(solutions, policy_in_brief, "\n".join)
    heading = "Policy" + (f" (t in {units})" if units else "")
    if len(policies) > _MOST_ROWS:
        sheet.folded(heading).table("", policies, header)
    else:
        sheet.table(heading, policies, header)
    sheet.table("Multipliers", beside(solutions, lambda side: side.multipliers, number_text), header)


def add_checks(sheet: Sheet, solution: Solution, heading: str = "") -> None:
    sheet.table(heading, map(_evidence, solution.checks.values()), ("", "check", "relative error", "limit"))


def add_warnings(sheet: Sheet, warnings: Iterable[Diagnostic]) -> None:
    rows = [
        ("" if found.source == ARGUMENTS or not found.source.text else found.source.text.strip(), found)
        for found in dict.fromkeys(warnings)
    ]
    sheet.table("Warnings", ((found.message, Toned(line, "code"), found.hint) for line, found in rows))


def _header(sides: Sides) -> tuple[str, ...]:
    return ("", *sides) if len(sides) > 1 else ()


def _evidence(check: Check) -> Sequence[object]:
    mark = Toned("passed", "good") if check.passed else Toned("FAILED", "bad")
    error = "not measured" if math.isnan(check.error) else f"{check.error:.2g}"
    return mark, check.description, error, f"{check.tolerance:.2g}"
