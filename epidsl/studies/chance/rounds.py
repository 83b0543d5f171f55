"""Solving a model with chance constraints, in rounds that tighten or loosen a certain stand-in for each."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.expressions import Discounted
from epidsl.model.model import Model
from epidsl.numeric import budget
from epidsl.numeric.runs.outcome import Check, Outcome, Progress, status_of
from epidsl.numeric.solve import Solver
from epidsl.studies.chance.copies import with_copies, without_copies
from epidsl.studies.chance.dependence import Dependence
from epidsl.studies.chance.design import Design
from epidsl.studies.chance.risk import Chance, Risk

_MOST_ROUNDS = 14
_ROUGH = 1e-3
_STANDARD_ERRORS = 4  # sampling alone fails the check once in some 30000 cases
_BEYOND_REASON = 1e50


@dataclass(frozen=True)
class _Trial:
    design: Design
    risk: Risk
    quantile: float

    @property
    def miss(self) -> float:
        return self.design.miss(self.risk, self.quantile)

    @property
    def is_settled(self) -> bool:
        return self.miss <= self.risk.precision


def solve_in_rounds(model: Model, asked: Solver) -> Outcome:
    """The best policy at the declared values, among those that keep each constraint with its probability."""
    tol, say, solver = asked.tol, asked.progress, replace(asked)
    chances = _chances(model)
    if solver.agent != "planner":
        hint = "solve for the planner, or remove `with probability`"
        raise refusal(
            "private agents cannot be given a chance constraint", chances[0].constraint.source, hint
        )

    if solver.method == "grid" or solver.ranges:
        message = "the grid method finds a rule that reacts to the states, not one policy chosen in advance"
        raise refusal(message, chances[0].constraint.source, "leave out --method grid and --range")

    def attempt(designs: Sequence[Design], stage: str, accuracy: float = tol) -> Outcome:
        solver.tol, solver.progress = accuracy, lambda step: say(f"{stage}, {step}")
        copied = with_copies(chances[0].dependence, [design.requirement for design in designs])
        return without_copies(model, solver.solve(copied))

    if not model.controls and model.horizon.kind != "free":
        outcome, broken = _judged(attempt([], "fixed policy"), chances, tol)
        if not broken:
            return outcome
        reason = replace(broken[0], severity="error", hint="no control is free to prevent it")
        return replace(outcome, status="infeasible", reason=reason)

    designs = [Design.at_median(chance) for chance in chances]
    outcome = attempt(designs, "median draw", max(tol, _ROUGH))
    if not outcome.paths and (freer := attempt([], "no chance constraint", max(tol, _ROUGH))).paths:
        outcome = freer
    if not outcome.paths:
        return outcome
    designs = [design.aimed(Risk(design.chance, outcome, tol)) for design in designs]
    settled = _settled(designs, attempt, tol, say)
    if settled.paths or not budget.is_spent():
        return settled
    outcome, broken = _judged(outcome, chances, tol)
    return replace(outcome, warnings=(*broken, *outcome.warnings))


def simulate_and_judge(model: Model, run: Callable[[Model], Outcome], tol: float) -> Outcome:
    """The run at the declared values, with each probability, and a warning for one that falls short."""
    chances = _chances(model)
    outcome = run(with_copies(chances[0].dependence, []))
    outcome, broken = _judged(replace(outcome, model=model), chances, tol)
    return replace(
        outcome,
        warnings=(*broken, *outcome.warnings),
        broken_constraints=(*broken, *outcome.broken_constraints),
    )


def _chances(model: Model) -> list[Chance]:
    dependence = Dependence(model)
    chances = [Chance(dependence, c) for c in model.constraints if c.probability is not None]
    if model.switches:
        hint = "describe the risk either by `switches:` or by `uncertain:`"
        raise refusal("a chance constraint cannot be used with switches", chances[0].constraint.source, hint)
    if model.horizon.expr is not None and dependence.random_behind(model.horizon.expr):
        hint = "give it a parameter of its own"
        raise refusal("under a chance constraint the horizon must be certain", model.horizon.source, hint)
    for chance in chances:
        if chance.constraint.excess.has(Discounted) and dependence.random_behind(model.discount_rate):
            hint = "write the discounting out, as in integral(exp(-r*t)*x)"
            message = "a chance constraint cannot use discounted(...) where the discount is uncertain"
            raise refusal(message, chance.constraint.source, hint)
    return chances


def _settled(
    designs: list[Design], attempt: Callable[[Sequence[Design], str], Outcome], tol: float, say: Progress
) -> Outcome:
    """Solves, measures and adjusts the designs until every quantile is zero."""
    last: tuple[Outcome, list[_Trial]] | None = None
    for round_number in range(1, _MOST_ROUNDS + 1):
        outcome = attempt(designs, f"round {round_number}")
        if outcome.paths:
            say(f"round {round_number}, trying the policy on other draws")
            trials = [_trial(design, outcome, tol) for design in designs]
            last = outcome, trials
            if all(trial.is_settled for trial in trials) or any(t.quantile > _BEYOND_REASON for t in trials):
                break
            designs = [t.design if t.is_settled else t.design.improved(t.risk, t.quantile) for t in trials]
        elif last and budget.is_spent():
            break
        elif last and any(design.moves_left for design in designs):
            # The new draw asked too much. The probability may still be within reach by a margin.
            designs = [trial.design.shifted(trial.risk, trial.quantile) for trial in last[1]]
        elif last is None or any(trial.quantile > trial.risk.precision for trial in last[1]):
            return _explained(outcome, designs)
        else:
            break
    assert last is not None
    say("counting on fresh draws")
    return _verified(*last)


def _trial(design: Design, outcome: Outcome, tol: float) -> _Trial:
    risk = Risk(design.chance, outcome, tol)
    return _Trial(design, risk, risk.quantile(design.draws[0]))


def _explained(outcome: Outcome, designs: Sequence[Design]) -> Outcome:
    """Says why a constraint was asked to hold at values that the file does not state."""
    reason = outcome.reason
    for design in designs:
        if reason and reason.source == design.chance.constraint.source:
            needs = f"in a draw that a probability of {_percent(design.chance.level)} must cover"
            name = design.chance.constraint.name
            message = re.sub(rf"\b{re.escape(name)}@\d+", name, reason.message) if name else reason.message
            reason = replace(reason, message=f"{message}, {needs}")
    return replace(outcome, reason=reason)


def _verified(outcome: Outcome, trials: Sequence[_Trial]) -> Outcome:
    checks, reports = dict(outcome.checks), dict(outcome.reports)
    for name, trial in zip(_names([trial.risk.chance for trial in trials]), trials, strict=True):
        risk, label = trial.risk, trial.risk.chance.constraint.label
        checks[name] = _counted(risk, name, reports)
        size = max(risk.spread, risk.precision)
        checks[f"{name}_quadrature"] = Check(
            f"by quadrature, {label} is no tighter or looser than its probability needs",
            trial.miss / size if trial.quantile < _BEYOND_REASON else math.nan,
            risk.precision / size,
            "see that the model is defined wherever its distributions reach, or try another probability",
        )
        checks[f"{name}_steps"] = _steps_check(risk)
    details = {**outcome.details, "draws_imposed": sum(len(trial.design.draws) for trial in trials)}
    warnings = (*outcome.warnings, *_doubts(outcome.model, trials))
    return _with_checks(replace(_with_tallies(outcome, reports), details=details, warnings=warnings), checks)


def _doubts(model: Model, trials: Sequence[_Trial]) -> list[Diagnostic]:
    """Which draws to give up is itself a choice. One draw settles it, and so does a policy of one number."""
    if len(model.controls) == 1 and model.controls[0].constant:
        return []
    return [
        Diagnostic(
            "this constraint can fail in several ways, and the risk is shared among them by a rule of thumb",
            trial.design.chance.constraint.source,
            "the probability is met, but a policy that gives up other draws may do somewhat better",
            "warning",
        )
        for trial in trials
        if len(trial.design.draws) > 1 or abs(trial.design.margin) > 0.05 * trial.risk.spread
    ]


def _with_tallies(outcome: Outcome, reports: dict[str, float | None]) -> Outcome:
    """Return the outcome with the probabilities among its reports, each good to its standard error."""
    added = [name for name in reports if name not in outcome.reports and f"{name}_se" in reports]
    errors = {name: reports[f"{name}_se"] for name in added} | {f"{name}_se": 0.0 for name in added}
    return replace(outcome, reports=reports, report_errors={**outcome.report_errors, **errors})


def _with_checks(outcome: Outcome, checks: dict[str, Check]) -> Outcome:
    if outcome.status == "solved":
        status, reason = status_of(checks, outcome.model.source)
        outcome = replace(outcome, status=status, reason=reason)
    return replace(outcome, checks=checks)


def _judged(outcome: Outcome, chances: Sequence[Chance], tol: float) -> tuple[Outcome, list[Diagnostic]]:
    """A given policy's outcome with its probabilities, and a warning for each that is too low."""
    checks, reports, broken = dict(outcome.checks), dict(outcome.reports), []
    for name, chance in zip(_names(chances), chances, strict=True) if outcome.paths else ():
        risk = Risk(chance, outcome, tol)
        counted, checks[f"{name}_steps"] = _counted(risk, name, reports), _steps_check(risk)
        if not counted.passed or risk.quantile(risk.worst_within(1.0)[0]) > risk.precision:
            message = f"the constraint {counted.description}, short of {_percent(chance.level)}"
            broken.append(Diagnostic(message, chance.constraint.source, severity="warning"))
    return _with_checks(_with_tallies(outcome, reports), checks), broken


def _counted(risk: Risk, name: str, reports: dict[str, float | None]) -> Check:
    """The check on fresh draws, whose figures are added to `reports`."""
    tally, level = risk.tally(), risk.chance.level
    reports[name], reports[f"{name}_se"] = tally.probability, tally.standard_error
    return Check(
        f"{risk.chance.constraint.label} holds in {_percent(tally.probability)} of {tally.draws} fresh draws "
        f"(standard error {100 * tally.standard_error:.2g}%)",
        max(level - tally.probability, 0.0),
        _STANDARD_ERRORS * math.sqrt(level * (1 - level) / tally.draws),
        f"{_percent(level)} was asked for; see that the model is defined wherever its distributions reach",
    )


def _steps_check(risk: Risk) -> Check:
    return Check(
        f"shorter steps do not change how {risk.chance.constraint.label} fares in the draws",
        risk.step_error / max(risk.spread, 20 * risk.slack),
        0.05,
        "the model is too stiff, or undefined in most draws; shorten the horizon or narrow the distributions",
    )


def _names(chances: Sequence[Chance]) -> list[str]:
    """What each probability is called among the reports and the checks."""
    taken, names = {report.name for report in chances[0].dependence.model.reports}, []
    for number, chance in enumerate(chances, start=1):
        name = "probability" if len(chances) == 1 else f"probability_{chance.constraint.name or number}"
        while not taken.isdisjoint([name, f"{name}_se"]):
            name += "_"
        names.append(name)
    return names


def _percent(share: float) -> str:
    return f"{100 * share:.5g}%"
