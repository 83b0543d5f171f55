"""The papers' main figures, drawn as `replication.toml` describes them."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epidsl.output.files import write_file
from epidsl.output.plots.paths import COLOURS, DASHES, literal, save_figure
from epidsl.replication.formulas import NoValue
from epidsl.replication.papers import Table
from epidsl.replication.reading import Readings

_PANEL_INCHES = (4.0, 3.0)
_MOST_COLUMNS = 3
_MARKED_POINTS = 30  # so few come from a sweep, and each is marked


def draw(picture: Table, readings: Mapping[str, Readings], path: Path) -> None:
    """Raises NoValue, and writes nothing, if a run that the picture shows is not solved."""
    if "map" in picture:
        if not (content := readings[picture["map"]].policy_map):
            raise NoValue(f"run '{picture['map']}' is not solved")
        write_file(path, content)
        return

    panels = [{**picture, **panel} for panel in picture["panels"]]
    columns = 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    rows = math.ceil(len(panels) / columns)
    figure = Figure((columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.7), layout="constrained")
    figure.suptitle(literal(picture["title"]))
    for index, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index)
        _draw_panel(axes, panel, readings)
        if "lines" in picture["panels"][index - 1] and len(panel["lines"]) > 1:
            axes.legend(fontsize="small")
    if len(shared := picture.get("lines", ())) > 1:
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=min(len(shared), 4), frameon=False)
    save_figure(figure, path)


def _draw_panel(axes: Axes, panel: Table, readings: Mapping[str, Readings]) -> None:
    across, up = panel["x"], panel["y"]
    low, high = across["range"]
    for index, (label, source) in enumerate(panel["lines"].items()):
        run, _, part = source.removesuffix("]").partition("[")
        paths = readings[run].paths.get(part, {})
        if not paths:
            raise NoValue(f"run '{run}' is not solved")
        x, y = (paths[axis["path"]] * axis.get("scale", 1) + axis.get("shift", 0) for axis in (across, up))
        # Values past the end of the axis would stretch the other one.
        shown = slice(np.searchsorted(np.maximum.accumulate(x), high) + 1)
        style = "o" * (len(x) <= _MARKED_POINTS) + DASHES[index % len(DASHES)]
        colour = COLOURS[index % len(COLOURS)]
        axes.plot(x[shown], y[shown], style, color=colour, markersize=3, label=literal(label))
    for label, level in up.get("levels", {}).items():
        axes.axhline(level, color="grey", linewidth=0.8)
        axes.annotate(literal(label), (high, level), ha="right", va="bottom", color="dimgrey", size="small")
    axes.set(xlim=(low, high), xlabel=literal(across["label"]), ylabel=literal(up["label"]))
    axes.margins(y=0.08)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 6))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
