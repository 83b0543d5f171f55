"""The variables that solvers work in: logs for what grows and decays exponentially, levels for the rest."""

from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import TIME
from epidsl.model.parts import Switch
from epidsl.numeric.evaluation.arrays import Array, Mask, column
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.problem.log_lowering import LogLowering, Term
from epidsl.numeric.problem.probing import Probe

_Lowering = TypeVar("_Lowering", bound=LogLowering)

_SMALL_SHARE = 0.05  # of the population: a compartment that starts below this may grow by orders of magnitude
_CHOICES = WeakKeyDictionary[Probe, tuple[Mask, Array, Array, Mask]]()  # the logs and shifts of each probe


class Coordinates:
    """`z` has a row for each state, then the accumulated discount rate if that rate is not constant.

    A state in logs is `exp(z) - shift(t)`. The shift is zero unless the state starts empty, in which case
    it gives the log a finite start and then decays faster than the state itself can.

    Lowered expressions take `settings` for the symbols `inputs`, and serve all coordinates of one `layout`.
    """

    def __init__(self, probe: Probe, use_logs: bool = True, all_that_fade: bool = False) -> None:
        """Without `all_that_fade`, a state that only follows the growth of others stays in levels.

        Its law is then linear. In logs it would hold the exponential of a difference, which a step of
        Newton's method can blow up even where both states are negligible.
        """
        self.probe, self.system = probe, probe.system
        model = self.system.model
        self.count = len(model.states)
        moving = {TIME.name, *(part.name for part in (*model.states, *model.controls))}
        self.carries_discount = not moving.isdisjoint(model.depends_on(model.discount_rate))
        self.size = self.count + self.carries_discount
        self.z, self._shift_symbols, self.inputs = self.system.shared("coordinates", self._symbols)
        self.in_logs: Mask = np.zeros(self.size, bool)
        self._shift, self._shift_rate = np.zeros(self.count), np.zeros(self.count)
        if use_logs and self.count:
            if probe not in _CHOICES:
                follows = self._choose_logs()
                _CHOICES[probe] = self.in_logs, self._shift, self._shift_rate, follows
            self.in_logs, self._shift, self._shift_rate, follows = _CHOICES[probe]
            if not all_that_fade:
                self.in_logs, self._shift = self.in_logs & ~follows, self._shift * ~follows[: self.count]
        self._logged, self._is_shifted = np.flatnonzero(self.in_logs), bool(self._shift.any())
        log_shift = np.log(np.where(self._shift, self._shift, 1))
        self.settings = np.concatenate([self.system.parameters, log_shift, self._shift_rate])
        self.is_unbounded = bool(np.isinf(probe.state_bounds).all())
        self.layout = tuple(self.in_logs), tuple(self._shift > 0), tuple(probe.domain[0])
        self.start = self.from_states(np.zeros(1), self.system.initial_state[:, None], np.ones(1))[:, 0]

    def _symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        shifts = ca.SX.sym("shift", self.count, 2)
        return ca.SX.sym("z", self.size), shifts, ca.vertcat(self.system.p, ca.vec(shifts))

    @property
    def keeps_sign(self) -> Mask:
        """Mark the states in levels that cannot turn negative, and so need no bound on a fine mesh."""
        return (
            np.append(self.probe.stays_positive, [False] * self.carries_discount).astype(bool) & ~self.in_logs
        )

    def shift(self, t: Array) -> Array:
        return self._shift[:, None] * np.exp(-self._shift_rate[:, None] * t)

    def to_states(self, t: Array, z: Array) -> Array:
        states, logs = z[: self.count].copy(), self._logged
        if not len(logs):
            return states
        grown = np.exp(np.minimum(z.take(logs, 0), 700.0))
        states[logs] = np.maximum(grown - self.shift(t)[logs], 0) if self._is_shifted else grown
        if np.count_nonzero(t) < len(t):
            first = (t == 0).nonzero()[0]
            is_initial = z[: self.count, first] == self.start[: self.count, None]
            states[:, first] = np.where(is_initial, self.system.initial_state[:, None], states[:, first])
        return states

    def from_states(self, t: Array, states: Array, discount: Array) -> Array:
        logs = np.log(np.maximum(states + self.shift(t), 1e-300))
        z = np.where(self.in_logs[: self.count, None], logs, states)
        return np.vstack([z, -np.log(np.maximum(discount, 1e-300))]) if self.carries_discount else z

    def discount(self, t: Array, z: Array) -> Array:
        exponent = -z[-1] if self.carries_discount else -self.probe.discount_rate * t
        return np.exp(np.minimum(np.maximum(exponent, -300.0), 300.0))

    def bounds(self, t: Array) -> tuple[Array, Array]:
        """Return the state bounds that a solver must impose, as bounds on z with a column for each time."""
        if self.is_unbounded:
            return np.full((self.size, len(t)), -np.inf), np.full((self.size, len(t)), np.inf)
        lower, upper = (np.repeat(bound[:, None], len(t), axis=1) for bound in self.probe.state_bounds)
        low, high = (self.from_states(t, bound, np.ones(len(t))) for bound in (lower, upper))
        low[: self.count][self.in_logs[: self.count, None] & (lower <= 0)] = -np.inf
        low[self.count :], high[self.count :] = -np.inf, np.inf
        return low, high

    def test_for(self, least: Array, most: Array) -> Callable[[float, Array], bool]:
        """Return a test of whether the states lie between two limits, given one time and z there."""
        if not self._is_shifted:  # then the limits can be put in logs once and for all
            limits = self.from_states(np.zeros(2), np.column_stack([least, most]), np.ones(2))
            low, high = limits[: self.count].T
            least, most = np.where(self.in_logs[: self.count] & (least <= 0), -np.inf, low), high

        def holds(t: float, z: Array) -> bool:
            values = self.to_states(np.array([t]), z[:, None])[:, 0] if self._is_shifted else z[: self.count]
            return np.count_nonzero((values >= least) & (values <= most)) == self.count

        return holds

    def lowering(self, kind: Callable[..., _Lowering], z: ca.SX | None = None) -> _Lowering:
        system, one = self.system, ca.SX(1)
        z = self.z if z is None else z
        logs: dict[str, ca.SX] = {}
        expansions: dict[str, list[Term]] = {}
        for i in np.flatnonzero(self.in_logs):
            name = system.model.states[i].name
            logs[name], expansions[name] = z[i], [Term(one, {name: one})]
            if self._shift[i]:
                logs[f"shift {name}"] = self._shift_symbols[i, 0] - self._shift_symbols[i, 1] * system.t
                expansions[name].append(Term(-one, {f"shift {name}": one}))
        return kind(system.model, system.bindings(x=z), system.side, logs, expansions)

    def rates(self, lower: LogLowering) -> ca.SX:
        """Return the derivative of z."""
        model, rates = self.system.model, []
        for i, (name, law) in enumerate(model.laws.items()):
            if not self.in_logs[i]:
                rates.append(lower(law))
                continue
            terms = list(lower.terms(law))
            if self._shift[i]:
                terms.append(Term(-self._shift_symbols[i, 1], {f"shift {name}": ca.SX(1)}))
            rates.append(lower.total([term * Term(ca.SX(1), {name: ca.SX(-1)}) for term in terms]))
        return column(rates + [lower(model.discount_rate)] * self.carries_discount)

    def reset(self, lower: LogLowering, switch: Switch) -> ca.SX:
        """Return z just after a switch, in terms of z just before."""
        z, names = ca.SX(self.z), list(self.system.model.laws)
        for name, expr in switch.resets:
            i = names.index(name)
            shift = ca.exp(lower.logs[f"shift {name}"]) if self._shift[i] else None
            if not self.in_logs[i]:
                z[i] = lower(expr)
            else:
                z[i] = (
                    lower(sympy.log(expr, evaluate=False)) if shift is None else ca.log(lower(expr) + shift)
                )
        return z

    def after_resets(self, t: float, z: Array, controls: Array) -> Array:
        system = self.system
        for switch in self.probe.dates.resets_at(t):

            def build(switch: Switch = switch) -> ca.Function:
                inputs = [system.t, system.side, self.z, system.u, self.inputs]
                return ca.Function("reset", inputs, [self.reset(self.lowering(LogLowering), switch)])

            reset = system.shared(("reset", self.layout, switch), build)
            z = call_at_columns(reset, t, t * (1 - 1e-9), z[:, None], controls, self.settings)[0][:, 0]
        return z

    def _choose_logs(self) -> Mask:
        """Set the logs and their shifts, and return which of them only follow the others."""
        probe = self.probe
        states, controls, times = probe.samples(probe.stays_positive | (self.system.state_bounds[0] >= 0))
        # The samples keep a control with no ceiling well above its floor, where it may cut off an inflow.
        lower, upper = self.system.control_bounds
        is_open = np.array([c.bounds.lower_open for c in self.system.model.controls], bool) | probe.domain[1]
        controls = controls.copy()
        controls[:, 0] = np.where(np.isfinite(lower) & np.isinf(upper) & ~is_open, lower, controls[:, 0])
        rates = probe.values(probe.laws, states, controls, times)
        exit_rate, fed = np.zeros(self.count), np.zeros(self.count, bool)
        tried = np.flatnonzero(probe.stays_positive)
        inflows = probe.own_rates(tried, np.zeros(len(tried)), states, controls, times)
        with np.errstate(all="ignore"):
            exit_rate[tried] = np.nan_to_num(abs((rates[tried] - inflows) / states[tried]), posinf=0).max(
                axis=1
            )
        fed[tried] = (inflows.min(axis=1) > 1e-6 * inflows.max(axis=1)) & (inflows.max(axis=1) > 0)
        candidates = (
            probe.stays_positive & (exit_rate > 0) & (probe.measured_against == np.arange(self.count))
        )
        candidates &= (probe.after_resets(states, controls, times) > 0).all(axis=1)
        small = probe.is_compartment & (probe.start < _SMALL_SHARE * probe.size)
        filled = probe.start > 0
        chosen = self._closed_set(candidates, states, controls, times) | (candidates & small & fed & filled)
        if probe.fixed_end is None and (last := probe.dates.last_known):
            # On an endless run, an inflow that ends on a date leaves a state to decay for ever.
            chosen |= self._closed_set(candidates, states, controls, 2 * last + times) & filled
        self._shift_rate = 1.5 * exit_rate
        early = self._early_states(1 / self._shift_rate.max()) if chosen.any() else probe.start
        # A control may keep an empty state empty. Then only feeding a small state in logs justifies a log.
        certain, may_grow = chosen & (filled | (fed & (early > 0))), small | ~probe.is_compartment
        self.in_logs[: self.count] = certain | self._feeding(chosen & (early > 0), certain & may_grow)
        floor = 1e-3 * probe.start[filled].min(initial=np.inf)
        self._shift = np.where(
            self.in_logs[: self.count] & ~filled, np.maximum(early, min(floor, early.max())), 0
        )
        follows = np.zeros(self.size, bool)
        follows[: self.count] = self.in_logs[: self.count] & ~filled & ~probe.domain[0]
        if follows.any():
            follows[: self.count] &= ~self._feeding(chosen & (early > 0), chosen & filled & may_grow)
        return follows

    def _closed_set(self, candidates: Mask, states: Array, controls: Array, times: Array) -> Mask:
        """Return the largest set of candidates that stays empty once it is empty."""
        while True:
            rates = self.probe.values(
                self.probe.laws, states * np.where(candidates, 1e-60, 1)[:, None], controls, times
            )
            negligible = 1e-12 * self.probe.size / self.probe.quick_time
            kept = candidates & ~(abs(rates) > negligible[:, None]).any(axis=1)
            if (kept == candidates).all():
                return kept
            candidates = kept

    def _early_states(self, duration: float) -> Array:
        states, controls = self.probe.start.copy(), self.probe.controls_at(0.5)
        steps = self.count + 2
        for _ in range(steps):
            states += duration / steps * self.probe.values(self.probe.laws, states, controls)[:, 0]
        return np.nan_to_num(states)

    def _feeding(self, candidates: Mask, targets: Mask) -> Mask:
        """Return the candidates from which a chain of inflows leads to one of the targets."""
        probe, found = self.probe, np.zeros(self.count, bool)
        base, controls = np.where(candidates & (probe.start == 0), 0, probe.start), probe.controls_at(0.5)
        raised = base[:, None] + np.diag(1e-3 * probe.size)
        raises = probe.values(probe.laws, raised, controls) > probe.values(probe.laws, base, controls)
        while (new := candidates & ~found & raises[targets | found].any(axis=0)).any():
            found |= new
        return found
