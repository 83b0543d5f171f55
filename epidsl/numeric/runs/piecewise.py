"""Piecewise polynomials over a mesh."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import Index


@cache
def to_chebyshev(nodes: tuple[float, ...]) -> Array:
    """The matrix from values at `nodes`, which lie in [0, 1], to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))


def lagrange(nodes: tuple[float, ...], at: Array | tuple[float, ...]) -> Array:
    """Row i holds the weights that interpolate from `nodes` to `at[i]`."""
    return _lagrange(nodes, tuple(at))


@cache
def _lagrange(nodes: tuple[float, ...], at: tuple[float, ...]) -> Array:
    weights = chebyshev.chebvander(2 * np.array(at) - 1, len(nodes) - 1) @ to_chebyshev(nodes)
    coincide = np.equal.outer(at, nodes)
    return np.where(coincide.any(axis=1, keepdims=True), coincide, weights)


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


def over_nodes(combine: np.ufunc, values: Array) -> Array:
    """Reduces the second of three axes. With a short last axis, numpy does that slowly in place."""
    return combine.reduce(values.transpose(1, 0, 2).copy())


@dataclass(frozen=True)
class Piecewise:
    """`values[k, j]` is a vector, taken at fraction `nodes[j]` of interval k. It may jump at the edges."""

    edges: Array
    nodes: tuple[float, ...]
    values: Array

    def __call__(self, t: Array, side: Array | None = None) -> Array:
        """A column for each time, from the interval that holds `side`. Constant beyond the ends."""
        return self.at(*self.locate(t, side))

    def locate(self, t: Array, side: Array | None = None) -> tuple[Index, Array]:
        """Each time's interval, and its fraction of the way across. These serve all on the same edges."""
        interval = self.edges[1:-1].searchsorted(t if side is None else side, "right")
        fraction = (t - self.edges[interval]) / self._lengths[interval]
        return interval, np.minimum(np.maximum(fraction, 0.0), 1.0)

    def at(self, interval: Index, fraction: Array) -> Array:
        first = self._rises[0].take(interval, 1)
        if len(self.nodes) == 1:
            return first
        centred, (rise, *lower) = fraction - 0.5, self._powers
        rise = rise.take(interval, 1)
        for coefficients in lower:
            rise *= centred
            rise += coefficients.take(interval, 1)
        rise *= fraction - self.nodes[0]
        return np.add(first, rise, rise)

    def columns_at(self, nodes: Array | tuple[float, ...]) -> Array:
        """A column for each of `node_times`."""
        first, rises = self._rises
        values = rises.T @ lagrange(self.nodes, nodes).T[1:] + first.reshape(-1, 1)
        return values.reshape(len(first), first.shape[1] * len(nodes))

    @cached_property
    def magnitudes(self) -> Array:
        """The largest in each interval. The result is kept, and so must not be changed."""
        return over_nodes(np.maximum, abs(self.values))

    @cached_property
    def _lengths(self) -> Array:
        lengths = self.edges[1:] - self.edges[:-1]
        return np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def _rises(self) -> tuple[Array, Array]:
        """Interpolating differences returns constants, and the value at a left edge, without rounding."""
        by_node = np.array(self.values.transpose(1, 2, 0), float, order="C")
        first = by_node[0]
        return first, (by_node[1:] - first).reshape(len(self.nodes) - 1, first.size)

    @cached_property
    def _powers(self) -> Array:
        first, rises = self._rises
        return (_to_powers(self.nodes) @ rises).reshape(len(rises), *first.shape)

    def at_nodes(self, nodes: Array | tuple[float, ...]) -> Array:
        """Like `values`, at other fractions of the same intervals."""
        return lagrange(self.nodes, nodes) @ self.values

    def on(self, edges: Array, nodes: tuple[float, ...]) -> Array:
        """Like `values`, on another mesh."""
        return self(*inside_node_times(edges, nodes)).T.reshape(
            len(edges) - 1, len(nodes), self.values.shape[2]
        )
