"""Sparse sums and small chains, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from epidsl.numeric.evaluation import sparse
from epidsl.numeric.grid.chains import Moves


def refusing(*arguments):
    raise TypeError("another signature")


@pytest.mark.parametrize("count", [0, 50, 40_000])
@pytest.mark.parametrize(
    "extension",
    ["installed", None, SimpleNamespace(coo_matvec=refusing), SimpleNamespace(coo_matvec=lambda *_: None)],
    ids=["installed", "missing", "refusing", "wrong"],
)
def test_products_are_right_whatever_scipy_offers(extension, count, monkeypatch):
    if extension != "installed":
        monkeypatch.setattr(sparse, "extension", lambda *names: extension)
        monkeypatch.setattr(sparse, "_add_product", sparse._quickest())
    random, dense = np.random.default_rng(0), np.zeros((7, 5))
    matrix = sparse.Sparse(
        random.integers(7, size=count), random.integers(5, size=count), random.random(count)
    )
    np.add.at(dense, matrix[:2], matrix.values)
    x, total = random.random(5), np.ones(5)
    matrix.transposed.add_product(np.arange(7.0), total)

    assert matrix.times(x, 7) == approx(dense @ x)
    assert total == approx(1 + np.arange(7.0) @ dense)
    assert sparse.summed(matrix.rows, matrix.values, 7) == approx(dense.sum(axis=1))


@pytest.mark.parametrize(("values", "expected"), [([], 0), ([1, -3, 2], 3), ([np.inf, np.nan, 1], np.nan)])
def test_the_largest_magnitude_does_not_hide_a_nan(values, expected):
    assert sparse.largest(np.array(values, float)) == approx(expected, nan_ok=True)


@pytest.mark.parametrize("size", [40, 400])
def test_a_chain_is_solved_either_way_round(size):
    random, rows, moves, dense = np.random.default_rng(0), np.arange(size), Moves(), np.eye(size)
    for step in (-7, 0, 1, 3):
        columns, weights = np.clip(rows + step, 0, size - 1), 0.24 * random.random(size)
        moves.add(rows, columns, weights)
        dense[rows, columns] -= weights
    solve, right = moves.solver(size, 2), random.random(size)

    assert dense @ solve(right, False) == approx(right)
    assert dense.T @ solve(right, True) == approx(right)
