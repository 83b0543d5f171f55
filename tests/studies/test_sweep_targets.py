"""The comparative statics of the capacity and waning papers, each as one sweep."""

import pytest

import epidsl


@pytest.mark.parametrize(
    ("settings", "name", "lockdowns"),
    [
        ({}, "K", {0.01: 0.557978, 0.02: 0.359555, 0.027: 0.199935, 0.04: 0}),
        ({}, "I0", {0.02: 0.220284, 0.04: 0.242672}),
        ({}, "beta0", {0.6 / 18: 0.238397}),
        ({}, "tau", {0.0875: 0.0136527, 0.055: 0}),
        ({"K": 0.01}, "gamma", {1.25 / 18: 0.399396, 1.5 / 18: 0.240814}),
    ],
)
def test_least_constant_lockdown(settings, name, lockdowns):
    found = epidsl.sweep(epidsl.load("capacity").set(settings), {name: lockdowns}, workers=1)
    assert found.status == "solved"
    assert found["l"] == pytest.approx(list(lockdowns.values()), abs=1e-5)
    if name == "K":
        assert found["output"][:3] == pytest.approx([0.856360, 0.912699, 0.953435], abs=1e-5)


def test_too_few_beds_is_an_infeasible_row():
    found = epidsl.sweep("capacity", {"K": [0.0001]}, workers=1)
    assert (found.status, found["status"]) == ("failed", ["infeasible"])
    assert "beds" in found["reason"][0]


def test_lockdown_under_a_chance_constraint():
    best = epidsl.solve("capacity_chance")
    assert best.status == "solved"
    assert (best.reports["lockdown"], best.objective) == pytest.approx((0.295851, 0.929387), abs=1e-5)
    assert best.reports["probability"] == pytest.approx(0.975, abs=3 * best.reports["probability_se"])


@pytest.mark.parametrize(
    ("name", "lockdowns"),
    [
        ("zeta", {0.4: 0, 0.6: 0.324758, 0.7: 0.340523, 1: 0.286354}),
        ("xi", {0.3: 0.434266, 0.5: 0.553281}),
        ("phi", {0.006: 0, 0.01: 0.510068}),
        ("psi", {0.12: 0, 0.35: 0.495005, 0.5: 0.583288}),
        ("chi", {2e7: 0, 8e7: 0.506145}),
        ("alpha", {8: None, 11.68: 0, 15: 0.064931, 25: 0.172593, 37.5: 0}),
    ],
)
def test_steady_lockdown_with_waning_immunity(name, lockdowns):
    found = epidsl.sweep("waning", {name: lockdowns}, steady=True, workers=1)
    endemic = [row for row in found.rows if row["kind"] == "endemic"]
    expected = {value: theta for value, theta in lockdowns.items() if theta is not None}
    assert [row[name] for row in endemic] == list(expected)
    assert [row["theta"] for row in endemic] == pytest.approx(list(expected.values()), abs=1e-4)
    assert len({row["branch"] for row in endemic}) == 1
    if name == "alpha":
        assert [row["stability"] for row in endemic] == ["saddle", "saddle", "unstable", "saddle"]
