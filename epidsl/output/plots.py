"""Paths over time: a panel for each variable, shared by the members of a group."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epidsl.numeric.outcome import Outcome
from epidsl.output.files import plot_format, write_file
from epidsl.output.page import printable
from epidsl.output.timeline import is_flat, time_units

# Okabe and Ito's colours, which stay apart under colour blindness; dashes keep them apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")

_MOST_PANELS = 20
_PANEL_INCHES = (3.6, 2.6)
_LEGEND_SAMPLES = 4


def literal(text: str) -> str:
    """`text` as matplotlib must be given it to draw it unchanged."""
    return printable(text).replace("$", r"\$")


def draw_paths(figure: Figure, outcome: Outcome, names: Sequence[str], end: float) -> None:
    """Draw the named paths from the start of the run to the time `end`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    shown = list(groups.items())[:_MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3 if len(shown) <= 9 else 4)
    rows = math.ceil(len(shown) / columns)
    width = max(columns, 1.5) * _PANEL_INCHES[0]
    figure.set_size_inches(width, max(rows, 1.25) * _PANEL_INCHES[1] + 0.4)
    figure.set_layout_engine("constrained")
    for index, (group, members) in enumerate(shown, start=1):
        _draw_panel(figure.add_subplot(rows, columns, index), outcome, group, members, end)

    title = outcome.model.title or Path(outcome.model.source.file).name
    if outcome.status != "solved":
        title += f" ({outcome.status})"
    if len(shown) < len(groups):
        title += f" (the first {len(shown)} of {len(groups)} variables)"
    figure.suptitle(literal(textwrap.fill(title, int(10 * width))))


def save_figure(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which says as much as the warning does.
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(picture, format=plot_format(path), dpi=150)
    write_file(path, picture.getvalue())


def _draw_panel(axes: Axes, outcome: Outcome, group: str, members: Sequence[str], end: float) -> None:
    model = outcome.model
    count = int(np.searchsorted(outcome.t, end)) + 1
    paths = np.ma.masked_invalid([outcome.paths[name][:count] for name in members])
    steps = "steps-post" if model.clock == "discrete" else "default"
    # Too many members to tell apart: shade them in order, and name only a few.
    shaded = len(members) > len(COLOURS)
    named = np.linspace(0, len(members) - 1, _LEGEND_SAMPLES if shaded else len(members)).round().astype(int)
    for index, path in enumerate(paths):
        colour = colormaps["viridis"](0.9 * index / len(members)) if shaded else COLOURS[index]
        dashes = "-" if shaded else DASHES[index % len(DASHES)]
        axes.plot(
            outcome.t[:count], path, color=colour, linestyle=dashes, drawstyle=steps, label=members[index]
        )
    if len(members) > 1:
        lines = [axes.lines[index] for index in named]
        axes.legend(lines, [literal(members[index]) for index in named], fontsize="small", framealpha=0.7)

    parts = (*model.controls, *model.states, *model.definitions)
    description = next((part.description for part in parts if part.name == members[0]), "")
    units = time_units(model)
    axes.set_title(literal(textwrap.fill(description, 40, max_lines=2)), fontsize="medium")
    axes.set_xlabel(literal(f"time ({units})" if units else "time"))
    axes.set_ylabel(literal(group if len(members) > 1 else members[0]))
    axes.margins(x=0)
    if end > outcome.t[0]:
        axes.set_xlim(outcome.t[0], end)
    values = paths.compressed()
    if len(values) and values[0] and is_flat(values):
        axes.set_ylim(*sorted((0, 2 * values[0])))  # or rounding error would fill the panel
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
