"""Paths over time: a panel for each variable, shared by the members of a group."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epidsl.model.model import Model
from epidsl.model.parts import family_of
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.files import plot_format, write_file
from epidsl.output.text.page import printable
from epidsl.output.timeline import is_flat, time_units

# Okabe and Ito's colours, which stay apart under colour blindness; dashes keep them apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")

_MOST_PANELS = 20
_PANEL_INCHES = (3.6, 2.6)
_LEGEND_SAMPLES = 4
_LARGEST_DRAWN = 1e300  # an axis with its margins must stay finite
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def literal(text: str) -> str:
    """`text` as matplotlib must be given it to draw it unchanged."""
    return printable(text).replace("$", r"\$")


def draw_paths(figure: Figure, outcome: Outcome, names: Sequence[str], end: float) -> None:
    """Draw the named paths from the start of the run to the time `end`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    panels = [partial(_draw_panel, outcome, group, members, end) for group, members in groups.items()]
    note = "" if outcome.status == "solved" else f" ({outcome.status})"
    draw_panels(figure, panels, outcome.model, note)


def draw_panels(
    figure: Figure, panels: Sequence[Callable[[Axes], None]], model: Model, note: str = ""
) -> None:
    """Lay out as many of the panels as fit, under the model's title and the `note`."""
    shown = panels[:_MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3 if len(shown) <= 9 else 4)
    rows = math.ceil(len(shown) / columns)
    width = max(columns, 1.5) * _PANEL_INCHES[0]
    figure.set_size_inches(width, max(rows, 1.25) * _PANEL_INCHES[1] + 0.4)
    figure.set_layout_engine("constrained", hspace=0.08, wspace=0.05)
    for index, draw in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, columns, index)
        draw(axes)
        axes.ticklabel_format(useOffset=False, scilimits=(-4, 6))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)

    title = title_of(model) + note
    if len(shown) < len(panels):
        title += f" (the first {len(shown)} of {len(panels)} variables)"
    figure.suptitle(literal(textwrap.fill(title.strip(), int(10 * width))))


def title_of(model: Model) -> str:
    """Empty for an untitled model that came from no file."""
    return model.title or Path(model.source.file).name.removeprefix("<text>")


def description_of(model: Model, name: str) -> str:
    parts = (*model.reports, *model.controls, *model.states, *model.definitions, *model.parameters)
    return next((part.description for part in parts if name in (part.name, family_of(part.name))), "")


def axis_label(model: Model, name: str) -> str:
    """With the description, which is where a model states a quantity's unit."""
    description = description_of(model, name)
    return literal(textwrap.fill(f"{name}: {description}" if description else name, 44, max_lines=2))


def label_time(axes: Axes, model: Model, start: float, end: float) -> None:
    units = time_units(model)
    axes.set_xlabel(literal(f"time ({units})" if units else "time"))
    if end > start:
        axes.set_xlim(start, end)


def label_values(axes: Axes, name: str, description: str, values: Array) -> None:
    axes.set_title(literal(textwrap.fill(description, 40, max_lines=2)), fontsize="medium")
    axes.set_ylabel(literal(name))
    if len(values) and values[0] and is_flat(values):
        axes.set_ylim(*sorted((0, 2 * values[0])))  # or rounding error would fill the panel


def add_legend(parent: Axes | Figure, keys: Sequence[Artist], labels: Sequence[str], **style: Any) -> None:
    """The labels are filled in afterwards, since matplotlib may drop one that starts with an underscore."""
    legend = parent.legend(keys, ["-"] * len(keys), **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def member_colour(index: int, count: int) -> Any:
    """Too many members to tell apart are shaded in order."""
    return colormaps["viridis"](0.9 * index / count) if count > len(COLOURS) else COLOURS[index]


def name_members(axes: Axes, keys: Sequence[Artist], members: Sequence[str]) -> None:
    """Of members that are shaded in order, only a few are named."""
    count = _LEGEND_SAMPLES if len(members) > len(COLOURS) else len(members)
    named = np.linspace(0, len(members) - 1, count).round().astype(int)
    add_legend(axes, [keys[k] for k in named], [members[k] for k in named], fontsize="small", framealpha=0.7)


def save_figure(figure: Figure, path: Path) -> None:
    write_file(path, picture_bytes(figure, plot_format(path)))


def picture_bytes(figure: Figure, ending: str) -> bytes:
    picture = io.BytesIO()
    # Left alone, matplotlib stamps a picture with the date, and gives an SVG's parts random ids.
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "epidsl"}):
        # A letter that the font lacks is drawn as a box, which says as much as the warning does.
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(picture, format=ending, dpi=150, metadata=_UNDATED.get(ending))
    content = picture.getvalue()
    return re.sub(rb"%%CreationDate: .*\n", b"", content, count=1) if ending == "eps" else content


def _draw_panel(outcome: Outcome, group: str, members: Sequence[str], end: float, axes: Axes) -> None:
    model = outcome.model
    count = int(np.searchsorted(outcome.t, end)) + 1
    values = np.array([outcome.paths[name][:count] for name in members])
    paths = np.ma.masked_where(~(abs(values) < _LARGEST_DRAWN), values)
    steps = "steps-post" if model.clock == "discrete" else "default"
    for index, path in enumerate(paths):
        colour = member_colour(index, len(members))
        dashes = "-" if len(members) > len(COLOURS) else DASHES[index % len(DASHES)]
        axes.plot(
            outcome.t[:count], path, color=colour, linestyle=dashes, drawstyle=steps, label=members[index]
        )
    if len(members) > 1:
        name_members(axes, list(axes.lines), members)

    _mark_switches(axes, outcome, end)
    description = description_of(model, members[0])
    axes.margins(x=0)
    label_time(axes, model, outcome.t[0], end)
    label_values(axes, group if len(members) > 1 else members[0], description, paths.compressed())


def _mark_switches(axes: Axes, outcome: Outcome, end: float) -> None:
    """Where a path from the grid method enters another regime."""
    for date, regime in outcome.spells[1:]:
        if date < end:
            axes.axvline(date, color="0.4", linestyle=":", linewidth=1)
            name, place = literal(outcome.model.regimes[regime].name), axes.get_xaxis_transform()
            axes.text(date, 0.5, name, transform=place, rotation=90, ha="right", va="center", size="x-small")
