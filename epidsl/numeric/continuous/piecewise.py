"""Piecewise polynomials over a mesh."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from epidsl.numeric.system import Array


@cache
def to_chebyshev(nodes: tuple[float, ...]) -> Array:
    """The matrix from values at `nodes`, which lie in [0, 1], to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))


def lagrange(nodes: tuple[float, ...], at: Array | tuple[float, ...]) -> Array:
    """Row i holds the weights that interpolate from `nodes` to `at[i]`."""
    return _lagrange(nodes, tuple(at))


@cache
def _lagrange(nodes: tuple[float, ...], at: tuple[float, ...]) -> Array:
    return chebyshev.chebvander(2 * np.array(at) - 1, len(nodes) - 1) @ to_chebyshev(nodes)


@cache
def _to_powers(nodes: tuple[float, ...]) -> Array:
    """From a polynomial's rise between the first node and the others, to the powers in `Piecewise`."""
    others = np.array(nodes[1:])
    return np.linalg.inv(np.vander(others - 0.5) * (others - nodes[0])[:, None])


def lagrange_slopes(nodes: tuple[float, ...], at: Array | tuple[float, ...]) -> Array:
    """Row i holds the weights that give the interpolant's derivative at `at[i]`."""
    slopes = 2 * chebyshev.chebder(to_chebyshev(nodes))
    return chebyshev.chebvander(2 * np.asarray(at) - 1, len(nodes) - 2) @ slopes


def node_times(edges: Array, nodes: Array | tuple[float, ...]) -> tuple[Array, Array]:
    """The time of each node of each interval, flat, and beside it the middle of that interval."""
    starts, ends = edges[:-1], edges[1:]
    times = starts[:, None] + (ends - starts)[:, None] * np.asarray(nodes)
    return times.ravel(), ((starts + ends) / 2).repeat(len(nodes))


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
        interval = self.edges[1:-1].searchsorted(t if side is None else side, "right")
        first, powers, lengths = self._polynomials
        if not len(powers):
            return first.take(interval, 1)
        fraction = np.minimum(np.maximum((t - self.edges.take(interval)) / lengths.take(interval), 0), 1)
        centred, (slope, *lower) = fraction - 0.5, powers.take(interval, 2)
        for coefficients in lower:
            slope = slope * centred + coefficients
        # Interpolating differences returns constants, and the value at a left edge, without rounding.
        return first.take(interval, 1) + (fraction - self.nodes[0]) * slope

    @cached_property
    def _polynomials(self) -> tuple[Array, Array, Array]:
        first, lengths = self.values[:, 0], self.edges[1:] - self.edges[:-1]
        rises = (self.values[:, 1:] - first[:, None]).transpose(1, 2, 0)
        powers = _to_powers(self.nodes) @ rises.reshape(len(rises), first.size) if len(rises) else rises
        return first.T.copy(), powers.reshape(rises.shape), np.where(lengths > 0, lengths, 1)

    def at_nodes(self, nodes: Array | tuple[float, ...]) -> Array:
        """Like `values`, at other fractions of the same intervals."""
        return lagrange(self.nodes, nodes) @ self.values

    def on(self, edges: Array, nodes: tuple[float, ...]) -> Array:
        """Like `values`, on another mesh."""
        return self(*inside_node_times(edges, nodes)).T.reshape(
            len(edges) - 1, len(nodes), self.values.shape[2]
        )
