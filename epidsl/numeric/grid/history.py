"""One history under a grid's policy: random switches happen on the dates given, and at no other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.expressions import shadow_symbol
from epidsl.model.parts import State
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.closed_loop import LOBATTO_NODES, ClosedLoopRun, Columns, ContinuousRun, DiscreteRun
from epidsl.numeric.grid.equations import Place
from epidsl.numeric.grid.feedback import Feedback
from epidsl.numeric.grid.stages import Calendar
from epidsl.numeric.problem.switching import Event
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.constraints import Breach, breaches
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.piecewise import Piecewise
from epidsl.numeric.runs.reports import Reporter, evaluate_reports
from epidsl.numeric.runs.trajectory import Trajectory

_FAINT = 1e-8  # a weight at which the rest of a run is far below the grid's error
_STILL = 1e-4  # of a state's size, which is less than a plot shows
_MOST_DOUBLINGS = 16  # of the run's length, since a cycle never comes to rest
_PATIENCE = 4  # doublings granted to reports, once the objective needs no more


class History:
    """A closed-loop run starts at t = 0 and after each event. Each is run out for its expected payoff."""

    def __init__(self, feedback: Feedback, calendar: Calendar, events: Sequence[Event]) -> None:
        self.feedback, self.problem, self.calendar = feedback, feedback.problem, calendar
        problem, model = self.problem, self.problem.model
        # Parameters that differ between regimes ride along as states, so that reports read the right value.
        values = np.array([regime.probe.system.parameters for regime in problem.regimes])
        changes = (values != values[0]).any(axis=0)
        self._settings = values[:, changes].T
        riders = [
            State(name=p.name, source=p.source, initial=sympy.Float(p.value))
            for p, c in zip(model.parameters, changes, strict=True)
            if c
        ]
        steady = tuple(p for p, c in zip(model.parameters, changes, strict=True) if not c)
        self.system = System(
            replace(model, parameters=steady, states=(*model.states, *riders), regimes=(), switches=())
        )

        kind = DiscreteRun if problem.is_discrete else ContinuousRun
        self.closed_loops: list[ClosedLoopRun] = [kind(feedback, calendar.dates, 0.0, 0, problem.start, 1.0)]
        self._past: list[Columns] = []
        self.is_complete = True
        for date, switch in events:
            loop = self.closed_loops[-1]
            loop.advance(date)
            if loop.t < date:
                self.is_complete = False
                break
            self._past += loop.parts
            target = problem.index[switch.target]
            self.closed_loops.append(
                kind(feedback, calendar.dates, date, target, loop.after(switch), loop.discount)
            )
            self._run_out(loop, 0)
        self._run_out(self.closed_loops[-1], _PATIENCE)
        self.is_complete &= all(loop.parts or loop.t == calendar.end for loop in self.closed_loops)
        self.is_complete &= not calendar.is_finite or all(
            loop.t == calendar.end for loop in self.closed_loops
        )

    def columns(self) -> Columns | None:
        last = self.closed_loops[-1]
        parts = [*self._past, *last.parts]
        if parts and self.problem.is_discrete:
            end = last.last_column(parts[-1].controls[:, -1:])
            parts += [end] if self.calendar.is_finite else []
        return Columns.joined(parts) if parts else None

    def run(self) -> Trajectory | Periods:
        columns, infinite = self.columns(), not self.calendar.is_finite
        assert columns is not None
        states = np.vstack([columns.states, self._settings[:, columns.regime]])
        shadows = self._shadows(columns)
        if self.problem.is_discrete:
            points = Points(columns.t, columns.t, states, columns.controls, columns.discount, shadows)
            rest = select(points, slice(-1, None)) if self._is_at_rest(columns) else None
            return Periods(self.system, points, infinite, rest=rest)
        count = len(LOBATTO_NODES)
        edges = np.append(columns.t[::count], columns.t[-1])
        rows = np.vstack(
            [states, columns.controls, np.log(np.maximum(columns.discount, 1e-300)), *shadows.values()]
        )
        values = rows.T.reshape(len(edges) - 1, count, len(rows))
        curves = Piecewise(edges, LOBATTO_NODES, values)
        least, most, cuts = (
            rows.min(axis=1)[:, None],
            rows.max(axis=1)[:, None],
            np.cumsum([len(states), len(columns.controls), 1]),
        )
        most[: len(states)] = np.inf

        def sample(t: Array, side: Array) -> Points:
            x, u, log_discount, slopes = np.split(np.clip(curves(t, side), least, most), cuts)
            return Points(t, side, x, u, np.exp(log_discount[0]), dict(zip(shadows, slopes, strict=True)))

        return Trajectory(self.system, edges, sample, infinite, accuracy=1e-5)

    def worst_breach(self, run: Trajectory | Periods) -> Breach | None:
        if isinstance(run, Periods):
            return next(iter(run.breaches()), None)
        columns = self.columns()
        assert columns is not None
        return next(iter(breaches(Reporter(run), run.sample(columns.t, columns.side))), None)

    def _shadows(self, columns: Columns) -> dict[str, Array]:
        """Return the shadow values.

        A slope along a conserved total is that of no state in it, so those are left out.
        """
        problem = self.problem
        slopes = np.zeros_like(columns.states)
        for regime in np.unique(columns.regime).tolist():
            part = columns[here := columns.regime == regime]
            found = self.feedback.slopes(regime, Place(part.t, part.side, part.states[problem.kept]))
            slopes[np.ix_(problem.kept, here)] = problem.sign * found
        implied = [i for i in problem.needed if i not in problem.kept]
        unknown = {*implied, *np.array(problem.kept, int)[problem.spread[implied].any(axis=0)]}
        states = enumerate(problem.model.states)
        return {shadow_symbol(state.name).name: slopes[i] for i, state in states if i not in unknown}

    def _run_out(self, loop: ClosedLoopRun, patience: int) -> None:
        if self.calendar.is_finite:
            loop.advance(self.calendar.end)
            return
        end = max(loop.t, self.calendar.end) + 20 * self.problem.quick_time
        for _ in range(_MOST_DOUBLINGS):
            loop.advance(np.ceil(end) if self.problem.is_discrete else end)
            if loop.has_stopped:
                return
            has_faded = (loop.discount if patience else loop.weight) < _FAINT
            if has_faded or self._is_at_rest(Columns.joined(loop.parts)):
                if not (patience and evaluate_reports(self.run(), 0.0).longer_run_may_help):
                    return
                patience -= 1
            end *= 2

    def _is_at_rest(self, columns: Columns) -> bool:
        """Return whether the run is still over the last third, with nothing growing from a tiny seed."""
        late = columns.states[:, np.searchsorted(columns.t, 2 * columns.t[-1] / 3) - 1 :]
        sizes = abs(columns.states).max(axis=1)
        is_growing = (abs(late[:, -1]) > 1.5 * abs(late[:, 0])) & (abs(late[:, -1]) > 1e-13 * sizes)
        return bool((np.ptp(late, axis=1) <= _STILL * sizes).all() and not is_growing.any())
