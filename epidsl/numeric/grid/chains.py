"""The linear system `V = gain + P V` of a fixed policy, in which P moves between nodes and discounts."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import lapack
from epidsl.numeric.evaluation.sparse import summed
from epidsl.numeric.grid.mesh import Indices

Solver = Callable[[Array, bool], Array]

_SMALL = 300  # nodes; so small a grid is not worth importing scipy.sparse for
_SMALL_LOOP = 50  # nodes; a loop this short fills in too little to be worth reordering
_SMALL_BLOCK = 2000  # nodes; a smaller block does not repay a factorisation of its own
_LARGEST_EXACT_LOOP = 15_000  # in three dimensions, beyond which exact factors fill up


class Moves:
    """This holds the entries of a sparse matrix."""

    def __init__(self) -> None:
        nowhere = np.empty(0, np.intp)
        self._parts: list[tuple[Indices, Indices, Array]] = [(nowhere, nowhere, np.empty(0))]

    def add(self, rows: Indices, columns: Indices, weights: Array) -> None:
        if not rows.shape == columns.shape == weights.shape:
            rows, columns, weights = np.broadcast_arrays(rows, columns, weights)
        used = weights != 0
        self._parts.append((rows[used], columns[used], weights[used]))

    def entries(self) -> tuple[Indices, Indices, Array]:
        if len(self._parts) > 1:
            rows, columns, weights = map(np.concatenate, zip(*self._parts, strict=True))
            self._parts = [(rows, columns, weights)]
        return self._parts[0]

    def expected(self, values: Array) -> Array:
        rows, columns, weights = self.entries()
        return np.bincount(rows, weights * values[columns], len(values)).astype(float)

    def arrivals(self, visits: Array) -> Array:
        rows, columns, weights = self.entries()
        return np.bincount(columns, weights * visits[rows], len(visits)).astype(float)

    def solver(self, size: int, dimensions: int) -> Solver:
        """Return a function that solves with `1 - P`, or with its transpose."""
        rows, columns, weights = self.entries()
        if not len(rows):
            return lambda right, transposed: right
        if size <= _SMALL:
            return _small_solver(rows, columns, weights, size)
        return _sparse_solver(rows, columns, weights, size, dimensions)


def _small_solver(rows: Indices, columns: Indices, weights: Array, size: int) -> Solver:
    """Factorise the matrix as a band, which on a mesh is as wide as the last axis is long."""
    if not np.isfinite(weights).all():
        return lambda right, transposed: np.full(size, np.nan)
    reach = int(abs(rows - columns).max())
    height = 3 * reach + 1
    band = summed(columns * (height - 1) + rows + 2 * reach, -weights, size * height).reshape(size, height).T
    band[2 * reach] += 1
    factors, pivots, failure = lapack().dgbtrf(band, reach, reach, overwrite_ab=True)
    if failure:
        raise RuntimeError("the chain's matrix is singular")
    return lambda right, transposed: lapack().dgbtrs(factors, reach, reach, right, pivots, transposed)[0]


def _sparse_solver(rows: Indices, columns: Indices, weights: Array, size: int, dimensions: int) -> Solver:
    """Factorise by blocks.

    Sorted by the loops that they lie on, nodes lead only to their own or earlier ones.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    loops = csgraph.connected_components(
        sparse.csr_matrix((weights, (rows, columns)), (size, size)), connection="strong"
    )[1]
    if (loops[rows] < loops[columns]).any():  # scipy numbers them in this order, but does not promise to
        loops = np.zeros_like(loops)
    order, lengths = np.argsort(loops, kind="stable"), np.bincount(loops)
    rank, every = np.argsort(order), np.arange(size)
    places = np.append(rank[rows], every), np.append(rank[columns], every)
    matrix = sparse.csr_matrix((np.append(-weights, np.ones(size)), places), (size, size))
    ends, cuts = np.cumsum(lengths), [0]
    for cut in np.union1d(ends[lengths > _SMALL_LOOP], (ends - lengths)[lengths > _SMALL_LOOP]).tolist():
        cuts += [cut] if cuts[-1] + _SMALL_BLOCK <= cut < size else []
    blocks = [
        (
            slice(a, b),
            matrix[a:b, :a],
            _factors(matrix[a:b, a:b].tocsc(), lengths[loops[order[a:b]]].max(), dimensions),
        )
        for a, b in pairwise([*cuts, size])
    ]

    def solve(right: Array, transposed: bool) -> Array:
        found = right[order]
        for own, earlier, solve_block in reversed(blocks) if transposed else blocks:
            if transposed:
                found[own] = solve_block(found[own], "T")
                found[: own.start] -= earlier.T @ found[own]
            else:
                found[own] = solve_block(found[own] - earlier @ found[: own.start], "N")
        return found[rank]

    return solve


def _factors(matrix: Any, largest_loop: int, dimensions: int) -> Callable[[Array, str], Array]:
    from scipy.sparse import linalg

    if dimensions > 2 and largest_loop > _LARGEST_EXACT_LOOP:
        return _iterative_solver(matrix)
    # An epidemic that only runs down has no loops, and its matrix is a triangle as it stands.
    ordering = "NATURAL" if largest_loop <= _SMALL_LOOP else "COLAMD"
    return linalg.splu(matrix, ordering, diag_pivot_thresh=0, panel_size=4, relax=1).solve


def _iterative_solver(matrix: Any) -> Callable[[Array, str], Array]:
    from scipy.sparse import linalg

    rough = linalg.spilu(matrix, drop_tol=1e-2, fill_factor=6, permc_spec="NATURAL", diag_pivot_thresh=0)

    def solve(right: Array, form: str) -> Array:
        helper = linalg.LinearOperator(matrix.shape, lambda vector: rough.solve(vector, form))
        system, found = matrix.T if form == "T" else matrix, np.zeros(len(right))
        for _ in range(2):  # each pass gains five digits
            left_over = right - system @ found
            size = np.linalg.norm(left_over) or 1.0
            step, failed = linalg.bicgstab(system, left_over / size, M=helper, atol=0, maxiter=400)
            if failed:
                return linalg.splu(matrix, diag_pivot_thresh=0).solve(right, form)
            found += size * step
        return found

    return solve
