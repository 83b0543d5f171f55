"""What a notebook shows for each kind of result."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.output.html import models, solutions
from epidsl.output.html.sheet import Sheet, rendered

if TYPE_CHECKING:
    from epidsl.output.results.solution import Solution
    from epidsl.output.results.steady import SteadyStates
    from epidsl.output.text.appendix import Appendix
    from epidsl.studies.comparisons.comparison import Compared
    from epidsl.studies.sweeps.table import Table


def model_html(model: Model) -> str:
    sheet = Sheet()
    if model.states:
        models.add_diagrams(sheet, model)
        models.add_equations(sheet, model)
    sheet.heading("Parameters")
    models.add_parameters(sheet, model)
    return _shown(sheet, model, model.warnings)


def derivation_html(appendix: "Appendix") -> str:
    models.add_conditions(sheet := Sheet(), appendix)
    return _shown(sheet, appendix.model)


def solution_html(solution: "Solution") -> str:
    sheet = Sheet()
    for add in (solutions.add_alerts, solutions.add_verdict, solutions.add_paths, solutions.add_numbers):
        add(sheet, {"": solution})
    solutions.add_checks(sheet, solution, "Checks")
    return _shown(sheet, solution.model, solution.warnings)


def steady_html(found: "SteadyStates") -> str:
    models.add_rest_points(sheet := Sheet(), found)
    return _shown(sheet, found.model)


def comparison_html(compared: "Compared", labels: tuple[str, str], warnings: Sequence[Diagnostic]) -> str:
    from epidsl.output.plots.comparison import draw_comparison
    from epidsl.output.text.comparison import add_comparison

    sheet = Sheet()
    if any(side.paths for side in compared.outcomes):
        sheet.figure(partial(draw_comparison, compared=compared, labels=labels), "Both sides' paths")
    add_comparison(sheet, compared, labels)
    return _shown(sheet, compared.outcomes[0].model, warnings)


def sweep_html(table: "Table", warnings: Sequence[Diagnostic]) -> str:
    from epidsl.output.plots.sweep import SweepPicture
    from epidsl.output.text.sweep import add_sweep

    add_sweep(sheet := Sheet(), table)
    if (picture := SweepPicture(table, None)).panels:
        sheet.figure(picture.draw, "The results of the sweep")
    return _shown(sheet, table.swept.job.model, warnings)


def _shown(sheet: Sheet, model: Model, warnings: Sequence[Diagnostic] = ()) -> str:
    solutions.add_warnings(sheet, warnings)
    title = model.title or Path(model.source.file).name
    return str(rendered("notebook.html", title=title.removeprefix("<text>"), sheet=sheet))
