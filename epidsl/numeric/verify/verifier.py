"""The last word on an outcome, from the model as loaded and the answer in that model's own variables.

A search has checks of its own, which steer it. They see the model that it solved, and so would pass the
right answer to a wrongly restated problem. Each check here stands beside theirs, and the worse one counts.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from sympy.core.relational import Relational

from epidsl.model.expressions import Functional, Peak, PeakTime, Trough, When
from epidsl.model.model import Model
from epidsl.model.parts import Constraint
from epidsl.model.rewriting import placed_expressions, rewrite_expressions
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.switching import random_switches
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.answer import Answer
from epidsl.numeric.runs.constraints import Breach, breaches, constraint_size
from epidsl.numeric.runs.outcome import Check, Outcome, status_of
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.piecewise import inside_node_times
from epidsl.numeric.runs.reports import NoValue, Reporter, evaluate_reports
from epidsl.numeric.verify.accuracy import Accuracy
from epidsl.numeric.verify.redundancy import with_open_multipliers
from epidsl.numeric.verify.replay import Replay, replay_path, replay_periods
from epidsl.numeric.verify.required import with_required_checks
from epidsl.numeric.verify.timetable import Timetable

_ADVICE = "try a smaller --tol, or another --method"
_JUST_BEFORE = 1e-9  # of a date: where a run shows the last values before a jump
_INTEGRATOR_NOISE = 1e-10  # relative error in a replayed state


@np.errstate(all="ignore")
def verified(outcome: Outcome, tol: float) -> Outcome:
    """Return the outcome with the replay's checks, and a status that they and all the others bear out."""
    answer = outcome.answer or _of_a_run(outcome)
    if answer is None or outcome.status not in ("solved", "inaccurate"):
        return with_required_checks(outcome)
    timetable = Timetable(outcome.model)
    found = _checks(timetable, answer, outcome, tol)
    if not all(check.passed for check in found.values()) and (eased := _eased(timetable, answer, tol)):
        found = _checks(eased, answer, outcome, tol)
    checks = dict(outcome.checks)
    for name, check in found.items():
        if name not in checks or (checks[name].passed and not check.error <= checks[name].error):
            checks[name] = check
    status, reason = status_of(checks, outcome.model.source)
    if outcome.status == "inaccurate":
        status, reason = outcome.status, outcome.reason
    outcome = with_open_multipliers(outcome, answer)
    return with_required_checks(replace(outcome, status=status, reason=reason, checks=checks))


def _of_a_run(outcome: Outcome) -> Answer | None:
    """Return the paths of a simulation, or of a grid's policy, if its regimes may have been restated.

    Otherwise it ran the model as loaded itself. A rule that slides needs more than the replay's integrator.
    """
    model, t, sampler = outcome.model, outcome.t, outcome.sampler
    if sampler is None or not model.regimes or random_switches(model):
        return None
    if model.clock == "continuous" and (outcome.method == "grid" or thresholds(model)):
        return None

    def sample(times: Array, side: Array) -> Points:
        paths = sampler(np.where(side < times, times * (1 - 2 * _JUST_BEFORE), times))
        states, controls = (
            np.reshape([paths[part.name] for part in parts], (len(parts), len(times)))
            for parts in (model.states, model.controls)
        )
        return Points(times, side, states, controls, np.ones(len(times)))

    return Answer(t[np.append(np.diff(t) > 10 * _JUST_BEFORE * t[1:], True)], sample)


def _checks(timetable: Timetable, answer: Answer, outcome: Outcome, tol: float) -> dict[str, Check]:
    model = timetable.model
    legible = _while_legible(timetable, answer, tol)
    is_discrete = model.clock == "discrete"
    replay = replay_periods(timetable, legible) if is_discrete else replay_path(timetable, legible, tol)
    how = "an independent forward recursion" if is_discrete else "an independent integrator"
    stray, state = _worst_stray(replay, outcome.t[-1]) if replay else (math.nan, "a state")
    checks = {"paths": Check(f"{how} reproduces the states", stray, tol**0.5, f"{state} strays; {_ADVICE}")}
    if replay and legible.earned:
        error = _objective_error(replay, legible.earned(legible.edges[-1])) / answer.size
        checks["objective"] = Check(f"{how} reproduces the objective", error, tol, _ADVICE)
    if replay and outcome.method != "simulation":
        # A total or a last value cannot be judged from a part of the run.
        is_whole = legible is answer and model.horizon.kind != "infinite"
        found = [b for b in _breaches(replay, outcome.t[-1]) if is_whole or b.constraint.along_path]
        where = "in that recursion" if is_discrete else "between mesh points"
        amount, broken = (found[0].relative + 0.0, f"{found[0]}; ") if found else (0.0, "")
        checks["constraints"] = Check(f"the constraints hold {where}", amount, 10 * tol, broken + _ADVICE)
    if replay and timetable.loaded.regimes and legible is answer:
        gap = max(_report_gaps(replay, outcome), default=0.0)
        checks["reports"] = Check("that run gives the same reports", gap, tol**0.5, _ADVICE)
    return checks


def _objective_error(replay: Replay, claimed: float) -> float:
    try:
        return abs(Reporter(replay.expected).objective() + replay.charge - claimed)
    except NoValue:
        return math.nan


def _worst_stray(replay: Replay, shown: float) -> tuple[float, str]:
    run = replay.run
    starts = run.points.t if isinstance(run, Periods) else run.edges[:-1]
    worst = replay.strays[:, starts <= shown].max(axis=1)
    if not len(worst):
        return 0.0, "no state"
    return float(worst.max()), run.system.model.states[int(worst.argmax())].name


def _breaches(replay: Replay, shown: float) -> list[Breach]:
    run = replay.run
    if isinstance(run, Periods):
        return replace(run, points=select(run.points, slice(round(shown) + 1))).breaches()
    return breaches(Reporter(run), run.everywhere())


def _report_gaps(replay: Replay, outcome: Outcome) -> Iterator[float]:
    """Yield how far the replay puts each report beyond its stated error, relative to its scale.

    Regimes and hazards are the only restatements that touch reports. An extreme or a date may be ill-posed,
    and a limit may need a longer run, so those are left to their error estimates.
    """
    model, run = replay.run.system.model, replay.run
    if model.horizon.kind == "infinite":
        run = replace(run, infinite=True)
    accuracy = Accuracy(evaluate_reports(run, outcome.objective, outcome.multipliers))
    for report in model.reports:
        values = outcome.reports.get(report.name), accuracy.reports.values[report.name]
        errors = outcome.report_errors.get(report.name, 0.0), accuracy.errors[report.name]
        is_sharp = not model.inline_functions(report.expr).has(Peak, Trough, PeakTime, When)
        if is_sharp and None not in (*values, *errors) and model.depends_on(report.expr) <= run.system.names:
            gap = abs(np.ptp(np.array(values))) - 3 * np.sum(np.array(errors))
            yield gap / accuracy.scale(report.name) if gap > 0 else 0.0


def _along(timetable: Timetable, answer: Answer) -> Points:
    if timetable.model.clock == "discrete":
        return timetable.with_parameters(answer.sample(answer.edges, answer.edges))
    return timetable.with_parameters(answer.sample(*inside_node_times(answer.edges, (0.0, 0.5, 1.0))))


def _while_legible(timetable: Timetable, answer: Answer, tol: float) -> Answer:
    """Return the answer up to where the payoff, as it is written, is lost in the rounding of the states.

    A cost that divides by `I - Q` is noise once the two agree to ten digits. The solver follows the
    difference itself, and from there on only its own replay can judge it.
    """
    model = timetable.model
    if (
        answer.earned is None
        or model.objective is None
        or model.objective.is_whole
        or model.clock == "discrete"
    ):
        return answer
    system, points = System(model), _along(timetable, answer)
    noise = _INTEGRATOR_NOISE * np.random.default_rng(0).uniform(-1, 1, (len(points.states), 1))
    payoff, shaken = (
        system.evaluate([model.objective.expr], replace(points, states=points.states * (1 + each)))[0]
        for each in (0.0, noise)
    )
    is_lost = ~(abs(shaken - payoff) <= tol * np.maximum(abs(payoff), np.nanmedian(abs(payoff))))
    is_lost &= np.isfinite(payoff) | (points.t > 0)
    # A jump flips at one point, but what is lost in rounding stays lost.
    first = int(np.argmax(is_lost)) // 3
    if is_lost[3 * first :].mean() < 0.5 or first < 2:
        return answer
    return replace(answer, edges=answer.edges[: first + 1])


def _eased(timetable: Timetable, answer: Answer, tol: float) -> Timetable | None:
    """Return the model with each threshold that the answer rides along moved just clear of it, if any.

    Such a threshold acts as a constraint, and is kept to the same tolerance as one.
    """
    system, points, moved = System(timetable.model), _along(timetable, answer), {}
    for node in thresholds(timetable.model):
        limit = Constraint(left=node.gts, relation=">=", right=node.lts, text="", source=system.model.source)
        gaps, band = system.evaluate([node.gts - node.lts], points)[0], 10 * tol
        band *= constraint_size(system, limit, points)
        side = np.sign(gaps[abs(gaps).argmax()])
        if abs((side * gaps).min()) < band:
            moved[node] = sympy.Gt(node.gts + 2 * side * band, node.lts, evaluate=False)
    if not moved:
        return None
    loaded = timetable.loaded
    return Timetable(rewrite_expressions(loaded, lambda e: loaded.inline_functions(e).xreplace(moved)))


def thresholds(model: Model) -> set[Relational]:
    """Return the inequalities in the model's formulas that a state moves."""
    found = {n for e, _ in placed_expressions(model) for n in model.inline_functions(e).atoms(Relational)}
    return {
        node
        for node in found
        if node.rel_op not in ("==", "!=")
        and not node.has(Functional)
        and model.depends_on(node) & model.laws.keys()
    }
