"""Both sides of a comparison in one figure: policies against a state, paths over time, and wedges."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epidsl.numeric.outcome import Outcome
from epidsl.numeric.system import Array
from epidsl.output.plots import COLOURS, DASHES, draw_panels, label_time, label_values, literal
from epidsl.output.timeline import eventful_until
from epidsl.studies.comparison import Compared, shared_policies
from epidsl.studies.resampling import paths_at
from epidsl.studies.wedge_paths import WedgePath

_LEGEND_INCHES = 0.4
# The total comes first and is pale, since a part often lies on top of it.
_WEDGE_STYLES = {"total": ("#BBBBBB", "-"), "static": (COLOURS[2], "--"), "dynamic": (COLOURS[6], ":")}


def draw_comparison(figure: Figure, compared: Compared, labels: Sequence[str]) -> None:
    sides = compared.outcomes
    draw_panels(figure, _panels(compared), sides[0].model)
    figure.set_figheight(figure.get_figheight() + _LEGEND_INCHES)
    axes = figure.axes[-1]
    keys = []
    for label, side, colour, dashes in zip(labels, sides, COLOURS, DASHES, strict=False):
        text = label if side.status == "solved" else f"{label} ({side.status})"
        keys += axes.plot([], [], color=colour, linestyle=dashes, label=literal(text))
    figure.legend(
        keys, [str(key.get_label()) for key in keys], loc="outside lower center", ncols=2, frameon=False
    )


def _panels(compared: Compared) -> list[Callable[[Axes], None]]:
    first, second = sides = compared.outcomes
    policies = [name for side in sides for name in side.model.policy_names]
    states = [state.name for side in sides for state in side.model.states]
    names = [name for name in dict.fromkeys(policies + states) if name in first.paths or name in second.paths]
    end = max(_end(side, names) for side in sides if side.paths)
    panels: list[Callable[[Axes], None]] = []
    if compared.against:
        panels += [partial(_against, compared, name) for name in shared_policies(first.model, second.model)]
    panels += [partial(_over_time, sides, name, end) for name in names]
    if compared.wedges:
        wedges = compared.wedges.by_name
        panels += [partial(_wedge, first, c.name, wedges[c.name], end) for c in first.model.controls]
    return panels


def _end(side: Outcome, names: Sequence[str]) -> float:
    if side.model.horizon.kind != "infinite":
        return float(side.t[-1])
    return eventful_until(side, [name for name in names if name in side.paths])


def _against(compared: Compared, name: str, axes: Axes) -> None:
    state, sides = compared.against, compared.outcomes
    assert state is not None
    for index, side in enumerate(sides):
        if side.paths:
            axes.plot(side.paths[state], side.paths[name], color=COLOURS[index], linestyle=DASHES[index])
    crossings = [found for found in compared.crossings if found.control == name]
    for found in crossings:
        axes.plot(found.state, found.value, "o", color=COLOURS[6], markersize=4)
    where = f", equal at {state} = {crossings[0].state:.4g}" if crossings else ""
    axes.set_title(literal(f"{name} against {state}{where}"), fontsize="medium")
    axes.set(xlabel=literal(state), ylabel=literal(name))


def _over_time(sides: Sequence[Outcome], name: str, end: float, axes: Axes) -> None:
    drawn = []
    for index, side in enumerate(sides):
        if name in side.paths:
            t, path = side.t, side.paths[name]
            if t[-1] < end:
                t, path = np.append(t, end), np.append(path, paths_at(side, np.array([end]))[name])
            drawn.append(_line(axes, side, t, path, end, COLOURS[index], DASHES[index]))
    parts = (part for side in sides for part in (*side.model.controls, *side.model.states))
    description = next((part.description for part in parts if part.name == name), "")
    label_values(axes, name, description, np.concatenate(drawn))


def _wedge(side: Outcome, name: str, wedge: WedgePath, end: float, axes: Axes) -> None:
    for part, style in _WEDGE_STYLES.items():
        _line(axes, side, wedge.t, wedge.paths[part], end, *style)
    axes.lines[0].set_linewidth(3)
    axes.legend(axes.lines, list(_WEDGE_STYLES), fontsize="small", framealpha=0.7)
    axes.set_title(literal(f"wedge in {name}, along the planner's path"), fontsize="medium")


def _line(axes: Axes, side: Outcome, t: Array, path: Array, end: float, colour: str, dashes: str) -> Array:
    """Draw a path up to the time `end`, and return the values drawn."""
    count = int(np.searchsorted(t, end)) + 1
    values = np.ma.masked_invalid(path[:count])
    steps = "steps-post" if side.model.clock == "discrete" else "default"
    axes.plot(t[:count], values, color=colour, linestyle=dashes, drawstyle=steps)
    label_time(axes, side.model, t[0], end)
    return values.compressed()
