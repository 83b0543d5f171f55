"""First guesses, and the sizes of things, from simulating simple policies."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from epidsl.model.rewriting import define_controls
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.system import System
from epidsl.numeric.runs.periods import select
from epidsl.numeric.search.thresholds import SAME_IN_PERIODS
from epidsl.numeric.simulation.recursion import Recursion

_LEVELS = {"low controls": 0.02, "middling controls": 0.4, "high controls": 0.9}
_RANDOM_POLICIES = 16
_LONGEST_TRIAL = 2000


class Starts:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.probe, self.system = problem, problem.probe, problem.system
        self._guesses: dict[int, list[Path]] = {}

    def guesses(self, end: int) -> list[Path]:
        """Unlike starts on which the model is defined, the most promising first."""
        if end not in self._guesses:
            self._guesses = {end: self._guessed(end)}
        return self._guesses[end]

    def _guessed(self, end: int) -> list[Path]:
        found = [self._simulated(name, controls, end) for name, controls in self._policies.items()]
        held = (self.held(self._simulated("", trial.controls[:, 0], end)) for trial in self._trials)
        found.extend(islice(filter(self._is_defined, held), 1))
        if self.problem.model.guesses:
            found.insert(0, self.hinted(end))
        return [guess for guess in found if self._is_defined(guess)] or found[:1]

    def held(self, guess: Path) -> Path:
        """Sound where every constant policy sends the states off, as on a saddle path."""
        states = np.repeat(guess.states[:, :1], guess.end + 1, axis=1)
        return replace(
            guess, states=np.where(self.in_logs[:, None], guess.states, states), name="states held"
        )

    def has_finite_policy(self, end: int) -> bool:
        """Whether some constant policy's objective has stopped moving by `end`."""
        for controls in (*self._policies.values(), *map(self.probe.controls_at, (0.0, 1.0))):
            sooner, later = (self.problem.objective(self._simulated("", controls, n)) for n in (end, 2 * end))
            if abs(later - sooner) <= 1e-3 * abs(sooner) < np.inf:
                return True
        return False

    def size(self, path: Path) -> float:
        """What an error in the objective is compared with. It is not zero where the objective is."""
        return max(abs(path.objective), 1e-2 * self.problem.gross_size(path), 1e-4 * self.stake)

    def is_same(self, path: Path, known: Path) -> bool:
        return abs(path.objective - known.objective) <= SAME_IN_PERIODS * self.size(known)

    def is_beside(self, path: Path, known: Path) -> bool:
        """Return whether the first half of two paths of one length pays much the same, period by period."""
        points = [select(each.points(self.system), slice(known.end // 2 + 1)) for each in (path, known)]
        one, other = (self.system.evaluate([self.problem.payoff], each)[0] * each.discount for each in points)
        return bool(abs(one.sum() - other.sum()) <= 0.05 * abs(other).sum() + 1e-3 * self.stake)

    def distinct(self, optima: Iterable[Path]) -> list[Path]:
        """Best first, without those that are the same as a better one."""
        kept: list[Path] = []
        for path in sorted(optima, key=lambda path: -self.problem.sign * path.objective):
            if not any(self.is_same(path, known) for known in kept):
                kept.append(path)
        return kept

    @cached_property
    def stake(self) -> float:
        """Roughly how much of the objective depends on the policy."""
        objectives = [trial.objective for trial in self._trials if np.isfinite(trial.objective)]
        trials, sign = [*self._trials[:3], self.held(self._trials[0])], self.problem.sign
        if self.problem.model.guesses:
            hinted = self.hinted(trials[0].end)
            if 0 < sign * ((reached := self.problem.objective(hinted)) - trials[0].objective) < np.inf:
                objectives, trials = [*objectives, reached], [hinted]
        gross = min((size for size in map(self.problem.gross_size, trials) if 0 < size < np.inf), default=1.0)
        spread = float(np.ptp(objectives)) if objectives else 0.0
        return min(gross, spread) if spread > 1e-12 * gross else gross

    @cached_property
    def worth(self) -> float:
        """The stake in one early period."""
        discounts = self._trials[0].points(self.system).discount
        return self.stake / max(discounts[:-1].sum(), 1.0)

    @cached_property
    def state_size(self) -> Array:
        reached = np.nan_to_num(abs(self._trials[0].states), posinf=0).max(axis=1)
        is_known = (self.probe.start != 0) | self.probe.is_compartment | (reached == 0)
        return np.where(is_known, self.probe.size, reached)

    @cached_property
    def in_logs(self) -> Mask:
        """The states that no policy can empty and that span orders of magnitude, like infections."""
        return self._spans > 1e3

    @cached_property
    def swings_widely(self) -> Mask:
        """The states that no policy can empty and that move by large factors, unless they only fill up."""
        falls = np.any([(np.diff(trial.states) < 0).any(axis=1) for trial in self._trials], axis=0)
        return (self._spans > 10) & (falls | (self.probe.start > 0))

    @cached_property
    def _spans(self) -> Array:
        """Each state's largest value in the trials over its smallest, or 0 if it can be emptied."""
        count = len(self.probe.start)
        random = np.random.default_rng(0)
        corners = [0.0, 1.0, *random.choice([0.0, 1.0], (6, self.system.u.numel()))]
        kept = self.probe.stays_positive.copy()
        for corner in corners:
            controls = np.repeat(self.probe.controls_at(corner)[:, None], count + 2, axis=1)
            kept &= ~(self.problem.recursion.run(self.probe.start, controls).states[:, -1] <= 0)
        ranges = np.hstack([trial.states for trial in self._trials])
        kept &= ~(ranges < 0).any(axis=1) & np.isfinite(ranges).any(axis=1)
        smallest = np.where(ranges > 0, ranges, np.inf).min(axis=1)
        return np.where(kept, np.nan_to_num(ranges).max(axis=1) / smallest, 0)

    @cached_property
    def never_zero(self) -> Mask:
        """The controls that must stay above zero, as consumption must under log utility."""
        probe, controls = self.probe, self._trials[0].controls[:, :1]
        emptied = controls * (1 - np.eye(len(controls), len(controls) + 1))  # the last column is as it was
        defined = np.isfinite(probe.values(probe.next_states + probe.payoff, probe.start, emptied))
        is_open = np.array([control.bounds.lower_open for control in self.problem.model.controls], bool)
        is_needed = (defined[:, -1:] & ~defined[:, :-1]).any(axis=0) | self._is_steep_at_zero(emptied)[:-1]
        return (probe.control_bounds[0] == 0) & (is_open | is_needed)

    def _is_steep_at_zero(self, emptied: Array) -> Mask:
        """Whether the first unit of each control is worth ever more the smaller it is, as in `sqrt(c)`."""
        probe, gain = self.probe, self.problem.sign * self.problem.payoff
        units = np.eye(*emptied.shape) * probe.control_size[:, None]
        nothing, least, little = (
            probe.values([gain], probe.start, emptied + share * units)[0] for share in (0.0, 1e-12, 1e-8)
        )
        return least - nothing > np.maximum(2e-4 * abs(little - nothing), 1e-13 * abs(nothing))

    @cached_property
    def reachable_bounds(self) -> Array:
        """The lower and the upper bound of each control, infinite where it can never bind."""
        (lower, upper), controls = self.probe.control_bounds, self.problem.model.controls
        is_open = np.array(
            [[c.bounds.lower_open for c in controls], [c.bounds.upper_open for c in controls]], bool
        )
        return np.array(
            [np.where(is_open[0] | self.never_zero, -np.inf, lower), np.where(is_open[1], np.inf, upper)]
        )

    @cached_property
    def _policies(self) -> dict[str, Array]:
        policies = {"the best constant controls": self._trials[0].controls[:, 0]}
        for name, level in _LEVELS.items():
            controls = self.probe.controls_at(level)
            if not any(np.allclose(controls, known, 1e-9, 0) for known in policies.values()):
                policies[name] = controls
        return policies

    @cached_property
    def _trials(self) -> list[Path]:
        """Constant policies, best first."""
        random, count = np.random.default_rng(0), self.system.u.numel()
        levels = [*_LEVELS.values(), 0.1, 0.25, 0.6, *random.uniform(0.02, 0.9, (_RANDOM_POLICIES, count))]
        end = min(self.problem.first_end, _LONGEST_TRIAL)
        runs = [self._simulated("", self.probe.controls_at(level), end) for level in levels]
        trials = [replace(run, objective=self.problem.objective(run)) for run in runs]
        return sorted(trials, key=self._rank)

    def _rank(self, trial: Path) -> tuple[bool, bool, float]:
        lower, upper = self._corridor
        later = trial.states[:, 1:].T
        strays = bool((later <= lower).any() or (later >= upper).any())
        value = np.nan_to_num(self.problem.sign * trial.objective, nan=-np.inf)
        return not self._is_defined(trial), strays, -value

    @cached_property
    def _corridor(self) -> tuple[Array, Array]:
        """Keeps a careless policy from taking the states out of bounds, or out of all proportion."""
        probe = self.probe
        lower, upper = probe.state_bounds
        margin = 1e-2 * np.minimum(np.where(probe.start, abs(probe.start), probe.size), upper - lower)
        reach = 1e4 * np.where(probe.stays_positive | (probe.start == 0), 1e8, 1) * probe.size
        return np.maximum(lower + margin, -reach), np.minimum(upper - margin, reach)

    def _simulated(self, name: str, controls: Array, end: int) -> Path:
        held = np.repeat(controls[:, None], end + 1, axis=1)
        points = self.problem.recursion.run(self.probe.start, held, self._corridor)
        return Path(states=points.states, controls=held, name=name)

    def _is_defined(self, guess: Path) -> bool:
        values = self.system.evaluate(self.probe.next_states + self.probe.payoff, guess.points(self.system))
        return bool(np.isfinite(values).all())

    def best_constant(self, end: int) -> Path:
        return self._simulated(*next(iter(self._policies.items())), end)

    def hinted(self, end: int) -> Path:
        """From the model's `guess:`."""
        model = self.problem.model
        hints = {hint.name: hint.expr for hint in model.guesses}
        levels = zip(model.controls, self._trials[0].controls[:, 0], strict=True)
        rules = {
            control.name: hints.get(control.name, 0 * control.symbol + level) for control, level in levels
        }
        system = System(define_controls(model, rules))
        points = Recursion(system).run(self.probe.start, np.empty((0, end + 1)), self._corridor)
        states = system.evaluate([hints.get(state.name, state.symbol) for state in model.states], points)
        controls = system.evaluate(
            [control.symbol for control in model.controls], replace(points, states=states)
        )
        controls = np.clip(controls.T, *self.probe.control_bounds).T
        return Path(states=states, controls=controls, name="the model's guess").starting_from(
            self.probe.start
        )
