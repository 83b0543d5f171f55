"""Gonzalez-Eiras and Niepelt's planner, against figures recomputed independently of epidsl."""

import pytest
from pytest import approx

import epidsl


@pytest.mark.parametrize(
    ("name", "scenario", "value"),
    [
        ("logistic", None, -127.0495),
        ("logistic", "congested", -126.2471),
        ("logistic", "learning", -110.2979),
        ("logistic", "constant_returns", -144.5221),
        ("logistic", "mild_returns", -137.0434),
        ("logistic", "high_fatality", -172.9820),
        ("logistic", "slow_cure", -174.5898),
        ("logistic_testing", "quarantine", -89.1819),
        ("logistic_curvature", None, -139.8860),
        ("logistic_no_stimulus", None, -135.3455),
    ],
)
def test_the_planners_value(name, scenario, value):
    model = epidsl.load(name)
    solution = epidsl.solve(model.scenario(scenario) if scenario else model)
    assert solution.status == "solved"
    assert solution.objective == approx(value, abs=2e-3)


@pytest.mark.parametrize(("day", "best", "rival"), [(600, -109.9379, -127.049), (730, -127.05, -134.20)])
def test_a_sure_cure_gives_two_optima(day, best, rival):
    solution = epidsl.solve(epidsl.parse(f'extends: "logistic"\nhorizon: {day}'))
    assert solution.status == "solved"
    assert solution.objective == approx(best, abs=0.01)
    assert [other.objective for other in solution.other_optima] == approx([rival], abs=0.01)
