"""Why the boundary-value method does not apply to a problem."""

from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.numeric.bvp.private.reach import Reach
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.transcription import DirectSetup
from epidsl.numeric.runs.constraints import breaches
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.runs.reports import Reporter

_CLEARLY_BROKEN = 0.03  # on a mesh that is not refined yet


def obstacle(setup: Setup, reason: str, source: Source | None = None) -> Diagnostic:
    source = source or setup.problem.model.source
    if setup.agent == "private":
        hint = "state the model in discrete time, or smooth that part of it"
        return Diagnostic(
            f"the private equilibrium cannot be found from its conditions: {reason}", source, hint
        )
    return Diagnostic(
        f"the boundary-value method does not apply: {reason}", source, "use --method collocation"
    )


def in_the_model(setup: Setup) -> Diagnostic | None:
    conditions, problem = setup.conditions, setup.problem
    model = problem.model
    if conditions.gaps:
        return obstacle(
            setup, f"its conditions are incomplete ({conditions.gaps[0].message})", conditions.gaps[0].source
        )
    if any(moment != problem.end or moment.gap is not None for moment in problem.moments):
        return obstacle(setup, "a control sets a date")
    if isinstance(setup, DirectSetup):
        return None
    if conditions.extremes:
        return obstacle(
            setup,
            "a peak or trough acts as a constraint on the states",
            conditions.extremes[0].constraint.source,
        )
    if model.switches:
        return obstacle(setup, "a reset makes the states jump", model.switches[0].source)
    if conditions.jumps or any(
        isinstance(q.end, float) and q.end > 0 and q.kind == "value" for q in problem.quantities
    ):
        return obstacle(setup, "at(...) in the objective or a constraint makes the shadow values jump")
    return None


def on_the_path(setup: Setup, direct: Candidate) -> Diagnostic | None:
    """Return a binding state constraint or a singular arc that the direct solution shows."""
    path, mesh = direct.path, direct.mesh
    points = path.at_nodes((0.5,))
    time = mesh.lengths * points.discount
    lower, upper = setup.problem.probe.control_bounds
    constraints = setup.conditions.path_constraints
    excesses = setup.conditions_system.evaluate([constraint.excess for constraint in constraints], points)
    # Against its size so far, since a stock that grows for ever dwarfs its own past.
    early = abs(excesses[:, points.discount > 0.05]).max(axis=1, keepdims=True, initial=0.0)
    binding = excesses > -1e-4 * np.maximum(np.maximum.accumulate(abs(excesses), axis=1), early)
    pressed = abs(direct.duals.path_rows) @ direct.row_sizes
    pressed += (
        (direct.duals.lower_bounds + direct.duals.upper_bounds) * setup.scaling.states(path)[:, None]
    ).sum(axis=2)
    pressed[-1, -1] = 0
    for constraint, binds in zip(constraints, binding, strict=True):
        if constraint.on_states_only and (pressed.sum(axis=1) * binds)[:-1].sum() > 1e-5 * direct.size:
            start = points.t[np.argmax(binds)]
            reason = f"the constraint {constraint.label} binds on the states from t = {start:.4g}"
            return obstacle(setup, reason, constraint.source)
    held = binding[[not constraint.on_states_only for constraint in constraints]].any(axis=0)
    for j, condition in enumerate(setup.conditions.controls):
        margin = 1e-2 * abs(points.controls[j]).max()
        inside = (points.controls[j] > lower[j] + margin) & (points.controls[j] < upper[j] - margin) & ~held
        arc = inside & np.append(inside[1:], False) & np.append(False, inside[:-1]) & (points.discount > 1e-3)
        if condition.is_linear and not condition.control.constant and time @ arc > 1e-2 * time.sum():
            name, start = condition.control.name, points.t[np.argmax(arc)]
            reason = f"{name} follows a singular arc from about t = {start:.3g}, where no condition fixes it"
            return obstacle(setup, reason, condition.control.source)
    return None


def crossed_limit(setup: Setup, root: Candidate) -> Diagnostic | None:
    """Return a constraint that an equilibrium breaks because the agents' conditions leave it out."""
    model = setup.problem.model
    reach = Reach(model)
    for breach in breaches(Reporter(root.path.trajectory()), root.path.at_nodes((0.5, 1.0))):
        constraint = breach.constraint
        if breach.relative > _CLEARLY_BROKEN and not reach.includes(constraint.excess):
            hint = "give each agent a cost or a limit of its own, or solve the planner's problem"
            return Diagnostic(
                f"in equilibrium {breach}, and no one agent can prevent it", constraint.source, hint
            )
        if breach.relative > _CLEARLY_BROKEN and not isinstance(setup, DirectSetup):
            return obstacle(
                setup,
                f"under a free horizon they ignore limits on the states, and {breach}",
                constraint.source,
            )
    return None


def no_equilibrium(setup: Setup) -> Diagnostic:
    message = "no equilibrium was found: Newton's method converged from no start"
    hint = "give a `guess:`, or a finite horizon if there are many seasons or waves, or use discrete time"
    return _chatter(setup, message) or Diagnostic(message, setup.problem.model.source, hint)


def with_chatter_named(setup: Setup, outcome: Outcome) -> Outcome:
    """Return the outcome, with the likely cause if an equilibrium's mesh did not settle."""
    if (
        outcome.agent == "private"
        and outcome.reason
        and any(not outcome.checks[name].passed for name in {"mesh", "swings"} & outcome.checks.keys())
    ):
        return replace(outcome, reason=_chatter(setup, outcome.reason.message) or outcome.reason)
    return outcome


def _chatter(setup: Setup, message: str) -> Diagnostic | None:
    """Return the fault of a control that enters linearly, if there is one. With a lag, mixing overshoots."""
    controls = [
        each.control for each in setup.conditions.controls if each.is_linear and not each.control.constant
    ]
    if not controls:
        return None
    names = " or ".join(control.name for control in controls)
    return Diagnostic(
        f"{message}; {names} enters linearly, and may switch on and off ever faster if it acts with a lag",
        controls[0].source,
        f"loosen --tol, or add a cost in {controls[0].name}^2, which ends the switching",
    )
