"""Solving in discrete time: the choice of method, other endings if one fails, and the reason if all do."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.model import Agent
from epidsl.numeric import budget
from epidsl.numeric.discrete.ddp.chattering import mixed_controls
from epidsl.numeric.discrete.ddp.descent import comes_first, suits
from epidsl.numeric.discrete.diagnosis import infeasibility, unboundedness, undefined
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.results import outcome_of
from epidsl.numeric.discrete.search import Found, Search
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.restate.relaxations import broken_from_the_start
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.outcome import Outcome, Progress, Status
from epidsl.numeric.search.diagnosis import STALLED_HINT, Diverges, divergence
from epidsl.numeric.search.ranking import nearest_to_solved
from epidsl.numeric.search.thresholds import (
    LARGE_PROGRAM,
    LARGE_ROUGH_PROGRAM,
    MOST_OF_THE_WEIGHT,
    TOO_LARGE_PROGRAM,
)

_Way = Callable[[Search, Tail | None], Found | None]
_briefly: _Way = partial(Search.by_conditions, is_brief=True)


@np.errstate(all="ignore")
def solve_discrete(form: Restated, method: str, agent: Agent, tol: float, progress: Progress) -> Outcome:
    solver = _Solver(form, Search(Problem(form.model, agent), tol, progress))
    methods, why = _methods(solver.search.starts, method)
    if broken := broken_from_the_start(solver.problem.system):
        return solver.no_answer("infeasible", methods[0], broken)
    outcomes = []
    for name in methods:
        outcome = solver.solve(name)
        outcomes.append(replace(outcome, details={**outcome.details, "why": why}) if why else outcome)
        if outcome.status not in ("inaccurate", "failed"):
            return solver.unless_beaten(outcomes[-1])
        if budget.is_spent() or solver.has_swept_far:
            break
        why = f"{name} was tried first, and gave no answer that passed the checks"
    return nearest_to_solved(outcomes)


def _methods(starts: Starts, asked: str) -> tuple[list[str], str]:
    """Those to try in turn, and why the first comes first unless it was asked for."""
    problem = starts.problem
    model, gaps = problem.model, problem.conditions.gaps
    obstacle = None
    if model.horizon.kind == "free":
        obstacle = "the number of periods is free, and no condition is derived for it", model.horizon.source
    elif gaps:
        obstacle = f"the conditions are incomplete ({gaps[0].message})", gaps[0].source
    if problem.agent == "private":
        if obstacle:
            hint = "restate that part, or solve for the planner with --method collocation"
            raise refusal(f"the equilibrium cannot be solved: {obstacle[0]}", obstacle[1], hint)
        if asked == "collocation":
            message = "an equilibrium of private agents is no optimum, so collocation cannot find it"
            raise refusal(message, model.source, "use --method bvp, which is the default for private agents")
        return ["bvp"], "an equilibrium is found from its conditions"
    if asked == "bvp" and obstacle:
        raise refusal(f"method bvp does not apply: {obstacle[0]}", obstacle[1], "use --method collocation")
    if obstacle:
        return ["collocation"], obstacle[0] if asked == "auto" else ""
    rate, periods = problem.probe.discount_rate, problem.first_end
    if problem.infinite and rate > 0:
        periods = max(periods, round(-np.log(MOST_OF_THE_WEIGHT) / np.log1p(rate)))
    unknowns = periods * problem.unknowns_per_period
    # An epidemic alone may be over long before discounting bites. Capital keeps every period in play.
    is_too_large = unknowns > TOO_LARGE_PROGRAM and problem.infinite and problem.probe.can_grow_steadily.any()
    if asked == "collocation" and is_too_large:
        message = f"too large for collocation: about {periods} periods matter, with {unknowns} unknowns"
        raise refusal(message, model.source, "use --method bvp, or give a finite horizon")
    if asked != "auto":
        return [asked], ""
    if problem.infinite and comes_first(problem):
        methods = ["bvp"] if unknowns > TOO_LARGE_PROGRAM else ["bvp", "collocation"]
        return methods, "on an infinite horizon, conditions in current value are as exact late as early"
    if comes_first(problem) and mixed_controls(starts):
        return [
            "bvp",
            "collocation",
        ], "a control may do best to alternate, which its relaxation finds soonest"
    if (
        problem.has_capital
        and rate > 0
        and unknowns > LARGE_PROGRAM / 2
        and not problem.is_rough
        and not is_too_large
    ):
        return [
            "bvp",
            "collocation",
        ], "with capital, the long-run economy is a better start than any constant policy"
    if unknowns > (LARGE_ROUGH_PROGRAM if problem.is_rough else LARGE_PROGRAM):
        methods = ["bvp"] if is_too_large else ["bvp", "collocation"]
        return methods, f"about {periods} periods matter, which banded algebra solves faster"
    return ["collocation", "bvp"], "the problem is small enough to optimise directly from several starts"


class _Solver:
    def __init__(self, form: Restated, search: Search) -> None:
        self.form = form
        self.search, self.problem, self.model = search, search.problem, search.problem.model
        self._swept: tuple[Outcome, Found] | None = None  # a sound policy that failed some other check

    @property
    def has_swept_far(self) -> bool:
        """Return whether sweeps needed a horizon that is too long for any other method to do better on."""
        return bool(
            self._swept
            and self._swept[1].cut.path.end * self.problem.unknowns_per_period > LARGE_ROUGH_PROGRAM
        )

    def unless_beaten(self, outcome: Outcome) -> Outcome:
        """Return it, or else a doubtful answer of the planner's that is better by far more than its doubt."""
        if self._swept is None or outcome.objective is None or self.problem.agent == "private":
            return outcome
        swept, cut = self._swept[0], self._swept[1].cut
        gain = (
            self.problem.sign * (cut.path.objective - outcome.objective) / self.search.starts.size(cut.path)
        )
        return swept if gain > 10 * max(cut.error, self.search.tol) else outcome

    def no_answer(self, status: Status, method: str, reason: Diagnostic) -> Outcome:
        return Outcome(
            model=self.model, status=status, method=method, agent=self.problem.agent, reason=reason
        )

    def solve(self, method: str) -> Outcome:
        if fault := undefined(self.search.direct):
            return self.no_answer("failed", method, fault)
        doubtful = []
        for search, tail, way in self._attempts(method):
            try:
                found = way(search, tail)
                if found is None and way is _briefly:
                    continue
                if found is None and isinstance(cause := self._infeasibility, Diagnostic):
                    return self.no_answer("infeasible", method, cause)
                if found is None and method != "bvp" and isinstance(hint := self._infeasibility, Path):
                    found = search.by_transcription(tail, hint)
            except Diverges:
                return self.no_answer("unbounded", method, divergence(self.model))
            if found is not None:
                doubtful.append(outcome_of(self.form, search, method, found))
                if doubtful[-1].status == "solved":
                    return self.unless_beaten(doubtful[-1])
                if (
                    way is Search.by_dynamic_programming
                    and found.checks["objective"].passed
                    and found.checks["constraints"].passed
                ):
                    self._swept = doubtful[-1], found
            if budget.is_spent() or self.has_swept_far:
                break
        if self._runaway:
            return self.no_answer("unbounded", method, self._runaway)
        return nearest_to_solved(doubtful or [self.no_answer("failed", method, self._stalled(method))])

    def _attempts(self, method: str) -> Iterator[tuple[Search, Tail | None, _Way]]:
        """Yield each ending to try, with the way to solve it."""
        problem = self.problem
        usual: _Way = Search.by_conditions if method == "bvp" else Search.by_transcription
        if method == "bvp" and suits(problem):
            if not comes_first(problem):
                yield self.search, problem.tails[0], _briefly
            yield self.search, problem.tails[0], Search.by_dynamic_programming
        yield from ((self.search, tail, usual) for tail in problem.tails)
        if problem.infinite:
            yield self._without_tail, None, usual

    @cached_property
    def _without_tail(self) -> Search:
        return Search(
            Problem(self.model, self.problem.agent, is_cut=True), self.search.tol, self.search.direct.progress
        )

    @cached_property
    def _infeasibility(self) -> Diagnostic | Path | None:
        return None if budget.is_spent() else infeasibility(self.search.direct)

    @cached_property
    def _runaway(self) -> Diagnostic | None:
        may_run_away = self.problem.agent == "planner" and not budget.is_spent()
        return unboundedness(self.search.direct) if may_run_away else None

    def _stalled(self, method: str) -> Diagnostic:
        if method == "collocation":
            return Diagnostic(
                "the optimiser converged from none of its starts", self.model.source, STALLED_HINT
            )
        message = "Newton's method found no solution of the conditions, from cold starts or by continuation"
        if self.problem.agent == "private" and self.problem.linear_controls:
            control = self.problem.linear_controls[0]
            message = (
                f"no equilibrium was found: {control.name} enters linearly, so agents who are nearly "
                "indifferent may swing it between its bounds from one period to the next"
            )
            return Diagnostic(message, control.source, f"add a cost in {control.name}^2 to damp the swings")
        other = "use --method collocation, or " if self.problem.agent == "planner" else ""
        return Diagnostic(message, self.model.source, other + STALLED_HINT)
