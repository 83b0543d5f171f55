"""The accuracy that an outcome states, from the further answers that its driver supplies."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.expressions import OBJECTIVE, PeakTime, When, names_in
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.runs.periods import Periods
from epidsl.numeric.runs.reports import Reports, evaluate_reports
from epidsl.numeric.runs.trajectory import BESIDE_A_JUMP, JUMP, Trajectory
from epidsl.numeric.verify.accuracy import DOUBTFUL, Accuracy, change

_AIM = 50  # tolerances, as a share of a report's scale: refining for the reports stops there
_SOLVER_NOISE = 3e-9  # of a number: optimisers and Newton's method stop this short, on any mesh
UNDETERMINED = 5e-3  # of a report's scale or a path's size: equally good answers differ by more


@dataclass(frozen=True, eq=False)
class Reading:
    """One answer as a user would read it."""

    run: Trajectory | Periods
    objective: float
    multipliers: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def reports(self) -> Reports:
        run, system = self.run, self.run.system
        read = {name for report in system.model.reports for name in names_in(report.expr)}
        others = read - system.names - {report.name for report in system.model.reports} - {OBJECTIVE.name}
        if isinstance(run, Trajectory) and others <= self.multipliers.keys():
            run = run.without_extras()  # which is quicker to sample
        return evaluate_reports(run, self.objective, self.multipliers)


class Step(NamedTuple):
    """The answers on either side of one refinement. Their paths are compared up to `until`.

    The error left is put at `weight` times their difference, which is 1/(2^p - 1) at order p.
    """

    before: Reading
    after: Reading
    until: float = math.inf
    weight: float = 1.0


class _OnDemand(Mapping[str, float | None]):
    """These errors are estimated when first read, which a sweep never does."""

    def __init__(self, estimate: Callable[[], dict[str, float | None]]) -> None:
        self._errors = cache(estimate)

    def __getitem__(self, name: str) -> float | None:
        return self._errors()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors())

    def __len__(self) -> int:
        return len(self._errors())


class Evidence:
    """`steps` holds the last refinement of each kind. In each of `ties`, the two answers are equally good.

    `unseen` is a relative error of the mesh that the driver knows no step to show.
    """

    def __init__(
        self, answer: Reading, steps: Mapping[str, Step], ties: Sequence[Step] = (), unseen: float = 0.0
    ) -> None:
        self._floor = _SOLVER_NOISE + unseen
        self.answer, self.steps, self.ties = answer, steps, ties
        self.accuracy = accuracy = Accuracy(answer.reports)
        for step in steps.values():
            accuracy.add(step.before.reports, step.after.reports, weight=step.weight)
        for name, value in answer.reports.values.items():
            accuracy.widen(name, self._floor * abs(value or 0.0))
        self._undetermined = {
            name
            for name, value in answer.reports.values.items()
            for one, other, *_ in ties
            if value is not None
            and accuracy.exceeds(name, change(name, (one.reports, other.reports)), UNDETERMINED)
        }
        for name in self._undetermined:
            accuracy.widen(name, math.inf)

    def worst(self, tol: float) -> float:
        """Return the largest error of a report that refining could help, as a multiple of the aim."""
        errors = self.accuracy.errors
        shares = [
            (errors[name] or math.inf) / (self.accuracy.scale(name) or 1) for name in self._lagging(tol)
        ]
        return max(shares, default=0.0) / _aim(tol)

    def to_refine(self, tol: float) -> set[str]:
        """Return the kinds of step that keep some report from the aim."""
        found, share = set(), _aim(tol) / (len(self.steps) + 1)
        for name in self._lagging(tol):
            parts = {kind: change(name, (a.reports, b.reports)) for kind, (a, b, *_) in self.steps.items()}
            is_date = any(
                r.name == name and r.expr.has(When, PeakTime) for r in self.answer.run.system.model.reports
            )
            if (kind := "mesh" if is_date else "horizon") in parts:
                parts[kind] += self.answer.reports.reading_errors[name]
            if "mesh" in parts:
                parts["mesh"] += (self._floor - _SOLVER_NOISE) * abs(self.answer.reports.values[name] or 0.0)
            found |= {kind for kind, part in parts.items() if self.accuracy.exceeds(name, part, share)}
        return found

    def stated_in(self, outcome: Outcome) -> Outcome:
        """Return the outcome of `answer`, with its reports and the error of each of its numbers."""
        errors = _OnDemand(lambda: self._path_errors(outcome))
        return replace(
            outcome,
            reports=self.answer.reports.values,
            report_errors=self.accuracy.errors,
            path_errors=errors,
            multiplier_errors={name: self._multiplier_error(name) for name in outcome.multipliers},
            warnings=(*outcome.warnings, *self.accuracy.warnings, *self._many_best(outcome, errors)),
        )

    def _many_best(self, outcome: Outcome, errors: Mapping[str, float | None]) -> list[Diagnostic]:
        """Return a warning if equally good policies lead to unlike states, unless a report has said so."""
        states = outcome.model.states if self.ties and not self._undetermined else ()
        if not (free := [state.name for state in states if errors.get(state.name, 0.0) is None]):
            return []
        message = f"many policies are equally good, and they differ in the path of {', '.join(free[:3])}"
        hint = "this is one of them; a small cost in the square of a control would pick one"
        return [Diagnostic(message, (outcome.model.objective or outcome.model).source, hint, "warning")]

    def _lagging(self, tol: float) -> list[str]:
        return [name for name in self.accuracy.beyond(_aim(tol)) if name not in self._undetermined]

    def _multiplier_error(self, name: str) -> float:
        def moved(step: Step) -> float:
            return abs(step.before.multipliers[name] - step.after.multipliers[name])

        noise = self._floor * abs(self.answer.multipliers[name])
        return float(sum(map(moved, (*self.steps.values(), *self.ties)), noise))

    @np.errstate(all="ignore")
    def _path_errors(self, outcome: Outcome) -> dict[str, float | None]:
        t, names = outcome.t, list(outcome.paths)
        own = np.reshape([outcome.paths[name] for name in names], (len(names), len(t)))
        counted = np.isfinite(own)
        if outcome.model.clock == "continuous":
            may_jump = slice(0 if outcome.model.switches else len(outcome.model.states), None)
            counted[may_jump] &= ~beside_a_jump(t, own[may_jump])
        sampled = {self.answer: own}

        def apart(step: Step) -> Array:
            for reading in (step.before, step.after):
                if reading not in sampled:
                    found = reading.run.paths(np.minimum(t, reading.run.end))
                    sampled[reading] = np.reshape([found[name] for name in names], own.shape)
            is_shared = t <= min(step.until, step.before.run.end, step.after.run.end)
            gaps = abs(sampled[step.before] - sampled[step.after])
            return step.weight * np.where(counted & is_shared & ~np.isnan(gaps), gaps, 0).max(axis=1)

        sizes = np.where(counted, abs(own), 0).max(axis=1)
        errors = sum(map(apart, self.steps.values()), self._floor * sizes)
        for tie in self.ties:
            errors[apart(tie) > 3 * errors + UNDETERMINED * sizes] = np.inf
        errors[~np.isfinite(own).any(axis=1)] = np.inf
        return {n: float(e) if math.isfinite(e) else None for n, e in zip(names, errors, strict=True)}


def _aim(tol: float) -> float:
    return min(_AIM * tol, DOUBTFUL / 2)


def beside_a_jump(t: Array, rows: Array) -> Mask:
    """Return where each path is close to a jump, whose date is uncertain but whose two sides are not."""
    reach = BESIDE_A_JUMP * np.maximum(t, BESIDE_A_JUMP * t[-1])
    first, last = t.searchsorted(t - reach), t.searchsorted(t + reach, "right") - 1
    return abs(rows[:, last] - rows[:, first]) > JUMP * np.ptp(rows, axis=1, keepdims=True)
