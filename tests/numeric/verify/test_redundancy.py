"""Targets that follow from one another leave multipliers open, and independent ones do not."""

import math

import pytest

import epidsl

DAYS = 'time: discrete "day" | '
WALK = "states: x = 0; y = 1 | controls: u | minimize: u^2 + y | horizon: 2 | "
CLOSED = "compartments: S = 1; I = 0 | controls: u in [0, 1] | flows: S -> I: u*S | minimize: u^2 | "
DECAY = "states: x = 1; y = 1 | controls: u in [0, 3] constant | minimize: u^2 + y | horizon: 2 | "


def solved(text):
    solution = epidsl.solve(epidsl.parse(text.replace(" | ", "\n")))
    assert solution.status == "solved"
    return solution


def undetermined(solution):
    errors = {**solution.multiplier_errors, **solution.path_errors, **solution.report_errors}
    return {name for name, error in errors.items() if error is None}


@pytest.mark.parametrize(
    ("text", "objective", "names"),
    [
        (WALK + "dynamics: x' = u; y' = 0 | constraints: a: final(x) == 1; b: 3*integral(u) == 3", 2.5, "x"),
        (
            DAYS + WALK + "dynamics: x(+1) = x + u; y(+1) = y"
            " | constraints: a: final(x) == 1; b: integral(u) == 1; c: at(x, 1) == 0.25",
            2 + 0.25**2 + 0.75**2,
            "x",
        ),
        (
            CLOSED + "horizon: 2 | constraints: a: final(S) == 0.3; b: final(I) == 0.7",
            math.log(0.3) ** 2 / 2,
            "SI",
        ),
        (
            DAYS + DECAY + "dynamics: x(+1) = x/(1 + u); y(+1) = y"
            " | constraints: a: final(x) == 0.25; b: at(x, 1) == 0.5",
            4,
            "x",
        ),
    ],
)
def test_redundant_targets_leave_only_their_own_prices_open(text, objective, names):
    solution = solved(text + " | reports: price = mu_a; twice = 2*price; effort = integral(u)")
    assert solution.objective == pytest.approx(objective, rel=1e-5)
    assert undetermined(solution) == {"mu_a", "mu_b", "price", "twice", *(f"lambda_{x}" for x in names)}
    assert any("a, b are not independent" in warning.message for warning in solution.warnings)
    assert "not determined" in str(solution)


@pytest.mark.parametrize(
    "text",
    [
        WALK + "dynamics: x' = y; y' = u | constraints: a: final(x) == 0; b: final(y) == 0",
        WALK + "dynamics: x' = u; y' = 0 | constraints: a: final(x) == 0; b: at(x, 1) == 0",
        WALK + "dynamics: x' = 1e-9*u; y' = 1e6*u | constraints: a: at(x, 1) == 0; b: final(y) == 1",
        DAYS + "states: x = 0; y = 0 | controls: u; v | dynamics: x(+1) = x + u; y(+1) = y + u + v"
        " | minimize: u^2 + v^2 | horizon: 1 | constraints: a: final(x) == 1; b: final(y) == 3",
        "states: x = 0; y = 0 | controls: u | dynamics: x' = u; y' = u + 1 | minimize: u^2"
        " | horizon: free | constraints: a: final(x) == 1; b: final(y) == 3",
    ],
)
def test_independent_targets_keep_their_errors(text):
    assert not undetermined(solved(text))


@pytest.mark.parametrize(
    "text",
    [
        "dynamics: x' = u; y' = 0 | constraints: final(x) == 0",
        "dynamics: x' = y; y' = u | constraints: final(x) == 0; integral(u) == 0",
        DAYS + "dynamics: x(+1) = x + u; y(+1) = y | constraints: final(x) == 0; at(x, 1) == 0",
    ],
)
def test_a_target_of_zero_that_doing_nothing_meets_is_not_judged_by_its_own_noise(text):
    solution = solved("states: x = 0; y = 0 | controls: u | minimize: u^2 + 1 | horizon: 4 | " + text)
    assert solution.objective == pytest.approx(4)
