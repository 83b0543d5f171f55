"""Shadow values of states that have all but vanished.

A solver that works in logs knows only the product of a state and its shadow value. Once the state is 1e-30,
the quotient is noise. There the derived costate equations are integrated backwards instead.
"""

from dataclasses import replace

import numpy as np

from epidsl.numeric.continuous.piecewise import Piecewise, lagrange_slopes, node_times
from epidsl.numeric.continuous.probing import Mask
from epidsl.numeric.continuous.trajectory import Trajectory
from epidsl.numeric.reports import with_numbers
from epidsl.numeric.system import Array, Points
from epidsl.symbolic.conditions import Conditions

_NODES = (0.0, (6 - 6**0.5) / 10, (6 + 6**0.5) / 10, 1.0)  # Radau's, for time running backwards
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
        for k in reversed(range(len(values))):
            unknown = edges[k] >= since
            values[k, -1, unknown] = last[unknown]
            _step_back(values[k], unknown, slopes[k], constant[k], edges[k + 1] - edges[k])
            last = values[k, 0]
    repaired = Piecewise(edges, _NODES, values)

    def sample(t: Array, side: Array) -> Points:
        found = run.sample(t, side)
        rows = zip(names, since, repaired(t, side), strict=True)
        mended = {name: np.where(side >= start, row, found.extras[name]) for name, start, row in rows}
        return replace(found, extras={**found.extras, **mended})

    return replace(run, sample=sample)


def _step_back(values: Array, unknown: Mask, slopes: Array, constant: Array, length: float) -> None:
    """Fill in the unknown columns of `values` at the first three nodes, by collocation."""
    count = int(unknown.sum())
    matrix = np.kron(_SLOPES[:, :3], np.eye(count))
    for i in range(3):
        matrix[i * count : (i + 1) * count, i * count : (i + 1) * count] -= (
            length * slopes[i][unknown][:, unknown]
        )
    known = np.einsum("ijk,ik->ij", slopes[:3], np.where(unknown, 0, values[:3])) + constant[:3]
    right = length * known[:, unknown] - np.outer(_SLOPES[:, 3], values[-1, unknown])
    values[:3, unknown] = np.linalg.solve(matrix, right.ravel()).reshape(3, count)
