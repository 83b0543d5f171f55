"""The policy and the value over the states, with the path on them, as curves or heat maps."""

import textwrap
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.errors import bad_argument
from epidsl.output.plots.paths import COLOURS, DASHES, add_legend, description_of, literal, title_of
from epidsl.output.results.feedback import Functions, Map

_PANEL_INCHES = (4.2, 3.3)
_POINTS = 160  # along each side of a heat map
_MARGIN = 0.5  # of the path's own range, on each side of it
_PATH_COLOUR = "#D55E00"
_NO_VALUE = "0.8"


def draw_maps(figure: Figure, outcome: Outcome, functions: Functions) -> None:
    """At t = 0. Of three states, one is held at its initial value."""
    problem = functions.problem
    if not problem.names:
        raise bad_argument("there is no policy map to draw, since no state matters in this model")
    mesh = functions.feedback.meshes[0]
    by_interest = sorted(
        range(len(mesh.axes)), key=lambda k: (k > 0, not mesh.axes[k].in_logs, -mesh.shape[k])
    )
    drawn = sorted(by_interest[:2])
    maps = [functions.map(k, _axes(outcome, functions, k, drawn)) for k in range(len(problem.regimes))]
    names = [problem.names[k] for k in drawn]
    controls = [control.name for control in outcome.model.controls]
    rows, columns = len(maps) if len(drawn) > 1 else 1, len(controls) + 1
    figure.set_size_inches(max(columns, 1.5) * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.5)
    figure.set_layout_engine("constrained", hspace=0.08, wspace=0.05)
    panels = figure.subplots(rows, columns, squeeze=False)
    keys: dict[str, Artist] = {}
    for column, control in enumerate([*controls, None]):
        tables = [found.value if control is None else found.policy[control] for found in maps]
        for k, (found, table) in enumerate(zip(maps, tables, strict=True)):
            axes, regime = panels[k % rows, column], problem.regimes[k].name
            if len(drawn) == 1:
                style = {"color": COLOURS[2 * k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}
                (line,) = axes.plot(found.states[names[0]], table, **style)
                keys |= {regime: line} if regime else {}
            else:
                _draw_heat(axes, found, names, table, tables, control or "value")
                keys |= {"impossible": Patch(color=_NO_VALUE)} if np.isnan(table).any() else {}
            keys |= _draw_path(axes, outcome, functions, k, names, control)
            title = _label(outcome, control) + (f", {regime}" if regime and len(drawn) > 1 else "")
            axes.set_title(literal(textwrap.fill(title, 44)), fontsize="medium")
            axes.set_xlabel(literal(_label(outcome, names[0])))
            axes.set_ylabel(literal(_label(outcome, names[1]) if len(drawn) > 1 else control or "value"))
    add_legend(panels[0, 0], list(keys.values()), list(keys), fontsize="small", framealpha=0.8)

    notes = [f"{name} = {outcome.paths[name][0]:.3g}" for name in problem.names if name not in names]
    notes += ["t = 0"] * (len(functions.feedback.stages) > 1) + [outcome.status] * (
        outcome.status != "solved"
    )
    title = title_of(outcome.model) + (f" ({', '.join(notes)})" if notes else "")
    figure.suptitle(literal(textwrap.fill(title.strip(), int(10 * figure.get_figwidth()))))


def _axes(outcome: Outcome, functions: Functions, regime: int, drawn: list[int]) -> list[Array]:
    """Around the path, or all of a range that the user gave."""
    problem, axes = functions.problem, []
    for k, axis in enumerate(functions.feedback.meshes[regime].axes):
        path, (low, high) = outcome.paths[problem.names[k]], axis.nodes[[0, -1]]
        margin = _MARGIN * (np.ptp(path) or abs(path[0]) or high - low)
        if not axis.is_asked_for and low < path.max() + margin and path.min() - margin < high:
            if not problem.probe.is_compartment[problem.kept[k]]:
                low = max(low, path.min() - margin, path.min() / 2 if axis.in_logs and low >= 0 else low)
            high = min(high, path.max() + 2 * margin, _last_sensible(functions, regime, k, path))
        if k not in drawn:
            axes.append(path[:1].clip(low, high))
        elif len(drawn) > 1:
            axes.append(np.linspace(low, high, _POINTS))
        else:
            axes.append(replace(axis, nodes=np.array([low, high])).divided(3 * _POINTS).nodes)
    return axes


def _last_sensible(functions: Functions, regime: int, k: int, path: Array) -> float:
    """A state that rises to a limit whatever the controls means nothing above it."""
    problem = functions.problem
    if len(problem.kept) > 1:
        return np.inf
    probe, above = problem.regimes[regime].probe, problem.all_states(np.array([[1.01 * path.max()]]))
    drifts = [
        probe.values(probe.laws, above, probe.controls_at(share))[problem.kept[k], 0]
        for share in (0.02, 0.98)
    ]
    return float(path.max()) if max(drifts) < 0 and path[-1] > path[0] else np.inf


def _draw_heat(
    axes: Axes, found: Map, names: list[str], table: Array, alike: list[Array], label: str
) -> None:
    across, up = (found.states[name] for name in names)
    every = np.ma.masked_invalid(np.concatenate([other.ravel() for other in alike])).compressed()
    low, high = (every.min(), every.max()) if len(every) else (0, 1)
    heat = np.ma.masked_invalid(table.reshape(len(across), len(up)).T)
    image = axes.pcolormesh(
        across, up, heat, cmap="Blues", vmin=low, vmax=max(high, low + 1e-9), rasterized=True
    )
    axes.set_facecolor(_NO_VALUE)
    axes.figure.colorbar(image, ax=axes, label=literal(label))


def _draw_path(
    axes: Axes, outcome: Outcome, functions: Functions, regime: int, names: list[str], control: str | None
) -> dict[str, Artist]:
    """The part of the run that is spent in this regime. Returns the legend's keys."""
    dates, regimes = np.array(outcome.spells).T
    here = regimes[np.searchsorted(dates, outcome.t, "right") - 1] == regime
    if not here.any():
        return {}
    across = np.where(here, outcome.paths[names[0]], np.nan)
    if len(names) > 1 or control is not None:
        up = outcome.paths[names[1] if len(names) > 1 else control or ""]
    else:
        nodes = functions.feedback.meshes[regime].axes[0].nodes
        up = functions.map(regime, [outcome.paths[names[0]].clip(nodes[0], nodes[-1])]).value
    look = {"linewidth": 2.0} if len(names) > 1 else {"linewidth": 6.0, "alpha": 0.3}
    (path,) = axes.plot(across, up, color=_PATH_COLOUR, **look)  # type: ignore[arg-type]
    if not here[0]:
        return {}
    (start,) = axes.plot(across[0], up[0], "o", color=_PATH_COLOUR, clip_on=False)
    return {"the path": path, "its start": start}


def _label(outcome: Outcome, name: str | None) -> str:
    description = description_of(outcome.model, name or "")
    return "value" if name is None else f"{name}: {description}" if description else name
