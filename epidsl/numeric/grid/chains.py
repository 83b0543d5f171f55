"""The linear system `V = gain + P V` of a fixed policy, in which P moves between nodes and discounts."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from epidsl.numeric.grid.mesh import Indices
from epidsl.numeric.system import Array

Solver = Callable[[Array, bool], Array]

_SMALL = 250  # nodes; so small a grid is not worth importing scipy for
_SMALL_LOOP = 50
_LARGEST_EXACT_LOOP = 12_000  # in three dimensions, beyond which exact factors fill up


class Moves:
    """The entries of a sparse matrix."""

    def __init__(self) -> None:
        nowhere = np.empty(0, np.intp)
        self._parts: list[tuple[Indices, Indices, Array]] = [(nowhere, nowhere, np.empty(0))]

    def add(self, rows: Indices, columns: Indices, weights: Array) -> None:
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
        """Solves with `1 - P`, or with its transpose."""
        rows, columns, weights = self.entries()
        if not len(rows):
            return lambda right, transposed: right
        if size <= _SMALL:
            return _small_solver(rows, columns, weights, size)
        return _sparse_solver(rows, columns, weights, size, dimensions)


def _small_solver(rows: Indices, columns: Indices, weights: Array, size: int) -> Solver:
    places, which = np.unique(
        np.append(columns * size + rows, np.arange(size) * (size + 1)), return_inverse=True
    )
    values = np.bincount(which, np.append(-weights, np.ones(size)))
    starts = np.searchsorted(places, np.arange(size + 1) * size)
    matrix = ca.DM(ca.Sparsity(size, size, starts.tolist(), (places % size).tolist()), values.tolist())

    def solve(right: Array, transposed: bool) -> Array:
        if not np.isfinite(values).all():
            return np.full(size, np.nan)
        return np.array(ca.solve(matrix.T if transposed else matrix, right.tolist(), "csparse").nonzeros())

    return solve


def _sparse_solver(rows: Indices, columns: Indices, weights: Array, size: int, dimensions: int) -> Solver:
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    # Sorted by the loops that they lie on, the nodes of an epidemic that only runs down give a triangle.
    graph = sparse.csr_matrix((weights, (rows, columns)), (size, size))
    loops = csgraph.connected_components(graph, connection="strong")[1]
    order = np.argsort(loops, kind="stable")
    rank, largest = np.argsort(order), np.bincount(loops).max()
    every = np.arange(size)
    places = np.append(rank[rows], every), np.append(rank[columns], every)
    matrix = sparse.csc_matrix((np.append(-weights, np.ones(size)), places), (size, size))
    if dimensions > 2 and largest > _LARGEST_EXACT_LOOP:
        solve = _iterative_solver(matrix)
    else:
        ordering = "NATURAL" if largest <= _SMALL_LOOP else "COLAMD"
        solve = linalg.splu(matrix, ordering, diag_pivot_thresh=0, panel_size=1, relax=1).solve
    return lambda right, transposed: solve(right[order], "T" if transposed else "N")[rank]


def _iterative_solver(matrix: Any) -> Callable[[Array, str], Array]:
    from scipy.sparse import linalg

    rough = linalg.spilu(matrix, drop_tol=1e-2, fill_factor=6, permc_spec="NATURAL", diag_pivot_thresh=0)

    def solve(right: Array, form: str) -> Array:
        helper = linalg.LinearOperator(matrix.shape, lambda vector: rough.solve(vector, form))
        found, failed = linalg.bicgstab(
            matrix.T if form == "T" else matrix, right, M=helper, rtol=1e-11, maxiter=600
        )
        return linalg.splu(matrix, diag_pivot_thresh=0).solve(right, form) if failed else found

    return solve
