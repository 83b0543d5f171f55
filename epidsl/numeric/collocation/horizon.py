"""How much of an infinite-horizon path can be trusted, and carrying it further when a report needs that.

Late controls have almost no weight in a discounted objective, so they are poorly determined. By the
principle of optimality the path goes on as the optimum of the same problem started afresh from there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy

from epidsl.model.expressions import TIME, At, Peak, PeakTime, Trough, When
from epidsl.model.model import Model
from epidsl.model.parts import Bounds
from epidsl.model.rewriting import rewrite_expressions
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.pulsing import pulsing_control
from epidsl.numeric.collocation.search import Hint, Search
from epidsl.numeric.collocation.verification import Verified
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import FAINTEST_ON_A_MESH, MOST_CONTINUATIONS, RIVAL_EFFORT


class Piece(NamedTuple):
    """A solution from where the piece before it ends, which can be trusted for a time `end`."""

    search: Search
    verified: Verified
    end: float

    def run(self, candidate: Candidate) -> Trajectory:
        """Return the trusted part of the solution, or of one that led to it."""
        run = self.search.refiner.shadows(candidate).public_run()
        return run.until(min(self.end, run.end)) if self.search.problem.infinite else run

    def error_at_the_end(self, following: "Piece") -> float:
        """Return the relative error of the last states, from which the following piece starts.

        One part is what refining the mesh changed. The other shows in how the two pieces disagree where they
        meet, in their controls and shadow values both.
        """
        end = np.array([self.end])
        coarser, finer = (each.path.z(end)[:, 0] for each in self.verified.steps["mesh"])
        sizes = self.search.refiner.setup.scaling.states(self.verified.candidate.path)[-1]
        last = self.run(self.verified.candidate).points(end)
        first = following.run(following.verified.candidate).start()
        prices = (np.array(list(points.extras.values())) for points in (last, first))
        gaps = (
            np.nan_to_num(abs(one - other) / np.maximum(abs(one), abs(other))).max(initial=0.0)
            for one, other in ((last.controls, first.controls), prices)
        )
        return float((abs(coarser - finer) / sizes).max() + min(gaps))


def joined(pieces: Sequence[Piece], candidates: Sequence[Candidate]) -> Trajectory:
    """Return one run made of a solution for each of the first pieces."""
    return reduce(Trajectory.followed_by, map(Piece.run, pieces, candidates))


def ever_longer(search: Search, best: Verified) -> Iterator[Piece]:
    """Yield the optimal path, then what follows it for as long as that could show something new."""
    model, tol, progress = search.problem.model, search.tol, search.refiner.progress
    piece = Piece(search, best, trusted_end(search, best))
    yield piece
    run = piece.run(best.candidate)
    is_time_consistent = not search.problem.quantities and search.refiner.setup.agent == "planner"
    can_restart = search.problem.infinite and is_time_consistent and search.starts.intervals is None
    for _ in range(MOST_CONTINUATIONS if can_restart and best.passed else 0):
        if not _may_show_more(run, model) or pulsing_control(search.setup, piece.verified.candidate):
            return
        search = Search(Probe.of(_restarted(model, run)), tol, None, progress)
        whole = piece.verified.candidate.path.trajectory()
        try:
            with search.refiner.within(2 * RIVAL_EFFORT):
                found = search.run([search.guess_from(_remainder(whole, piece.end, search))])
        except Diverges:
            return
        if found is None or not found[0].passed:
            return
        piece = Piece(search, found[0], trusted_end(search, found[0]))
        run = run.followed_by(piece.run(found[0].candidate))
        yield piece


def trusted_end(search: Search, best: Verified) -> float:
    """Return the time up to which neither the cut-off nor the optimiser's barrier bends the path."""
    path, problem, setup = best.candidate.path, search.problem, search.refiner.setup
    shorter, _ = best.steps.get("horizon", (None, None))
    if shorter is None:
        return path.end
    points = path.at_nodes((1.0,))
    t, states = points.t, points.states
    doubtful = np.zeros(len(t), bool)
    if setup.kernels.varying.any() and problem.payoff != 0 and setup.method == "collocation":
        doubtful |= points.discount < FAINTEST_ON_A_MESH
    if not path.is_at_rest(1e-5):
        # Close to the cut-off the path bends. Where the cut-off before it bent the path little, it is sound.
        sizes = np.maximum.accumulate(abs(states), axis=1)
        apart = abs(states - shorter.path.sample(t, t).states) > 3e-3 * np.maximum(
            sizes, 1e-3 * sizes[:, -1:]
        )
        bent = apart.any(axis=0) & (t > shorter.path.end / 3) & (t <= shorter.path.end)
        doubtful |= bent | (bent.any() & (t > shorter.path.end))
    return float(t[max(int(np.argmax(doubtful)) - 1, 0)]) if doubtful.any() else path.end


def _may_show_more(run: Trajectory, model: Model) -> bool:
    """Not if the path is at rest, nor if a limit is wanted and the path is not slowing down."""
    states = run.points(np.linspace(0, run.end, 300)).states
    _, middle, last = (np.ptp(third, axis=1) for third in np.split(states, 3, axis=1))
    moving = last > run.accuracy * abs(states).max(axis=1)
    ending = abs(states[:, -20:])
    moving |= (np.diff(ending) > 0).all(axis=1) & (
        ending[:, -1] > 1.01 * ending[:, 0]
    )  # as from a small seed
    awaits_event = any(report.expr.has(When, At, Peak, Trough, PeakTime) for report in model.reports)
    return bool((moving & (awaits_event | (last < 0.8 * middle))).any())


def _restarted(model: Model, run: Trajectory) -> Model:
    """The same problem from the end of `run`, with time counted from there and constant controls settled."""
    end = run.points(run.edges[-1:])
    later = rewrite_expressions(model, lambda expr: expr.xreplace({TIME: TIME + run.end}))
    values = map(sympy.Float, end.states[:, 0])
    states = tuple(replace(state, initial=value) for state, value in zip(later.states, values, strict=True))
    controls = tuple(
        replace(control, bounds=Bounds(lower=value, upper=value)) if control.constant else control
        for control, value in zip(model.controls, map(sympy.Float, end.controls[:, 0]), strict=True)
    )
    return replace(later, states=states, controls=controls, guesses=(), switches=())


def _remainder(whole: Trajectory, start: float, search: Search) -> Hint:
    discount = whole.points(np.array([start])).discount

    def sample(t: Array, side: Array) -> Points:
        points = whole.sample(t + start, side + start)
        return replace(points, t=t, side=side, discount=points.discount / discount)

    return Hint(
        "the path so far",
        np.append(0, whole.edges[whole.edges > start] - start)
        if whole.end > start
        else search.first_guesses[0].mesh.edges,
        sample,
    )
