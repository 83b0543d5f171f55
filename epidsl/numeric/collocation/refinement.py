"""Taking one local optimum to the tolerance: finer mesh, longer horizon and sharper kinks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.errors import MOST_PIECES, MeshErrors, mesh_errors
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.problem import Moment
from epidsl.numeric.collocation.pulsing import pulsing_control
from epidsl.numeric.collocation.regularisation import is_shaken
from epidsl.numeric.collocation.replay import replay_checks
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.shadows import Shadows
from epidsl.numeric.collocation.starts import Starts
from epidsl.numeric.runs.outcome import Progress
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import (
    EASING_STEPS,
    FINEST_SMOOTHING,
    FIRST_SMOOTHING,
    IDENTICAL,
    LONG_START,
    MANY_INTERVALS,
    MANY_VARIABLES,
    MOST_CROSSINGS,
    MOST_EFFORT,
    MOST_INTERVALS,
    MOST_LENGTHENINGS,
    MOST_ROUNDS,
    POLISH_EFFORT,
    POLISH_ROUNDS,
    PULSING_EFFORT,
    SAME_REFINED,
    SPURIOUS,
)
from epidsl.numeric.solvers.program import Index

_NEGLIGIBLE = 0.03  # of the tolerance
_TILT_ITERATIONS = 80
_RECENT = 8  # solutions whose shadow values are kept: those on both sides of each kind of refinement


class Refiner:
    def __init__(self, setup: Setup, starts: Starts, tol: float, progress: Progress) -> None:
        self.setup, self.starts, self.tol, self.progress = setup, starts, tol, progress
        self.problem = setup.problem
        self.mesh_is_fixed = starts.intervals is not None
        self._is_large = setup.coordinates.size + len(self.problem.model.controls) > MANY_VARIABLES
        self.iterations = self.effort = self._polish_effort = 0
        self._most_effort: float = MOST_EFFORT
        self.insists, self._is_outrun = True, False  # outrun by a policy's pulses
        self.shadows = lru_cache(_RECENT)(lambda candidate: Shadows(self.setup, candidate))
        self._last_polished: Candidate | None = None
        self._errors = WeakKeyDictionary[Candidate, MeshErrors]()

    def solve(
        self, guess: Guess, warm: bool = True, retry: bool = True, known: Sequence[Candidate] = ()
    ) -> Candidate:
        if warm and retry and self.effort > PULSING_EFFORT and pulsing_control(self.setup, guess):
            # A finer mesh sets off more pulses, and no patience outlasts them.
            with self.within(0, insist=False):
                candidate = self.solve(guess, retry=False)
            self._is_outrun |= not candidate.converged
            return candidate
        if warm and retry and self.insists and guess.mesh.count > MANY_INTERVALS:
            with self.within(np.inf, insist=False):
                if (candidate := self.solve(guess)).converged or self.exhausted:
                    return candidate
            retry = False
        self.progress(f"from {guess.start}: {guess.mesh.count} intervals up to t = {guess.path.end:.4g}")
        patience = max(60, (self._most_effort - self.effort) / guess.mesh.count + 1)
        candidate = self.setup.solve(guess, warm, patience, known, self.insists and not self._is_outrun)
        self.iterations += candidate.iterations
        self.effort += candidate.iterations * guess.mesh.count
        if candidate.converged or self.exhausted or not retry:
            return candidate
        if warm and guess.smoothing < FIRST_SMOOTHING and (eased := self._eased(guess)):
            return eased
        # A solve that stalls far from its guess was scaled for the guess.
        if candidate.verdict == "stalled" and (np.diff(candidate.mesh.edges) > 0).all():
            again = self.solve(candidate, retry=False)
            if again.converged:
                return again
        return self.solve(guess, warm=False, retry=False) if warm else candidate

    def tilted(self, candidate: Candidate) -> Candidate:
        """Return the solution under a faint price on the controls, which breaks any tie among policies."""
        setup = replace(self.setup, is_tilted=True)
        return setup.solve(candidate.on(candidate.mesh), True, _TILT_ITERATIONS, (), True)

    def _eased(self, guess: Guess) -> Candidate | None:
        """A new mesh puts points across a sharp kink. They find their way back only if it is rounder."""
        candidate, rounder = self.solve(guess.rounder(EASING_STEPS), retry=False), None
        for _ in range(EASING_STEPS):
            if candidate.converged:
                rounder, candidate = candidate, self.solve(candidate.sharpened(rounder), retry=False)
        return candidate if candidate.converged else None

    @property
    def exhausted(self) -> bool:
        """Whether this search has used up its share of the work, or the whole solve its budget."""
        return self.effort > self._most_effort or self._is_outrun or budget.is_spent()

    @contextmanager
    def within(self, effort: float, insist: bool = True) -> Iterator[None]:
        """With no more than `effort` to spend, in iterations times intervals."""
        outer = self._most_effort, self.insists, self._is_outrun, self._polish_effort
        self._polish_effort *= effort == np.inf  # a share of its own has its own polish
        self._most_effort, self.insists = (
            min(self._most_effort, self.effort + effort),
            insist and self.insists,
        )
        try:
            yield
        finally:
            self._most_effort, self.insists = outer[:2]
            if effort < np.inf:
                self._is_outrun, self._polish_effort = outer[2:]

    def from_start(self, guess: Guess, known: Sequence[Candidate]) -> Candidate:
        """An optimum that lives on the errors of its mesh is no guide, so its start is tried again."""
        candidate = self.solve(guess, warm=False, retry=not known and self.insists, known=known)
        if same := [optimum for optimum in known if optimum.path is candidate.path]:
            return same[0]
        if candidate.converged and candidate.iterations > LONG_START and not self.setup.is_firm:
            self.setup = replace(self.setup, is_firm=True)  # it crept along a valley of the mesh's errors
        if candidate.converged and (stricter := self._stricter_setup(candidate)):
            self.setup = stricter
            return self.from_start(guess, known)
        for _ in range(0 if self.mesh_is_fixed or guess.mesh.moments else 2):
            if not (candidate.converged and SPURIOUS < self.errors(candidate).objective.sum() < np.inf):
                break
            guess = guess.on(guess.mesh.split(self._pieces(candidate, 1e-3, False)))
            candidate = (
                again if (again := self.solve(guess, warm=False, retry=False)).converged else candidate
            )
            if candidate is not again:
                break
        return candidate

    def _stricter_setup(self, candidate: Candidate) -> Setup | None:
        """Return a setup that closes a loophole of the mesh, if the candidate has found one."""
        setup, errors = self.setup, self.errors(candidate).objective
        if setup.leeway and setup.leeway.is_used_by(self.problem, candidate.path):
            return replace(setup, leeway=None)
        has_turned = (candidate.path.z.values[..., setup.coordinates.keeps_sign] < 0).any()
        if has_turned and not setup.has_floors and not errors.sum() < SPURIOUS / 10:
            return replace(setup, has_floors=True)
        if not (setup.is_calmed or self.mesh_is_fixed) and is_shaken(setup, candidate, errors):
            return replace(setup, is_calmed=True)
        return None

    def adapted(
        self, candidate: Candidate, tol: float, polish: bool = False, lengthens: bool = False
    ) -> Candidate:
        """Refined until its estimated errors are within `tol`, or as far as that goes.

        If a solve that `lengthens` the horizon comes next, a last round of polish is left to that.
        """
        polish_rounds = (1 if self._is_large else POLISH_ROUNDS) if polish else 0
        for done in range(0 if self.mesh_is_fixed else MOST_ROUNDS):
            needed, pieces = (
                self._pieces(candidate, tol, False),
                self._pieces(candidate, tol, done < polish_rounds and self._may_polish),
            )
            if needed.max() == 1 and (self._is_light(pieces) or (lengthens and self._can_wait(candidate))):
                break
            if self.exhausted or pieces.sum() > MOST_INTERVALS + 4 * len(candidate.mesh.pinned):
                break
            before = self.effort
            finer = self.solve(candidate.on(candidate.mesh.split(pieces)))
            self._polish_effort += (self.effort - before) * polish
            if not finer.converged:
                break
            is_creeping = self.effort > PULSING_EFFORT and finer.distance(candidate) > SAME_REFINED * self.tol
            candidate = finer
            if is_creeping and pulsing_control(self.setup, candidate):
                self._is_outrun = True
        return candidate

    @property
    def _may_polish(self) -> bool:
        return self._polish_effort < POLISH_EFFORT

    def polished(self, candidate: Candidate) -> Candidate:
        if self._last_polished is None or candidate is not self._last_polished:
            self._last_polished = self.adapted(
                self.reordered(candidate), self.tol, polish=True, lengthens=self.problem.infinite
            )
        return self._last_polished

    def waiting_polish(self, candidate: Candidate) -> Mesh | None:
        """The mesh of a round that `polished` has left to the next lengthening, if it has."""
        pieces = self._pieces(candidate, self.tol, True)
        return (
            candidate.mesh.split(pieces) if self._can_wait(candidate) and not self._is_light(pieces) else None
        )

    def _is_light(self, pieces: Index) -> bool:
        """Whether a polish can be left to the final refinement. Near a sharp kink, big splits may stall."""
        heavy = np.count_nonzero(pieces > 3)
        return bool(pieces.max() < MOST_PIECES and heavy <= (0 if self.setup.rounds_kinks else 2))

    def _can_wait(self, candidate: Candidate) -> bool:
        """Whether one more round will end the polish, and move the objective by next to nothing."""
        errors = self.errors(candidate)
        return bool(
            not (self.mesh_is_fixed or self._is_large or self.setup.rounds_kinks)
            and errors.objective.sum() < _NEGLIGIBLE * self.tol
            and errors.needs(self.tol, True).max() < MOST_PIECES
        )

    def errors(self, candidate: Candidate) -> MeshErrors:
        if candidate not in self._errors:
            self._errors[candidate] = mesh_errors(self.setup, candidate)
        return self._errors[candidate]

    def _pieces(self, candidate: Candidate, tol: float, polish: bool) -> Index:
        mesh = candidate.mesh
        return np.where(mesh.lengths < 1e-9 * mesh.edges[1:], 1, self.errors(candidate).pieces(tol, polish))

    def halved(self, candidate: Candidate) -> Guess:
        """Every interval in two parts at least, and in more where the paths still want polish."""
        pieces = self._pieces(candidate, self.tol, self._may_polish) * (not self.mesh_is_fixed)
        parts = np.where(pieces > 2, 4, 2)
        if self._is_light(pieces):
            parts[pieces > 3] = 12  # as fine as a round of polish and then this one would make it
        return candidate.on(candidate.mesh.split(parts))

    def reordered(self, candidate: Candidate) -> Candidate:
        """Moments cannot pass each other or a date in a solve. Those that met try the other side."""
        for _ in range(20):
            tried = (self.solve(guess) for guess in self._crossings(candidate))
            better = next(
                (c for c in tried if c.converged and c.cost < candidate.cost - IDENTICAL * c.size), None
            )
            if better is None:
                break
            candidate = better
        return candidate

    def _crossings(self, candidate: Candidate) -> Iterator[Guess]:
        mesh, times = candidate.mesh, candidate.mesh.moment_times
        end = mesh.edges[-1]
        others = [*mesh.edges[mesh.anchors[1:]], *self.problem.named_dates]
        others += [*self.problem.probe.dates.between(end * 0.99, end * 1.01)]
        edges = mesh.edges[np.append(True, mesh.lengths > 1e-6 * end)]
        for moment, time in times.items():
            if sum(abs(other - time) < 1e-5 * end for other in others) > 1:
                for step in (1e-2, -1e-2):
                    moved = {**times, moment: time + step * end}
                    yield candidate.on(Mesh.through(self.problem, edges * end / edges[-1], moved))

    def lengthened(
        self, candidate: Candidate, tol: float, finer: Mesh | None = None, times: int = 1
    ) -> Candidate:
        """Solve again, with the horizon (or what discounts a hundredfold, if less) added so many `times`."""
        end = candidate.path.end
        rate = candidate.path.lasting_rate()
        added = min(end, 4.6 / rate) if rate > 0 and not self.problem.weighs_all_time else end
        longer = self.solve(
            self.starts.continued(candidate.on(finer) if finer else candidate, end + times * added)
        )
        return self.adapted(longer, tol) if longer.converged else longer

    def horizon_settled(
        self, candidate: Candidate, tol: float, finer: Mesh | None = None
    ) -> tuple[Candidate, Candidate, float]:
        """The last two horizons' solutions, and how far the objective may still be from its limit.

        The first lengthening also moves to the mesh `finer`. Lest the two effects cancel, the error of the
        old mesh then counts against it.
        """
        shorter, error, moves = candidate, np.nan, list[float]()
        for _ in range(MOST_LENGTHENINGS):
            longer = self.lengthened(candidate, min(tol, 1e-3), finer)
            if not (longer.converged or moves or self.exhausted):  # that end may be an awkward one
                longer = self.lengthened(candidate, min(tol, 1e-3), finer, times=2)
            if not longer.converged or self.exhausted:
                break
            shorter, candidate = candidate, longer
            moves.append(longer.cost - shorter.cost)
            error = longer.distance(shorter) + (self.errors(shorter).objective.sum() if finer else 0.0)
            finer = None
            ratio = moves[-1] / moves[-2] if len(moves) > 1 and moves[-2] else 0.5
            error *= max(1.0, min(ratio, 0.97) / (1 - min(ratio, 0.97)))
            if error <= tol:
                return shorter, candidate, error
            if _surely_diverges(moves, discounted=candidate.tail is not None):
                raise Diverges
        if _growing_streak(moves) >= 3 and not budget.is_spent():
            raise Diverges
        return shorter, candidate, error

    def _following_jumps(self, candidate: Candidate) -> Candidate:
        """With a moving node wherever the path crosses a jump. A fixed mesh would pin the crossing."""
        smoothing, mesh = self.setup.kernels.smoothing, candidate.mesh
        points = replace(candidate.path.at_nodes(np.linspace(0.05, 0.95, 10)), extras=candidate.quantities)
        on_states = [gap for gap in smoothing.steps if self.problem.crosses_smoothly(gap)]
        times = mesh.moment_times
        for gap, values in zip(on_states, self.problem.system.evaluate(on_states, points), strict=True):
            for i in np.flatnonzero(values[1:] * values[:-1] < 0):
                share = values[i] / (values[i] - values[i + 1])
                times[Moment(gap, number=len(times))] = points.t[i] + share * (points.t[i + 1] - points.t[i])
        if not 0 < len(times) - len(mesh.moments) <= MOST_CROSSINGS or set(mesh.moments) - set(
            self.problem.moments
        ):
            return candidate
        following = self.solve(candidate.on(Mesh.through(self.problem, mesh.edges, times)))
        return self.adapted(following, self.tol) if following.converged else candidate

    def sharpened(self, candidate: Candidate, tol: float) -> tuple[Candidate, Candidate, float]:
        """Return the last two of ever less rounded solutions, and the objective's remaining error."""
        error, rounder = np.nan, None
        while candidate.smoothing > FINEST_SMOOTHING and not self.exhausted:
            candidate = self._following_jumps(candidate)
            sharper = self.solve(candidate.sharpened(rounder))
            if not sharper.converged:
                break
            sharper = self.adapted(sharper, tol)
            if sharper.distance(candidate) > 10 * error + tol:  # it fell into another optimum's basin
                break
            # The bias shrinks at least in proportion to the rounding.
            rounder, candidate, error = candidate, sharper, sharper.distance(candidate) / 5
            if error <= tol and replay_checks(self.setup, candidate, tol, "")["objective"].error <= 0.7 * tol:
                break
        return rounder or candidate, candidate, error


def _surely_diverges(moves: list[float], discounted: bool) -> bool:
    streak = _growing_streak(moves)
    if streak < 3:
        return False
    # A payoff that settles at a constant doubles each move ever more exactly. A slow decay does so ever less.
    misses = abs(np.divide(moves[-3:], moves[-4:-1]) - 2)
    is_steady = misses[-1] < 1e-2 and (misses[1:] <= np.maximum(misses[:-1], 3e-8)).all()
    return is_steady or (discounted and streak >= 4) or (streak >= 6 and abs(moves[-1]) > 1e7 * abs(moves[0]))


def _growing_streak(moves: list[float]) -> int:
    """For how many lengthenings in a row the objective has moved the same way, and no less than before."""
    streak = 0
    while streak + 2 <= len(moves) and moves[-streak - 2] and moves[-streak - 1] / moves[-streak - 2] > 0.98:
        streak += 1
    return streak
