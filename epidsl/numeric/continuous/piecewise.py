"""Piecewise polynomials over a mesh."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from epidsl.numeric.system import Array


@cache
def to_chebyshev(nodes: tuple[float, ...]) -> Array:
    """The matrix from values at `nodes`, which lie in [0, 1], to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))


def lagrange(nodes: tuple[float, ...], at: Array | tuple[float, ...]) -> Array:
    """Row i holds the weights that interpolate from `nodes` to `at[i]`."""
    return chebyshev.chebvander(2 * np.asarray(at) - 1, len(nodes) - 1) @ to_chebyshev(nodes)


def lagrange_slopes(nodes: tuple[float, ...], at: Array | tuple[float, ...]) -> Array:
    """Row i holds the weights that give the interpolant's derivative at `at[i]`."""
    slopes = 2 * chebyshev.chebder(to_chebyshev(nodes))
    return chebyshev.chebvander(2 * np.asarray(at) - 1, len(nodes) - 2) @ slopes


def node_times(edges: Array, nodes: Array | tuple[float, ...]) -> tuple[Array, Array]:
    """The time of each node of each interval, flat, and beside it the middle of that interval."""
    times = edges[:-1, None] + np.diff(edges)[:, None] * np.asarray(nodes)
    return times.ravel(), np.repeat((edges[:-1] + edges[1:]) / 2, len(nodes))


def inside_node_times(edges: Array, nodes: Array | tuple[float, ...]) -> tuple[Array, Array]:
    """Like `node_times`, but beside each a time just inside its interval, which suits any other mesh too."""
    times, middles = node_times(edges, nodes)
    return times, times + 1e-6 * (middles - times)


@dataclass(frozen=True)
class Piecewise:
    """`values[k, j]` is a vector, taken at fraction `nodes[j]` of interval k. It may jump at the edges."""

    edges: Array
    nodes: tuple[float, ...]
    values: Array

    def __call__(self, t: Array, side: Array | None = None) -> Array:
        """A column for each time, from the interval that holds `side`. Constant beyond the ends."""
        found = np.searchsorted(self.edges, t if side is None else side, "right") - 1
        interval = np.clip(found, 0, len(self.values) - 1)
        start, length = self.edges[interval], np.diff(self.edges)[interval]
        fraction = np.clip((t - start) / np.where(length > 0, length, 1), 0, 1)
        # Interpolating differences returns constants, and the value at a left edge, without rounding.
        first = self.values[interval, 0]
        weights = lagrange(self.nodes, fraction)
        weights[fraction == self.nodes[0]] = 0
        return (first + np.einsum("kj,kjn->kn", weights, self.values[interval] - first[:, None])).T

    def at_nodes(self, nodes: Array | tuple[float, ...]) -> Array:
        """Like `values`, at other fractions of the same intervals."""
        return np.einsum("ij,kjn->kin", lagrange(self.nodes, nodes), self.values)

    def on(self, edges: Array, nodes: tuple[float, ...]) -> Array:
        """Like `values`, on another mesh."""
        return self(*inside_node_times(edges, nodes)).T.reshape(
            len(edges) - 1, len(nodes), self.values.shape[2]
        )
