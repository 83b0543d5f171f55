import numpy as np
import pytest
from pytest import approx

from epidsl.numeric.evaluation import sparse
from epidsl.numeric.solvers.squaring import Squaring


@pytest.mark.parametrize("has_scipys_loop", [True, False])
@pytest.mark.parametrize("full_rows", [0, 2, 30, 40])
def test_rows_are_squared_as_by_a_dense_product(full_rows, has_scipys_loop, monkeypatch):
    if not has_scipys_loop:
        monkeypatch.setattr(sparse, "extension", lambda *names: None)
        monkeypatch.setattr(sparse, "_quickest_for_matrices", sparse._quickest_for_matrices.__wrapped__)
    random = np.random.default_rng(0)
    is_used = random.random((40, 50)) < 0.05
    is_used[:full_rows, 10:35] = True
    rows, factors = is_used * random.normal(size=is_used.shape), random.uniform(1, 2, 40)
    squaring, front = Squaring(is_used), np.zeros(50 * 50)
    entries = np.zeros(squaring.size)
    entries[squaring.places[is_used]] = rows[is_used]
    squaring.add(entries, factors, front)
    assert front == approx(np.triu(rows.T @ (factors[:, None] ** 2 * rows)).ravel())
