"""A sweep as a picture: numbers along its main axis, a bifurcation diagram, or paths with their bands."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epidsl.language.faults import choices, did_you_mean
from epidsl.model.expressions import PeakTime, When
from epidsl.model.parts import family_of
from epidsl.numeric.evaluation.arrays import Array
from epidsl.output.plots.paths import (
    COLOURS,
    DASHES,
    add_legend,
    axis_label,
    description_of,
    literal,
    member_colour,
    title_of,
)
from epidsl.output.plots.sweep_members import draw_members
from epidsl.output.results.sweep_paths import QUANTILES, Band, bands_by_cell
from epidsl.output.text.families import by_family
from epidsl.output.text.sweep import point_label, telling_outputs
from epidsl.output.timeline import is_flat, time_units
from epidsl.studies.sweeps.axes import Axis
from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.table import Entry, Table, main_axis, off_axis

_MOST_PANELS = 16
_PANEL_INCHES = (3.6, 2.6)
_LEGEND_SAMPLES = 5
_MOST_MARKERS = 40
_SHADES = {"5% to 95% of samples": (0, 0.15), "25% to 75%": (1, 0.25)}  # a row of QUANTILES, and its opacity
_DASHES = {"stable": "-", "saddle": "-", "unstable": "--"}
_GREY = "0.3"


class SweepPicture:
    """Each colour is a series: the points that differ only along the main axis, or only in their sample."""

    def __init__(self, table: Table, names: Sequence[str] | None) -> None:
        self.table, self.plan, self.model = table, table.swept.plan, table.swept.job.model
        self.axis = main_axis(self.plan)
        self.is_steady = table.swept.job.kind == "steady"
        self.series: dict[Point, list[Entry]] = {}
        for entry in table.entries:
            self.series.setdefault(off_axis(entry.point.cell, self.axis), []).append(entry)
        self._legend: dict[str, Any] = {}
        self.panels = self._panels(names)

    def draw(self, figure: Figure) -> None:
        shown = self.panels[:_MOST_PANELS]
        columns = 2 if len(shown) == 4 else max(min(len(shown), 3 if len(shown) <= 9 else 4), 1)
        rows = math.ceil(len(shown) / columns)
        width = max(columns, 1.6) * _PANEL_INCHES[0]
        figure.set_size_inches(width, max(rows, 1.25) * _PANEL_INCHES[1] + 0.8)
        figure.set_layout_engine("constrained", hspace=0.08, wspace=0.05)
        for index, panel in enumerate(shown, start=1):
            panel(axes := figure.add_subplot(rows, columns, index))
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
        if self._legend:
            labels, handles = list(self._legend), list(self._legend.values())
            fitting = max(int(11 * width / (max(map(len, labels)) + 8)), 1)
            add_legend(figure, handles, labels, loc="outside lower center", ncols=fitting, frameon=False)
        title = title_of(self.model)
        if len(shown) < len(self.panels):
            title += f" (the first {len(shown)} of {len(self.panels)} panels)"
        if not shown:
            title += " (no point has a result to draw)"
        figure.suptitle(literal(textwrap.fill(title.strip(), int(10 * width))))

    def _panels(self, names: Sequence[str] | None) -> list[Callable[[Axes], None]]:
        left_out = "R0" if self.is_steady else "other_optima"
        numbers = [name for name in telling_outputs(self.table) if name != left_out]
        if names:
            known = [*self.table.outputs, *self._path_names]
            families = by_family(known)
            names = [member for name in names for member in families.get(name, [name])]
            for name in (name for name in names if name not in known):
                hint = did_you_mean(str(name), known, choices("names", known))
                raise KeyError(f"there is nothing named {name!r} to draw; {hint}")
            numbers = [name for name in names if name in self.table.outputs]
            paths = [name for name in names if name not in numbers]
        else:
            # Against an axis, the path of each free control shows what the numbers cannot.
            moving = {family_of(control.name) for control in self.model.controls if not control.constant}
            wanted = moving if self.axis and not self.plan.is_sampled else None
            paths = [n for n in self._path_names if n not in numbers]
            paths = [n for n in paths if wanted is None or family_of(n) in wanted]
            room = max(_MOST_PANELS - len(by_family(numbers)), _MOST_PANELS // 2)
            paths = [name for members in [*by_family(paths).values()][:room] for name in members]
        draw_number = self._along_axis if self.axis else self._spread if self.plan.is_sampled else self._dots
        panels = [partial(self._panel, draw_number, members) for members in by_family(numbers).values()]
        drawn_paths = [partial(self._panel, self._paths, members) for members in by_family(paths).values()]
        return [*panels, *drawn_paths] if self.axis else [*drawn_paths, *panels]

    def _panel(self, draw: Callable[[str, Axes], None], members: Sequence[str], axes: Axes) -> None:
        is_path = draw == self._paths
        colours_are_free = len(self.series) == 1 and not (is_path and self.axis)
        draw_members(axes, members, draw, colours_are_free)
        label = literal(family_of(members[0]) if len(members) > 1 else members[0])
        is_date = any(
            r.name == members[0] and isinstance(r.expr, PeakTime | When) for r in self.model.reports
        )
        if is_date and (units := time_units(self.model)):
            label += literal(f" ({units})")
        if is_path or self.axis:
            axes.set_ylabel(label)
            _fit_values(axes)
        else:
            axes.set_xlabel(label)
        if self.axis and not is_path:
            self._mark_failures(self.axis, axes)
        self._title(axes, members[0])

    @cached_property
    def _bands(self) -> dict[Point, Band]:
        return bands_by_cell(self.table.swept)

    @property
    def _path_names(self) -> list[str]:
        """Of all points, which differ where a set's size is swept."""
        return list(dict.fromkeys(name for band in self._bands.values() for name in band.paths))

    def _coloured(self, keys: Iterable[Point]) -> dict[Point, Any]:
        """A colour for each key, with its label in the legend. Too many to tell apart are shaded in order."""
        keys = list(keys)
        shaded = len(keys) > len(COLOURS)
        named = np.linspace(0, len(keys) - 1, _LEGEND_SAMPLES if shaded else len(keys)).round().astype(int)
        colours = [member_colour(i, len(keys)) for i in range(len(keys))]
        for i in named if len(keys) > 1 else ():
            self._legend[point_label(self.table, keys[i])] = Line2D(
                [], [], color=colours[i], ls=self._dashes(colours[i])
            )
        return dict(zip(keys, colours, strict=True))

    def _dashes(self, colour: Any) -> Any:
        """So that a line shows through one that lies on it. Among branches, dashes mean stability."""
        is_dashed = colour in COLOURS and not self.is_steady
        return DASHES[COLOURS.index(colour) % len(DASHES)] if is_dashed else "-"

    def _along_axis(self, name: str, axes: Axes) -> None:
        assert self.axis is not None
        x = np.sort(np.array(self.axis.values, float))
        for key, colour in self._coloured(self.series).items():
            colour = colour if len(self.series) > 1 else _GREY
            at: dict[Any, list[Entry]] = {value: [] for value in x.tolist()}
            for entry in self.series[key]:
                at[entry.point.value(self.axis)].append(entry)
            if self.is_steady:
                self._branches(axes, x, list(at.values()), name, colour)
            elif self.plan.is_sampled:
                found = [_solved_values(entries, name) for entries in at.values()]
                rows = [
                    np.quantile(v, QUANTILES) if len(v) else np.full(len(QUANTILES), np.nan) for v in found
                ]
                self._band(axes, x, np.transpose(rows), colour)
            else:
                y = [next(iter(_solved_values(entries, name)), np.nan) for entries in at.values()]
                size = 3.5 if len(x) <= _MOST_MARKERS else 1
                axes.plot(x, y, color=colour, ls=self._dashes(colour), marker="o", markersize=size)
        if x[0] > 0 and x[-1] > 50 * x[0] and np.diff(x).max() > 5 * np.diff(x).min():
            axes.set_xscale("log")
        axes.set_xlabel(axis_label(self.model, self.axis.name))

    def _mark_failures(self, axis: Axis, axes: Axes) -> None:
        failed = {e.point.value(axis) for e in self.table.entries if e.row.status != "solved"}
        if failed:
            style: dict[str, Any] = {"color": "#CC0000", "marker": "x", "linestyle": ""}
            axes.plot(
                [*failed], [0] * len(failed), transform=axes.get_xaxis_transform(), clip_on=False, **style
            )
            self._legend["not solved"] = Line2D([], [], **style)

    def _branches(self, axes: Axes, x: Array, line: list[list[Entry]], name: str, colour: Any) -> None:
        """A steady state reaches halfway to its neighbours on the branch, dashed if it is unstable."""
        branches: dict[tuple[int, int], dict[int, Entry]] = {}
        for place, entries in enumerate(line):
            for entry in entries:
                if entry.branch and entry.row.status == "solved":
                    branches.setdefault((entry.point.sample, entry.branch), {})[place] = entry
        fine = np.interp(np.arange(2 * len(x) - 1) / 2, np.arange(len(x)), x)
        for branch in branches.values():
            y = np.array(
                [branch[i].row.values.get(name) if i in branch else None for i in range(len(x))], float
            )
            halved = np.insert(y, range(1, len(y)), (y[:-1] + y[1:]) / 2)
            for stability in sorted({entry.row.stability for entry in branch.values()}):
                here = np.zeros(len(fine), bool)
                here[[2 * i for i, entry in branch.items() if entry.row.stability == stability]] = True
                reached = np.convolve(here, [1, 1, 1], "same") > 0
                style = {"color": colour, "linestyle": _DASHES.get(stability, ":"), "marker": "o"}
                style |= {"markerfacecolor": "white" if stability == "unstable" else colour}
                style |= {"markersize": 3.5 if len(x) <= _MOST_MARKERS or len(branch) < 3 else 0}
                opacity = 0.3 if self.plan.is_sampled else 1
                axes.plot(
                    fine, np.where(reached, halved, np.nan), markevery=list(here), alpha=opacity, **style
                )
                key = {"color": _GREY, "markerfacecolor": "white" if stability == "unstable" else _GREY}
                self._legend.setdefault(stability, Line2D([], [], **{**style, **key}))

    def _band(self, axes: Axes, x: Array, quantiles: Array, colour: Any, many: bool = False) -> None:
        axes.plot(x, quantiles[len(QUANTILES) // 2], color=colour, ls=self._dashes(colour))
        if self.plan.is_sampled and not many:
            self._legend.setdefault("median", Line2D([], [], color=_GREY))
            for label, (row, opacity) in _SHADES.items():
                axes.fill_between(x, quantiles[row], quantiles[-1 - row], color=colour, alpha=opacity, lw=0)
                self._legend.setdefault(label, Patch(color=_GREY, alpha=opacity * (1 + row / 2), lw=0))

    def _paths(self, name: str, axes: Axes) -> None:
        cells = list(dict.fromkeys(point.cell for point in self.plan.points))
        if self.axis and len(self.series) > 1:
            # The colours already stand for the series, so the members of each grow darker along the axis.
            colours = self._coloured(self.series)
            colours = {cell: colours[off_axis(cell, self.axis)] for cell in cells}
        else:
            colours = self._coloured(cells)
        for cell, band in self._bands.items():
            if name not in band.paths:
                continue
            self._band(axes, band.t, band.paths[name], colours[cell], len(cells) > len(COLOURS))
            if self.axis and len(self.series) > 1:
                rank = sorted(self.axis.values).index(cell.value(self.axis))
                axes.lines[-1].set_alpha(0.25 + 0.75 * rank / (len(self.axis.values) - 1))
        units = time_units(self.model)
        axes.set_xlabel(literal(f"time ({units})" if units else "time"))
        axes.margins(x=0)

    def _spread(self, name: str, axes: Axes) -> None:
        values = _solved_values(self.table.entries, name)
        count = int(np.clip(np.sqrt(len(values) / len(self.series)), 5, 40))
        is_single = not len(values) or is_flat(values)
        bins = np.histogram_bin_edges(values[:1] if is_single else values, count | 1).tolist()
        for key, colour in self._coloured(self.series).items():
            axes.hist(_solved_values(self.series[key], name), bins, color=colour, alpha=0.6)
        axes.set_ylabel("steady states" if self.is_steady else "samples")
        axes.locator_params(axis="x", nbins=5)

    def _dots(self, name: str, axes: Axes) -> None:
        for place, (key, colour) in enumerate(self._coloured(self.series).items()):
            for entry in self.series[key]:
                face = "white" if entry.row.stability == "unstable" else colour
                for value in _solved_values([entry], name):
                    axes.plot(value, place, "o", color=colour, markerfacecolor=face)
                if stability := entry.row.stability:
                    face = "white" if stability == "unstable" else _GREY
                    self._legend[stability] = Line2D([], [], color=_GREY, marker="o", mfc=face, linestyle="")
        labels = [literal(point_label(self.table, key)) for key in self.series]
        axes.set_yticks(range(len(labels)), labels, fontsize="small")
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)

    def _title(self, axes: Axes, name: str) -> None:
        description = description_of(self.model, name)
        axes.set_title(literal(textwrap.fill(description, 40, max_lines=2)), fontsize="medium")


def _fit_values(axes: Axes) -> None:
    limits = np.array(axes.dataLim.intervaly)
    if np.isfinite(limits).all() and limits[0] and is_flat(limits):
        axes.set_ylim(*sorted((0, 2 * limits[0])))  # or rounding error would fill the panel
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))


def _solved_values(entries: Iterable[Entry], name: str) -> Array:
    values = np.array(
        [entry.row.values.get(name) for entry in entries if entry.row.status == "solved"], float
    )
    return values[np.isfinite(values)]
