"""Both sides of a comparison in one figure: policies against a state, paths over time, and wedges."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from epidsl.model.parts import family_of
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.plots.paths import (
    COLOURS,
    DASHES,
    add_legend,
    axis_label,
    description_of,
    draw_panels,
    label_time,
    label_values,
    literal,
    member_colour,
    name_members,
)
from epidsl.output.text.families import by_family
from epidsl.output.timeline import eventful_until
from epidsl.studies.comparisons.comparison import Compared, shared_policies
from epidsl.studies.comparisons.resampling import paths_at
from epidsl.studies.comparisons.wedge_paths import WedgePath

Panel = Callable[[Axes], None]

_LEGEND_INCHES = 0.4
_MOST_APART = 12  # paths with a panel each; beyond that, the members of a group share one
# The total comes first and is pale, since a part often lies on top of it.
_WEDGE_STYLES = {"total": ("#BBBBBB", "-"), "static": (COLOURS[2], "--"), "dynamic": (COLOURS[6], ":")}


def draw_comparison(figure: Figure, compared: Compared, labels: Sequence[str]) -> None:
    first, second = sides = compared.outcomes
    policies = shared_policies(first.model, second.model) if compared.against else []
    wedges = (
        {c.name: compared.wedges.by_name[c.name] for c in first.model.controls} if compared.wedges else {}
    )
    before = [partial(_against, compared, name) for name in policies]
    after = [partial(_wedge, first, name, wedge, _shared_end(sides)) for name, wedge in wedges.items()]
    draw_sides(figure, sides, labels, before, after)


def draw_sides(
    figure: Figure,
    sides: Sequence[Outcome],
    labels: Sequence[str],
    before: Sequence[Panel] = (),
    after: Sequence[Panel] = (),
) -> None:
    """The paths of two runs over time, between other panels."""
    names, end = _names(sides), _shared_end(sides)
    groups = [[name] for name in names] if len(names) <= _MOST_APART else list(by_family(names).values())
    draw_panels(
        figure, [*before, *(partial(_over_time, sides, g, end) for g in groups), *after], sides[0].model
    )
    figure.set_figheight(figure.get_figheight() + _LEGEND_INCHES)
    # Where members share a panel the colours are theirs, and dashes alone tell the sides apart.
    colours = COLOURS if len(groups) == len(names) else ("0.3", "0.3")
    keys = [Line2D([], [], color=colours[k], linestyle=DASHES[k]) for k in range(len(sides))]
    texts = [
        label if side.status == "solved" else f"{label} ({side.status})"
        for label, side in zip(labels, sides, strict=True)
    ]
    add_legend(figure, keys, texts, loc="outside lower center", ncols=2, frameon=False)


def _names(sides: Sequence[Outcome]) -> list[str]:
    policies = [name for side in sides for name in side.model.policy_names]
    states = [state.name for side in sides for state in side.model.states]
    return [name for name in dict.fromkeys(policies + states) if any(name in side.paths for side in sides)]


def _shared_end(sides: Sequence[Outcome]) -> float:
    return max(_end(side, _names(sides)) for side in sides if side.paths)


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
    axes.set(xlabel=axis_label(sides[0].model, state), ylabel=literal(name))


def _over_time(sides: Sequence[Outcome], members: Sequence[str], end: float, axes: Axes) -> None:
    drawn, colours = [], [member_colour(k, len(members)) for k in range(len(members))]
    for index, side in enumerate(sides):
        last = paths_at(side, np.array([end])) if side.paths and side.t[-1] < end else None
        for name, colour in zip(members, colours, strict=True):
            if name in side.paths:
                t, path = side.t, side.paths[name]
                if last:
                    t, path = np.append(t, end), np.append(path, last[name])
                style = colour if len(members) > 1 else COLOURS[index], DASHES[index]
                drawn.append(_line(axes, side, t, path, end, *style))
    if len(members) > 1:
        name_members(axes, [Line2D([], [], color=colour) for colour in colours], members)
    description = description_of(sides[0].model, members[0]) or description_of(sides[-1].model, members[0])
    label = family_of(members[0]) if len(members) > 1 else members[0]
    label_values(axes, label, description, np.concatenate(drawn))


def _wedge(side: Outcome, name: str, wedge: WedgePath, end: float, axes: Axes) -> None:
    for part, style in _WEDGE_STYLES.items():
        _line(axes, side, wedge.t, wedge.paths[part], end, *style)
    axes.lines[0].set_linewidth(3)
    axes.legend(axes.lines, list(_WEDGE_STYLES), fontsize="small", framealpha=0.7)
    axes.set_title(literal(f"wedge in {name}, along the planner's path"), fontsize="medium")
    axes.set_ylabel(literal(f"objective per unit of {name}"))


def _line(axes: Axes, side: Outcome, t: Array, path: Array, end: float, colour: str, dashes: str) -> Array:
    """Draw a path up to the time `end`, and return the values drawn."""
    count = int(np.searchsorted(t, end)) + 1
    values = np.ma.masked_invalid(path[:count])
    steps = "steps-post" if side.model.clock == "discrete" else "default"
    axes.plot(t[:count], values, color=colour, linestyle=dashes, drawstyle=steps)
    label_time(axes, side.model, t[0], end)
    return values.compressed()
