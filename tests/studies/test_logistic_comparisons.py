"""Table 2 of Gonzalez-Eiras and Niepelt (JEDC 2025), recomputed from the value equations in state space."""

import json
from functools import cache

import numpy as np
import pytest

import epidsl

STATISTICS = {
    "yc": "crossing(a)",
    "days": "when(y >= min(yc, 0.035))",
    "a_hat": "integral(a, 0, days)/days",
    "gain": "exp(rho*first(objective)) - exp(rho*second(objective))",
}

# V(y0), U(y0), yc, a_hat, gain
ROWS = {
    "baseline": (-127.0495, -150.2801, 0.102695, 0.623765, 0.0032016),
    "congested": (-126.2471, -159.8503, 0.138280, 0.622852, 0.0046283),
    "learning": (-110.2979, -128.1071, 0.078752, 0.661831, 0.0024611),
    "constant_returns": (-144.5221, -183.7192, 0.032160, 0.734014, 0.0053828),
    "mild_returns": (-137.0434, -163.2628, 0.060103, 0.662942, 0.0036077),
    "testing": (-89.1819, -128.2433, 0.135623, 0.683520, 0.0054061),
    "no_stimulus": (-135.3455, -150.2801, 0.119319, 0.605748, 0.0020570),
    "curvature": (-139.8860, -153.9062, 0.076614, 0.785296, 0.0019300),
    "high_fatality": (-172.9820, -215.0583, 0.130088, 0.531012, 0.0057539),
    "slow_cure": (-174.5898, -206.2151, 0.025920, 0.799484, 0.0043270),
}


@cache
def row(name):
    logistic, testing = epidsl.load("logistic"), epidsl.load("logistic_testing")
    sides = {
        "baseline": [logistic],
        "testing": [testing.scenario("quarantine"), testing.scenario("disclosure")],
        "no_stimulus": ["logistic_no_stimulus", logistic],
        "curvature": ["logistic_curvature"],
    }.get(name) or [logistic.scenario(name)]
    return epidsl.compare(*sides, other_agent="private", against="y", reports=STATISTICS)


@pytest.mark.parametrize("name", ROWS)
def test_each_row(name):
    found, (planner, households, yc, a_hat, gain) = row(name), ROWS[name]
    assert found.status == "solved"
    assert (found.first.objective, found.second.objective) == pytest.approx((planner, households), abs=0.02)
    assert [crossing.kind for crossing in found.crossings] == ["meet" if name == "no_stimulus" else "cross"]
    assert found.reports["yc"] == pytest.approx(yc, abs=1e-3 if name == "no_stimulus" else 3e-4)
    assert found.reports["a_hat"] == pytest.approx(a_hat, abs=3e-4)
    assert found.reports["gain"] == pytest.approx(gain, abs=1e-5)


def test_the_baseline_in_detail():
    found = row("baseline")
    planner, households = found.first, found.second
    assert (planner["a"][0], households["a"][0]) == pytest.approx((0.655694, 0.998458), abs=1e-3)
    assert found.crossings[0].times[0] == pytest.approx(255.62, abs=1)
    assert planner.reports["lowest_activity"] == pytest.approx(0.599680, abs=3e-4)
    assert planner.reports["infected_at_lowest"] == pytest.approx(0.038956, abs=2e-3)
    late = [np.interp(0.4, side["y"], side["a"]) for side in (planner, households)]
    assert late == pytest.approx([0.711417, 0.483918], abs=1e-3)


def test_the_share_of_the_gain_that_is_owed_to_stimulus():
    share = 1 - row("no_stimulus").reports["gain"] / row("baseline").reports["gain"]
    assert share == pytest.approx(0.35749, abs=0.005)


def test_that_share_under_constant_returns():
    capped = epidsl.parse(
        'extends: "logistic_no_stimulus"\nparameters: n = 1\ndefinitions: chosen = 1/(1 + zeta*c*h)'
    )
    households = epidsl.load("logistic").set(n=1)
    gain = epidsl.compare(capped, households, other_agent="private", reports={"gain": STATISTICS["gain"]})
    share = 1 - gain.reports["gain"] / row("constant_returns").reports["gain"]
    assert share == pytest.approx(0.88349, abs=0.005)


def test_the_static_and_dynamic_externalities():
    found = row("baseline")
    planner, wedge = found.first, found.wedges["a"].paths
    infections = 2 * planner["a"] * planner["h"]
    assert wedge["static"] == pytest.approx(infections * 222.8 * (0.8266 / 2 - 1), abs=1e-9)
    assert wedge["dynamic"] == pytest.approx(infections * planner["lambda_y"], abs=1e-9)
    # The dynamic one changes sign where V is lowest, and outweighs the static one from yc on.
    turns = [planner["y"][np.argmax(wedge[part] > 0) + np.array([-1, 0])] for part in ("dynamic", "total")]
    assert turns[0][0] < 0.038956 < turns[0][1] and turns[1][0] < 0.102695 < turns[1][1]


def test_wedges_reach_the_json_object_and_the_frame():
    data, frame = json.loads(row("baseline").to_json()), row("baseline").to_frame()
    wedge = data["wedges"]["a"]
    assert wedge["formulas"]["dynamic"] == "n*a^(n - 1)*h*lambda_y" and "dh/dy" in data["wedge_definitions"]
    assert frame.loc[wedge["t"], "wedge.a.total"].tolist() == wedge["paths"]["total"]


def test_sides_of_different_models_have_no_wedges():
    assert row("testing").wedges == {}
