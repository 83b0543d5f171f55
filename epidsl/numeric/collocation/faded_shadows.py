"""Shadow values of states that have all but vanished.

A solver that works in logs knows only the product of a state and its shadow value. Once the state is 1e-30,
the quotient is noise. There the derived costate equations are integrated backwards instead.
"""

from dataclasses import replace

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.piecewise import Piecewise, lagrange_slopes, node_times
from epidsl.numeric.runs.reports import with_numbers
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.symbolic.conditions import Conditions

_NODES = (0.0, (6 - 6**0.5) / 10, (6 + 6**0.5) / 10, 1.0)  # Radau's, for time running backwards
_MOST_ENTRIES = 500_000  # of the matrices solved at once
_SLOPES = lagrange_slopes(_NODES, _NODES[:3])


def with_faded_shadows(conditions: Conditions, run: Trajectory, faded_from: Array) -> Trajectory:
    """`faded_from` holds a mesh time for each state, or infinity if its shadow value is sound throughout."""
    faded = np.flatnonzero(faded_from < run.end)
    if not len(faded):
        return run
    costates, since = [conditions.costates[i] for i in faded], faded_from[faded]
    names, count = [costate.symbol.name for costate in costates], len(faded)
    coarse = run.edges[run.edges >= since.min()]
    near_end = run.end - np.diff(coarse)[-1] * 0.7 ** np.arange(4, 24)
    edges = np.union1d(np.append(node_times(coarse, (0.0, 1 / 3, 2 / 3))[0], run.end), near_end)
    points = run.sample(*node_times(edges, _NODES))

    def laws(values: Array) -> Array:
        given = with_numbers(points, dict(zip(names, values, strict=True)))
        return run.system.evaluate([costate.law for costate in costates], given).T.reshape(-1, 4, count)

    # The laws are linear in the shadow values.
    constant = laws(np.zeros(count))
    unit = max(np.nan_to_num(abs(constant), posinf=0).max(), 1.0)
    slopes = np.stack([(laws(row) - constant) / unit for row in unit * np.eye(count)], axis=-1)
    values = np.array([points.extras[name] for name in names]).T.reshape(-1, 4, count)
    if not (np.isfinite(constant).all() and np.isfinite(slopes).all()):
        values[np.broadcast_to(edges[:-1, None, None] >= since, values.shape)] = np.nan
    else:
        if run.infinite:
            last = np.linalg.lstsq(slopes[-1, -1], -constant[-1, -1], rcond=None)[0]
        else:
            last = run.system.evaluate([costate.terminal for costate in costates], points)[:, -1]
        unknown, lengths, most = (
            edges[:-1, None] >= since,
            np.diff(edges),
            max(1, _MOST_ENTRIES // (3 * count) ** 2),
        )
        for stop in range(len(values), 0, -most):
            part = slice(max(stop - most, 0), stop)
            _integrate_back(values[part], unknown[part], slopes[part], constant[part], lengths[part], last)
            last = values[part.start, 0]
    repaired = Piecewise(edges, _NODES, values)

    def sample(t: Array, side: Array) -> Points:
        found = run.sample(t, side)
        rows = zip(names, since, repaired(t, side), strict=True)
        mended = {name: np.where(side >= start, row, found.extras[name]) for name, start, row in rows}
        return replace(found, extras={**found.extras, **mended})

    return replace(run, sample=sample)


def _integrate_back(
    values: Array, unknown: Mask, slopes: Array, constant: Array, lengths: Array, last: Array
) -> None:
    """Fill in the `unknown` states of each interval of `values`, by collocation from `last` at the end."""
    intervals, _, count = values.shape
    identity, is_free = np.eye(count), np.tile(unknown, 3)[..., None]
    coupling = np.einsum("ij,kiab->kiajb", np.eye(3), slopes[:, :3] * lengths[:, None, None, None])
    matrix = np.kron(_SLOPES[:, :3], identity) - coupling.reshape(intervals, 3 * count, 3 * count)
    # The first three nodes are linear in the fourth. The last column is the constant term.
    right = np.zeros((intervals, 3 * count, count + 1))
    right[..., :count] = is_free * -np.kron(_SLOPES[:, 3:], identity)
    sources = np.where(unknown[:, None], constant[:, :3] * lengths[:, None, None], values[:, :3])
    right[..., count] = sources.reshape(intervals, -1)
    maps = np.linalg.solve(np.where(is_free, matrix, np.eye(3 * count)), right)
    ends, first = np.ones((intervals + 1, count + 1)), maps[:, :count]
    ends[-1, :count] = last
    for k in reversed(range(intervals)):
        np.dot(first[k], ends[k + 1], ends[k, :count])
    found = np.concatenate(
        [(maps @ ends[1:, :, None]).reshape(intervals, 3, count), ends[1:, None, :count]], axis=1
    )
    values[:] = np.where(unknown[:, None], found, values)
