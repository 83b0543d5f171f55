"""Settling what a model leaves to its steady states: `calibrate:` and initial values that are `steady`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.model import Agent, Model

if TYPE_CHECKING:
    from epidsl.numeric.steady.results import RestPoint, SteadyStates


def prepared(model: Model, agent: Agent = "planner") -> Model:
    """A model with a number for every parameter and initial value. `steady` means that of `agent`."""
    return _started(calibrated(model), agent)


def calibrated(model: Model) -> Model:
    """Targets hold in the economy before t = 0, with every control free: a fixed policy is an experiment."""
    if not model.calibrations:
        return model

    from epidsl.numeric.steady.targets import calibrated_values

    values = calibrated_values(model.editor.free(model) if model.objective else model)
    return replace(model.set(values), warnings=model.warnings)


def _started(model: Model, agent: Agent) -> Model:
    waiting = [state for state in model.states if state.initial is None]
    if not waiting:
        return model

    from epidsl.numeric.steady.region import just_before_start, stand_in
    from epidsl.numeric.steady.search import find_steady_states

    found = find_steady_states(model, agent, just_before_start(model))
    for state in waiting:
        if state.name in found.accumulating:
            message = f"'{state.name}' only accumulates, so it has no steady value"
            raise refusal(message, state.source, "give it a number, such as 0")
    point = _settled_point(found, [state.name for state in waiting])
    started = model.set({state.name: point.values[state.name] for state in waiting})
    warnings = [
        Diagnostic(
            f"{' + '.join(weights)} never changes and has no initial value, so it is taken to be 1",
            state.source,
            "for another total, give these states values with that sum under `guess:`",
            "warning",
        )
        for weights, _ in found.totals
        if not _is_scale_free(found, list(weights))
        for state in [s for s in waiting if s.name in weights and stand_in(s, model) is None][:1]
    ]
    return replace(started, warnings=(*model.warnings, *warnings))


def _is_scale_free(found: "SteadyStates", names: list[str]) -> bool:
    """Whether twice as many people move twice as much, so that shares serve as well as head counts."""
    from epidsl.numeric.steady.region import Region

    return Region(found.model).is_homogeneous_in(names, found.time)


def _settled_point(found: "SteadyStates", names: list[str]) -> "RestPoint":
    source = next(state.source for state in found.model.states if state.name == names[0])
    hint = "`epidsl steady` lists the steady states; give the initial value as a number"
    points = [point for point in found.points if point.stability != "unstable"]
    points = [point for point in points if point.kind == "endemic"] or points
    if not points:
        lacking = "no steady state is stable or a saddle" if found.points else "the model has no steady state"
        raise refusal(f"'{names[0]} = steady' has no value: before t = 0, {lacking}", source, hint)
    for name in names:
        values = sorted({f"{point.values[name]:.7g}" for point in points}, key=float)
        if len(values) > 1 or any(name in point.continuum for point in points):
            rivals = f"at {name} = {' or '.join(values)}" if len(values) > 1 else "anywhere along a continuum"
            raise refusal(f"'{name} = steady' is ambiguous: the model can rest {rivals}", source, hint)
    return points[0]
