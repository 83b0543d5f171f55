"""The result of a sweep that users hold: one table, with ways to read, draw and save it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from epidsl.interrupts import keeping_interrupts
from epidsl.language.faults import choices, did_you_mean
from epidsl.language.inputs import InputFile
from epidsl.model.diagnostics import Diagnostic
from epidsl.output.documents import Document, document, json_text
from epidsl.output.errors import ARGUMENTS
from epidsl.output.files import PathLike, output_path, write_csv
from epidsl.output.results.sweep_paths import QUANTILES, bands_by_cell
from epidsl.studies.sweeps.sweep import Swept
from epidsl.studies.sweeps.table import Cell, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from epidsl.output.text.page import Page


class Sweep:
    """What `sweep` returns. The numbers in a row can be trusted only if its `status` is "solved"."""

    def __init__(self, swept: Swept, inputs: Iterable[InputFile] = ()) -> None:
        self._inputs = tuple(inputs)  # what was read for it besides its model
        self._table = table = Table(swept)
        self.model = swept.job.model
        self.columns, self.rows = table.columns, table.rows()
        self.report_errors = table.report_errors()
        self.resumed = swept.resumed
        statuses = [{row.status for row in result.rows} for result in swept.results.values()]
        failures = Counter(min(found - {"solved"}) for found in statuses if found != {"solved"})
        any_solved = any("solved" in found for found in statuses)
        self.status = "solved" if not failures else "partial" if any_solved else "failed"
        self.warnings: tuple[Diagnostic, ...] = (*self.model.warnings, *swept.warnings)
        if failures:
            counts = ", ".join(f"{count} {status}" for status, count in sorted(failures.items()))
            message = f"not every point is solved: of {len(statuses)}, {counts}"
            self.warnings += (Diagnostic(message, ARGUMENTS, "each row gives its reason", "warning"),)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> list[Cell]:
        """A column."""
        if name not in self.columns:
            hint = did_you_mean(str(name), self.columns, choices("columns", self.columns))
            raise KeyError(f"there is no column named {name!r}; {hint}")
        return [row[name] for row in self.rows]

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    __iter__ = None  # or Python would iterate by asking for sweep[0]

    def to_frame(self) -> "pd.DataFrame":
        """The table as a pandas frame."""
        import pandas as pd

        return pd.DataFrame(self.rows, columns=self.columns)

    def to_dict(self) -> Document:
        """What `--json` prints, as plain Python data."""
        swept = self._table.swept
        bands = [
            {
                "scenario": self._table.scenario_name(cell) if swept.plan.scenarios else None,
                "settings": dict(cell.settings + cell.policies),
                "samples": band.count,
                "quantiles": QUANTILES,
                "t": band.t,
                "paths": band.paths,
            }
            for cell, band in (bands_by_cell(swept) if swept.plan.is_sampled else {}).items()
        ]
        return document(
            self.status,
            of=swept.job.kind,
            agent=swept.job.agent,
            columns=self.columns,
            rows=self.rows,
            report_errors=self.report_errors,
            bands=bands,
            resumed=self.resumed,
            warnings=self.warnings,
        )

    def to_json(self) -> str:
        return json_text(self.to_dict())

    @keeping_interrupts
    def to_csv(self, path: PathLike) -> None:
        """Write the table. An undefined value is an empty cell."""
        rows = ([row.get(name) for name in self.columns] for row in self.rows)
        write_csv(output_path(path, self.model, self._inputs), [self.columns, *rows])

    @keeping_interrupts
    def plot(self, path: PathLike | None = None, *, names: Sequence[str] | None = None) -> "Figure":
        """Draw the usual panels, or the columns and paths in `names`, and return the matplotlib figure.

        With a `path` the figure is saved there; without one it belongs to pyplot, ready for `show()`.
        """
        from matplotlib.figure import Figure

        from epidsl.output.plots.paths import save_figure
        from epidsl.output.plots.sweep import SweepPicture

        picture = SweepPicture(self._table, [names] if isinstance(names, str) else names)
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        else:
            target, figure = output_path(path, self.model, self._inputs), Figure()
        picture.draw(figure)
        if path is not None:
            save_figure(figure, target)
        return figure

    def __repr__(self) -> str:
        return f"<Sweep of {self.model.title or self.model.source.file}: {self.status}, {len(self)} rows>"

    def __str__(self) -> str:
        return str(summary_of(self))

    def _repr_html_(self) -> str:
        from epidsl.output.html.notebook import sweep_html

        return sweep_html(self._table, self.warnings)


def summary_of(sweep: Sweep) -> "Page":
    from epidsl.output.text.sweep import sweep_page

    return sweep_page(sweep._table)
