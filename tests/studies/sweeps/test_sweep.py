"""Sweeps against closed forms."""

import math

import numpy as np
import pytest

import epidsl

DECAY = epidsl.parse("""
parameters: a = 1; x0 = 1
compartments: x = x0
flows: x ->: a*x
horizon: 2
reports: end = final(x)
scenarios: fast: a = 3; large: x0 = 5
uncertain: a ~ uniform(0.5, 1.5)
""")

# A double well, tilted: the best place jumps from one side to the other as the tilt changes sign.
WELLS = epidsl.parse("""
parameters: tilt = 0
states: x = 0
controls: u in [-2, 2] constant
dynamics: x' = u
minimize: final((x^2 - 1)^2 + tilt*x)
horizon: 1
""")


def test_a_grid_has_every_combination_in_the_order_given():
    found = epidsl.sweep(DECAY, {"a": [2, 1], "x": "1:3:3"}, workers=1)
    assert found.columns == ["a", "x", "status", "end", "reason", "warnings"]
    assert (found.status, found["a"], found["x"]) == ("solved", [2, 2, 2, 1, 1, 1], [1, 2, 3] * 2)
    assert found["end"] == pytest.approx([row["x"] * math.exp(-2 * row["a"]) for row in found.rows])


def test_scenarios_stand_beside_the_model_as_it_is():
    found = epidsl.sweep(DECAY, scenarios=True, until=1, workers=1)
    assert found["scenario"] == ["baseline", "fast", "large"]
    assert found["end"] == pytest.approx([math.exp(-1), math.exp(-3), 5 * math.exp(-1)])
    assert epidsl.sweep(DECAY, scenarios=["large"], workers=1)["scenario"] == ["large"]


def test_samples_are_seeded_and_their_bands_are_quantiles_of_the_paths():
    found = epidsl.sweep(DECAY, samples=12, seed=4, workers=1)
    rates = np.array(found["a"])
    assert found["end"] == pytest.approx(np.exp(-2 * rates))
    (band,) = found.to_dict()["bands"]
    exact = np.quantile(np.exp(-np.outer(rates, band["t"])), band["quantiles"], axis=0)
    assert np.array(band["paths"]["x"]) == pytest.approx(exact, abs=1e-3)
    first = (epidsl.sweep(DECAY, samples=1, seed=seed, workers=1)["a"][0] for seed in (4, 5))
    assert next(first) == rates[0] != next(first)


def test_another_optimum_takes_over_whatever_the_number_of_workers():
    tilts = [-0.3, -0.1, 0.1, 0.3]
    places = [min(np.roots([4, 0, -4, tilt]).real, key=lambda x, c=tilt: c * x) for tilt in tilts]
    for workers in (1, 2):
        found = epidsl.sweep(WELLS, {"tilt": tilts}, workers=workers)
        assert found["u"] == pytest.approx(places, abs=1e-4)
        assert found["other_optima"] == [1] * 4


def test_sweeping_a_control_fixes_it():
    found = epidsl.sweep(WELLS, {"u": "0,1,2*t"}, workers=1)
    assert (found.to_dict()["of"], found["u"]) == ("simulate", [0, 1, "2*t"])
    assert found["objective"] == pytest.approx([1, 0, 0], abs=1e-8)
    assert found["final(x)"] == pytest.approx([0, 1, 1], abs=1e-8)


def test_a_bad_value_is_a_row():
    found = epidsl.sweep(DECAY, {"x0": "-1,1,oops"}, workers=1)
    assert (found.status, found["status"]) == ("partial", ["invalid", "solved", "invalid"])
    assert "below zero" in found["reason"][0] and "oops" in found["reason"][2]
    assert found["end"] == [None, pytest.approx(math.exp(-2)), None]


def test_a_name_that_is_taken_gets_an_underscore():
    model = epidsl.parse("parameters: status = 1\nstates: x = 0\ndynamics: x' = status\nhorizon: 1")
    found = epidsl.sweep(model, {"status": [3]}, workers=1)
    assert (found["status"], found["status_"]) == (["solved"], [3])


def test_each_point_is_calibrated_and_started_from_its_own_steady_state():
    model = epidsl.parse("""
    parameters: inflow = 1; d = 1
    states: x = steady
    dynamics: x' = inflow - d*x
    calibrate: d: x == 4
    horizon: 1
    """)
    found = epidsl.sweep(model, {"inflow": [2, 8]}, workers=1)
    assert (found["d"], found["final(x)"]) == (pytest.approx([0.5, 2]), pytest.approx([4, 4]))


def test_every_branch_of_a_pitchfork_is_followed():
    model = epidsl.parse("parameters: r = 1\nstates: x = 1\ndynamics: x' = r*x - x^3 + 1e-9")
    frame = epidsl.sweep(model, {"r": [4, -1, 1]}, steady=True, workers=1).to_frame().sort_values("r")
    branches = {(*rows["x"].round(4), *rows["stability"]) for _, rows in frame.groupby("branch", sort=False)}
    assert branches == {
        (0, 0, 0, "stable", "unstable", "unstable"),
        (1, 2, "stable", "stable"),
        (-1, -2, "stable", "stable"),
    }


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (DECAY, {}, "nothing to sweep"),
        (DECAY, {"over": [1, 2]}, "must be a dict"),
        (DECAY, {"over": {"x0": [-1, -2]}, "workers": 1}, "below zero"),
        (DECAY, {"over": {"a": [1]}, "seed": 1}, "without samples"),
        (DECAY, {"samples": 0}, "whole number"),
        (DECAY, {"samples": 2, "workers": 0}, "whole number"),
        (DECAY, {"samples": 2, "steady": True, "simulate": True}, "do not go together"),
        (DECAY, {"samples": 2, "workers": 2, "scheduler": "unused"}, "either workers or scheduler"),
        (DECAY, {"samples": 2, "client": "unused"}, "Dask client"),
        (DECAY, {"scenarios": ["fasst"]}, "did you mean 'fast'"),
        (WELLS, {"samples": 2}, "no parameter is uncertain"),
        (WELLS, {"scenarios": True}, "no scenarios"),
        (WELLS, {"over": {"tilt": [1]}, "simulate": True}, "control u is free"),
    ],
)
def test_bad_arguments(model, arguments, words):
    with pytest.raises(epidsl.ModelError, match=words):
        epidsl.sweep(model, **arguments)
