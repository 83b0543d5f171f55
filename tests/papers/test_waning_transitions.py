"""Transitions in Goenka, Liu and Nguyen's model, against figures recomputed independently of epidsl."""

import numpy as np
import pytest
from pytest import approx

import epidsl

CASES = {
    "Z": (103.3668, 3.48400, []),
    "L": (
        47.24004,
        2.57973,
        [("theta", 1, 0.745886, 5e-3), ("i", 4, 2.89217e-5, 5e-7), ("k", 20, 43.86688, 0.04)],
    ),
    "Q": (
        64.76525,
        3.11385,
        [
            ("theta", 1, 0.610193, 5e-3),
            ("theta", 4, 0.501219, 5e-3),
            ("theta", 20, 0.255353, 5e-3),
            ("i", 4, 0.00912879, 9e-5),
            ("k", 20, 48.63586, 0.04),
        ],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_both_methods_meet_the_targets_and_agree(case):
    welfare, consumption, points = CASES[case]
    model = epidsl.load("waning").scenario(case)
    direct, indirect = solutions = [epidsl.solve(model, method=method) for method in ("collocation", "bvp")]
    for solution in solutions:
        assert solution.status == "solved", solution.reason
        assert solution.objective == approx(welfare, rel=1e-5)
        assert solution.at(0, "c") == approx(consumption, rel=2e-3)
        for name, time, value, tolerance in points:
            assert solution.at(time, name) == approx(value, abs=tolerance)
    times = np.geomspace(0.1, 200, 40)
    assert direct.at(times, "theta") == approx(indirect.at(times, "theta"), abs=5e-3)
    assert direct.at(times, "lambda_k") == approx(indirect.at(times, "lambda_k"), rel=1e-3)


def test_a_steady_state_that_is_no_saddle_is_reported():
    solution = epidsl.solve(epidsl.load("waning").set(alpha=25), method="bvp")
    assert solution.status == "failed"
    assert "not a saddle" in solution.reason.message
    assert "collocation" in solution.reason.hint
