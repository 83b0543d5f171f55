"""Running a grid's policy on the true dynamics, for as long as no random switch happens."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from epidsl.model.parts import Switch
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.equations import Place
from epidsl.numeric.grid.feedback import Feedback
from epidsl.numeric.grid.schemes import after_switches

LOBATTO_NODES = (0.0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1.0)
_LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12
_ACCURACY = 1e-7  # far below the grid's own error, so that the run can measure that
_MOST_STEPS = 8000  # a policy that chatters would otherwise never let the run end
_MOST_PERIODS = 60_000  # over 160 years of days
_LONGEST_HOLD = 256  # periods tried at once; those after a change of control are wasted


@dataclass(frozen=True)
class Columns:
    """This holds points of a run, with a column for each period, or for each Lobatto node of each step."""

    t: Array
    side: Array
    states: Array
    controls: Array
    discount: Array
    regime: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Columns"]) -> "Columns":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts], axis=-1) for f in fields(cls)))

    def __getitem__(self, which: np.ndarray | slice) -> "Columns":
        return Columns(*(getattr(self, f.name)[..., which] for f in fields(self)))


class ClosedLoopRun(ABC):
    """`weight` is the discount since the run began, times the chance that no switch has come."""

    def __init__(
        self, feedback: Feedback, dates: Array, t: float, regime: int, states: Array, discount: float
    ) -> None:
        self.feedback, self.problem, self.dates = feedback, feedback.problem, dates
        self.t, self.regime, self.states, self.discount = t, regime, states, discount
        self.weight, self.earned, self.size = 1.0, 0.0, 0.0
        self.parts: list[Columns] = []
        self.has_stopped = False
        self._take_dated_switch()
        self.began, self.promised = t, self._value_here()

    @property
    def expected(self) -> float:
        """Return the policy's expected payoff. The grid values what follows a random switch, or the end."""
        if self.feedback.stages[int(self.feedback.stage_at(self.t))].kind == "end":
            last = self.feedback.equations[self.regime].terminal_value(
                self._here(self.feedback.stages[-1].side)
            )
            return self.earned + self.weight * float(np.ravel(last)[0])
        return self.earned + self.weight * self._value_here()

    def advance(self, end: float) -> None:
        for stop in (*self.dates[(self.dates > self.t) & (self.dates < end)], end):
            if self.t < stop and not self.has_stopped:
                self._go_to(float(stop))
                self._take_dated_switch()

    def after(self, switch: Switch) -> Array:
        """Return the states that `switch` leaves, were it to happen now."""
        regime, controls = self.problem.regimes[self.regime], self.problem.probe.controls_at(0.5)
        resets = [dict(switch.resets).get(state.name, state.symbol) for state in regime.model.states]
        return regime.probe.values(
            resets, self.states, self.parts[-1].controls[:, -1] if self.parts else controls, self.t
        )[:, 0]

    def last_column(self, controls: Array) -> Columns:
        t = np.array([self.t])
        return Columns(
            t, t, self.states[:, None], controls, np.array([self.discount]), np.array([self.regime])
        )

    @abstractmethod
    def _go_to(self, stop: float) -> None: ...

    def _here(self, side: float) -> Place:
        return Place(self.t, side, self.states[self.problem.kept, None])

    def _value_here(self) -> float:
        return float(self.feedback.value(self.regime, self._here(self.t))[0])

    def _take_dated_switch(self) -> None:
        if switch := self.problem.regimes[self.regime].dated.get(self.t):
            self.states, self.regime = self.after(switch), self.problem.index[switch.target]

    def _leaves_mesh(self, before: Array, after: Array) -> bool:
        """Return whether an endless run nears an end that is not the model's, which would bend the policy."""
        axes = zip(self.feedback.meshes[self.regime].axes, self.problem.kept, strict=True)
        return self.feedback.stages[-1].kind == "forever" and any(
            (axis.ends[0] != "firm" and after[i] < axis.nodes[2] <= before[i])
            or (axis.ends[1] != "firm" and after[i] > axis.nodes[-3] >= before[i])
            for axis, i in axes
        )


class ContinuousRun(ClosedLoopRun):
    def _go_to(self, stop: float) -> None:
        from scipy.integrate import LSODA

        feedback, kept, start = self.feedback, self.problem.kept, self.t
        equations, margin = feedback.equations[self.regime], 1e-9 * (stop - start)
        least = np.where(self.problem.non_negative, 0, -np.inf)

        def rates(t: float, y: Array) -> Array:
            states = np.maximum(y[:-3], least)
            at = Place(t, min(max(t, start + margin), stop - margin), states[kept, None])
            u = feedback.controls(self.regime, at)
            terms = equations.terms(at, u)
            totals = terms.discount, -y[-2] * (terms.discount + sum(terms.hazards)), y[-2] * terms.payoff
            return np.concatenate(
                [equations.true_motion(t, float(at.side), states, u[:, 0]), *map(np.ravel, totals)]
            )

        # After the states: the accumulated discount rate, the weight, and the weighted payoff.
        first = np.append(self.states, [0.0, self.weight, 0.0])
        absolute = _ACCURACY * np.append(self._smallest_sizes(), [1, 1e-2, 1e-2 * self.problem.value_size])
        step = min(1e-3 * self.problem.quick_time, stop - start)
        solver = LSODA(rates, start, first, stop, step, rtol=_ACCURACY, atol=absolute)
        times, values, last = [], [], first
        steps = sum(len(part.t) for part in self.parts) // len(LOBATTO_NODES)
        while solver.status == "running" and not self.has_stopped:
            if solver.step() is not None or not np.isfinite(solver.y).all():
                self.has_stopped = True
                break
            times.append(nodes := solver.t_old + (solver.t - solver.t_old) * np.array(LOBATTO_NODES))
            nodes[-1] = solver.t
            values.append(np.column_stack([last, solver.dense_output()(nodes[1:])]))
            self.has_stopped = self._leaves_mesh(last, solver.y) or steps + len(times) > _MOST_STEPS
            last = solver.y.copy()
        if times:
            self._record(np.array(times), np.hstack(values), least)

    def _smallest_sizes(self) -> Array:
        """Return the sizes below which a state's relative error no longer matters."""
        sizes = 1e-2 * self.problem.probe.size
        for i, axis in zip(self.problem.kept, self.feedback.meshes[self.regime].axes, strict=True):
            sizes[i] = min(sizes[i], axis.floor, 1e-2 * np.ptp(axis.nodes))
        return sizes

    def _record(self, times: Array, values: Array, least: Array) -> None:
        feedback, equations = self.feedback, self.feedback.equations[self.regime]
        t, lengths = times.ravel(), times[:, -1:] - times[:, :1]
        side = (times + 1e-6 * (times.mean(axis=1, keepdims=True) - times)).ravel()
        states, (rate, weight, payoff) = np.maximum(values[:-3], least[:, None]), values[-3:]
        at = Place(t, side, states[self.problem.kept])
        u = feedback.controls(self.regime, at)
        terms = equations.terms(at, u)
        switching = after_switches(
            equations, terms, lambda k, x: feedback.value(k, Place(t, side, np.broadcast_arrays(t, *x)[1:]))
        )
        quadrature = (lengths * _LOBATTO_WEIGHTS).ravel() * weight
        self.earned += payoff[-1] + float((quadrature * switching).sum())
        self.size += float((quadrature * (abs(terms.payoff) + np.abs(switching))).sum())
        discount = self.discount * np.exp(-rate)
        self.parts.append(Columns(t, side, states, u, discount, np.full(len(t), self.regime)))
        self.t, self.states, self.discount, self.weight = t[-1], states[:, -1], discount[-1], weight[-1]


class DiscreteRun(ClosedLoopRun):
    def _go_to(self, stop: float) -> None:
        hold = 1
        while self.t < stop and not self.has_stopped:
            taken = self._periods(int(min(hold, stop - self.t)))
            hold = min(2 * hold, _LONGEST_HOLD) if taken == hold and self._is_steady() else 1
            self.has_stopped |= self.t - self.began > _MOST_PERIODS

    def _is_steady(self) -> bool:
        if len(self.parts) < 2:
            return False
        return bool(self._agree(self.parts[-2].controls[:, -1:], self.parts[-1].controls[:, -1:]).all())

    def _agree(self, first: Array, second: Array) -> np.ndarray:
        sizes = self.feedback.choosers[self.regime].sizes(first)
        return np.asarray((abs(first - second) <= _ACCURACY * sizes).all(axis=0))

    def _periods(self, count: int) -> int:
        """Suppose that the last controls stay, and take periods up to the first in which they do not."""
        feedback, equations = self.feedback, self.feedback.equations[self.regime]
        t, path = np.arange(self.t, self.t + count, dtype=np.float64), [self.states]
        for now in t[:-1]:
            path.append(equations.true_motion(now, now, path[-1], self.parts[-1].controls[:, -1]))
        states = np.array(path).T
        u = feedback.controls(self.regime, Place(t, t, states[self.problem.kept]))
        if count > 1:
            count = 1 + int(
                np.append(self._agree(self.parts[-1].controls[:, -1:], u[:, :-1]), False).argmin()
            )
        t, states, u = t[:count], states[:, :count], u[:, :count]
        terms = equations.terms(Place(t, t, states[self.problem.kept]), u)
        following = equations.true_motion(t[-1], t[-1], states[:, -1], u[:, -1])
        factor, staying, payoff = np.broadcast_arrays(
            t, terms.discount, 1 - sum(terms.hazards), terms.payoff
        )[1:]
        if not np.isfinite(following.sum() + payoff.sum()):
            self.has_stopped = True
            return 0
        weight = self.weight * np.append(1, np.cumprod(factor * staying))
        discount = self.discount * np.append(1, np.cumprod(factor))
        switching = np.zeros(count)
        if terms.hazards:
            later = np.minimum(feedback.stage_at(t) + 1, len(feedback.stages) - 1)
            for k in np.unique(later).tolist():
                switching += (later == k) * factor * after_switches(equations, terms, feedback.lookup(k))
        self.earned += float(weight[:-1] @ (payoff + switching))
        self.size += float(weight[:-1] @ (abs(payoff) + np.abs(switching)))
        self.parts.append(Columns(t, t, states, u, discount[:-1], np.full(count, self.regime)))
        self.has_stopped = self._leaves_mesh(self.states, following)
        self.t, self.states, self.discount, self.weight = t[-1] + 1, following, discount[-1], weight[-1]
        return count
