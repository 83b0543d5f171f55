"""Solving in discrete time: the choice of method, other endings if one fails, and the reason if all do."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.model import Agent
from epidsl.numeric import budget
from epidsl.numeric.discrete.ddp.chattering import mixed_controls
from epidsl.numeric.discrete.ddp.descent import suits
from epidsl.numeric.discrete.diagnosis import infeasibility, unboundedness, undefined
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.results import outcome_of
from epidsl.numeric.discrete.search import Search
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
            return outcomes[-1]
        if budget.is_spent():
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
    if problem.infinite and suits(problem) and not problem.has_capital:
        methods = ["bvp"] if unknowns > TOO_LARGE_PROGRAM else ["bvp", "collocation"]
        return methods, "on an infinite horizon, conditions in current value are as exact late as early"
    if suits(problem) and mixed_controls(starts).any():
        return [
            "bvp",
            "collocation",
        ], "a control may do best to alternate, which its relaxation finds soonest"
    if unknowns > (LARGE_ROUGH_PROGRAM if problem.is_rough else LARGE_PROGRAM):
        methods = ["bvp"] if is_too_large else ["bvp", "collocation"]
        return methods, f"about {periods} periods matter, which banded algebra solves faster"
    return ["collocation", "bvp"], "the problem is small enough to optimise directly from several starts"


class _Solver:
    def __init__(self, form: Restated, search: Search) -> None:
        self.form = form
        self.search, self.problem, self.model = search, search.problem, search.problem.model

    def no_answer(self, status: Status, method: str, reason: Diagnostic) -> Outcome:
        return Outcome(
            model=self.model, status=status, method=method, agent=self.problem.agent, reason=reason
        )

    def solve(self, method: str) -> Outcome:
        if fault := undefined(self.search.direct):
            return self.no_answer("failed", method, fault)
        doubtful = []
        for search, tail, is_swept in self._attempts(method):
            try:
                if method == "collocation":
                    found = search.by_transcription(tail)
                else:
                    found = search.by_dynamic_programming(tail) if is_swept else search.by_conditions(tail)
                if found is None and isinstance(cause := self._infeasibility, Diagnostic):
                    return self.no_answer("infeasible", method, cause)
                if found is None and method != "bvp" and isinstance(hint := self._infeasibility, Path):
                    found = search.by_transcription(tail, hint)
            except Diverges:
                return self.no_answer("unbounded", method, divergence(self.model))
            if found is not None:
                doubtful.append(outcome_of(self.form, search, method, found))
                if doubtful[-1].status == "solved":
                    return doubtful[-1]
            if budget.is_spent():
                break
        if self._runaway:
            return self.no_answer("unbounded", method, self._runaway)
        return nearest_to_solved(doubtful or [self.no_answer("failed", method, self._stalled(method))])

    def _attempts(self, method: str) -> Iterator[tuple[Search, Tail | None, bool]]:
        """Yield each ending to try, and whether by differential dynamic programming."""
        problem = self.problem
        attempts = [(self.search, tail, False) for tail in problem.tails]
        if method == "bvp" and suits(problem):
            attempts.insert(int(problem.has_capital), (self.search, problem.tails[0], True))
        yield from attempts
        if problem.infinite:
            yield self._without_tail, None, False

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
