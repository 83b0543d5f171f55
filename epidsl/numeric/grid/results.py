"""From a solved grid and a run of its policy to the outcome that a user reads, with its evidence."""

from dataclasses import dataclass, fields, replace

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.grid.closed_loop import Columns
from epidsl.numeric.grid.equations import Place
from epidsl.numeric.grid.fitting import pressures
from epidsl.numeric.grid.history import History
from epidsl.numeric.grid.iteration import Level
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.limits import Extrapolated
from epidsl.numeric.runs.outcome import Check, Outcome, Status, status_of
from epidsl.numeric.runs.periods import Periods
from epidsl.numeric.runs.reports import Numbers
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.verify.evidence import Evidence, Reading, Step

METHOD = "grid"

_CLEAR_BREACH = 0.05
_AT_ORDER_ONE_HALF = 2.4  # beside a kink, a policy's error falls only as the root of the spacing
_SHARED_ERROR = 0.25  # of the tolerance: the ends of the axes are the same on every grid
_ENDLESS = 1e6  # times the objective's expected size


@dataclass(frozen=True)
class Estimate:
    """Extrapolated values. `error` is that of the initial state's, relative to the objective's `size`."""

    level: Level
    traced: Level  # the finest whose traffic is known
    size: float
    error: float
    earlier: Level | None = None  # the same from grids half as fine


def early_failure(problem: Problem, pilot: Level) -> tuple[Status, Diagnostic] | None:
    """What a finer grid would not cure."""
    model, probe = problem.model, problem.probe
    assert model.objective is not None
    zero, controls = np.zeros(1), [probe.controls_at(share)[:, None] for share in (0.5, 0.02, 0.98)]
    faults = [
        first_fault(probe.system, Points(zero, zero, problem.start[:, None], u, zero)) for u in controls
    ]
    if faults[0] and all(faults):
        return "failed", faults[0]
    if not np.isfinite(pilot.at_start(problem)):
        return "failed", Diagnostic("the values on the grid overflow", model.source, "narrow it with --range")
    if pilot.traffic and pilot.traffic.faded > 0.5 and pilot.traffic.size > _ENDLESS * problem.value_size:
        hint = "discount more, make the payoff vanish in the long run, or give a finite horizon"
        return "unbounded", Diagnostic(
            "the objective diverges: its payoff never fades", model.objective.source, hint
        )
    return None


def outcome_of(history: History, rougher: History | None, estimate: Estimate, tol: float) -> Outcome:
    """Return the outcome of a run of the policy. `rougher` is that of a coarser grid's, in longer steps."""
    problem, level = history.problem, estimate.level
    model, columns = problem.model, history.columns()
    outcome = Outcome(model=model, status="failed", method=METHOD, agent=problem.agent)
    if columns is None or not history.is_complete:
        reached = min(loop.t for loop in history.closed_loops)
        message = f"the grid's policy could not be followed past t = {reached:.6g}"
        return replace(outcome, reason=Diagnostic(message, model.source, "widen the grid with --range"))
    if impossible := _impossible_hazard(problem, columns):
        return replace(outcome, reason=impossible)
    if runaway := _runaway(history, columns):
        return replace(outcome, status="unbounded", reason=runaway)
    run = history.run()
    checks = _checks(history, run, estimate, tol)
    status, reason = status_of(checks, model.source)
    breach = history.worst_breach(run)
    if breach and breach.relative > _CLEAR_BREACH and not history.feedback.is_feasible(0, _start(problem))[0]:
        message = f"no policy on the grid keeps the constraints: under the best one, {breach}"
        hint = "loosen the constraint, or widen the controls' bounds"
        return replace(
            outcome, status="infeasible", reason=Diagnostic(message, breach.constraint.source, hint)
        )
    objective = problem.sign * history.closed_loops[0].expected + 0.0
    answer = Reading(run, objective)
    dates = np.union1d(history.calendar.dates, [loop.began for loop in history.closed_loops])
    entries = np.flatnonzero(np.diff(columns.regime, prepend=-1))
    times = run.points.t if isinstance(run, Periods) else run.output_times(dates)
    outcome = replace(
        outcome,
        status=status,
        reason=reason,
        objective=objective,
        t=times,
        paths=run.paths(times),
        checks=checks,
        details={
            "grid": " by ".join(
                f"{n} {name}" for n, name in zip(level.meshes[0].shape, problem.names, strict=True)
            ),
            "nodes": level.values.size,
            "tolerance": tol,
            "grid_value": problem.sign * level.at_start(problem),
        },
        sampler=run.paths,
        feedback=history.feedback,
        spells=tuple((float(columns.t[k]), int(columns.regime[k])) for k in entries),
    )
    if rougher is None or not rougher.is_complete:  # nothing is known of the errors
        return replace(outcome, reports=answer.reports.values, warnings=tuple(answer.reports.warnings))
    before = Reading(rougher.run(), problem.sign * rougher.closed_loops[0].expected)
    if isinstance(run, Trajectory):
        own = {part.name: getattr(run, part.name) for part in fields(run)}
        answer = Reading(_Compared(**own, rougher=before.run), objective)
    step = Step(before, answer, weight=_AT_ORDER_ONE_HALF)
    return Evidence(answer, {"mesh": step}, unseen=_SHARED_ERROR * tol).stated_in(outcome)


@dataclass(frozen=True, kw_only=True)
class _Compared(Trajectory):
    """A run whose peaks are held against a `rougher` run at the same date.

    A spike in the last cell before a boundary is as high on any grid, but is not where the other has it.
    """

    rougher: Trajectory | Periods

    def peak(self, expr: sympy.Expr, numbers: Numbers) -> tuple[float, float]:
        top, date = super().peak(expr, numbers)
        if date > self.rougher.end:
            return top, date
        return Extrapolated(top, abs(top - self.rougher.at(expr, numbers, date))), date


def _start(problem: Problem) -> Place:
    return Place(0.0, 0.0, problem.start[problem.kept, None])


def _checks(history: History, run: Trajectory | Periods, estimate: Estimate, tol: float) -> dict[str, Check]:
    """Two checks share the tolerance, since the objective can be off by their sum."""
    problem, level, size = history.problem, estimate.level, estimate.size
    finer = "this is the finest grid that is affordable; loosen --tol, or narrow the grid with --range"
    gap = max(abs(loop.expected - loop.promised) / max(size, loop.size) for loop in history.closed_loops)
    breach = history.worst_breach(run)
    broken = max(breach.relative if breach else 0.0, 0.0)
    # One history shows neither that all keep the constraints, nor that the penalty has not bent the policy.
    charged = abs(level.at_start(problem, level.penalties)) / size
    effect, advice = np.nan, ""
    if estimate.traced.traffic:
        pressed = max(pressures(problem, estimate.traced), key=lambda pressure: pressure.effect, default=None)
        effect = pressed.effect if pressed else 0.0
        if pressed:
            name, end = problem.names[pressed.axis], ("lower", "upper")[pressed.end]
            advice = f"{name} presses on the {end} end of its axis; widen it with --range {name}=LOW:HIGH"
    faded = estimate.traced.traffic.faded if estimate.traced.traffic else np.nan
    return {
        "horizon": Check(
            "payoffs in the far future do not matter",
            faded,
            tol / 10,
            "the objective diverges, or the path rests between nodes; add discounting, or use collocation",
        ),
        "domain": Check("the ends of the grid do not move the value", effect, tol / 2, advice),
        "refinement": Check(
            "a finer grid gives the same value", estimate.error, tol - min(gap, tol / 2), finer
        ),
        "objective": Check(
            "the policy, run on the true dynamics, earns the grid's value", gap, tol / 2, finer
        ),
        "constraints": Check(
            "the policy keeps the constraints",
            max(broken, charged),
            tol,
            f"{breach}; {finer}" if broken > tol else finer,
        ),
        "iteration": Check(
            "policy iteration has converged", level.unsettled, tol, "bound the controls more tightly"
        ),
    }


def _runaway(history: History, columns: Columns) -> Diagnostic | None:
    problem = history.problem
    for regime in np.unique(columns.regime).tolist():
        part = columns[(columns.regime == regime) & (columns.discount > 1e-3)]
        at = Place(part.t, part.side, part.states[problem.kept])
        if (j := history.feedback.choosers[regime].runs_away(at, part.controls)) is not None:
            control = problem.model.controls[j]
            message = f"the objective improves without limit as {control.name} is pushed further"
            return Diagnostic(
                message, control.source, "bound it, give it a cost, or bound the states that it moves"
            )
    return None


def _impossible_hazard(problem: Problem, columns: Columns) -> Diagnostic | None:
    for k, regime in enumerate(problem.regimes):
        part = columns[(columns.regime == k) & (columns.discount > 1e-3)]
        if not (regime.random and len(part.t)):
            continue
        hazards = regime.probe.values(
            [switch.expr for switch in regime.random], part.states, part.controls, part.t
        )
        is_negative = hazards < -1e-3 * abs(hazards).max(axis=1, keepdims=True)
        if (wrong := is_negative | (problem.is_discrete & (hazards.cumsum(axis=0) > 1 + 1e-9))).any():
            moment = int(wrong.any(axis=0).argmax())
            switch = regime.random[which := int(wrong[:, moment].argmax())]
            fault = "is negative" if is_negative[which, moment] else "takes the total for its regime above 1"
            message = f"at t = {part.t[moment]:.6g} this {switch.kind} {fault}"
            return Diagnostic(message, switch.source, "limit it with max(...) or min(...)")
    return None
