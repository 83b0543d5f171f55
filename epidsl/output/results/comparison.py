"""What `compare` returns."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.interrupts import keeping_interrupts
from epidsl.language.rebuilding import inputs_of
from epidsl.numeric.evaluation.arrays import Array
from epidsl.output.documents import Document, document, json_text
from epidsl.output.files import PathLike, output_path, write_csv
from epidsl.output.results.solution import Solution
from epidsl.output.text.comparison import WedgePrinter, comparison_page, side_labels
from epidsl.studies.comparisons.comparison import Compared
from epidsl.studies.comparisons.joint_reports import SIDES
from epidsl.studies.comparisons.resampling import paths_at
from epidsl.studies.comparisons.wedge_paths import WedgePath

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd
    from matplotlib.figure import Figure

    from epidsl.output.text.page import Page


class Comparison:
    """Two solutions side by side. Its numbers can be trusted only if `status` is "solved"."""

    def __init__(self, compared: Compared, **settings: Any) -> None:
        inputs = [file for side in compared.sides for file in inputs_of(side.model)]
        self.first, self.second = (
            Solution.from_outcome(side, agent=side.agent, inputs=inputs, **settings)
            for side in compared.outcomes
        )
        self._compared = replace(compared, outcomes=(self.first, self.second))
        self.labels = side_labels(*compared.sides)
        statuses = [side.status for side in self._sides]
        self.status = max(statuses, key=lambda status: (status != "solved", status != "inaccurate"))
        self.welfare_gap = compared.welfare_gap
        self.reports = compared.reports
        self.against = compared.against
        self.crossings = compared.crossings
        self.wedges: Mapping[str, WedgePath] = compared.wedges.by_name if compared.wedges else {}
        self.wedges_matched_by = compared.wedges.matched_by if compared.wedges else None
        self.warnings = tuple(
            dict.fromkeys((*self.first.warnings, *self.second.warnings, *compared.warnings))
        )

    def to_dict(self) -> Document:
        """What `epidsl compare --json` prints. NaN and infinity become None."""
        printer = WedgePrinter(self._compared.wedges.model if self._compared.wedges else self.first.model)
        wedges = {
            name: {
                "formulas": {part: printer.doprint(formula) for part, formula in wedge.formulas.items()},
                "t": wedge.t,
                "paths": wedge.paths,
            }
            for name, wedge in self.wedges.items()
        }
        data = document(
            self.status,
            labels=self.labels,
            welfare_gap=self.welfare_gap,
            reports=self.reports,
            against=self.against,
            crossings=[asdict(crossing) for crossing in self.crossings],
            wedges=wedges,
            wedges_matched_by=self.wedges_matched_by,
            wedge_definitions=printer.definitions(
                formula for wedge in self.wedges.values() for formula in wedge.formulas.values()
            ),
            warnings=self.warnings,
        )
        return data | {name: side.to_dict() for name, side in zip(SIDES, self._sides, strict=True)}

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def to_frame(self) -> "pd.DataFrame":
        """Both sides' paths and the wedges as a pandas frame, indexed by `t`."""
        import pandas as pd

        times, columns = self._table()
        return pd.DataFrame(columns, index=pd.Index(times, name="t"))

    @keeping_interrupts
    def to_csv(self, path: PathLike) -> None:
        """Write what `to_frame` holds. An undefined value is an empty cell."""
        times, columns = self._table()
        target = self._target(path)
        rows = np.column_stack([times, *columns.values()]).tolist()
        write_csv(target, [["t", *columns], *rows])

    @keeping_interrupts
    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw both sides' controls and states, and the controls' wedges; return the matplotlib figure.

        With a `path` the figure is saved there; without one it belongs to pyplot, ready for `show()`.
        """
        from matplotlib.figure import Figure

        from epidsl.output.plots.comparison import draw_comparison
        from epidsl.output.plots.paths import save_figure

        self._require_paths()
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        else:
            target, figure = self._target(path), Figure()
        draw_comparison(figure, self._compared, self.labels)
        if path is not None:
            save_figure(figure, target)
        return figure

    def __repr__(self) -> str:
        gap = "" if self.welfare_gap is None else f", welfare gap {self.welfare_gap:.6g}"
        return f"<Comparison of {self.labels[0]} with {self.labels[1]}: {self.status}{gap}>"

    def __str__(self) -> str:
        return str(summary_of(self))

    def _repr_html_(self) -> str:
        from epidsl.output.html.notebook import comparison_html

        return comparison_html(self._compared, self.labels, self.warnings)

    @property
    def _sides(self) -> tuple[Solution, Solution]:
        return self.first, self.second

    def _table(self) -> tuple[Array, dict[str, Array]]:
        """At the planner's times where there are wedges, else the first side's; then at any later ones."""
        self._require_paths()
        times = next((wedge.t for wedge in self.wedges.values()), self.first.t)
        for side in self._sides:
            times = np.append(times, side.t[side.t > times.max(initial=-np.inf)])
        columns = {
            f"{label}.{name}": path
            for label, side in zip(SIDES, self._sides, strict=True)
            for name, path in paths_at(side, times).items()
        }
        for name, wedge in self.wedges.items():
            for part, path in wedge.paths.items():
                columns[f"wedge.{name}.{part}"] = np.append(path, np.full(len(times) - len(path), np.nan))
        return times, columns

    def _target(self, path: PathLike) -> "Path":
        output_path(path, self.second.model)
        return output_path(path, self.first.model)

    def _require_paths(self) -> None:
        if not (self.first.paths or self.second.paths):
            raise ValueError(f"there are no paths, since the status is '{self.status}'")


def summary_of(comparison: Comparison) -> "Page":
    return comparison_page(comparison._compared, comparison.labels)
