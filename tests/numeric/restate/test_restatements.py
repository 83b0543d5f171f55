"""Models that are solved in other variables give the answers, and the shadow values, of their own."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import epidsl
from epidsl.numeric.restate.order import restated
from tests.numeric.known_answers import solved

SIRS = """
parameters: seed = 1e-3; rho = 0.01; imports = 0; waning = 1/100
compartments: S = 1 - seed; I = seed; R = 0; D = 0
controls: L in [0, 0.8]
flows:
  S -> I: 0.3*(1 - L)*S*I + imports*exp(-(t - 300)^2/4)*S
  I -> R: 0.1*I
  I -> D: 0.001*I
  R -> S: waning*R
minimize: 1 + (L - 0.1)^2 + 3*I + 0.02*D
discount rate: rho
"""


def test_a_cycle_keeps_its_people_and_each_compartment_its_own_price():
    model = epidsl.parse(SIRS + "horizon: 400")
    direct, indirect = solved(model), solved(model, method="bvp")
    assert direct.objective == approx(indirect.objective, rel=1e-6)
    assert list(direct.paths) == list(indirect.paths)
    assert sum(direct[name] for name in "SIRD") == approx(1, abs=1e-9)
    for name in "SIRD":
        times = [0, 30, 100, 250]
        assert direct.at(times, f"lambda_{name}") == approx(indirect.at(times, f"lambda_{name}"), rel=2e-3)


def test_a_disease_that_starts_in_the_majority_can_still_be_ended():
    model = epidsl.parse("""
    compartments: S = 0.3; I = 0.7
    controls: f in [0, 0.4]
    flows: S -> I: 0.5*S*I; I -> S: (0.2 + f)*I
    minimize: (10 + 0.5*f)*I
    discount rate: 0.05
    """)

    def treated(t, y):
        return [(0.5 * (1 - y[0]) - 0.6) * y[0], np.exp(-0.05 * t) * 10.2 * y[0]]

    exact = solve_ivp(treated, (0, 400), [0.7, 0], rtol=1e-10, atol=1e-13).y[1, -1]
    assert solved(model).objective == approx(exact, rel=1e-6)


@pytest.mark.parametrize("horizon", ["", "horizon: 365"])
def test_without_a_seed_there_is_no_epidemic(horizon):
    solution = solved(epidsl.parse(SIRS + horizon).set(seed=0))
    assert solution.objective == approx(100 * (1 - np.exp(-3.65) * bool(horizon)), rel=1e-6)
    assert not solution["I"].any() and np.isnan(solution["lambda_I"]).all()
    assert solution["L"] == approx(0.1, abs=1e-3)


def test_a_brief_import_of_cases_is_a_seed():
    form = restated(epidsl.parse(SIRS + "horizon: 400").set(seed=0, imports=1e-3), "collocation")
    assert [state.name for state in form.model.states] == list("SIRD")


def test_a_model_whose_only_compartment_stays_empty():
    model = epidsl.parse("""
    compartments: I = 0
    controls: u in [0, 1]
    flows: -> I: (0.3 - 0.2*u)*I
    minimize: 1 + (u - 0.5)^2 + I
    discount rate: 0.1
    """)
    assert solved(model).objective == approx(10, rel=1e-5)
