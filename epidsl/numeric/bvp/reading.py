"""A root of the stacked conditions is read as a candidate, which refinement and the checks can take."""

import numpy as np

from epidsl.numeric.bvp.stacking import NODES, POINTS, Stack
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate, Duals, Tail
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.transcription import row_sizes
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.path import CONTROL_NODES, Path
from epidsl.numeric.runs.piecewise import Piecewise
from epidsl.numeric.runs.reports import NoValue, Reporter, with_numbers


def candidate_from(stack: Stack, values: Array, rows: Array, converged: bool, steps: int) -> Candidate:
    setup, equations, guess = stack.setup, stack.equations, stack.guess
    problem, size, mesh = setup.problem, setup.coordinates.size, stack.times.solved(values)
    y = Piecewise(mesh.edges, NODES, values[stack.y]).at_nodes(radau.STATE_NODES)
    moving = values[stack.moving[: 3 * mesh.count]].reshape(mesh.count, 3, len(equations.moving))
    found = {unknown.symbol.name: moving[..., i] for i, unknown in enumerate(equations.moving)}
    found |= {
        u.symbol.name: np.full((mesh.count, 3), value)
        for u, value in zip(equations.constant, values[stack.constant], strict=True)
    }
    controls = _on_bounds(
        stack,
        np.reshape(
            [found[control.name] for control in problem.model.controls], (-1, mesh.count, 3)
        ).transpose(1, 2, 0),
    )
    path = Path(
        setup.coordinates,
        Piecewise(mesh.edges, radau.STATE_NODES, y[..., :size]),
        Piecewise(mesh.edges, CONTROL_NODES, Piecewise(mesh.edges, POINTS, controls).at_nodes(CONTROL_NODES)),
    )
    measured = {
        name.name: value
        for (_, name), value in zip(equations.measures, rows[stack.measure_values], strict=True)
    }
    reporter = Reporter(path.trajectory())
    cost = (
        problem.sign
        * stack.system.evaluate([equations.objective], with_numbers(reporter.run.start(), measured))[0, 0]
    )
    tail = None
    if stack.tail_value is not None:
        tail = Tail(np.zeros(size), controls[-1, -1], problem.sign * float(rows[stack.tail_value]))
        cost += tail.value
    try:
        quantities = {q.symbol.name: reporter.value(q.original) for q in problem.quantities}
    except NoValue:
        quantities = dict(guess.quantities)
    is_sound = converged and np.isfinite(cost) and (mesh.lengths > 0).all()
    return Candidate(
        start=guess.start,
        mesh=mesh,
        path=path,
        quantities=quantities,
        smoothing=1e-9,
        tail=tail,
        verdict="converged" if is_sound else "no root",
        cost=float(cost),
        size=setup.scaling.yardstick(path, cost),
        duals=_duals(stack, path, mesh, y[..., size:], found, quantities),
        row_sizes=row_sizes(problem, path.at_nodes(POINTS)),
        iterations=steps,
        costate_errors=_interpolation_errors(mesh, values[stack.y][..., size:], stack.sizes[:, size:]),
    )


def _on_bounds(stack: Stack, controls: Array) -> Array:
    """Return the controls projected on their bounds, which rounded complementarity stops just short of."""
    probe = stack.setup.problem.probe
    (lower, upper), hair = probe.control_bounds, 1e-6 * probe.control_size
    closed = (
        np.array([not control.bounds.lower_open for control in probe.system.model.controls], bool)
        & ~probe.domain[1]
    )
    return np.where(
        closed & (controls < lower + hair), lower, np.where(controls > upper - hair, upper, controls)
    )


def _duals(
    stack: Stack,
    path: Path,
    mesh: Mesh,
    adjoints: Array,
    found: dict[str, Array],
    quantities: dict[str, float],
) -> Duals:
    setup = stack.setup
    problem, conditions, coordinates = setup.problem, setup.conditions, setup.coordinates
    points = path.at_nodes(radau.STATE_NODES)
    discount = points.discount.reshape(-1, 4)
    in_z = np.zeros(path.z.values.shape)
    in_z[..., : adjoints.shape[2]] = adjoints
    in_z[..., coordinates.count :] *= -1
    in_z *= np.exp(np.clip(np.where(coordinates.in_logs, path.z.values, 0), -350, 350))
    masses = np.zeros((mesh.count, 3, len(problem.path_rows)))
    bounds = np.zeros((2, mesh.count, 3, coordinates.size))
    for constraint in conditions.path_constraints:
        mass = np.zeros((mesh.count, 3))
        if (density := found.get(constraint.multiplier.name)) is not None:
            at_radau = Piecewise(mesh.edges, POINTS, density[..., None]).at_nodes(radau.POINTS)[..., 0]
            mass = at_radau * discount[:, 1:] * np.outer(mesh.lengths, radau.WEIGHTS)
        elif constraint.end_multiplier is not None:
            mass[-1, -1] = found[constraint.end_multiplier.name][0, 0] * discount[-1, -1]
        if constraint.origin == "bound":
            i, state = next(
                (i, s) for i, s in enumerate(problem.model.states) if constraint.excess.has(s.symbol)
            )
            level = np.exp(path.z.values[-1, -1, i]) if coordinates.in_logs[i] else 1.0
            bounds[int(constraint.excess.diff(state.symbol) == 1), ..., i] = mass * level
        elif constraint.constraint is not None:
            masses[..., [row.source for row in problem.path_rows].index(constraint.constraint)] = mass
    by_constraint = {c.constraint: found[c.multiplier.name][0, 0] for c in conditions.end_constraints}
    end_rows = np.array([by_constraint[constraint] for _, constraint in problem.end_rows])
    priced = problem.outer + sum(
        price * excess for price, (excess, _) in zip(end_rows, problem.end_rows, strict=True)
    )
    slopes = [priced.diff(quantity.symbol) for quantity in problem.quantities]
    weights = problem.system.evaluate(slopes, with_numbers(path.trajectory().start(), quantities))[:, 0]
    costates = Piecewise(mesh.edges, radau.STATE_NODES, problem.sign * in_z * discount[..., None])
    return Duals(
        costates, masses, bounds[0], bounds[1], end_rows, dict(zip(quantities, weights, strict=True))
    )


def _interpolation_errors(mesh: Mesh, values: Array, sizes: Array) -> Array:
    """Return each interval's error, from the change in the cubic term between neighbours."""
    cubic = np.linalg.inv(np.vander(NODES))[0] @ values / mesh.lengths[:, None] ** 3
    change = np.zeros((mesh.count + 1, values.shape[2]))
    change[1:-1] = abs(np.diff(cubic, axis=0)) / (mesh.lengths[1:] + mesh.lengths[:-1])[:, None]
    change[mesh.anchors] = 0
    errors = np.maximum(change[1:], change[:-1]) * mesh.lengths[:, None] ** 4 / (20 * sizes)
    return errors.max(axis=1, initial=0.0)
