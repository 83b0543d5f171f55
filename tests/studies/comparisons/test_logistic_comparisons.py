"""Gonzalez-Eiras and Niepelt's wedges and crossings. `epidsl replicate` checks their Table 2."""

import json
from functools import cache

import numpy as np
import pytest

import epidsl


@cache
def baseline():
    return epidsl.compare("logistic", against="y")


def test_lockdown_turns_into_stimulus_once():
    assert [crossing.kind for crossing in baseline().crossings] == ["cross"]


def test_the_static_and_dynamic_externalities():
    found = baseline()
    planner, wedge = found.first, found.wedges["a"].paths
    infections = 2 * planner["a"] * planner["h"]
    assert wedge["static"] == pytest.approx(infections * 222.8 * (0.8266 / 2 - 1), abs=1e-9)
    assert wedge["dynamic"] == pytest.approx(infections * planner["lambda_y"], abs=1e-9)
    # The dynamic one changes sign where V is lowest, and outweighs the static one from yc on.
    turns = [planner["y"][np.argmax(wedge[part] > 0) + np.array([-1, 0])] for part in ("dynamic", "total")]
    assert turns[0][0] < 0.038956 < turns[0][1] and turns[1][0] < 0.102695 < turns[1][1]


def test_wedges_reach_the_json_object_and_the_frame():
    data, frame = json.loads(baseline().to_json()), baseline().to_frame()
    wedge = data["wedges"]["a"]
    assert wedge["formulas"]["dynamic"] == "n*a^(n - 1)*h*lambda_y" and "dh/dy" in data["wedge_definitions"]
    assert frame.loc[wedge["t"], "wedge.a.total"].tolist() == wedge["paths"]["total"]


def test_without_stimulus_the_policies_meet_and_different_models_have_no_wedges():
    households = epidsl.load("logistic").fix(a="2/(1 + sqrt(1 + 4*zeta*c*h))")
    found = epidsl.compare("logistic_no_stimulus", households, against="y")
    assert [crossing.kind for crossing in found.crossings] == ["meet"]
    assert found.wedges == {}
