"""Unlike first guesses, each a simulation of a simple policy, with the horizon and mesh they suggest."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.model.rewriting import define_controls
from epidsl.numeric.collocation.candidate import Guess, on_edges
from epidsl.numeric.collocation.mesh import Mesh, graded_edges
from epidsl.numeric.collocation.problem import Moment, Problem
from epidsl.numeric.collocation.radau import STATE_NODES
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.constraints import constraint_size
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.piecewise import Piecewise
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.search.thresholds import (
    FIRST_CUT,
    FIRST_INTERVALS,
    FIRST_INTERVALS_IF_LARGE,
    HIGH_LEVEL,
    LOW_LEVEL,
    MANY_STATES,
)
from epidsl.numeric.simulation.integration import March, constant_policy
from epidsl.numeric.simulation.stepping import Stepper

Sampler = Callable[[Array, Array], Points]

LOW_START, MIDDLING_START, HIGH_START = "low controls", "middling controls", "high controls"
USERS_START, GUARDED_START = "the model's guess", "controls that rise near a limit"
VISITING_START = "visits to another regime"
_GUARD = 0.2  # of a limit's size: the room that is left when the controls are halfway up


def of_kind(guesses: list[Guess], *starts: str) -> list[Guess]:
    """Return those of the guesses that come from the named starts."""
    return [guess for guess in guesses if guess.start in starts]


class Starts:
    def __init__(
        self, problem: Problem, coordinates: Coordinates, intervals: int | None, end: float | None = None
    ) -> None:
        """Given the first horizon `end`, no trials are run to find it."""
        self.problem, self.probe, self.coordinates, self.intervals = (
            problem,
            problem.probe,
            coordinates,
            intervals,
        )
        self.stepper = Stepper(coordinates, 1e-8, enough=1e-4)
        self.fault: Diagnostic | None = None  # the first NaN that stopped a trial
        self.was_stopped = False  # whether one broke down, or met a bound
        self._lower, self._upper = self.probe.state_bounds
        levels = {LOW_START: LOW_LEVEL, MIDDLING_START: 0.5, HIGH_START: HIGH_LEVEL}
        self._policies = {name: constant_policy(self._controls(level)) for name, level in levels.items()}
        self._begun: dict[str, March] = {}  # the trials that found the first horizon
        at_rest = self.probe.values(self.probe.laws, self.probe.start, self._controls(LOW_LEVEL))
        if not at_rest.any():  # with the controls off nothing moves, and a run shows no scale
            self._policies[LOW_START] = constant_policy(self.probe.controls_at(LOW_LEVEL))
        self.end, active = (end, end) if end else self._first_horizon()
        if coordinates.count <= MANY_STATES:
            self._policies.update(self._further_policies(active))

    def guesses(self, end: float) -> list[Guess]:
        """One for each start, on the horizon `end` unless the solver moves the end."""
        trials = {name: self._trial(name, end) for name in self._policies}
        if held := self._guarded_trial(trials[LOW_START], trials[HIGH_START]):
            trials = {GUARDED_START: held, **trials}
        guides = [trial.edges for trial in trials.values()]
        most = FIRST_INTERVALS if self.coordinates.count <= MANY_STATES else FIRST_INTERVALS_IF_LARGE
        fading = self.probe.discount_rate if self.problem.is_slowly_discounted else 0.0
        edges = graded_edges(0, end, self.probe.quick_time, guides, most, fading)
        if self.problem.model.guesses:
            trials = {USERS_START: self._users_trial(edges), **trials}
        stretches = [1.0, 0.3, 3.0, 0.1, 10.0] * len(trials)
        guesses: list[Guess] = []
        for (name, trial), stretch in zip(trials.items(), stretches, strict=False):
            if guesses and not self.problem.moments:  # only moments set one start's mesh apart
                guesses.append(self._on(name, trial, guesses[0].mesh))
            else:
                guesses.append(self.guess(name, trial, edges, stretch))
        return guesses

    def guess(self, name: str, trial: Path, edges: Array, stretch: float = 1.0) -> Guess:
        quantities = self._quantities(trial)
        moments = {moment: self._place(moment, trial, quantities, stretch) for moment in self.problem.moments}
        end = moments[self.problem.end] if self.problem.end else edges[-1]
        edges = np.linspace(0, end, self.intervals + 1) if self.intervals else edges * end / edges[-1]
        return self._on(name, trial, Mesh.through(self.problem, edges, moments))

    def _on(self, name: str, trial: Path, mesh: Mesh) -> Guess:
        path = on_edges(trial, mesh.edges)
        return Guess(name, mesh, path, self._quantities(path))

    def continued(self, guess: Guess, end: float) -> Guess:
        """`guess` carried on to a later horizon, under its last controls."""
        path, start = guess.path, guess.path.end
        controls = (
            guess.tail.controls
            if guess.tail and guess.tail.is_near(self.coordinates.in_logs)
            else path.u.values[-1, -1]
        )
        march = March(self.stepper, constant_policy(controls), path.z.values[-1, -1], [start])
        march.advance(end, self._within_reason(march.z))
        later = march.path()
        mesh = guess.mesh.joined(
            self.problem, graded_edges(start, end, self.probe.quick_time, [later.edges], 18)
        )
        added = on_edges(later, mesh.edges[guess.mesh.count :])
        z, u = (
            Piecewise(mesh.edges, first.nodes, np.concatenate([first.values, second.values]))
            for first, second in ((path.z, added.z), (path.u, added.u))
        )
        return Guess(
            guess.start,
            mesh,
            Path(self.coordinates, z, u),
            guess.quantities,
            guess.smoothing,
            guess.tail,
            guess.solved,
        )

    def _controls(self, fraction: Array | float) -> Array:
        """Low means off, where that is allowed: even a trickle would empty a fading compartment."""
        probe = self.probe
        moving = np.array(
            [not (c.bounds.lower_open or c.constant) for c in self.problem.model.controls], bool
        )
        is_off = (
            (np.asarray(fraction) <= LOW_LEVEL) & moving & (probe.control_bounds[0] == 0) & ~probe.domain[1]
        )
        return np.where(is_off, 0.0, probe.controls_at(fraction))

    def _within_reason(self, z: Array) -> Callable[[float, Array], bool]:
        """A test that a trial is inside the state bounds and has not blown up since it was at `z`."""
        coordinates = self.coordinates
        ceiling = 1e4 * max(
            abs(coordinates.to_states(np.zeros(1), z[:, None])).max(initial=0), self.probe.size.max(initial=0)
        )
        slack = 1e-7 * self.probe.size + 1e-5 * np.nan_to_num(abs(self._upper), posinf=0)
        least, most = np.maximum(self._lower - slack, -ceiling), np.minimum(self._upper + slack, ceiling)

        return coordinates.test_for(least, most)

    def _trial(self, name: str, end: float) -> Path:
        """The policy simulated for as long as that makes sense, and then held where it got to."""
        policy, march = self._policies[name], self._begun.pop(name, None)
        if march is None or march.time > end or march.stuck:
            march = March(self.stepper, policy, self.coordinates.start)
        least = math.ceil(8 * (1 - march.time / end))
        if least:
            march.advance(end, self._within_reason(self.coordinates.start), least)
        path = march.path()
        if path.end >= end:
            return path
        self.was_stopped = True
        if self.fault is None:
            self.fault = march.fault()
        states = path.at_nodes((1.0,)).states[:, -1]
        on_domain_edge = self.probe.domain[0] & (states < 0.1 * self.probe.start)
        has_soared = (abs(states) > 10 * self.probe.size.max(initial=0)) & np.isinf(self._upper)
        if march.stuck or on_domain_edge.any() or has_soared.any():
            path = March(self.stepper, policy, self.coordinates.start).path()
        edges = np.append(path.edges[path.edges < end], end)
        z = path.z.on(edges, STATE_NODES)
        if self.coordinates.carries_discount:
            elapsed = (edges[-1] - edges[-2]) * np.array(STATE_NODES)
            z[-1, :, -1] = z[-1, 0, -1] + self.probe.discount_rate * elapsed
        return Path(self.coordinates, Piecewise(edges, STATE_NODES, z), policy)

    def _first_horizon(self) -> tuple[float, float]:
        """A horizon that outlasts what happens in the trials, and the time by which most has happened."""
        probe, problem = self.probe, self.problem
        earliest = 1.5 * max([probe.dates.last_known, *problem.named_dates])
        faint = -np.log(FIRST_CUT) / probe.discount_rate if probe.discount_rate > 0 else np.inf
        # Discounting ends the interest in late payoffs, but not in late constraints.
        latest = np.inf if problem.weighs_all_time else faint
        reach = 2000 * probe.quick_time
        limit = probe.fixed_end or max(reach if problem.model.constraints else min(latest, reach), earliest)
        marches = [March(self.stepper, policy, self.coordinates.start) for policy in self._policies.values()]
        self._begun = dict(zip(self._policies, marches, strict=True))
        rests = [self._time_to_rest(march, limit, earliest) for march in marches]
        found = [time for time in rests if time is not None and np.isfinite(time)]
        active = min(found, default=limit if probe.fixed_end else probe.span)
        if probe.fixed_end:
            return probe.fixed_end, active
        if not problem.infinite:
            return max(min(found, default=4 * probe.quick_time), earliest), active
        if problem.model.constraints:
            earliest = max(earliest, *(2 * self._first_breach(march.path()) for march in marches))
        if np.isfinite(faint) and (not found or np.inf in rests):
            return max(faint, earliest, min(max(found, default=0.0), latest)), min(active, faint)
        return max(min(max(found, default=20 * probe.quick_time), latest), earliest), min(active, latest)

    def _time_to_rest(self, march: March, limit: float, earliest: float) -> float | None:
        """Infinite if the trial is still moving at `limit`, and None if it breaks down."""
        end, holds = max(8 * self.probe.quick_time, earliest), self._within_reason(march.z)
        while march.advance(min(end, limit), holds, least=2):
            if march.path().is_at_rest(1e-4):
                return march.time
            if end >= limit or len(march.values) > 150:
                return np.inf
            end *= 1.6
        return None

    def _first_breach(self, trial: Path) -> float:
        points = trial.at_nodes((0.5, 1.0))
        excesses = [c.excess for c in self.problem.model.constraints if c.along_path and c.relation != "=="]
        broken = self.problem.system.evaluate(excesses, points) > 0
        return float(points.t[np.argmax(broken, axis=1)].max(initial=0.0))

    def _further_policies(self, active: float) -> Iterator[tuple[str, Piecewise]]:
        controls = self.problem.model.controls
        varying = np.array([not control.constant for control in controls], bool)
        for name, early, late, held in (
            ("high", HIGH_LEVEL, LOW_LEVEL, 0.25),
            ("low", LOW_LEVEL, HIGH_LEVEL, 0.75),
        ):
            levels = [self._controls(np.where(varying, level, held)) for level in (early, late)]
            policy = Piecewise(np.array([0, active / 3, np.inf]), (0.0,), np.array(levels)[:, None])
            yield (
                f"controls {name} at first" if varying.any() else f"controls at {held:.0%} of their range",
                policy,
            )
        for j, control in enumerate(controls[:3] if len(controls) > 1 else ()):
            fractions = np.where(np.arange(len(controls)) == j, HIGH_LEVEL, LOW_LEVEL)
            yield f"only {control.name} high", constant_policy(self._controls(fractions))

    def _users_trial(self, edges: Array) -> Path:
        model = self.problem.model
        hints = {guess.name: guess.expr for guess in model.guesses}
        middling = zip(model.controls, self.probe.controls_at(0.5), strict=True)
        rules = {control.name: sympy.Float(value) for control, value in middling} | hints
        return Path.fitted(self.coordinates, edges, _under_rules(model, rules, edges[-1])[1])

    def _guarded_trial(self, low: Path, high: Path) -> Path | None:
        """Return a run whose controls rise from low to high near the limits that only the low ones break.

        From an unguarded run, the least change that mends a breach on the way is to put the wave off, and a
        wave that has slid along a coarse mesh does not slide back.
        """
        model, system, slack = self.problem.model, self.problem.system, sympy.S.One
        for limit in (c for c in model.constraints if c.along_path and c.relation != "=="):
            runs = [trial.at_nodes((0.5, 1.0)) for trial in (low, high)]
            is_on_states = model.depends_on(limit.excess).isdisjoint(c.name for c in model.controls)
            worst = [system.evaluate([limit.excess], run).max() for run in runs]
            if is_on_states and worst[0] > 0 > worst[1]:
                nearness = limit.excess / constraint_size(system, limit, runs[0])
                slack *= (1 - sympy.tanh((nearness + _GUARD) / (_GUARD / 2))) / 2
        if slack == 1 or any(control.constant for control in model.controls):
            return None
        ends = zip(model.controls, self._controls(LOW_LEVEL), self._controls(HIGH_LEVEL), strict=True)
        rules = {control.name: most + (least - most) * slack for control, least, most in ends}
        edges, sample = _under_rules(model, rules, low.end)
        edges = np.append(edges[edges < low.end], low.end)
        return Path.fitted(self.coordinates, edges, sample)

    def _quantities(self, path: Path) -> dict[str, float]:
        if not self.problem.quantities:
            return {}
        reporter, values = Reporter(path.trajectory()), {}
        for quantity in self.problem.quantities:
            try:
                value = reporter.value(quantity.original)
            except NoValue:
                value = path.end / 2 if quantity.kind == "crossing" else 0.0
            discount = reporter.run.final_discount() if quantity.kind == "terminal" else 1.0
            values[quantity.symbol.name] = float(np.nan_to_num(value * discount, posinf=0, neginf=0))
        return values

    def _place(self, moment: Moment, trial: Path, quantities: dict[str, float], stretch: float) -> float:
        """Where a moment lies on a trial."""
        if moment.estimate is not None:
            return Reporter(trial.trajectory()).value(moment.estimate)
        if moment.gap is None:
            return trial.end * stretch
        t = np.array([0.0, 1.0])
        at_zero, at_one = self.problem.system.evaluate(
            [moment.gap], replace(trial.sample(t, t), extras=quantities)
        )[0]
        time = float(np.nan_to_num(at_zero / (at_zero - at_one)))
        return max(time, 1e-3 * trial.end) if moment == self.problem.end else time


def _under_rules(model: Model, rules: dict[str, sympy.Expr], end: float) -> tuple[Array, Sampler]:
    """Return the steps and the run under a rule for each control. A rule for a state replaces its path."""
    system = System(define_controls(model, {control.name: rules[control.name] for control in model.controls}))
    coordinates = Coordinates(Probe(system))
    march = March(Stepper(coordinates, 1e-6, enough=1e-4), constant_policy(np.empty(0)), coordinates.start)
    march.advance(end)
    wanted = [*(rules.get(s.name, s.symbol) for s in model.states), *(c.symbol for c in model.controls)]
    path = march.path()

    def sample(t: Array, side: Array) -> Points:
        points = path.sample(t, side)
        states, controls = np.split(np.nan_to_num(system.evaluate(wanted, points)), [len(model.states)])
        return replace(points, states=states, controls=controls)

    return path.edges, sample
