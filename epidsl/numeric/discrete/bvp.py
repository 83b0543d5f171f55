"""Solving the stacked conditions: cold starts first, then continuation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.discrete.direct import Direct
from epidsl.numeric.discrete.path import Path, Tail
from epidsl.numeric.discrete.shadows import with_swept_shadows
from epidsl.numeric.discrete.stacked import Stacked
from epidsl.numeric.discrete.stages import Stages
from epidsl.numeric.solvers.newton import USUAL_EFFORT, Effort, find_root, follow

_WIDEST_SLACK, _NARROWEST_SLACK = 1e-1, 1e-12
_MOST_SWEEPS = 51
_FAINT = 1e-6  # of a state's size
_FOR_A_RIVAL = Effort(shortest_step=0.02)  # shorter steps creep up on a singular Jacobian
_FOR_A_LONG_RIVAL = replace(_FOR_A_RIVAL, jacobians=12)
_FOR_A_RIVAL_OF_THE_LONG_RUN = Effort(8, shortest_step=0.1)  # a rival that converges at all does so quickly
_SHORT = 200  # periods
_MOST_DIRECT_UNKNOWNS = 20_000
_WARM = Effort(10)
_BRIEF = Effort(12, shortest_step=0.02)
_PATIENCE = 600_000  # unknowns, summed over the solves that failed


class BoundaryValue:
    def __init__(self, direct: Direct) -> None:
        self.direct, self.starts, self.problem = direct, direct.starts, direct.problem
        self.stages = Stages(self.starts)
        self._wasted = 0.0

    @property
    def _is_out_of_patience(self) -> bool:
        return self._wasted > _PATIENCE or budget.is_spent()

    def solutions(self, end: int, tail: Tail | None, is_brief: bool = False) -> list[Path]:
        """The distinct solutions from cold starts, best first, or else one from continuation.

        A brief search stops after the likeliest starts.
        """
        self._wasted = 0.0
        guesses = [guess.ending_in(tail) for guess in self.starts.guesses(end)]
        rest = self._long_run(guesses, tail) if tail else None
        settled = rest and replace(rest.stretched(end), first=0)
        # A stock like capital is worth what the policy makes of it, which a constant one does not show.
        swept = ~self.problem.probe.can_grow_steadily[:, None]
        guesses = [
            with_swept_shadows(self.problem, replace(guess, prices=settled.prices if settled else {}), swept)
            for guess in guesses
        ]
        if settled:
            guesses.insert(0, settled := settled.starting_from(self.problem.probe.start))
        may_optimise = self._may_optimise(end)
        if not may_optimise and (grown := self._from_a_short_horizon(end)):
            return self._from_each(guesses[:3], grown, _FOR_A_LONG_RIVAL)
        if found := self._from_each(
            guesses[:3], [], _FOR_A_RIVAL_OF_THE_LONG_RUN if settled else _FOR_A_RIVAL
        ):
            return found
        if settled and (found := self._from_each([self._under_its_controls(settled)], [], _FOR_A_RIVAL)):
            return found
        if is_brief:
            return []
        if may_optimise and (found := self._from_optima(guesses) or self._from_a_short_horizon(end)):
            return found
        if found := self._from_each(guesses[3:], [], _FOR_A_RIVAL):
            return found
        warm = next(filter(None, self._continuations(guesses, rest)), None)
        return [warm] if warm else []

    def solve(self, guess: Path, slack: float = 0.0, effort: Effort = USUAL_EFFORT) -> Path | None:
        return None if self._is_out_of_patience else self._root(Stacked(self.stages, guess, slack), effort)

    def _under_its_controls(self, settled: Path) -> Path:
        """Return the long run's policy with its epidemic: stocks like capital are held, and the rest run."""
        is_run = ~self.problem.probe.can_grow_steadily[:, None]
        anchors, width = settled.states[:, 1:], np.where(is_run, np.inf, 0)
        corridor = anchors - width, anchors + width
        points = self.problem.recursion.run(settled.states[:, 0], settled.controls, corridor, anchors)
        path = replace(settled, states=points.states, name="the long-run policy").ending_in(settled.tail)
        return with_swept_shadows(self.problem, path, is_run)

    def _may_optimise(self, end: int) -> bool:
        problem = self.problem
        is_affordable = end * problem.unknowns_per_period <= _MOST_DIRECT_UNKNOWNS
        return problem.agent == "planner" and not problem.infinite and is_affordable

    def _from_optima(self, guesses: list[Path]) -> list[Path]:
        """An optimiser knows which way is up, so it gets further from a cold start than Newton's method."""
        optima = self.direct.cold_optima(guesses)
        return self.starts.distinct(filter(None, map(self.solve_patiently, optima)))

    def _from_a_short_horizon(self, end: int) -> list[Path]:
        """Over a long finite horizon, a cold start has too many waves in the wrong places."""
        problem, short = self.problem, max(self.problem.telling_end, _SHORT)
        if problem.infinite or end < 3 * short or self.stages.constants or self.stages.totals.items:
            return []
        paths = self.solutions(short, None)
        while paths and paths[0].end < end:
            longer = end if end <= 6 * paths[0].end else 4 * paths[0].end
            paths = self.starts.distinct(filter(None, (self.lengthened(path, longer) for path in paths)))
        self._wasted = 0.0
        return paths

    def _from_each(self, guesses: list[Path], known: list[Path], for_a_rival: Effort) -> list[Path]:
        found, postponed = [*known], []
        for guess in guesses:
            if self._is_out_of_patience:
                break
            stacked = Stacked(self.stages, guess, thrifty=True)
            found += filter(None, [self._root(stacked, for_a_rival if found else USUAL_EFFORT)])
            postponed += [guess] * stacked.was_too_thrifty
        return self.starts.distinct(found or filter(None, map(self.solve, postponed)))

    def _root(self, stacked: Stacked, effort: Effort) -> Path | None:
        self.direct.progress(
            f"solving the conditions of {stacked.guess.end} periods, from {stacked.guess.name}"
        )
        found = self._read(stacked, find_root(stacked, stacked.start, effort))
        self._wasted += 0 if found else max(len(stacked.start), _PATIENCE / 60)
        return found

    def solve_patiently(self, guess: Path) -> Path | None:
        return self.solve(guess) or self._by_tightening(guess)

    def solve_briefly(self, guess: Path) -> Path | None:
        return self._root(Stacked(self.stages, guess), _BRIEF)

    def lengthened_briefly(self, path: Path, end: int) -> Path | None:
        guesses = list(path.continuations(end))[:: -1 if path.is_far_from_its_tail else 1]
        return next(filter(None, map(self.solve_briefly, guesses)), None)

    def lengthened(self, path: Path, end: int) -> Path | None:
        self._wasted = 0.0
        guesses = list(path.continuations(end))[:: -1 if path.is_far_from_its_tail else 1]
        for method in (partial(self.solve, effort=_WARM), self._by_tightening):
            if found := next(filter(None, map(method, guesses)), None):
                return found
        # A wave that arrives just as the horizon ends is awkward, so aim past it.
        if self.problem.infinite and (found := self._by_sweeping(next(path.continuations(2 * end)))):
            return found

        def solve_at(share: float, shorter: Path) -> Path | None:
            longer = max(round(path.end + share * (end - path.end)), shorter.end + 1)
            return self.solve(next(shorter.continuations(longer)), effort=_WARM)

        return follow(solve_at, path, 12)

    def steady_state(self, path: Path) -> Path | None:
        """The steady state next to the end of `path`, as a path of one column."""
        if path.tail is None or self.stages.constants:
            return None
        found = path.from_period(path.end)
        for _ in range(2):
            stacked = Stacked(self.stages, found, to_rest=True)
            if (rest := self._read(stacked, find_root(stacked, stacked.start, Effort(12)))) is None:
                return None
            found = _at_its_mean(rest)
        return found

    def _has_corners(self, guess: Path) -> bool:
        problem, geometric = self.problem, guess.tail.geometric if guess.tail else None
        limits = [
            limit
            for limit in problem.conditions.path_constraints
            if geometric is None or limit.origin != "bound" or not geometric[problem.bounded_state(limit)]
        ]
        return bool(
            limits or problem.conditions.end_constraints or np.isfinite(self.starts.reachable_bounds).any()
        )

    def _read(self, stacked: Stacked, root: np.ndarray | None) -> Path | None:
        path = None if root is None else stacked.read(root)
        return path if path is not None and np.isfinite(path.objective) else None

    def _long_run(self, guesses: list[Path], tail: Tail) -> Path | None:
        """Where the economy spends its time once the start is forgotten: a tail alone, twice over."""
        alone = [replace(guess.from_period(guess.end), name="the long run") for guess in guesses[:3]]
        # From a stock that has all but vanished, the optimiser has many orders of magnitude to climb.
        faint = np.where(self.starts.in_logs, _FAINT * self.starts.state_size, -np.inf)
        alone.sort(key=lambda guess: bool((guess.states[:, 0] < faint).any()))
        for optimum in filter(None, (self.direct.solve(guess, is_close=False) for guess in alone)):
            if found := self.solve_patiently(optimum):
                return _at_its_mean(self.solve(_at_its_mean(found)) or found)
        return None

    def _continuations(self, guesses: list[Path], rest: Path | None) -> Iterator[Path | None]:
        end = guesses[0].end
        if rest is not None:
            # Close to the start, the tail is a poor stand-in for what follows.
            far = replace(rest.stretched(4 * end), first=0).starting_from(self.problem.probe.start)
            yield self.solve(far) or self._by_sweeping(far)
        # Sweeps are cheap, but know nothing of constraints.
        sweeps_first = not self.problem.conditions.constraints
        yield self._by_sweeping(guesses[0]) if sweeps_first else None
        yield from map(self._by_tightening, guesses[:2])
        yield None if sweeps_first else self._by_sweeping(guesses[0])

    def _by_tightening(self, guess: Path) -> Path | None:
        """Continuation in the bounds and constraints, from soft ones to hard ones."""

        def solve_at(share: float, path: Path) -> Path | None:
            return self.solve(path, _WIDEST_SLACK * (_NARROWEST_SLACK / _WIDEST_SLACK) ** share, Effort(12))

        if not self._has_corners(guess):
            return None
        soft = self.solve(guess, _WIDEST_SLACK) or self.solve(guess, 1e-3 * _WIDEST_SLACK)
        hard = soft and follow(solve_at, soft)
        # Where multipliers are not unique the hard equations are singular, and the nearly hard ones will do.
        return hard and (self.solve(hard, effort=Effort(8)) or hard)

    def _by_sweeping(self, guess: Path) -> Path | None:
        """Simulate forwards, price backwards and adjust the controls, until Newton's method can take over.

        That moves an epidemic wave by a fraction of its width at a time. A simulation has no such limit.
        """
        probe, path, share, last = self.problem.probe, guess, 0.3, np.zeros_like(guess.controls)
        simulated = (probe.stays_positive | probe.is_compartment)[:, None]
        lower, upper = (bound[:, None] for bound in probe.control_bounds)
        if not simulated.any() or self.stages.constants:
            return None
        self.direct.progress(f"sweeping {guess.end} periods, from {guess.name}")
        for sweep in range(1, _MOST_SWEEPS + 1):
            if not budget.spend(path.states.size):
                break
            anchors, width = path.states[:, 1:], np.where(simulated, np.inf, 0)
            corridor = anchors - width, anchors + width
            states = self.problem.recursion.run(path.states[:, 0], path.controls, corridor, anchors).states
            path = with_swept_shadows(self.problem, replace(path, states=states), simulated)
            if sweep % 10 == 1 and (found := self.solve(path, effort=Effort(8))):
                return found
            step = Stacked(self.stages, path).control_step()
            step = np.clip(step, 0.5 * (lower - path.controls), 0.5 * (upper - path.controls))
            sizes = np.maximum(probe.control_size[:, None], abs(path.controls))
            share = min(1.2 * share, 0.7) if np.vdot(step / sizes, last / sizes) >= 0 else share / 2
            path, last = replace(path, controls=path.controls + share * step), step
        return None


def _at_its_mean(alone: Path) -> Path:
    assert alone.tail is not None
    return alone.starting_from(alone.tail.mean)
