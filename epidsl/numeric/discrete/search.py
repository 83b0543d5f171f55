"""From a problem to its best solution and the evidence for it, by either method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from epidsl.numeric.discrete.baselines import start_check
from epidsl.numeric.discrete.bvp import BoundaryValue
from epidsl.numeric.discrete.checks import condition_checks, recursion_checks
from epidsl.numeric.discrete.ddp.descent import Descent, suits
from epidsl.numeric.discrete.ddp.extension import Ending
from epidsl.numeric.discrete.ddp.relay import Equilibrium
from epidsl.numeric.discrete.ddp.search import DynamicSearch
from epidsl.numeric.discrete.deviation import deviation_check
from epidsl.numeric.discrete.direct import Direct
from epidsl.numeric.discrete.horizon import Cut, FreeEnd, settled
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.runs.outcome import Check, Progress
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.reports import evaluate_reports
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import (
    FAINT_STATE,
    FAINTEST_IN_PERIODS,
    FEW_STACKED_UNKNOWNS,
    IDENTICAL,
    MOST_DIRECT_UNKNOWNS,
    MOST_OF_THE_WEIGHT,
    MOST_POLISHED_UNKNOWNS,
    MOST_RIVALS,
    MOST_STACKED_UNKNOWNS,
    ROUGH,
)
from epidsl.numeric.verify.flatness import may_be_flat


@dataclass(frozen=True)
class Found:
    """`run` is the part of the cut's path that users see. `second` is the same optimum by other means."""

    cut: Cut
    run: Periods
    checks: dict[str, Check]
    rivals: Sequence[Path]
    has_conditions: bool  # whether the path is a root of the derived conditions
    second: Path | None = None
    may_lengthen: bool = True

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())


class Search:
    def __init__(self, problem: Problem, tol: float, progress: Progress) -> None:
        self.problem, self.tol, self.starts = problem, tol, Starts(problem)
        self.direct = Direct(self.starts, progress)
        self._returns: dict[tuple[int, float], float] = {}
        self._polishes: list[tuple[Path, Cut | None]] = []

    @cached_property
    def bvp(self) -> BoundaryValue:
        return BoundaryValue(self.direct)

    @cached_property
    def descent(self) -> Descent:
        return (Equilibrium if self.problem.agent == "private" else Descent)(
            self.starts, self.direct.progress
        )

    def by_dynamic_programming(self, tail: Tail | None) -> Found | None:
        """Return the best solution that passes the checks, or else the best."""
        search = DynamicSearch(
            self.descent,
            self.tol,
            partial(self._polished, tail),
            partial(self._is_enough, faded=MOST_OF_THE_WEIGHT),
        )
        (solutions, losers), doubtful = search.solutions(), None
        others = [*(each.cut.path for each in solutions if each.cut.error <= ROUGH), *losers]
        for solution in solutions:
            cut, is_exact = solution.cut, solution.rougher is None
            rivals = [
                path for path in self.starts.distinct(others) if not self.starts.is_same(path, cut.path)
            ]
            checks = self._checks(cut, cut.path)
            checks["deviation"] = deviation_check(self.starts, cut.path, self.tol)
            found = Found(cut, self._run(cut, True), checks, rivals, is_exact, solution.rougher, is_exact)
            if found.passed or self.problem.agent == "planner":
                return found
            doubtful = doubtful or found
        return doubtful

    def _polished(self, tail: Tail | None, path: Path) -> Cut | None:
        """Return the root of the stacked conditions beside `path`, if its cut is soon settled."""
        if path.end * self.bvp.stages.layout.width > FEW_STACKED_UNKNOWNS:
            return None
        found = self.bvp.solve_briefly(path.ending_in(tail))
        if found is None or not self.starts.is_beside(found, path):
            return None
        if not self.problem.infinite:
            return Cut(found, found.end, 0.0)
        for known, cut in self._polishes:
            if known.end == found.end and abs(
                known.objective - found.objective
            ) <= IDENTICAL * self.starts.size(found):
                return cut
        cut = self._settled_by_conditions(found, is_hasty=True) if self._unseen(found) <= self.tol else None
        self._polishes.append((found, cut if cut and cut.error <= self.tol else None))
        return self._polishes[-1][1]

    def _unseen(self, path: Path) -> float:
        """Return the cost of a wave that the tail's mean state hides, relative to the objective."""
        is_faint = self.starts.in_logs & (path.states[:, -1] < FAINT_STATE * path.states.max(axis=1))
        if path.tail is None or not is_faint.any() or not suits(self.problem) or self.problem.has_capital:
            return 0.0
        key = path.end, path.objective
        if key not in self._returns:
            run = self.descent.following(path)
            cost = Ending(self.descent, run).cost_of_a_return(self.tol) if run else 0.0
            self._returns[key] = cost * self.starts.worth / self.starts.size(path)
        return self._returns[key]

    def by_conditions(self, tail: Tail | None, is_brief: bool = False) -> Found | None:
        solutions = self.bvp.solutions(self.problem.first_end, tail, is_brief)
        if not solutions:
            return None
        climbed = self.direct.climbed(solutions[0].end, tail, solutions[0])
        solutions = self.starts.distinct([*solutions, *filter(None, map(self.bvp.solve_patiently, climbed))])
        best, *rivals = solutions
        cut = Cut(best, best.end, 0.0)
        if self.problem.infinite:
            if rivals:  # most are artefacts of a short horizon
                longer = (self.bvp.lengthened(path, 4 * path.end) for path in solutions)
                best, *rivals = self.starts.distinct(filter(None, longer)) or [best]
            cut = self._settled_by_conditions(best)
            longer = (self.bvp.lengthened(rival, cut.path.end) for rival in rivals[:MOST_RIVALS])
            rivals = [
                p for p in self.starts.distinct(filter(None, longer)) if not self.starts.is_same(p, cut.path)
            ]
        checks = self._checks(cut, cut.path)
        checks["deviation"] = deviation_check(self.starts, cut.path, self.tol)
        return Found(cut, self._run(cut, has_conditions=True), checks, rivals, True)

    def by_transcription(self, tail: Tail | None, hint: Path | None = None) -> Found | None:
        found = (
            FreeEnd(self.direct).search()
            if self.problem.model.horizon.kind == "free"
            else self._optimum(tail, hint)
        )
        if found is None:
            return None
        cut, rivals = found
        refined = self._refined(cut)
        shown = refined or replace(
            cut, shown=min(cut.shown, self._seen(cut.path)) if self.problem.infinite else cut.shown
        )
        checks = self._checks(replace(shown, error=cut.error), cut.path)
        if refined is None:
            second = self.direct.disturbed(cut.path)
        else:
            is_clear = (
                not self.problem.infinite and self._seen(cut.path, FAINTEST_IN_PERIODS**0.5) == cut.path.end
            )
            second = cut.path if is_clear else None
        return Found(shown, self._run(shown, bool(refined)), checks, rivals, bool(refined), second)

    def lengthened(self, found: Found) -> Found | None:
        """Return the same solution on a longer horizon, if that passes the checks too."""
        path = found.cut.path
        if not found.may_lengthen:
            return None
        try:
            cut = self._settled_by_conditions(path) if found.has_conditions else self._settled_directly(path)
        except Diverges:
            return None
        cut = cut if found.has_conditions else replace(cut, shown=min(cut.shown, self._seen(cut.path)))
        checks = found.checks | self._checks(cut, cut.path)
        longer = replace(found, cut=cut, run=self._run(cut, found.has_conditions), checks=checks, second=None)
        return longer if longer.passed and cut.path.end > path.end else None

    def ties(self, found: Found) -> list[tuple[Path, Path]]:
        """Return pairs of solutions that are as good as each other and as the best, but may differ."""
        problem, path = self.problem, found.cut.path
        if not found.has_conditions:
            return [(path, found.second)] if found.second else []
        if problem.agent == "private" or path.end * problem.unknowns_per_period > FEW_STACKED_UNKNOWNS / 4:
            return []
        points = select(problem.with_symbols(path), slice(-1))
        sizes, size = self.direct.control_sizes(path)[:, :-1], self.starts.size(path)
        if not may_be_flat(problem.conditions, problem.derived, points, points.discount, sizes, size):
            return []
        direct = found.second or self.direct.solve(path)
        tilted = direct and self.direct.disturbed(direct)
        return [(direct, tilted)] if direct and tilted else []

    def _optimum(self, tail: Tail | None, hint: Path | None) -> tuple[Cut, list[Path]] | None:
        direct = self.direct
        hinted = hint and direct.solve(hint.ending_in(tail), is_close=False)
        optima = [hinted] if hinted else direct.optima(self.problem.first_end, tail)
        if not optima:
            return None
        best, *rivals = optima
        if not self.problem.infinite:
            return Cut(best, best.end, 0.0), rivals
        cut = self._settled_directly(best)
        end = cut.path.end
        longer = (
            direct.first_solved(rival.continuations(end)) for rival in rivals[:MOST_RIVALS] if rival.end < end
        )
        best, *rivals = self.starts.distinct([cut.path, *filter(None, longer)])
        if abs(best.objective - cut.path.objective) > self.tol * self.starts.size(best):
            cut = self._settled_directly(best)
        return cut, rivals

    def _settled_directly(self, path: Path) -> Cut:
        def lengthened(shorter: Path, end: int) -> Path | None:
            longer = self.direct.first_solved(shorter.continuations(end))
            if longer and abs(longer.objective - shorter.objective) <= 1e-3 * self.starts.size(longer):
                return longer
            # A cut-off acts as a sure cure, and may hide the true optimum. Where it matters, start afresh.
            fresh = self.direct.optima(end, shorter.tail, most_starts=2)
            return next(iter(self.starts.distinct(filter(None, [longer, *fresh]))), None)

        longest = MOST_DIRECT_UNKNOWNS // self.problem.unknowns_per_period
        return settled(self.starts, path, lengthened, longest, lambda cut: cut.error <= self.tol)

    def _settled_by_conditions(self, path: Path, is_hasty: bool = False) -> Cut:
        lengthened = self.bvp.lengthened_briefly if is_hasty else self.bvp.lengthened
        most = MOST_POLISHED_UNKNOWNS if is_hasty else MOST_STACKED_UNKNOWNS
        return settled(self.starts, path, lengthened, most // self.bvp.stages.layout.width, self._is_enough)

    def _is_enough(self, cut: Cut, faded: float = 1e-4) -> bool:
        """Return whether the objective has stopped moving, and the part shown is long enough to be read.

        A short path that is not at rest is shown until the discount factor is `faded`.
        """
        if not cut.error <= self.tol:
            return False
        run = self._run(cut, has_conditions=True)
        is_cheap = cut.path.end * self.bvp.stages.layout.width < FEW_STACKED_UNKNOWNS
        discount = run.points.discount[-1]
        if not (run.is_at_rest(1e-4) or discount <= (faded if is_cheap else MOST_OF_THE_WEIGHT)):
            return discount >= 1 and not is_cheap
        is_wild = not (abs(run.points.states) < 1e30).all() or discount < 1e-100
        return (
            is_wild
            or not is_cheap
            or not evaluate_reports(run, cut.path.objective, cut.path.numbers).longer_run_may_help
        )

    def _seen(self, path: Path, faded: float = FAINTEST_IN_PERIODS) -> int:
        return max(min(int((path.points(self.problem.system).discount > faded).sum()), path.end), 1)

    def _refined(self, cut: Cut) -> Cut | None:
        """The same optimum from the derived conditions, which in current value are as exact late as early."""
        if self.problem.conditions.gaps:
            return None
        path, bvp = cut.path, self.bvp
        if self.problem.infinite:
            found = next(filter(None, map(bvp.solve_patiently, self._reliable_parts(path))), None)
            try:
                refined = self._settled_by_conditions(found) if found else None
            except Diverges:
                return None
        else:
            parts = filter(
                None, map(bvp.solve_patiently, (p for p in self._reliable_parts(path) if p is not path))
            )
            found = bvp.solve_patiently(path) or next(
                (bvp.lengthened(part, path.end) for part in parts), None
            )
            refined = replace(cut, path=found) if found else None
        if refined is None or not (refined.error <= self.tol or refined.error == cut.error):
            return None
        gain = self.problem.sign * (refined.path.objective - path.objective) / self.starts.size(path)
        return refined if -3 * self.tol <= gain <= 100 * self.tol else None

    def _reliable_parts(self, path: Path) -> Iterator[Path]:
        """The periods that the direct transcription saw, and then the first of them, solved on their own."""
        seen, clear = self._seen(path), self._seen(path, FAINTEST_IN_PERIODS**0.5)
        yield path if seen == path.end else path.until(seen)
        if clear < path.end and (alone := self.direct.solve(path.until(clear), is_close=False)):
            yield alone

    def _checks(self, cut: Cut, priced: Path) -> dict[str, Check]:
        """`priced` is the path whose own multipliers are held to the derived conditions."""
        checks = recursion_checks(self.starts, cut.path, cut.shown, self.tol)
        if self.problem.infinite:
            advice = "discount more, give a finite horizon, or try the other --method"
            error = max(cut.error, self._unseen(cut.path)) if cut.error <= self.tol else cut.error
            checks["horizon"] = Check(
                "a longer horizon no longer moves the objective", error, self.tol, advice
            )
        elif self.problem.model.horizon.kind == "free":
            advice = "if ending later is always better, use an infinite horizon"
            checks["horizon"] = Check(
                "ending a period sooner or later is no better", cut.error, self.tol, advice
            )
        checks |= condition_checks(self.starts, priced, self.tol)
        if self.problem.agent == "planner":
            checks["starts"] = start_check(self.starts, cut.path, self.tol)
        return checks

    def _run(self, cut: Cut, has_conditions: bool) -> Periods:
        system = self.problem.system
        if not self.problem.infinite:
            return cut.path.run(system)
        path = cut.path.ending_in(self.problem.tails[0]) if cut.path.cycle else cut.path
        rest = self.bvp.steady_state(path) if has_conditions else None
        return replace(cut.path.run(system, cut.shown), rest=rest.points(system) if rest else None)
