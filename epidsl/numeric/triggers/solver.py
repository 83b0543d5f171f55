"""The best rule is searched for, checked, and simulated in full with the errors that the search leaves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.model.rewriting import define_controls
from epidsl.numeric import budget
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.outcome import Check, Outcome, Progress, Rival, status_of
from epidsl.numeric.search.thresholds import ROUGH, SAME_REFINED
from epidsl.numeric.simulate import simulate
from epidsl.numeric.triggers import search
from epidsl.numeric.triggers.errors import with_search_errors
from epidsl.numeric.triggers.search import NEARBY
from epidsl.numeric.triggers.trials import OutOfBudget, Trial, Trials
from epidsl.numeric.verify.required import with_required_checks

METHOD = "search"
_HOPELESS = 100  # tolerances: a breach that two kinds of descent cannot bring below this stays
_MOST_ROUNDS = 4  # of checks, each of which found a better rule
_RUNAWAY = 1e-4  # from the cube's face: the constant is then 1e4 times its usual size


@dataclass
class _Findings:
    """`others` are the ends of fresh searches near the best. The gains are those of its checks."""

    best: Trial | None = None
    rivals: list[Trial] = field(default_factory=list)
    others: list[Trial] = field(default_factory=list)
    nearby_gain: float = np.nan
    fresh_gain: float = np.nan
    spread: float = 0.0  # by how much the last fresh searches fell short, where the objective has jumps
    is_infeasible: bool = False


@np.errstate(all="ignore")
def solve_by_search(form: Restated, tol: float, progress: Progress) -> tuple[Outcome, bool]:
    """Return the outcome, and whether the rule is beyond a method that follows a path by its slopes."""
    model, trials, found = form.original, Trials(form.probe, progress), _Findings()
    with suppress(OutOfBudget):
        _search(trials, found, tol)
    best = found.best or min(trials.made.values(), key=trials.merit, default=None)
    if best is None:
        return Outcome(model=model, status="failed", method=METHOD), True
    with budget.suspended():
        outcome = _outcome(model, trials, found, best, tol)
    outcome = with_required_checks(replace(outcome, model=model, method=METHOD))
    return outcome, best.slides or bool(trials.is_threshold.any())


def is_beaten(outcome: Outcome, other: Outcome, tol: float) -> bool:
    """Return whether the other outcome is solved, and clearly better."""
    if other.status != "solved" or outcome.objective is None or other.objective is None:
        return False
    assert outcome.model.objective is not None
    gain = (outcome.objective - other.objective) * (1 if outcome.model.objective.sense == "minimize" else -1)
    return gain > 3 * tol * abs(other.objective)


def _search(trials: Trials, found: _Findings, tol: float) -> None:
    """Fill in the findings as they come, so that they stand if the budget runs out."""
    if not (optima := _rough_optima(trials)):
        return
    found.best = best = _refined(trials, optima[0])
    if best.breach > _HOPELESS * tol:
        found.best = best = search.by_simplex(trials, best, NEARBY)
        if best.breach > _HOPELESS * tol:
            found.is_infeasible = True
            return
    for rough in _separate(trials, best, optima[1:], tol):
        may_win = trials.merit(rough) < trials.merit(best) + ROUGH + rough.swing
        rival = _refined(trials, rough) if may_win else trials.at(rough.point)
        best, rival = sorted((best, rival), key=trials.merit)
        found.best, found.rivals = best, [*found.rivals, rival]
    for done in range(_MOST_ROUNDS):
        nearby = search.polled(trials, best)
        if (gain := trials.merit(best) - trials.merit(nearby)) > 30 * best.noise:
            nearby = search.by_simplex(trials, nearby, NEARBY)
        others = list(_afresh(trials, nearby, done))
        best = min([nearby, *others], key=trials.merit)
        found.nearby_gain, found.fresh_gain = gain, trials.merit(nearby) - trials.merit(best)
        found.best, found.others = best, [each for each in (nearby, *others) if each is not best]
        if max(found.nearby_gain, found.fresh_gain) <= tol:
            break
    if trials.model.clock == "discrete":
        found.spread = min(map(trials.merit, others)) - trials.merit(best)
        found.others = list(_ends_of_flats(trials, best))


def _rough_optima(trials: Trials) -> list[Trial]:
    starts, optima = search.basins(trials, search.sample(trials)), list[Trial]()
    if trials.model.clock == "discrete" and starts:
        optima = [search.evolved(trials, 0), *(search.by_simplex(trials, start, NEARBY) for start in starts)]
    for start in starts if trials.model.clock == "continuous" else ():
        optima.append(search.descended(trials, start.point, True, optima))
    return sorted(optima, key=trials.merit)


def _refined(trials: Trials, optimum: Trial) -> Trial:
    return search.descended(trials, optimum.point, False) if optimum.is_rough else optimum


def _separate(trials: Trials, best: Trial, others: list[Trial], tol: float) -> Iterator[Trial]:
    """Yield the feasible optima from which the way to each better one leads uphill."""
    known = [best]
    for other in others:
        margin = trials.merit(other) + SAME_REFINED * tol + 10 * other.noise

        def is_behind_a_hill(end: Trial, start: Trial = other, margin: float = margin) -> bool:
            way = (start.point + share * (end.point - start.point) for share in (0.1, 0.3, 0.5, 0.7))
            return any(trials.merit(trials.at(point, is_rough=True)) > margin for point in way)

        is_apart = all(abs(other.point - each.point).max() > 5 * NEARBY for each in known)
        if other.breach > 10 * tol or not (is_apart and all(map(is_behind_a_hill, known))):
            continue
        if trials.merit(search.polled(trials, other, [NEARBY])) > trials.merit(other) - ROUGH:
            known.append(other)
            yield other


def _afresh(trials: Trials, best: Trial, done: int) -> Iterator[Trial]:
    """Yield the ends of two more searches, which share no trial with the one that found `best`."""
    if trials.model.clock == "discrete":
        yield from (search.evolved(trials, 1 + done, best, reach) for reach in (0.1, NEARBY))
        return
    move = NEARBY * np.cos(1.0 + 2.4 * np.arange(trials.count) + done)
    move = np.copysign(np.maximum(abs(move), NEARBY / 2), move)
    for side, spacing in ((1, -0.7), (-1, 1.5)):
        other = search.descended(trials, best.point + side * move, False, spacing=spacing)
        is_short = trials.merit(other) - trials.merit(best) > 100 * best.noise
        yield search.by_simplex(trials, other, NEARBY / 4) if is_short else other


def _ends_of_flats(trials: Trials, best: Trial) -> Iterator[Trial]:
    """Yield the farthest trial that is as good as the best, each way along each axis."""
    for direction in (*np.eye(trials.count), *-np.eye(trials.count)):
        near, far = 1e-9, 1.0
        for _ in range(10):
            middle = (near * far) ** 0.5
            is_as_good = trials.merit(trials.at(best.point + middle * direction)) < trials.merit(best) + 1e-8
            near, far = (middle, far) if is_as_good else (near, middle)
        yield trials.at(best.point + (near if near > 1e-9 else 0.0) * direction)


def _outcome(model: Model, trials: Trials, found: _Findings, best: Trial, tol: float) -> Outcome:
    def simulated(trial: Trial, tol: float) -> Outcome:
        values = zip(model.controls, trials.constants(trial.point), strict=True)
        return simulate(define_controls(model, {c.name: sympy.Float(x) for c, x in values}), tol=tol)

    outcome, where = simulated(best, tol), trials.described(best.point)
    if outcome.objective is None:
        reason = outcome.reason and replace(outcome.reason, message=f"with {where}, {outcome.reason.message}")
        return Outcome(model=model, status=outcome.status, method=METHOD, reason=reason)
    if outcome.broken_constraints and found.is_infeasible:
        broken = outcome.broken_constraints[0]
        message = f"no rule keeps the constraints; the nearest has {where}, and {broken.message}"
        reason = Diagnostic(message, broken.source, "loosen the limit, or widen the ranges of the constants")
        return Outcome(model=model, status="infeasible", method=METHOD, reason=reason)
    if runaway := _runaway(trials, best, tol):
        return Outcome(model=model, status="unbounded", method=METHOD, reason=runaway)
    advice = "narrow the ranges of the constants, or loosen --tol"
    missed = max(abs(trials.sign * outcome.objective - best.cost) / trials.size - best.swing, 0.0)
    breach = np.nan if outcome.broken_constraints and best.breach <= tol / 2 else best.breach
    warnings = [each for each in outcome.warnings if each not in outcome.broken_constraints]
    checks = {
        **outcome.checks,
        "objective": Check("the full simulation reproduces the search's objective", missed, tol, advice),
        "constraints": Check("the run keeps the constraints", breach, 10 * tol, advice),
        "neighbours": Check("no rule close by does better", found.nearby_gain, tol, advice),
        "starts": Check("searching again from elsewhere does no better", found.fresh_gain, tol, advice),
    }
    status, reason = status_of(checks, model.source)
    outcome = replace(
        outcome,
        status=status,
        reason=reason,
        checks=checks,
        other_optima=tuple(
            Rival(trials.sign * rival.cost, trials.described(rival.point))
            for rival in sorted(found.rivals, key=trials.merit)
        ),
        warnings=(*warnings, *[_jagged(model, found.spread)] * bool(found.spread > tol)),
        broken_constraints=(),
        details={**outcome.details, "trials": len(trials.made)},
    )
    close = [each for each in found.others if trials.merit(each) - trials.merit(best) <= 10 * tol]
    return with_search_errors(outcome, [simulated(each, tol) for each in close or found.others])


def _jagged(model: Model, spread: float) -> Diagnostic:
    message = (
        f"the objective jumps whenever a switch moves by a period, and searches ended {spread:.1g} apart"
    )
    return Diagnostic(message, model.source, "a rule that is better by about that share may exist", "warning")


def _runaway(trials: Trials, best: Trial, tol: float) -> Diagnostic | None:
    """Return a constant that has gone off towards an infinite bound, and still gains on the way."""
    for j, side in np.argwhere(trials.is_endless & (abs(best.point[:, None] - [0, 1]) < _RUNAWAY)):
        nearer = best.point.copy()
        nearer[j] = abs(side - 10 * _RUNAWAY)
        if trials.merit(trials.at(nearer)) - trials.merit(best) > 100 * tol:
            control = trials.model.controls[j]
            message = f"the objective keeps improving as {control.name} {'grows' if side else 'falls'}"
            return Diagnostic(message, control.source, "give it a bound, or a cost")
    return None
