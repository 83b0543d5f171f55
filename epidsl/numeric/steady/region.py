"""Steady states are looked for within the range and around the typical size of each state and control."""

from dataclasses import replace
from typing import Literal

import numpy as np
import sympy

from epidsl.model.expressions import TIME
from epidsl.model.model import Model
from epidsl.model.parts import Control, State, family_of
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe

FAR_FUTURE = 1e15  # later than any date in a model, yet floats still tell whole periods apart


def stand_in(state: State, model: Model) -> sympy.Expr | None:
    """Return the initial value, or for `= steady` the user's guess if there is one."""
    guesses = {guess.name: guess.expr.xreplace({TIME: sympy.S.Zero}) for guess in model.guesses}
    return guesses.get(state.name) if state.initial is None else state.initial


def just_before_start(model: Model) -> float:
    return -1.0 if model.clock == "discrete" else -1e-12


class Region:
    """Arrays run over the states and then the controls."""

    def __init__(self, model: Model) -> None:
        self.model = model
        started = tuple(replace(state, initial=self._start(state)) for state in model.states)
        probe = self.probe = Probe.of(replace(model, states=started, switches=()))
        self.count = len(model.states)
        declared = np.concatenate([probe.system.state_bounds, probe.system.control_bounds], axis=1)
        parts: tuple[State | Control, ...] = (*model.states, *model.controls)

        undefined_below = np.concatenate(probe.domain) & (declared[0] < 0)
        self.keeps_sign = np.zeros(len(parts), bool)
        # A plain dynamical system is studied on the whole line; a stock of people or fish is not.
        is_economic = bool(model.controls) or probe.is_compartment.any()
        if model.clock == "continuous" and is_economic and (declared[0, : self.count] < 0).any():
            self.keeps_sign[: self.count] = probe.stays_positive & (declared[0, : self.count] < 0)
        narrowed = undefined_below | self.keeps_sign
        self.keeps_sign &= ~undefined_below
        self.lower, self.upper = np.where(narrowed, 0.0, declared[0]), declared[1]
        self.reaches_lower = narrowed | (np.isfinite(self.lower) & [not x.bounds.lower_open for x in parts])
        self.reaches_upper = np.isfinite(self.upper) & [not x.bounds.upper_open for x in parts]
        self.size = np.concatenate([probe.size, probe.control_size])
        families = [family_of(part.name) for part in parts]
        self._first_of_family = [families.index(family) for family in families]

    def _start(self, state: State) -> sympy.Expr:
        if (given := stand_in(state, self.model)) is not None:
            return given
        if state.is_compartment:
            return sympy.Rational(1, sum(other.is_compartment for other in self.model.states))
        lower, upper = state.bounds.lower, state.bounds.upper
        if lower.is_infinite:
            return sympy.S.One if upper.is_infinite else upper - 1
        return lower + 1 if upper.is_infinite else (lower + upper) / 2

    def sample(self, random: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        """Return a row for each point. Half have ordinary sizes; `spread` widens the rest by many decades.

        With a spread, a family's members draw alike in half of the rows: among many members that draw
        apart, one is nearly always too far out.
        """
        shape = count, len(self.size)
        uniform = random.uniform(0.01, 0.99, shape)
        far = spread * (np.arange(count) % 2)[:, None] * random.uniform(-1, 1, shape)
        alike = (np.arange(count) % 4 >= 2) & (spread > 0)
        for draws in (uniform, far):
            draws[alike] = draws[alike][:, self._first_of_family]
        is_share = np.zeros(shape[1], bool)
        is_share[: self.count] = self.probe.is_compartment
        away = self.size * 10 ** (2 * uniform - 1.2 + 5 * far * abs(far))
        shares = self.size * uniform * 10 ** (-8 * far**2) / max(is_share.sum() - 1, 1)
        with np.errstate(invalid="ignore"):
            width = self.upper - self.lower
            return np.select(
                [is_share, np.isfinite(width), np.isfinite(self.lower), np.isfinite(self.upper)],
                [
                    shares,
                    self.lower + width * uniform * 10 ** (-6 * far**6),
                    self.lower + away,
                    self.upper - away,
                ],
                away * random.choice([-1, 1], shape),
            )

    def is_homogeneous_in(self, names: list[str], time: float) -> bool:
        """Return whether the laws of the named states double when those states do."""
        chosen = np.array([state.name in names for state in self.model.states])
        states, controls = np.split(self.sample(np.random.default_rng(0), 16, spread=0).T, [self.count])
        once, twice = (
            self.probe.values(self.probe.laws, states * np.where(chosen, factor, 1)[:, None], controls, time)[
                chosen
            ]
            for factor in (1, 2)
        )
        return bool(np.allclose(2 * once, twice, rtol=1e-9, atol=0, equal_nan=True))

    def change_over_time(self) -> Literal["none", "settles", "endless"]:
        model = self.model
        exprs = [*self.probe.laws, *self.probe.payoff, model.discount_rate]
        exprs += [constraint.excess for constraint in model.constraints if constraint.along_path]
        if not any(TIME.name in model.depends_on(expr) for expr in exprs):
            return "none"
        points = self.sample(np.random.default_rng(0), 16, spread=0).T
        now, *later = (
            self.probe.values(exprs, points[: self.count], points[self.count :], time)
            for time in (0.0, FAR_FUTURE, FAR_FUTURE * 1.37 + 1, FAR_FUTURE * 2.91)
        )
        known = np.isfinite(now)
        with np.errstate(invalid="ignore"):
            gaps = abs(np.array(later) - later[0]) <= 1e-9 * (abs(now) + abs(later[0]))
        return "settles" if gaps[:, known].all() else "endless"
