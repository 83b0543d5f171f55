"""The capacity paper's figures, as recomputed by a separate program."""

import numpy as np
import pytest
from pytest import approx

import epidsl


@pytest.mark.parametrize("method", ["auto", "bvp"])
def test_the_daily_lockdown(method):
    solution = epidsl.solve("capacity_daily", method=method)
    assert solution.status == "solved"
    assert solution.objective == approx(48.09573, abs=5e-4)
    assert solution.reports["loss"] == approx(3.80855, abs=1e-3)
    assert solution.reports["largest_fall"] == approx(15.5012, abs=0.1)
    assert solution["l"][[5, 10, 20, 30]] == approx([0.051159, 0.595013, 0.434542, 0.156172], abs=5e-3)
    assert np.flatnonzero(solution["l"] > 1e-4).tolist() == list(range(5, 34))
    assert np.flatnonzero(0.11 * solution["I"] > 0.027 - 1e-8).tolist() == list(range(10, 35))


@pytest.mark.parametrize(("K", "value"), [(0.02, 46.21661), (0.03, 48.67300)])
def test_other_capacities(K, value):
    assert epidsl.solve(epidsl.load("capacity_daily").set(K=K)).objective == approx(value, abs=5e-4)


def test_an_early_start():
    solution = epidsl.solve(epidsl.load("capacity_daily").scenario("early_start"))
    assert solution.objective == approx(49.56688, abs=5e-4)
    assert solution.reports["largest_fall"] == approx(12.5383, abs=0.1)
    assert np.flatnonzero(solution["l"] > 1e-4).tolist() == list(range(55, 76))


def test_the_myopic_rule():
    run = epidsl.simulate(epidsl.load("capacity_daily").fix(l="myopic"))
    assert run.objective == approx(48.09128, abs=1e-4)
    assert run.reports["largest_fall"] == approx(16.2444, abs=0.01)
    assert not run.broken_constraints


def test_the_best_constant_lockdown():
    solution = epidsl.solve("capacity_daily_constant")
    assert solution["l"] == approx(0.385659, abs=1e-5)
    assert solution.reports["loss"] == approx(9.43181, abs=1e-3)


def test_the_constant_lockdown_in_continuous_time():
    reports = epidsl.solve("capacity").reports
    assert (reports["lockdown"], reports["output"]) == approx((0.199935, 0.953435), abs=1e-5)
