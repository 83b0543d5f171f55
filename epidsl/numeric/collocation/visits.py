"""Trying whether a policy that settles in one long-run regime gains by visits to another.

Where two regimes nearly tie, as suppressing a disease and living with it may, a slow state such as capital
can be run down in one and built up in the other. No small change shows that gain, and no constant start does.
"""

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.radau import STATE_NODES
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.starts import VISITING_START
from epidsl.numeric.runs.path import CONTROL_NODES, Path
from epidsl.numeric.runs.piecewise import Piecewise
from epidsl.numeric.search.thresholds import HIGH_LEVEL, MOST_VISITS, RIVAL_EFFORT, ROUGH
from epidsl.numeric.simulation.integration import March, constant_policy

_STAY, _VISIT = 0.9, 0.3  # in units of one over the discount rate, over which slow states move


def with_visits(refiner: Refiner, best: Candidate) -> Candidate:
    """Return the optimum with one visit after another added, for as long as each of them gains."""
    rate = refiner.problem.probe.discount_rate
    for count in range(1, MOST_VISITS + 1):
        start = (count * (_STAY + _VISIT) - _VISIT) / rate
        if refiner.exhausted or start + 2 * _VISIT / rate > best.path.end:
            break
        with refiner.within(RIVAL_EFFORT, insist=False):
            guess = _visiting(refiner, best, start, start + _VISIT / rate)
            found = refiner.solve(guess, warm=False, retry=False) if guess else None
            if not (found and found.converged and found.cost < best.cost):
                break
            found = refiner.adapted(found, ROUGH / 10)
        error = refiner.errors(found).objective.sum()
        if not found.cost + (error + 2 * refiner.tol) * found.size < best.cost:
            break
        best, refiner.insists = found, False  # IPOPT would pulse on until it lived on the mesh's errors
    return best


def _visiting(refiner: Refiner, best: Candidate, start: float, end: float) -> Guess | None:
    """Return its path, with each bounded control at the far end of its range from `start` to `end`."""
    path, probe, at = best.path, refiner.problem.probe, np.array([start])
    (lower, upper), controls = probe.control_bounds, path.u(at)[:, 0]
    is_used = controls > lower + 0.05 * (upper - lower)
    is_bounded = np.isfinite(upper - lower) & refiner.setup.kernels.varying
    far = lower if (is_used & is_bounded).any() else probe.controls_at(HIGH_LEVEL)
    policy = constant_policy(np.where(is_bounded, far, controls))
    march = March(refiner.starts.stepper, policy, path.z(at)[:, 0], [start])
    if not is_bounded.any() or not march.advance(end):
        return None
    visit = march.path()
    around = probe.quick_time * 2.0 ** np.arange(1, np.log2((end - start) / probe.quick_time))
    kept = path.edges[(path.edges < start - around[0]) | (path.edges > end + around[0])]
    edges = np.unique(np.concatenate([kept, start - around, visit.edges, end + around]))
    mesh = Mesh.through(refiner.problem, edges[np.diff(edges, prepend=-np.inf) > 1e-3 * probe.quick_time], {})
    is_visit = ((mesh.edges[:-1] >= start) & (mesh.edges[1:] <= end))[:, None, None]
    z, u = (
        Piecewise(mesh.edges, nodes, np.where(is_visit, new.on(mesh.edges, nodes), old.on(mesh.edges, nodes)))
        for new, old, nodes in ((visit.z, path.z, STATE_NODES), (visit.u, path.u, CONTROL_NODES))
    )
    return Guess(VISITING_START, mesh, Path(path.coordinates, z, u), best.quantities, tail=best.tail)
