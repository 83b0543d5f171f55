"""The times at which values are held, from the first to the last."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import TIME
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.grid.problem import Problem, samples

_FIRST_STEPS = 12  # over the horizon on the coarsest grid; each finer grid doubles them
_FAINT = 1e-5  # a discount past which the model may be taken not to change any more


@dataclass(frozen=True)
class Stage:
    """A `step` leads to the next stage in time `length`, and a `jump`, where dated switches happen, at once.

    The last is the `end` of the horizon or a stage that lasts `forever`.
    """

    kind: Literal["step", "jump", "end", "forever"]
    t: float
    side: float
    place: float  # among the undivided stages
    length: float = 0.0
    ends_on_date: bool = False


class Calendar:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.is_finite = problem.probe.fixed_end is not None
        switches = {date for regime in problem.regimes for date in regime.dated}
        self.end = problem.probe.fixed_end or self._last_change(max(switches, default=0.0))
        if problem.is_discrete:
            self.end = float(round(self.end) if self.is_finite else math.ceil(self.end))
        self.jumps = {date for date in switches if date <= self.end}
        dates = [regime.probe.dates.between(0, self.end) for regime in problem.regimes] if self.end else []
        self.dates = np.unique(np.concatenate([[0, self.end], list(self.jumps), *dates]))

    def count(self, parts: int) -> int:
        """Return how many stages there are, without making them."""
        steps = self.end if self.problem.is_discrete else parts * sum(self._steps())
        return int(steps) + len(self.jumps) + 1

    def stages(self, parts: int) -> list[Stage]:
        """In continuous time each of the coarsest steps is cut into `parts`."""
        if self.problem.is_discrete:
            times, parts = list(np.arange(self.end + 1)), 1
        else:
            spans = zip(pairwise(self.dates), self._steps(), strict=True)
            times = [t for span, n in spans for t in np.linspace(*span, n, endpoint=False)] + [self.end]
        stages: list[Stage] = []
        place = 0
        for t, later in zip(times, [*times[1:], None], strict=True):
            if t in self.jumps:
                stages.append(Stage("jump", t, self._after(t, -1e-9 * t), place))
                place += 1
            if later is None:
                nudge = -1e-9 * t if self.is_finite else 1e-9 * (t + self.problem.quick_time)
                stages.append(Stage("end" if self.is_finite else "forever", t, self._after(t, nudge), place))
                continue
            length = (later - t) / parts
            for k in range(parts):
                start, is_last = t + k * length, k == parts - 1 and later in self.dates
                stages.append(
                    Stage("step", start, self._after(start, length / 2), place + k / parts, length, is_last)
                )
            place += 1
        return stages

    def _after(self, t: float, nudge: float) -> float:
        return t if self.problem.is_discrete else t + nudge

    def _steps(self) -> list[int]:
        return [math.ceil(_FIRST_STEPS * length / self.end - 1e-9) or 1 for length in np.diff(self.dates)]

    def _last_change(self, last_switch: float) -> float:
        problem, model = self.problem, self.problem.model
        exprs = [expr for expr, _ in placed_expressions(model)][len(model.definitions) :]
        exprs += [switch.expr for switch in model.switches if switch.kind != "date"]
        exprs += [expr for switch in model.switches for _, expr in switch.resets]
        exprs = [expr for expr in exprs if TIME.name in model.depends_on(expr)]
        if not exprs:
            return last_switch
        last = max(regime.probe.dates.last_known for regime in problem.regimes) + problem.is_discrete
        for regime in problem.regimes:
            states, controls, _ = samples(regime.probe)
            later = last + problem.quick_time * np.geomspace(1e-3, 1e3, states.shape[1])
            now, then = (regime.probe.values(exprs, states, controls, t) for t in (later[0], later))
            if not np.allclose(now, then, rtol=1e-9, atol=0, equal_nan=True):
                return max(last, last_switch, self._fading_time())
        return max(last, last_switch)

    def _fading_time(self) -> float:
        rate = min(regime.probe.discount_rate for regime in self.problem.regimes)
        if rate <= 0:
            message = (
                "the grid method needs discounting where a model keeps changing over an infinite horizon"
            )
            raise refusal(
                message, self.problem.model.horizon.source, "give a discount rate or a finite horizon"
            )
        return -math.log(_FAINT) / (math.log1p(rate) if self.problem.is_discrete else rate)
