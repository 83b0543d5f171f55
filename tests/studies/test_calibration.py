"""Calibration and starts from a steady state. The sais figures were recomputed independently of epidsl."""

import math

import pytest
from pytest import approx

import epidsl
from epidsl.studies.calibration import calibrated, prepared

CALIBRATED = {
    "omega": 1.92834506810,
    "phi": 0.701216388400,
    "mu_c": 0.547621313956,
    "alpha_l": 0.00684125270032,
}
CALIBRATED |= {"xi2": 6312.10395127, "K_free": 4031.9852, "c_free": 3.6521588, "U_free": -0.98608183}
# Private agents, then the planner.
STEADY = {
    "Y": (4.5282551, 4.3040803),
    "K": (3992.41915, 3794.77125),
    "c": (3.6162341, 3.4369520),
    "ci": (3.6298883, 3.5243850),
    "h": (0.2491145, 0.2362081),
    "s": (0.1970825, 0.1824145),
    "y": (15.842374, 14.847722),
    "F": (0.004819523, 0.002863167),
    "L": (5, 4.8450028),
    "U_well": (-0.9929837, -1.0043642),
    "U_ill": (-0.9103659, -0.9398618),
    "sl": (0.20253709, 0.12679349),
    "sm": (0.72706972, 0.76435112),
    "sh": (0.05931063, 0.10212378),
    "as": (0.001928572, 0.001088628),
    "ai": (0.002860621, 0.001763431),
    "i": (0.006293365, 0.003879548),
}
WELFARE = (-9155.74002, -9146.61753)
WELFARE_COST = (2.966162, 2.887673)
PRICE_OF_A_CONTACT = (-0.00188753, -0.01312955)
# The paper values a stock a day before it arrives, so these are beta times the shadow values.
PRICES = {
    "sl": (-10248.9156, -10196.6449),
    "sm": (-10253.8265, -10219.8808),
    "sh": (-10274.6281, -10325.5653),
    "as": (-10248.7364, -10537.1472),
    "ai": (-10312.0276, -10601.2109),
    "i": (-10312.2423, -10260.7445),
}
SIS = """
parameters: beta = 0.05; gamma = 0.1; twice = 2*beta
compartments: S = 0.99; I = 0.01
flows: S -> I: twice/2*S*I; I -> S: gamma*I
infected: I
"""
GROWTH = """
parameters: A = 1; delta = 0.1; rho = 0.03
states: k = 1 in (0, inf)
controls: c in (0, inf)
dynamics: k' = A*k^0.3*aggregate(k)^0.2 - delta*k - c
maximize: log(c)
discount rate: rho
"""


@pytest.fixture(scope="module")
def sais():
    return calibrated(epidsl.load("sais"))


@pytest.mark.parametrize(("column", "agent"), [(0, "private"), (1, "planner")])
def test_sais_steady_states(sais, column, agent):
    free, state = epidsl.steady_states(sais, agent=agent)
    assert (free.stability, state.stability) == ("unstable", "saddle")
    assert [state[name] for name in STEADY] == approx([pair[column] for pair in STEADY.values()], rel=1e-6)
    assert state.welfare == approx(WELFARE[column], rel=1e-8)
    prices = [sais.parameter_values["beta"] * state[f"lambda_{name}"] for name in PRICES]
    assert prices == approx([pair[column] for pair in PRICES.values()], abs=1e-3)

    p = sais.parameter_values
    cost = 100 * p["c_free"] * (1 - math.exp((1 - p["beta"]) * state.welfare - p["U_free"])) / p["Y_free"]
    assert cost == approx(WELFARE_COST[column], abs=1e-4)
    contact = state["n"] * (p["beta"] * state["lambda_K"] - 1 / state["c"]) / p["mu_c"]
    assert contact == approx(PRICE_OF_A_CONTACT[column], rel=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model,
        lambda model: model.scenario("constant_cost").scenario("fixed_contacts"),
        lambda model: model.fix(h=0.2, s=0.1),
        lambda model: model.set(variant_days=28),
    ],
)
def test_sais_experiments_keep_the_calibration(change):
    model = prepared(change(epidsl.load("sais")))
    assert not model.calibrations
    assert {name: model.parameter_values[name] for name in CALIBRATED} == approx(CALIBRATED, rel=1e-7)


@pytest.mark.parametrize(("column", "agent"), [(0, "private"), (1, "planner")])
def test_the_new_variant_starts_from_the_agents_own_steady_state(sais, column, agent):
    model = prepared(sais.scenario("new_variant"), agent)
    assert [float(x.initial) for x in model.states] == approx(
        [STEADY[x.name][column] for x in model.states], rel=1e-6
    )
    assert not any("taken to be 1" in warning.message for warning in model.warnings)


def test_a_first_guess_below_the_threshold():
    model = calibrated(epidsl.parse(SIS + "calibrate: beta: I == 0.2"))
    assert (model.parameter_values["beta"], model.parameter_values["twice"]) == approx((0.125, 0.25))


def test_targets_of_two_agents_are_solved_together():
    targets = "calibrate:\n A: k == 9 in private steady state\n delta: c == 2.5"
    values = calibrated(epidsl.parse(GROWTH + targets)).parameter_values
    assert values["A"] * 0.3 / 3 == approx(values["delta"] + 0.03)
    assert values["A"] * 5 - values["delta"] * 25 == approx(2.5)


def test_a_target_on_a_shadow_value():
    model = calibrated(epidsl.parse(GROWTH + "calibrate: A: shadow(k) == 0.1"))
    assert epidsl.steady_states(model)[0]["c"] == approx(10)


def test_a_start_from_the_steady_state_before_a_shock():
    model = epidsl.parse(SIS).set(beta="if(t < 0, 0.2, 0.4)", S="steady", I="steady")
    run = epidsl.simulate(model, until=300)
    assert (run.paths["I"][0], run.paths["I"][-1]) == approx((0.5, 0.75), rel=1e-5)
    assert "taken to be 1" in run.warnings[0].message
    counted = epidsl.parse(SIS + "guess: S = 900; I = 100").set(beta=2e-4, S="steady", I="steady")
    assert [float(state.initial) for state in prepared(counted).states] == approx([500, 500])


def test_a_plain_model_is_returned_as_it_is():
    model = epidsl.parse(SIS)
    assert prepared(model) is model


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SIS + "calibrate: beta: I == 2", "cannot calibrate beta"),
        (SIS + "calibrate: beta: S == 1 in disease-free steady state", "do not determine 'beta'"),
        ("states: x = steady\ndynamics: x' = x - x^3", "ambiguous.*-1 or 1"),
        ("states: x = steady\ndynamics: x' = x - 1", "no steady state is stable"),
        ("states: x = steady; y = 1\ndynamics: x' = y; y' = 1 - y", "only accumulates"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(epidsl.ModelError, match=words):
        prepared(epidsl.parse(text))
