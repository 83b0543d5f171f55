"""Transitions in Goenka, Liu and Nguyen's model by the second method. `epidsl replicate` has the first."""

import numpy as np
import pytest
from pytest import approx

import epidsl


@pytest.mark.parametrize(
    ("case", "welfare", "consumption", "lockdown"),
    [("Z", 103.3668, 3.48400, 0), ("Q", 64.76525, 3.11385, 0.610193)],
)
def test_the_boundary_value_method_meets_the_recomputed_figures(case, welfare, consumption, lockdown):
    solution = epidsl.solve(epidsl.load("waning").scenario(case), method="bvp")
    assert solution.status == "solved", solution.reason
    assert solution.objective == approx(welfare, rel=1e-5)
    assert solution.at(0, "c") == approx(consumption, rel=2e-3)
    assert solution.at(1, "theta") == approx(lockdown, abs=5e-3)


def test_both_methods_agree():
    model = epidsl.load("waning").scenario("L")
    direct, indirect = (epidsl.solve(model, method=method) for method in ("collocation", "bvp"))
    assert (direct.status, indirect.status) == ("solved", "solved")
    assert (direct.objective, indirect.objective) == approx((47.24004, 47.24004), rel=1e-5)
    times = np.geomspace(0.1, 200, 40)
    assert direct.at(times, "theta") == approx(indirect.at(times, "theta"), abs=5e-3)
    assert direct.at(times, "lambda_k") == approx(indirect.at(times, "lambda_k"), rel=1e-3)


def test_a_steady_state_that_is_no_saddle_is_reported():
    solution = epidsl.solve(epidsl.load("waning").set(alpha=25), method="bvp")
    assert solution.status == "failed"
    assert "not a saddle" in solution.reason.message
    assert "collocation" in solution.reason.hint
