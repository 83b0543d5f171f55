"""Where a candidate's mesh is too coarse, measured against an integrator that is fed its controls."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.runs.piecewise import Piecewise, node_times, over_nodes
from epidsl.numeric.runs.trajectory import BESIDE_A_JUMP, GAUSS_NODES, GAUSS_WEIGHTS, JUMP
from epidsl.numeric.simulation.stepping import NODES
from epidsl.numeric.solvers.program import Index

MOST_PIECES = 5
_BESIDE = 0.2  # of a breach, which its neighbours are charged with
_SAMPLE_NODES = np.linspace(0, 1, 15)


@dataclass(frozen=True)
class MeshErrors:
    """Relative errors for each interval. The first two decide the status; the others polish the paths."""

    objective: Array
    constraints: Array
    states: Array
    controls: Array
    costates: Array

    def pieces(self, tol: float, polish: bool) -> Index:
        """Into how many parts each interval should be split."""
        need = self.needs(tol, polish)
        return np.where(need <= 1, 1, np.fmin(np.ceil(1.15 * need), MOST_PIECES)).astype(int)

    def needs(self, tol: float, polish: bool) -> Array:
        """How many times too long each interval is."""
        objective = self.objective / (0.3 * tol / len(self.objective))
        if self.objective.sum() <= 0.3 * tol:
            objective = np.zeros_like(objective)
        needs = [objective ** (1 / 5), (self.constraints / (2 * tol)) ** (1 / 2.5)]
        if polish:
            needs.append((self.states / (10 * tol)) ** (1 / 4))
            needs.append((self.controls / (0.6 * tol**0.5)) ** (1 / 2.5))
            needs.append((self.costates / (0.3 * tol**0.5)) ** (1 / 3))
        return reduce(np.maximum, needs)


def mesh_errors(setup: Setup, candidate: Candidate) -> MeshErrors:
    path = candidate.path
    sizes = setup.scaling.states(path)
    integrated = setup.stepper_for(candidate).across(path.z, path.u.values, sizes)
    # Late errors matter less, but the paths that a user plots should still be sound there.
    weight = np.minimum(1, 30 * np.sqrt(path.start_discounts))
    weight[weight < 0.02] = 0
    with np.errstate(all="ignore"):
        drift = over_nodes(np.maximum, abs(integrated.values - path.z.at_nodes(NODES))) / sizes
        drift *= _presence(candidate)
        return MeshErrors(
            _objective_errors(setup, candidate, integrated),
            _constraint_errors(setup, candidate, integrated, sizes),
            drift.max(axis=1, initial=0.0) * weight,
            _control_errors(setup, candidate) * weight,
            _costate_errors(candidate, sizes) * weight,
        )


def has_free_jump(setup: Setup, candidate: Candidate) -> bool:
    """Return whether a control jumps inside the intervals, on a date that the solver has chosen.

    A jump's width is its height over its steepest slope. Late ones, to which discounting leaves no weight,
    do not count.
    """
    mesh, path = candidate.mesh, candidate.path
    swings = (np.ptp(path.u.values, axis=1) / setup.scaling.controls(path, True)).max(axis=1, initial=0.0)
    slopes = swings * mesh.edges[1:] / mesh.lengths
    steep = np.flatnonzero((slopes > JUMP / BESIDE_A_JUMP) & (path.start_discounts > 1e-2))
    runs = np.split(steep, np.flatnonzero(np.diff(steep) > 1) + 1) if len(steep) else ()
    return any(JUMP < swings[run].sum() < BESIDE_A_JUMP * slopes[run].max() for run in runs)


def _presence(candidate: Candidate) -> Array:
    """Less than 1 for a state in logs once it has faded for good."""
    z = over_nodes(np.maximum, candidate.path.z.values)
    still_to_come = np.maximum.accumulate(z[::-1], axis=0)[::-1]
    return np.where(
        candidate.path.coordinates.in_logs, np.minimum(1, 100 * np.exp(still_to_come - z.max(axis=0))), 1
    )


def _outputs(setup: Setup, candidate: Candidate, z: Piecewise, nodes: Array | tuple[float, ...]) -> Array:
    """The point kernel at the given nodes of each interval."""
    path, problem, kernels = candidate.path, setup.problem, setup.kernels
    t, side = node_times(path.edges, nodes)
    inputs = np.empty((kernels.q.stop, len(t)))
    inputs[:3] = t, candidate.mesh.lengths.repeat(len(nodes)), side
    inputs[kernels.z] = z.columns_at(nodes)
    domain = (problem.probe.domain[0] & ~path.coordinates.in_logs[: path.coordinates.count]).nonzero()[0]
    if len(domain):
        inputs[kernels.z][domain] = np.maximum(inputs[kernels.z][domain], 0)
    lower, upper = problem.probe.control_bounds
    inputs[kernels.u] = np.minimum(np.maximum(path.u.columns_at(nodes), lower[:, None]), upper[:, None])
    inputs[kernels.q] = np.array(list(candidate.quantities.values()))[:, None]
    outputs = call_at_columns(kernels.point.value, inputs, setup.settings(candidate))[0]
    return outputs.T.reshape(candidate.mesh.count, len(nodes), -1)


def _objective_errors(setup: Setup, candidate: Candidate, integrated: Piecewise) -> Array:
    """The error in each interval's payoff, plus the error in its last state priced at the shadow value."""
    kernels, path, mesh = setup.kernels, candidate.path, candidate.mesh
    exact = GAUSS_WEIGHTS @ _outputs(setup, candidate, integrated, GAUSS_NODES)
    errors = exact - setup.quadrature[1] @ _outputs(setup, candidate, path.z, setup.quadrature[0])
    total = errors[:, kernels.payoff].copy()
    for quantity, error in zip(kernels.integrals, errors[:, kernels.integrands].T, strict=True):
        within = slice(*sorted((mesh.node(quantity.start), mesh.node(quantity.end))))
        total[within] += candidate.duals.quantities[quantity.symbol.name] * error[within]
    miss = integrated.values[:, -1] - path.z.values[:, -1]
    # The price of a miss in logs is only linear while the miss is small.
    miss = np.where(path.coordinates.in_logs, np.sign(miss) * np.expm1(np.minimum(abs(miss), 5)), miss)
    total += (candidate.duals.costates.values[:, -1] * miss).sum(axis=1)
    return np.where(np.isnan(total := abs(total) / candidate.size), np.inf, total)


def _constraint_errors(setup: Setup, candidate: Candidate, integrated: Piecewise, sizes: Array) -> Array:
    path, mesh, kernels = candidate.path, candidate.mesh, setup.kernels
    if not setup.problem.path_rows and setup.coordinates.is_unbounded:
        return np.zeros(mesh.count)
    rows = _outputs(setup, candidate, integrated, _SAMPLE_NODES)[..., kernels.path_rows] / candidate.row_sizes
    for i, row in enumerate(setup.problem.path_rows):
        if row.is_equality:
            rows[..., i] = abs(rows[..., i])
        if row.until:
            rows[mesh.moments[row.until] :, :, i] = 0
    z = integrated.at_nodes(_SAMPLE_NODES)
    lower, upper = (
        b.T.reshape(z.shape) for b in path.coordinates.bounds(node_times(path.edges, _SAMPLE_NODES)[0])
    )
    outside = np.maximum(lower - z, z - upper) / sizes[:, None]
    errors = np.concatenate([rows * _leniency(candidate), outside], axis=2).max(axis=(1, 2), initial=0.0)
    # On a finer mesh the junction with a limit moves, often into the next interval.
    errors[1:] = np.maximum(errors[1:], _BESIDE * errors[:-1])
    errors[:-1] = np.maximum(errors[:-1], _BESIDE * errors[1:])
    return errors


def _leniency(candidate: Candidate) -> Array:
    """Return how much of a breach of each path row counts: less, if the objective hardly feels that row."""
    elasticities = abs(candidate.duals.path_rows).sum(axis=(0, 1)) * candidate.row_sizes / candidate.size
    return np.clip(4 * elasticities, 0.25, 1)


def _control_errors(setup: Setup, candidate: Candidate) -> Array:
    """How rough the controls are in each interval, unless it is short already."""
    mesh, controls = candidate.mesh, candidate.path.u.values
    sizes = setup.scaling.controls(candidate.path, True)[:, None]
    values, (lower, upper) = controls / sizes, setup.problem.probe.control_bounds
    jumps = np.zeros(mesh.count + 1)
    jumps[1:-1] = abs(values[1:, 0] - values[:-1, -1]).max(axis=1, initial=0.0)
    jumps[mesh.anchors] = 0
    bends, swings = (values[:, 0] - 2 * values[:, 1] + values[:, 2]) ** 2, np.ptp(values, axis=1)
    # A parabola cuts the corner where a control meets its bound.
    meets_bound = (np.minimum(controls - lower, upper - controls) < 1e-6 * sizes).any(axis=1)
    inside = np.maximum(bends, np.where(meets_bound | (swings > 0.5), np.minimum(3 * swings, 1), 0))
    errors = np.maximum(np.maximum(jumps[1:], jumps[:-1]), inside.max(axis=1, initial=0.0))
    # A true jump never shrinks. It is located well enough once its interval is short for its date.
    share = mesh.lengths / (mesh.edges[1:] + 0.1 * setup.problem.probe.quick_time)
    return errors * np.minimum(1, 2 * share) ** 0.5 * np.minimum(1, 300 * share)


def _costate_errors(candidate: Candidate, sizes: Array) -> Array:
    if candidate.costate_errors is not None:
        return candidate.costate_errors
    path = candidate.path
    count = path.coordinates.count
    costates = candidate.duals.costates.values / path.at_nodes(radau.STATE_NODES).discount.reshape(-1, 4, 1)
    worth = (over_nodes(np.maximum, abs(costates)) * sizes)[:, :count]
    early = path.start_discounts > 0.05
    largest = np.maximum(worth[early].max(axis=0, initial=0.0), 1e-3 * candidate.size)
    scale = np.maximum(worth, 0.03 * largest) / sizes[:, :count]
    jumps = abs(costates[1:, 0] - costates[:-1, -1])[:, :count] / scale[:-1]
    # A constraint on the states puts real jumps into the shadow values.
    duals = candidate.duals
    pressed = abs(duals.path_rows) @ candidate.row_sizes + (
        (duals.lower_bounds + duals.upper_bounds) * sizes[:, None]
    ).sum(axis=2)
    errors = np.append(jumps.max(axis=1, initial=0.0), 0.0)
    errors[candidate.mesh.anchors[1:] - 1] = 0
    return np.where(pressed.sum(axis=1) > 1e-8 * candidate.size, 0, errors)
