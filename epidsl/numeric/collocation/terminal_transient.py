"""Cutting off the swings that a path makes just before an infinite horizon's cut-off.

Late controls weigh less than the optimiser's barrier, so a cold start may leave them in another basin.
That is worth almost nothing, but refinement would chase it, and each longer horizon would bring it back.
"""

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate, Guess, on_edges
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.search.thresholds import SAME_UNREFINED

_FAINT = 2e-3  # discount factor
_SWING = 0.3  # of a control's size


def without_terminal_transient(refiner: Refiner, candidate: Candidate) -> Candidate:
    """Solved on a shorter horizon, if that is as good and has no swings. The horizon is checked later."""
    problem, path = refiner.problem, candidate.path
    if candidate.tail is None or candidate.mesh.moments or problem.weighs_all_time or refiner.mesh_is_fixed:
        return candidate
    if not _has_transient(refiner, candidate, _FAINT):
        return candidate
    edges = path.edges[: np.argmax(path.start_discounts < _FAINT) + 1]
    if len(edges) < 2 or max([problem.probe.dates.last_known, *problem.named_dates]) >= edges[-1]:
        return candidate
    mesh = Mesh.through(problem, edges, {})
    guess = Guess(
        candidate.start, mesh, on_edges(path, mesh.edges), candidate.quantities, candidate.smoothing
    )
    shorter = refiner.solve(guess, retry=False)
    is_as_good = shorter.converged and shorter.distance(candidate) < SAME_UNREFINED
    return shorter if is_as_good and not _has_transient(refiner, shorter, 3 * _FAINT) else candidate


def _has_transient(refiner: Refiner, candidate: Candidate, below: float) -> bool:
    """Whether a control moves far once the discount factor is `below` that."""
    path, sizes = candidate.path, refiner.setup.scaling.controls(candidate.path, False)
    late = (path.u.values / sizes[:, None])[path.start_discounts < below]
    return bool(len(late) and np.ptp(late, axis=(0, 1)).max(initial=0.0) > _SWING)
