"""The capacity paper's daily model: what the figures of `epidsl replicate` leave unchecked."""

import numpy as np
from pytest import approx

import epidsl


def test_the_daily_lockdown_by_the_second_method():
    solution = epidsl.solve("capacity_daily", method="bvp")
    assert solution.status == "solved"
    assert solution.objective == approx(48.09573, abs=5e-4)
    assert solution.reports["loss"] == approx(3.80855, abs=1e-3)
    assert solution.reports["largest_fall"] == approx(15.5012, abs=0.1)
    assert solution["l"][[5, 10, 20, 30]] == approx([0.051159, 0.595013, 0.434542, 0.156172], abs=5e-3)
    assert np.flatnonzero(solution["l"] > 1e-4).tolist() == list(range(5, 34))
    assert np.flatnonzero(0.11 * solution["I"] > 0.027 - 1e-8).tolist() == list(range(10, 35))


def test_a_rule_that_rides_the_constraint_does_not_break_it():
    run = epidsl.simulate(epidsl.load("capacity_daily").fix(l="myopic"))
    assert 0.11 * run["I"].max() == approx(0.027)
    assert not run.broken_constraints
