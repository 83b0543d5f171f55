"""What a model's equations reveal when tried at sample points: signs, domains, sizes and speeds."""

import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
import sympy
from numpy.typing import NDArray

from epidsl.model.expressions import Functional, symbol
from epidsl.model.model import Model
from epidsl.model.parts import State
from epidsl.numeric.evaluation.arrays import Array, Mask, column
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.problem.dates import Dates
from epidsl.numeric.problem.system import Points, System

_SAMPLES = 48  # enough to meet most pairs of signs and bounds, and evaluated in one batch
_MOST_AT_ONCE = 4000  # points in one evaluation of all laws
_MOST_STRETCHES = 16  # between dates, in which the domain is tried; a series can have thousands
_LAST = threading.local()


@dataclass(frozen=True, kw_only=True)
class Total(State):
    """This sum of compartments stands in for one of them, the `remainder`, which is then a definition."""

    remainder: str
    others: tuple[str, ...]


class Probe:
    """Learns what solvers need to know of a model by evaluating its formulas, each fact on demand."""

    def __init__(self, system: System) -> None:
        self.system, self.dates = system, Dates(system, lambda: self.quick_time)
        model = system.model
        self.laws = list(model.laws.values())
        self.start = system.initial_state
        self.is_compartment = np.array([state.is_compartment for state in model.states], bool)
        population = self.start[self.is_compartment].sum() or 1.0
        self.size = np.where(self.is_compartment, population, np.where(self.start, abs(self.start), 1.0))
        self._samples: dict[bytes, tuple[Array, Array, Array]] = {}
        self.payoff: list[sympy.Expr] = []
        if model.objective is not None:
            inside = [node.args[0] for node in model.objective.expr.atoms(Functional)]
            found = inside if model.objective.is_whole else [model.objective.expr]
            self.payoff = [e for e in found if isinstance(e, sympy.Expr) and not e.has(Functional)]

    @classmethod
    def of(cls, model: Model) -> "Probe":
        """Return the model's probe. A solver and the verifier often ask for the same one in turn."""
        probe: Probe | None = getattr(_LAST, "probe", None)
        if probe is None or probe.system.model is not model or type(probe) is not cls:
            probe = _LAST.probe = cls(System(model))
        return probe

    @cached_property
    def measured_against(self) -> NDArray[np.int_]:
        """Return for each state itself, or the one of which it is a multiple and so is never put in logs."""
        return np.arange(len(self.start))

    @cached_property
    def multiples(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.measured_against != np.arange(len(self.start)))

    def values(
        self, exprs: list[sympy.Expr], states: Array, controls: Array, t: Array | float = 0.0
    ) -> Array:
        """Evaluate `exprs` at the columns of `states` and `controls`. A single column serves all."""
        states, controls = (array if array.ndim == 2 else array[:, None] for array in (states, controls))
        count = max(states.shape[1], controls.shape[1])
        times = np.zeros(count) + t
        return self.system.evaluate(exprs, Points(times, times, states, controls, times))

    @cached_property
    def domain(self) -> tuple[Mask, Mask]:
        """Mark the states, and the controls, at whose negative values the model is never defined."""
        end = self.fixed_end or self.dates.last_known + 2
        edges = np.append(self.dates.between(0.0, end), end)
        middles = (edges[:-1] + edges[1:]) / 2
        positive = self._undefined_below_zero(0.0)
        for t in middles[:: len(middles) // _MOST_STRETCHES + 1] if positive.any() else ():
            positive &= self._undefined_below_zero(t)
        return positive[: len(self.start)], positive[len(self.start) :]

    def _undefined_below_zero(self, t: float) -> Mask:
        exprs = self.laws + self.payoff
        point = np.concatenate([np.where(self.start, self.start, 0.01 * self.size), self._tentative_controls])
        count = len(self.start)
        defined = ~np.isnan(self.values(exprs, point[:count], point[count:], t))
        positive, tried = np.zeros(len(point), bool), np.flatnonzero(point > 0)
        moved = np.tile(point[:, None, None], (1, len(tried), 4))
        moved[tried, np.arange(len(tried))] *= [1e-9, -1e-9, -0.5, -1e3]
        moved = moved.reshape(len(point), 4 * len(tried))
        lost = (np.isnan(self.values(exprs, moved[:count], moved[count:], t)) & defined).any(axis=0)
        positive[tried] = (lost.reshape(-1, 4) == [False, True, True, True]).all(axis=1)
        return positive

    @cached_property
    def _tentative_controls(self) -> Array:
        lower, upper = self.system.control_bounds
        with np.errstate(invalid="ignore"):
            one_sided = np.clip(0.25, lower + 0.25, upper - 0.25)
            return np.where(np.isfinite(upper - lower), (lower + upper) / 2, one_sided)

    @cached_property
    def control_bounds(self) -> tuple[Array, Array]:
        """Return the declared bounds, narrowed to where the model is defined."""
        lower, upper = self.system.control_bounds
        return np.where(self.domain[1], np.maximum(lower, 0), lower), upper

    @cached_property
    def control_size(self) -> Array:
        """Return each control's range or, if that is open, its myopic best or a size that moves a state."""
        lower, upper = self.control_bounds
        sizes = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
        steps = 10.0 ** np.arange(-12, 15.1, 0.25)
        reference = np.where(
            self.start, abs(self.start), self.size * np.where(self.is_compartment, 1, np.inf)
        )
        for j in np.flatnonzero(~np.isfinite(upper - lower)):
            controls = np.repeat(self._tentative_controls[:, None], len(steps), axis=1)
            rest = np.clip(0.0, lower[j], upper[j])
            controls[j] = rest + steps * (1 if np.isinf(upper[j]) else -1)
            rates = self.values(self.laws, self.start, controls)
            effect = abs(rates - rates[:, :1]) * self.span / reference[:, None]
            enough = np.flatnonzero((effect > 0.5).any(axis=0))
            if (favourite := self._favourite(controls)) is not None:
                sizes[j] = steps[favourite]
            elif len(enough) and enough[0] > 1:
                sizes[j] = steps[enough[0]]
            elif self.system.model.controls[j].constant:
                sizes[j] = self.span / 4 if self.dates.moving else 1.0
        return sizes

    def _favourite(self, controls: Array) -> int | None:
        """Return the column at which the payoff alone is clearly best, if that is not at either end."""
        objective = self.system.model.objective
        if objective is None or objective.is_whole:
            return None
        payoff = self.values(self.payoff, self.start, controls)[0] * (
            1 if objective.sense == "maximize" else -1
        )
        payoff = np.nan_to_num(payoff, nan=-np.inf)
        best = int(np.argmax(payoff))
        return best if payoff[best] - payoff[[0, -1]].max() > 1e-3 * abs(payoff[best]) else None

    def controls_at(self, fraction: Array | float) -> Array:
        """Return controls a fraction of the way through their range, or through the sizes that matter."""
        lower, upper = self.control_bounds
        away = self.control_size * 10.0 ** (2 * np.asarray(fraction) - 1)
        with np.errstate(invalid="ignore"):
            unbounded = np.where(np.isfinite(upper), upper - away, (2 * fraction - 1) * self.control_size)
            from_below = np.where(np.isfinite(upper), lower + fraction * (upper - lower), lower + away)
        return np.where(np.isfinite(lower), from_below, unbounded)

    @cached_property
    def fixed_end(self) -> float | None:
        """Return the horizon, where it is finite and no control moves it."""
        return self.dates.fixed_end

    @cached_property
    def discount_rate(self) -> float:
        rate = self.values([self.system.model.discount_rate], self.start, self._tentative_controls)
        return float(np.nan_to_num(rate[0, 0]))

    @cached_property
    def quick_time(self) -> float:
        """Return the shortest time scale at the start: one over the spectral radius or the discount rate."""
        system = self.system

        def build() -> ca.Function:
            rates = column([system.lower(law) for law in self.laws])
            inputs = [system.t, system.side, system.x, system.u, system.p]
            return ca.Function("slopes", inputs, [ca.densify(ca.jacobian(rates, system.x))])

        slopes, controls = system.shared(("slopes", *self.laws), build), self._tentative_controls[:, None]
        jacobian = call_at_columns(slopes, 0.0, 0.0, self.start[:, None], controls, system.parameters)[0]
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0).reshape(len(self.start), len(self.start))
        fastest = max(abs(np.linalg.eigvals(jacobian)).max(initial=0.0), abs(self.discount_rate))
        end = self.fixed_end or np.inf
        return min(1 / fastest, end) if fastest > 1e-12 else (self.fixed_end or 1.0)

    @cached_property
    def span(self) -> float:
        """Return a first idea of the time over which the outcome is decided."""
        if self.fixed_end is not None:
            return self.fixed_end
        return (
            min(1 / self.discount_rate, 100 * self.quick_time) if self.discount_rate > 0 else self.quick_time
        )

    def samples(self, non_negative: Mask) -> tuple[Array, Array, Array]:
        """Return seeded states, controls and times that cover the bounds, both signs and dated periods."""
        if (key := non_negative.tobytes()) not in self._samples:
            self._samples[key] = self._drawn(non_negative)
        states, controls, times = self._samples[key]
        return states.copy(), controls, times

    def _drawn(self, non_negative: Mask) -> tuple[Array, Array, Array]:
        lower, upper = self.system.state_bounds
        levels, factors, fractions, moments = _draws(len(lower), self.system.u.numel())
        # Compartments are drawn to sum to less than the population, as formulas like 1 - S - I expect.
        share = np.where(self.is_compartment, 1 / max(self.is_compartment.sum(), 1), 1.0)
        states = (self.size * share)[:, None] * levels
        states *= np.where(non_negative[:, None], 1, factors)
        controls = self.controls_at(fractions).T
        end = max(self.fixed_end or 10 * self.span, 1.1 * self.dates.last_known)
        edges = np.concatenate([[0], self.dates.between(0, end), [end]])
        period = np.arange(_SAMPLES) * (len(edges) - 1) // _SAMPLES
        times = edges[period] + np.diff(edges)[period] * moments
        states = np.clip(states, lower[:, None], upper[:, None])
        for i, state in enumerate(self.system.model.states):
            if isinstance(state, Total):  # what was drawn is its remainder
                states[i] += self.values(list(map(symbol, state.others)), states, controls).sum(axis=0)
        return states, controls, times

    def extreme_samples(self, non_negative: Mask) -> tuple[Array, Array, Array]:
        """Return the samples, then the same with unlimited controls made huge, to outspend any income."""
        states, controls, times = self.samples(non_negative)
        lower, upper = (bound[:, None] for bound in self.control_bounds)
        huge = np.clip(controls * np.where(np.isinf(upper - lower), 1e6, 1), lower, upper)
        return np.tile(states, 2), np.hstack([controls, huge]), np.tile(times, 2)

    @cached_property
    def stays_positive(self) -> Mask:
        """Mark the states that cannot reach zero from above, whatever the controls."""
        assumed = (self.system.state_bounds[0] >= 0) | self.domain[0]
        positive = self.start >= 0
        while True:
            states, controls, times = self.extreme_samples(positive | assumed)
            kept = positive & (self.after_resets(states, controls, times) >= 0).all(axis=1)
            tried = np.flatnonzero(positive)
            levels = np.outer([1e-15, 1e-30], self.size[tried])
            rates = self.own_rates(np.tile(tried, 2), levels.ravel(), states, controls, times)
            small, tiny = rates.reshape(2, len(tried), len(times)) / levels[..., None]
            known = np.isfinite(small) & np.isfinite(tiny)
            drains = tiny < 10 * np.minimum(small, 0) - 1e-6 / self.quick_time
            kept[tried] &= known.any(axis=1) & ~(drains & known).any(axis=1)
            if (kept == positive).all():
                return positive
            positive = kept

    def after_resets(self, states: Array, controls: Array, times: Array) -> Array:
        """Return the least that a switch sets each state to, which is infinite if none resets it."""
        least, names = np.full(states.shape, np.inf), list(self.system.model.laws)
        for name, expr in (reset for switch in self.system.model.switches for reset in switch.resets):
            least[names.index(name)] = np.minimum(
                least[names.index(name)], self.values([expr], states, controls, times)[0]
            )
        return least

    def own_rates(
        self, chosen: NDArray[np.intp], levels: Array, states: Array, controls: Array, times: Array
    ) -> Array:
        """Return a row for each chosen state: its law at the samples, with that state alone at its level."""
        rates, most = np.empty((len(chosen), len(times))), _MOST_AT_ONCE // len(times)
        for first in range(0, len(chosen), most):
            own = chosen[part := slice(first, first + most)]
            moved, each = states[:, None].repeat(len(own), axis=1), np.arange(len(own))
            moved[own, each] = levels[part, None]
            repeated = np.tile(controls, len(own)), np.tile(times, len(own))
            found = self.values(self.laws, moved.reshape(len(states), -1), *repeated)
            rates[part] = found.reshape(moved.shape)[own, each]
        return rates

    @cached_property
    def state_bounds(self) -> tuple[Array, Array]:
        """Return the bounds that a solver must impose: those declared or implied that may not hold anyway."""
        lower, upper = self.system.state_bounds
        lower = np.where(self.stays_positive & (lower <= 0), -np.inf, lower)
        return np.where(self.domain[0], np.maximum(lower, 0), lower), upper


@lru_cache(maxsize=16)
def _draws(states: int, controls: int) -> tuple[Array, Array, Array, Array]:
    """Return each sample's levels and factors of the states, and shares of the controls and a period."""
    random = np.random.default_rng(0)
    levels = random.uniform(0.01, 1, (states, _SAMPLES))
    factors = random.choice([-100, -1, 1, 100], levels.shape)
    fractions = random.choice([1e-9, 0.3, 0.7, 1 - 1e-9], (_SAMPLES, controls))
    fractions[:2] = [[1e-9], [1 - 1e-9]]
    return levels, factors, fractions, random.uniform(0.01, 0.99, _SAMPLES)
