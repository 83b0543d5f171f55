"""Two runs side by side: the welfare gap, the wedges, the crossings, and reports over both."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from epidsl.language.decode import spelled_out
from epidsl.language.faults import choices, did_you_mean
from epidsl.model.diagnostics import Diagnostic, ModelError, Source, refusal
from epidsl.model.model import Agent, Model
from epidsl.numeric.budget import within_budget
from epidsl.numeric.runs.outcome import Outcome, Progress
from epidsl.studies.calibration import calibrated, prepared
from epidsl.studies.chance.solving import simulate_with_chances, solve_with_chances
from epidsl.studies.comparisons.crossings import Crossing, find_crossings
from epidsl.studies.comparisons.joint_reports import SIDES, JointReports
from epidsl.studies.comparisons.phase_curves import PhaseCurve
from epidsl.studies.comparisons.wedge_paths import WedgePaths, wedge_paths
from epidsl.symbolic.lagrangian import Lagrangian

_OTHER_COMPARISONS = (
    'compare it with a fixed policy (--fix "L=0"), other settings (--with-scenario, --with-set) or '
    "another model (--with); in Python, pass a second model"
)


@dataclass(frozen=True)
class Side:
    model: Model
    agent: Agent

    @property
    def chooses(self) -> bool:
        return bool(self.model.controls) or self.model.horizon.kind == "free"


@dataclass(frozen=True, kw_only=True, eq=False)
class Compared:
    sides: tuple[Side, Side]  # as given, before any calibration
    outcomes: tuple[Outcome, Outcome]
    welfare_gap: float | None  # how much better the first side does, whichever the objective's sense
    reports: Mapping[str, float | None]
    against: str | None
    crossings: tuple[Crossing, ...]
    wedges: WedgePaths | None
    warnings: tuple[Diagnostic, ...]


def compare(
    first: Side,
    second: Side,
    *,
    against: str | None,
    reports: Mapping[str, str],
    method: str,
    tol: float,
    progress: Progress | None = None,
    optimizer: str = "auto",
    time_limit: float | None = None,
) -> Compared:
    """Whatever can be refused is refused before the first solve."""
    models = first.model, second.model
    _require_comparable(first, second)
    against = None if against is None else _shared_state(against, models)
    policies = shared_policies(*models) if against else []
    joint = JointReports(reports, models, policies)

    def run(side: Side, label: str) -> Outcome:
        return within_budget(lambda: outcome_of(side, label), time_limit)

    def outcome_of(side: Side, label: str) -> Outcome:
        told = progress and (lambda step: progress(f"{label}: {step}"))
        if not side.chooses:
            return simulate_with_chances(side.model, tol=tol, progress=told)
        # Collocation optimises one objective, so it cannot find an equilibrium.
        chosen = "auto" if (side.agent, method) == ("private", "collocation") else method
        return solve_with_chances(
            side.model, method=chosen, agent=side.agent, tol=tol, progress=told, optimizer=optimizer
        )

    settled = {model: calibrated(model) for model in dict.fromkeys(models)}
    ready = [Side(prepared(settled[side.model], side.agent), side.agent) for side in (first, second)]
    outcomes = run(ready[0], "first side"), run(ready[1], "second side")
    have_paths = all(outcome.paths for outcome in outcomes)
    gap, warnings = _welfare_gap(outcomes)
    if have_paths and gap is not None:
        warnings += _unlike_starts(models, outcomes)

    crossings: list[Crossing] = []
    if against and have_paths:
        curves = [PhaseCurve.of(outcome, against) for outcome in outcomes]
        warnings += _not_monotone(curves)
        crossings = [found for name in policies for found in find_crossings(curves[0], curves[1], name)]

    wedges = None
    if first.model is second.model and first.chooses and have_paths:
        planner, private = outcomes if first.agent == "planner" else outcomes[::-1]
        if switches := first.model.switches:
            message = "wedges are not derived for a model with switches"
            warnings.append(Diagnostic(message, switches[0].source, severity="warning"))
        else:
            wedges = wedge_paths(planner, private, lambda model: run(Side(model, "private"), "wedges"))

    values, unknown = joint.evaluate(outcomes, crossings)
    return Compared(
        sides=(first, second),
        outcomes=outcomes,
        welfare_gap=gap,
        reports=values,
        against=against,
        crossings=tuple(crossings),
        wedges=wedges,
        warnings=(*warnings, *unknown),
    )


def shared_policies(first: Model, second: Model) -> list[str]:
    """The controls, free or fixed, that both models have."""
    return [name for name in first.policy_names if name in second.policy_names]


def _require_comparable(first: Side, second: Side) -> None:
    alone = first.model is second.model
    if alone and (first.agent == second.agent or not first.chooses):
        why = "both sides are the same" if first.chooses else "nobody chooses anything in this model"
        raise refusal(f"there is nothing to compare: {why}", first.model.source, _OTHER_COMPARISONS)
    for side in (first, second):
        if side.agent == "private" and side.chooses:
            try:
                Lagrangian(side.model, "private")
            except ModelError as error:
                if not alone or side.model.objective is None:
                    raise
                (found,) = error.errors
                raise ModelError([replace(found, hint=f"{found.hint}; or {_OTHER_COMPARISONS}")]) from None


def _shared_state(text: str, models: Sequence[Model]) -> str:
    name = spelled_out(text.strip())
    first, second = ([state.name for state in model.states] for model in models)
    shared = [state for state in first if state in second]
    if name not in shared:
        source = Source("--against", text=text, width=len(text))
        hint = did_you_mean(name, shared, choices("shared states", shared))
        raise refusal(f"'{text}' is not a state of both sides", source, hint)
    return name


def _welfare_gap(outcomes: Sequence[Outcome]) -> tuple[float | None, list[Diagnostic]]:
    first, second = outcomes
    goal, other_goal = first.model.objective, second.model.objective
    if first.objective is None or second.objective is None or goal is None or other_goal is None:
        return None, []
    if goal.sense != other_goal.sense:
        message = "there is no welfare gap: one side maximizes and the other minimizes"
        hint = "relate the objectives in a report, with first(objective) and second(objective)"
        return None, [Diagnostic(message, other_goal.source, hint, "warning")]
    gap = first.objective - second.objective
    return (gap if goal.sense == "maximize" else 0.0 - gap), []


def _unlike_starts(models: Sequence[Model], outcomes: Sequence[Outcome]) -> list[Diagnostic]:
    """`= steady` reads alike on both sides, so it is easy to miss that it hands one of them a head start."""
    waiting = {state.name for state in models[1].states if state.initial is None}
    for state in models[0].states:
        if state.initial is None and state.name in waiting:
            first, second = (outcome.paths[state.name][0] for outcome in outcomes)
            if not math.isclose(first, second, rel_tol=1e-4):
                message = (
                    f"each side starts at its own steady state, with {state.name} = {first:.6g} and "
                    f"{second:.6g}, and the welfare gap includes that difference"
                )
                hint = f"for a common start, give {state.name} a number"
                return [Diagnostic(message, state.source, hint, "warning")]
    return []


def _not_monotone(curves: Sequence[PhaseCurve]) -> list[Diagnostic]:
    warnings = []
    for side, curve in zip(SIDES, curves, strict=True):
        name = curve.state
        source = Source("--against", text=name, width=len(name))
        if curve.turns:
            message = (
                f"{name} is not monotone on the {side} side: it turns at t = {curve.t[-1]:.4g}, "
                f"where {name} = {curve.values[-1]:.4g}"
            )
            warnings.append(
                Diagnostic(message, source, "crossings are sought only up to the turn", "warning")
            )
        elif not curve.direction:
            message = f"{name} does not move on the {side} side, so no crossings are sought"
            warnings.append(Diagnostic(message, source, severity="warning"))
    return warnings
