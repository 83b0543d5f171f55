"""An equilibrium is found by continuation in the horizon, where no start is close enough to it.

Newton's method cannot move a late wave by more than its width. But agents look only so far ahead, so most of
a short horizon's equilibrium stands when time is added, and each new stretch is simulated from its end.
"""

from dataclasses import replace

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate, Guess, on_edges
from epidsl.numeric.collocation.mesh import Mesh, graded_edges
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.runs.path import Path
from epidsl.numeric.search.thresholds import ROUGH
from epidsl.numeric.simulation.integration import March, constant_policy

_FIRST_STRIDE = 16  # times the model's quickest change: about one wave
_BENT = 0.1  # the last share of a horizon, in which agents stop caring, is not kept
_MOST_STEPS = 40  # of an integrator in a stride: a few waves, or half the mesh if it has many seasons
_SHORTEST_STRIDE = 1e-2  # of the horizon so far


def marched(refiner: Refiner, start: Guess) -> Candidate | None:
    """Return an equilibrium on the horizon of `start`, or None."""
    setup = refiner.setup
    # Beside a short horizon the tail would be nearly all of the objective, and it suits only a path at rest.
    refiner.setup = replace(setup, values_tail=False)
    try:
        reached = _without_tail(refiner, start)
    finally:
        refiner.setup = setup
    if reached is None or not refiner.problem.infinite:
        return reached
    if (with_tail := refiner.solve(reached.on(reached.mesh))).converged:
        return with_tail
    refiner.setup = replace(setup, values_tail=False)
    return reached


def _without_tail(refiner: Refiner, start: Guess) -> Candidate | None:
    end, quick_time = start.path.end, refiner.problem.probe.quick_time
    reached, now, stride = None, 0.0, min(end / 2, _FIRST_STRIDE * quick_time)
    while now < end:
        if stride < _SHORTEST_STRIDE * max(now, quick_time) or refiner.exhausted:
            return None
        guess = _continued(refiner, reached or start, now, end if now + 1.1 * stride > end else now + stride)
        longer, stride = refiner.solve(guess, warm=reached is not None, retry=False), guess.path.end - now
        if longer.converged:
            reached, now = refiner.adapted(longer, ROUGH, polish=True), longer.path.end
        stride = min(3 * stride, now) if longer.converged else stride / 3
    return reached


def _continued(refiner: Refiner, guess: Guess, now: float, end: float) -> Guess:
    """Return the guess until shortly before `now`, and then simulated towards `end` under its controls."""
    problem, path = refiner.problem, guess.path
    kept = int(np.searchsorted(path.edges, (1 - _BENT) * now, "right")) - 1
    cut, policy = float(path.edges[kept]), constant_policy(path.u.values[kept, 0])
    march = March(refiner.starts.stepper, policy, path.z.values[max(kept - 1, 0), -bool(kept)], [cut])
    if cut < now:
        march.advance(now, least=1)
    most = len(march.values) + max(_MOST_STEPS, kept // 2)
    march.advance(end, lambda t, z: len(march.values) < most, least=4)
    later = march.path()
    edges = graded_edges(cut, later.end, problem.probe.quick_time, [later.edges], 2 * len(later.edges))
    mesh = Mesh.through(problem, np.append(path.edges[:kept], edges), {})
    old, new, is_new = on_edges(path, mesh.edges), on_edges(later, mesh.edges), mesh.edges[1:] > cut
    z, u = (
        replace(before, values=np.where(is_new[:, None, None], after.values, before.values))
        for before, after in ((old.z, new.z), (old.u, new.u))
    )
    return Guess(guess.start, mesh, Path(path.coordinates, z, u), guess.quantities, guess.smoothing)
