"""The search over starts: the best local optimum, verified, and its rivals."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric import budget
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.kernels import Kernels
from epidsl.numeric.collocation.leeway import Leeway
from epidsl.numeric.collocation.mesh import graded_edges
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.collocation.radau import STATE_NODES
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.scaling import Scaling
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.starts import GUARDED_START, Sampler, Starts
from epidsl.numeric.collocation.terminal_transient import without_terminal_transient
from epidsl.numeric.collocation.transcription import DirectSetup
from epidsl.numeric.collocation.verification import Verified, verify
from epidsl.numeric.collocation.visits import with_visits
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.domain import Trials
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.outcome import Progress
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import (
    IDENTICAL,
    MOST_FRESH_STARTS,
    NEAR_TIE,
    RIVAL_EFFORT,
    ROUGH,
    SAME_POLICY,
    SAME_REFINED,
    SAME_UNREFINED,
    SPURIOUS,
)

Found = tuple[Verified, list[Candidate]]  # the best optimum and its rivals


@dataclass(frozen=True)
class Hint:
    """A start that comes from elsewhere, in the user's variables."""

    name: str
    edges: Array
    sample: Sampler
    model: Model | None = None  # whose variables it gives, if that may be another's

    def fits(self, model: Model) -> bool:
        first, second = (
            [part.name for part in (*m.states, *m.controls)] for m in (self.model or model, model)
        )
        return first == second

    @classmethod
    def of(cls, name: str, run: Trajectory) -> "Hint":
        return cls(name, run.edges, run.sample, run.system.model)


class Search:
    """`failures` gathers the starts that did not converge, and `unresolved` the optima given up on."""

    def __init__(
        self, probe: Probe, tol: float, intervals: int | None, progress: Progress, plain: bool = False
    ) -> None:
        """`plain` does without logs and without valuing the tail, for models that those do not suit."""
        self.problem, self.tol = Problem(probe), tol
        self.coordinates = Coordinates(probe, use_logs=not plain)
        self.starts = Starts(self.problem, self.coordinates, intervals)
        self.first_guesses = self.starts.guesses(self.starts.end)
        kernels = Kernels.of(self.problem, self.coordinates)
        scaling = Scaling.from_trials(self.problem, kernels, self.first_guesses)
        setup = DirectSetup(self.problem, self.coordinates, kernels, scaling, not plain, tol=tol)
        # A trial that was stopped at a bound would have crossed it.
        trials, may_ease = (
            [guess.path for guess in self.first_guesses],
            not (plain or self.starts.was_stopped),
        )
        leeway = Leeway.from_trials(self.problem, trials) if may_ease else None
        is_slow = self.problem.is_slowly_discounted
        has_cap = GUARDED_START in (guess.start for guess in self.first_guesses)
        self._begin(replace(setup, is_calmed=is_slow, is_firm=has_cap, leeway=leeway), progress)

    def like(self, probe: Probe) -> "Search | None":
        """With this one's horizon and scales but no starts, if its meshes and variables suit `probe` too."""
        old, problem, coordinates = self.problem.probe, Problem(probe), Coordinates(probe)
        if Kernels.of(problem, coordinates) is not self.setup.kernels or self.setup.rounds_kinks:
            return None
        dates = [
            [each.probe.fixed_end, *each.named_dates, *each.probe.dates.between(0, self.starts.end)]
            for each in (problem, self.problem)
        ]
        if (
            dates[0] != dates[1]
            or not 0.7 * old.discount_rate <= probe.discount_rate <= 1.5 * old.discount_rate
        ):
            return None
        search = copy(self)
        search.problem, search.coordinates, search.first_guesses = problem, coordinates, []
        search.starts = Starts(problem, coordinates, self.starts.intervals, self.starts.end)
        scaling = replace(self.setup.scaling, problem=problem, costs={})
        search._begin(
            replace(self.setup, problem=problem, coordinates=coordinates, scaling=scaling),
            self.refiner.progress,
        )
        return search

    def _begin(self, setup: Setup, progress: Progress) -> None:
        self.setup, self.refiner = setup, Refiner(setup, self.starts, self.tol, progress)
        self.failures: list[Candidate] = []
        self.unresolved: list[Candidate] = []
        self.tied: list[Candidate] = []  # as good as the best, on another path
        self.best: Candidate | None = None

    def measure_against(self, size: float) -> None:
        """Count errors as shares of at least `size`, for an objective that may itself be mere rounding."""
        self._begin(
            replace(self.setup, scaling=replace(self.setup.scaling, least_cost=size)), self.refiner.progress
        )

    @property
    def trials(self) -> Trials:
        states = np.hstack([guess.path.at_nodes(STATE_NODES).states for guess in self.first_guesses])
        return Trials(states, self.coordinates)

    def guess_from(self, hint: Hint) -> Guess:
        """On the hint's own mesh, thinned if it is fine, and carried on to the horizon if it stops short."""
        end = self.starts.end if self.problem.probe.fixed_end else hint.edges[-1]
        end = max(end, self.starts.end) if self.problem.infinite else end
        thinned = np.interp(
            np.linspace(0, 1, min(len(hint.edges), 41)), np.linspace(0, 1, len(hint.edges)), hint.edges
        )
        edges = graded_edges(0, end, self.problem.probe.quick_time, [thinned], 70)

        def sample(t: Array, side: Array) -> Points:
            held = hint.sample(np.minimum(t, hint.edges[-1]), side)
            late = np.exp(-self.problem.probe.discount_rate * (t - held.t))
            return replace(held, t=t, discount=held.discount * late)

        return self.starts.guess(hint.name, Path.fitted(self.coordinates, edges, sample), edges)

    def run(self, guesses: Sequence[Guess] = ()) -> Found | None:
        """None if no start converges. Raises Diverges."""
        return self.finish(self.explore(guesses or self.first_guesses))

    def explore(self, guesses: Sequence[Guess]) -> list[Candidate]:
        optima = self.rough_optima(guesses)
        if not (optima and self.problem.infinite):
            return optima
        best, *rivals = optima = self._on_adequate_horizon(optima)
        may_visit = self.problem.is_slowly_discounted and not (
            self.refiner.mesh_is_fixed or best.mesh.moments
        )
        if may_visit and any(ROUGH < rival.distance(best) < NEAR_TIE for rival in rivals):
            visiting = with_visits(self.refiner, best)
            return optima if visiting is best else [visiting, *optima]
        return optima

    def finish(self, optima: list[Candidate]) -> Found | None:
        if not optima:
            return None
        best, rivals = verify(self.refiner, optima[0]), []
        for rough in optima[1:]:
            if self.refiner.exhausted:
                break
            if self.tied and rough.distance(best.candidate) < ROUGH:  # one tie shows that there are many
                continue
            is_outdone = best.passed and self._is_outdone(rough, [best.candidate])
            is_dominated = best.passed and self._is_dominated(rough, [best.candidate])
            with self.refiner.within(RIVAL_EFFORT * (0.5 if is_outdone else 2), insist=not is_dominated):
                rival = self._confirmed(rough, best.candidate)
            if rival is not None and (not best.passed or self._surely_beats(rival, best.candidate)):
                best, rival = self._contest(best, rival)
            if rival is not None and self._ties_with(rival, best.candidate):
                self.tied.append(rival)
            elif rival is not None and rival.cost > best.candidate.cost:
                rivals.append(rival)
        self.best, distinct = best.candidate, [best.candidate]
        for rival in sorted(rivals, key=lambda candidate: candidate.cost):
            if not any(
                self._same(rival, known, SAME_REFINED * self.tol) or rival.distance(known) < 2 * self.tol
                for known in distinct
            ):
                distinct.append(rival)
        return best, distinct[1:]

    def _contest(self, best: Verified, rival: Candidate) -> tuple[Verified, Candidate | None]:
        """The winner, and the loser if it is sound. In a near tie, passing the checks counts for more."""
        is_tie = rival.distance(best.candidate) <= ROUGH
        with self.refiner.within(2 * RIVAL_EFFORT if is_tie and best.passed else np.inf):
            other = verify(self.refiner, rival)
        if other.passed != best.passed and _are_too_close_to_rank(best, other):
            wins = other.passed
        else:
            wins = other.candidate.cost < best.candidate.cost
        best, other = (other, best) if wins else (best, other)
        if not other.passed:
            self.unresolved.append(other.candidate)
        return best, other.candidate if other.passed else None

    @property
    def ran_away(self) -> bool:
        return any(failure.verdict == "diverging" for failure in self.failures)

    def rough_optima(self, guesses: Sequence[Guess], known: Sequence[Candidate] = ()) -> list[Candidate]:
        """The distinct optima that the guesses lead to, roughly resolved, best first."""
        tried: list[Candidate] = []
        failures = self._try(guesses, tried, insist=False)
        if failures and self.refiner.insists:
            # IPOPT takes ten times as long, so it gets only the starts that might yet be the best.
            least = min((self.cautious_cost(optimum) for optimum in tried), default=np.inf)
            is_guarded = any(guess.start == GUARDED_START and guess not in failures for guess in guesses)
            hopeful = [g for g in failures if not tried or (not is_guarded and self._cost_of(g) < least)]
            self.failures += self._try(hopeful, tried, insist=True).values()
        seen, optima = list(known), list(known)
        for candidate in sorted(tried, key=lambda c: (self.cautious_cost(c), c.cost)):
            if not any(self._same(candidate, other, SAME_UNREFINED) for other in seen):
                seen.append(candidate)
                effort = RIVAL_EFFORT / 4 if self._is_outdone(candidate, optima) else np.inf
                with self.refiner.within(effort, insist=not self._is_dominated(candidate, optima)):
                    steady = without_terminal_transient(self.refiner, self.refiner.reordered(candidate))
                    optima.append(self.refiner.adapted(steady, ROUGH))
        optima.sort(key=lambda c: (self.cautious_cost(c), c.cost))
        # Of those that are too close to rank yet, the one on the smallest mesh is the likeliest to verify.
        tied = [candidate for candidate in optima if candidate.distance(optima[0]) <= ROUGH]
        distinct: list[Candidate] = []
        for candidate in (*sorted(tied, key=lambda c: c.mesh.count), *(c for c in optima if c not in tied)):
            no_worse = [
                other for other in distinct if other.cost <= candidate.cost + 5 * self.tol * other.size
            ]
            if not any(self._same(candidate, other, ROUGH) for other in no_worse):
                distinct.append(candidate)
        return distinct

    def _try(self, guesses: Sequence[Guess], optima: list[Candidate], insist: bool) -> dict[Guess, Candidate]:
        """Add the optima that the guesses lead to, and return where each of the others ended."""
        failures = {}
        for guess in guesses:
            if budget.is_spent():
                break
            with self.refiner.within(np.inf, insist):
                candidate = self.refiner.from_start(guess, optima)
            if not candidate.converged:
                failures[guess] = candidate
            elif not any(candidate.distance(other) < IDENTICAL for other in optima):
                optima.append(candidate)
        return failures

    def _cost_of(self, guess: Guess) -> float:
        """Return the cost of a start's own policy, whether or not it keeps the constraints."""
        try:
            return self.problem.sign * Reporter(guess.path.trajectory()).objective()
        except NoValue:
            return np.inf

    def cautious_cost(self, candidate: Candidate) -> float:
        """A policy that exploits the errors of a coarse mesh looks better than it is."""
        error = self.refiner.errors(candidate).objective.sum()
        return candidate.cost + 2 * error * candidate.size if error < SPURIOUS else np.inf

    def _surely_beats(self, rival: Candidate, best: Candidate) -> bool:
        return self.cautious_cost(rival) < best.cost - self.tol * best.size

    def _is_dominated(self, candidate: Candidate, others: Sequence[Candidate]) -> bool:
        """Return whether another candidate is better, even with its error estimate counted against it."""
        return any(self.cautious_cost(other) < candidate.cost for other in others)

    def _is_outdone(self, candidate: Candidate, others: Sequence[Candidate]) -> bool:
        cost = candidate.cost if np.isfinite(self.cautious_cost(candidate)) else np.inf
        return any(self.cautious_cost(other) < cost - 3 * ROUGH * other.size for other in others)

    def _on_adequate_horizon(self, optima: list[Candidate]) -> list[Candidate]:
        """A cut-off acts as a sure cure, and may hide the true optimum. If it matters, start again."""
        for _ in range(MOST_FRESH_STARTS):
            if self._end_is_faint(optima[0]):
                return optima
            longer = self.refiner.lengthened(optima[0], ROUGH)
            if not longer.converged or longer.distance(optima[0]) <= 10 * ROUGH:
                return optima
            optima = self.rough_optima(self.starts.guesses(longer.path.end), [longer])
        try:
            settled = self.refiner.horizon_settled(optima[0], 10 * ROUGH)[0]
        except Diverges:
            # Holding an epidemic down for ever may diverge where letting it run does not.
            far = self.rough_optima(self.starts.guesses(30 * optima[0].path.end))
            if not far:
                raise
            settled = self.refiner.horizon_settled(far[0], 10 * ROUGH)[0]
        return self.rough_optima(self.starts.guesses(settled.path.end), [settled])

    def _end_is_faint(self, candidate: Candidate) -> bool:
        if candidate.tail is None or self.problem.weighs_all_time:
            return False
        discount = candidate.path.at_nodes((1.0,)).discount[-1]
        is_small = abs(candidate.tail.value) < ROUGH * candidate.size
        return bool(is_small and (discount < ROUGH or candidate.path.is_at_rest(ROUGH)))

    def _confirmed(self, rough: Candidate, best: Candidate) -> Candidate | None:
        """A rival to the tolerance, or None if it was an artefact of the mesh or the horizon."""
        rival = self.refiner.adapted(rough, 3 * self.tol, polish=True)
        if self.refiner.setup.rounds_kinks:
            rival = self.refiner.adapted(self.refiner.sharpened(rival, 10 * self.tol)[1], 10 * self.tol, True)
        # A free end may drift off to where discounting has flattened everything.
        is_adrift = self.problem.end is not None and rival.path.trajectory().final_discount() < 1e-6
        if not self._surely_beats(rival, best) and (is_adrift or not self._is_resolved(rival)):
            self.unresolved.append(rival)
            return None
        for _ in range(3 if self.problem.infinite else 0):
            if self._same(rival, best, SAME_REFINED * self.tol):
                return rival
            shorter, rival = rival, self.refiner.lengthened(rival, 3 * self.tol)
            if not rival.converged:
                return None
            if rival.distance(shorter) <= 10 * self.tol:
                return rival
        return rival if not self.problem.infinite or rival.cost < best.cost else None

    def _ties_with(self, rival: Candidate, best: Candidate) -> bool:
        """Return whether a rival is as good as the best, though its states take another path."""
        if rival.distance(best) > self.tol / 2:
            return False
        points = best.path.at_nodes((0.5,))
        counted = (points.discount > 0.05) & (points.t < rival.path.end)
        gaps = abs(points.states - rival.path.sample(points.t, points.t).states)[:, counted]
        return bool((gaps > SAME_POLICY * abs(points.states).max(axis=1, keepdims=True)).any())

    def _is_resolved(self, candidate: Candidate) -> bool:
        errors = self.refiner.errors(candidate)
        return bool(errors.objective.sum() <= 30 * self.tol and errors.constraints.max() <= 100 * self.tol)

    def _same(self, first: Candidate, second: Candidate, tol: float) -> bool:
        """Whether two candidates are one optimum: close in value, and in policy unless equal in value."""
        distance = first.distance(second)
        if distance > tol or distance < IDENTICAL:
            return distance <= tol
        points = first.path.at_nodes((0.5,))
        weights = first.mesh.lengths * points.discount * (points.t < second.path.end)
        sizes = self.setup.scaling.controls(first.path, solved=False).T
        gaps = abs(points.controls - second.path.sample(points.t, points.t).controls) / sizes
        return bool(np.all(gaps @ weights <= SAME_POLICY * weights.sum()))


def _are_too_close_to_rank(first: Verified, second: Verified) -> bool:
    """One whose horizon did not settle may owe its lead to what it leaves beyond the cut-off."""
    unsettled = [each.candidate for each in (first, second) if each.is_cut_short]
    beyond = max((candidate.path.trajectory().final_discount() for candidate in unsettled), default=0.0)
    one, other = first.candidate, second.candidate
    return one.distance(other) <= ROUGH or abs(one.cost - other.cost) <= 2 * beyond * max(
        one.size, other.size
    )
