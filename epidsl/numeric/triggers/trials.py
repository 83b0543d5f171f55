"""Each trial simulates a rule for one choice of its constants, which is a point in the unit cube."""

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy

from epidsl.model.expressions import Peak, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Parameter
from epidsl.model.rewriting import define_controls
from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.runs.constraints import bounds_as_constraints, constraint_size
from epidsl.numeric.runs.outcome import Progress
from epidsl.numeric.runs.periods import Periods
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.simulation.continuous import quick_run
from epidsl.numeric.simulation.discrete import quick_periods
from epidsl.numeric.verify.verifier import thresholds

_STRETCH = 7.0  # of a threshold's axis: half of it then lies in the lowest 3% of the range
_FARTHEST = 1e-6  # from the cube's face, where a bound is open or infinite
_PENALTY = 1e3  # exact, unless 1% on a limit is worth ten times the objective
_NO_BREACH = 1e-8  # an optimiser stops this far outside a limit
_ROUGH, _FINE = 1e-7, 1e-10  # the accuracy of an integration
# Of a threshold: swings about it are followed down to this size. Their number grows as one over its root.
_ROUGH_SWING, _FINE_SWING = 1e-2, 1e-3
_JITTER = 3e-3  # of the last swing's size: what one swing more or less does to the objective
_WORK_OF_AN_INTERVAL = 1000


class OutOfBudget(Exception):
    """The search must stop with what it has."""


@dataclass(frozen=True, eq=False)
class Trial:
    """`cost` is the minimised objective. `swing` is the relative size of the swings that were left out.

    `excesses` has each limit's, relative to its size, and twice with either sign for an equality.
    """

    point: Array
    is_rough: bool
    cost: float = math.inf
    excesses: tuple[float, ...] = ()
    swing: float = 0.0
    slides: bool = False

    @property
    def noise(self) -> float:
        """Return the cost's relative jitter from one trial to the next."""
        return (_ROUGH if self.is_rough else _FINE) + _JITTER * self.swing

    @property
    def breach(self) -> float:
        return max((0.0, *self.excesses))


def _with_constants(model: Model, values: Array) -> Model:
    """Return the model with its controls fixed, as parameters, so that all values share compiled code."""
    held = [
        Parameter(name=f"the chosen {control.name}", source=control.source, expr=sympy.Float(x), value=x)
        for control, x in zip(model.controls, values.tolist(), strict=True)
    ]
    fixed = define_controls(
        model, {c.name: symbol(p.name) for c, p in zip(model.controls, held, strict=True)}
    )
    return replace(fixed, parameters=(*model.parameters, *held))


class Trials:
    """This runs trials, and keeps them all. `size` is what differences in cost are relative to."""

    def __init__(self, probe: Probe, progress: Progress) -> None:
        self.model = model = probe.system.model
        assert model.objective is not None
        self.sign, self._progress = 1 if model.objective.sense == "minimize" else -1, progress
        self._lower, self._upper = lower, upper = probe.control_bounds
        self._sizes, self.count = probe.control_size, len(model.controls)
        compared = set().union(*map(model.depends_on, thresholds(model)))
        self.is_threshold = np.array([control.name in compared for control in model.controls])
        # A trigger may have to be tiny beside its range, as a share of people who are ill is.
        self._is_stretched = self.is_threshold & (lower >= 0)
        is_open = np.array([[c.bounds.lower_open, c.bounds.upper_open] for c in model.controls])
        self.is_endless = np.isinf([lower, upper]).T
        self.box = abs(np.array([0.0, 1.0]) - _FARTHEST * (is_open | self.is_endless))
        self._fixed = replace(_with_constants(model, lower), reports=())
        self._limits = [*model.constraints, *bounds_as_constraints(model)]
        self._limit_sizes: list[float] = []
        self._periods, self.size = 0, 1.0
        self.made: dict[tuple[bytes, bool], Trial] = {}

    @np.errstate(all="ignore")
    def constants(self, point: Array) -> Array:
        lower, upper, sizes = self._lower, self._upper, self._sizes
        share = np.where(self._is_stretched, np.sinh(_STRETCH * point) / np.sinh(_STRETCH), point)
        return np.select(
            [np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)],
            [
                np.where(point == 1, upper, lower + share * (upper - lower)),
                lower + sizes * share / (1 - share),
                upper - sizes * (1 - point) / point,
            ],
            sizes * np.tan(np.pi * (point - 0.5)),
        )

    def evenly(self, shares: Array) -> Array:
        """Return the points whose constants lie at these shares of their ranges."""
        return np.where(self._is_stretched, np.arcsinh(shares * np.sinh(_STRETCH)) / _STRETCH, shares)

    def described(self, point: Array) -> str:
        pairs = zip(self.model.controls, self.constants(point), strict=True)
        return ", ".join(f"{control.name} = {value:.4g}" for control, value in pairs)

    def merit(self, trial: Trial) -> float:
        """Return the cost as a share of its size, with an exact penalty on the worst breach."""
        return trial.cost / self.size + _PENALTY * max(trial.breach - _NO_BREACH, 0.0)

    def at(self, point: Array, is_rough: bool = False) -> Trial:
        """Return the trial at the nearest point of the box. Raises OutOfBudget."""
        point, is_rough = np.clip(point, *self.box.T), is_rough and self.model.clock == "continuous"
        if (key := (point.tobytes(), is_rough)) not in self.made:
            self._progress(f"trial {len(self.made) + 1}: {self.described(point)}")
            trial = self._simulated(point, is_rough)
            if budget.is_spent():  # so the run may have been cut short
                raise OutOfBudget
            self.made[key] = trial
        return self.made[key]

    def _simulated(self, point: Array, is_rough: bool) -> Trial:
        known, chosen = self._fixed.parameters[: -self.count], self._fixed.parameters[-self.count :]
        values = (replace(p, value=x) for p, x in zip(chosen, self.constants(point).tolist(), strict=True))
        model, trial = replace(self._fixed, parameters=(*known, *values)), Trial(point, is_rough)
        run: Trajectory | Periods
        if model.clock == "discrete":
            run = quick_periods(model, self._periods)
            self._periods = self._periods or run.end
            budget.spend(run.end)
        else:
            accuracy, least_swing = (_ROUGH, _ROUGH_SWING) if is_rough else (_FINE, _FINE_SWING)
            if (found := quick_run(model, accuracy, least_swing)) is None:
                return trial
            run, swing, slides = found
            trial = replace(trial, swing=swing, slides=slides)
            budget.spend(_WORK_OF_AN_INTERVAL * len(run.edges))
        reporter = Reporter(run)
        try:
            cost, excesses = self.sign * reporter.objective(), self._excesses(reporter, run)
        except NoValue:
            return trial
        return replace(trial, cost=cost, excesses=excesses) if np.isfinite([cost, *excesses]).all() else trial

    def _excesses(self, reporter: Reporter, run: Trajectory | Periods) -> tuple[float, ...]:
        if isinstance(run, Periods):  # whose search needs no slopes, and so no signs
            return (run.breaches()[0].relative,) if self._limits else ()
        points, stated, found = run.everywhere(), len(self.model.constraints), []
        self._limit_sizes = self._limit_sizes or [
            constraint_size(run.system, c, points) for c in self._limits
        ]
        for limit, size in zip(self._limits[:stated], self._limit_sizes, strict=False):
            for excess in (limit.excess, -limit.excess)[: 1 + (limit.relation == "==")]:
                found.append(reporter.value(Peak(excess) if limit.along_path else excess) / size)
        # A state that only nears its bound, as a compartment that empties does, must not seem to bind.
        bounds = run.system.evaluate([limit.excess for limit in self._limits[stated:]], points).max(axis=1)
        return (*found, *(bounds / self._limit_sizes[stated:] - 10 * _ROUGH))
