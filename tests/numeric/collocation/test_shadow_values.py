import numpy as np
import pytest
from pytest import approx

import epidsl
from tests.numeric.known_answers import CAKE, REGULATOR, SIR, solved

EPIDEMIC = SIR + "controls: L in [0, 0.8]\ndiscount rate: 0.01 + 0.1*I\nhorizon: 150\n"


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_they_follow_the_riccati_solution(method):
    solution = solved(REGULATOR + "horizon: 1", method=method)
    assert solution["lambda_x"] == approx(2 * np.tanh(1 - solution.t) * solution["x"], abs=1e-5)


def test_they_are_in_current_value():
    solution = solved(CAKE + "discount rate: 0.05")
    times = np.array([0, 10, 50])
    assert solution.at(times, "lambda_k") == approx(np.exp(0.05 * times) / 0.05, rel=1e-4)


@pytest.mark.parametrize("method", ["collocation", "bvp"])
@pytest.mark.parametrize("goal", ["minimize: L^2 + 5*I", "maximize: 1 - L^2 - 5*I"])
def test_they_equal_finite_differences_of_the_objective(goal, method):
    model = epidsl.parse(EPIDEMIC + goal)
    start = solved(model, method=method).at(0)
    for name, step in (("S", 1e-3), ("I", 1e-5)):
        up, down = (solved(model.set({name: start[name] + move})).objective for move in (step, -step))
        assert start[f"lambda_{name}"] == approx((up - down) / (2 * step), rel=1e-3)


def test_an_infection_keeps_its_price_after_the_epidemic_has_faded():
    text = "compartments: I = 0.1\ncontrols: u\nflows: I ->: 2*I\nminimize: 3*I + u^2\nhorizon: 100"
    solution = solved(text)
    assert solution["I"][-1] < 1e-80
    assert solution["lambda_I"] == approx(1.5 * (1 - np.exp(-2 * (100 - solution.t))), abs=2e-3)


@pytest.mark.parametrize("goal", ["maximize: -(u - 3)^2", "minimize: (u - 3)^2"])
def test_the_multiplier_of_an_inequality_is_never_negative(goal):
    text = f"states: x = 0\ncontrols: u\ndynamics: x' = u\n{goal}\ndiscount rate: 0.5\nhorizon: 2\n"
    assert solved(text + "constraints: cap: u <= 1")["mu_cap"] == approx(4, rel=1e-3)
    budget = solved(text + "constraints: total: discounted(u) <= 2*(1 - exp(-1))\nreports: price = mu_total")
    assert budget.reports["price"] == approx(4, rel=1e-4)


def test_a_disease_held_just_short_of_its_return_keeps_a_price():
    model = epidsl.parse("""
    compartments: S = 0.3; I = 1e-3
    controls: v in [0, 0.05]
    flows: -> S: 1/25000; S -> I: 0.5*S*I; I ->: I/8; S ->: (v + 1/25000)*S
    minimize: 20*I + 3*v*S + 200*v^2
    discount rate: 0.04/365
    reports: spared = final(S); effort = final(v)
    """)
    solution = solved(model)
    assert solution.reports == approx({"spared": 0.25, "effort": 3 / 25000}, rel=2e-3)
