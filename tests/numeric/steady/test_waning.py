"""The model of Goenka, Liu and Nguyen. Every figure was recomputed independently of epidsl."""

import numpy as np
import pytest
from pytest import approx

import epidsl

WANING = epidsl.load("waning")

VALUES = {
    "Z": {"theta": 0, "s": 0.450595, "i": 0.0151315, "k": 58.73812, "c": 3.451539, "W": 103.1841},
    "L": {"theta": 0.656881, "s": 0.999130, "i": 2.39658e-5, "l": 0.408797, "W": 0.283654 * 105.2322},
    "Q": {"theta": 0.196359, "s": 0.554047, "i": 0.0122832, "l": 0.813165, "k": 48.49760, "c": 2.848824}
    | {"W": 62.67229, "lambda_s": -5.306513, "lambda_i": -12.39539},
}
STABLE_ROOTS = {
    "Z": [-0.278709 + 1.650524j, -0.278709 - 1.650524j, -0.026014],
    "L": [-0.317606, -0.255059, -0.025923],
    "Q": [-8.50199, -0.062271 + 0.039833j, -0.062271 - 0.039833j],
}
SLOPES_AT_ZERO = {
    "Z": [-0.685622, -0.697831, -0.705873],
    "L": [1.627945, 0.650742, 0.011331],
    "Q": [-0.141091, 0.067379, -0.142291],
}
LOCKDOWNS = {
    "zeta": {0.4: 0, 0.6: 0.324758, 0.7: 0.340523, 1: 0.286354},
    "xi": {0.3: 0.434266, 0.5: 0.553281},
    "phi": {0.006: 0, 0.01: 0.510068},
    "psi": {0.12: 0, 0.35: 0.495005, 0.5: 0.583288},
    "chi": {2e7: 0, 8e7: 0.506145},
    "alpha": {11.68: 0, 15: 0.064931, 25: 0.172593, 37.5: 0},
}


def endemic(model):
    return [state for state in epidsl.steady_states(model) if state.kind == "endemic"]


@pytest.mark.parametrize("case", VALUES)
def test_the_planners_steady_states(case):
    free, state = epidsl.steady_states(WANING.scenario(case))
    assert [free[name] for name in "kycW"] == approx([59.64057, 4.357075, 3.498251, 105.2322], rel=1e-5)
    assert (free.stability, state.stability) == ("unstable", "saddle")
    assert {name: state[name] for name in VALUES[case]} == approx(VALUES[case], rel=1e-5)
    assert state.eigenvalues[:3] == approx(STABLE_ROOTS[case], rel=1e-3)
    assert state.welfare == approx(state["W"])


@pytest.mark.parametrize(
    ("alpha", "theta", "expected"),
    [
        (11.68, 0, {"R0": 1.296050, "s": 0.771572, "i": 0.00629276, "r": 0.222136}),
        (37.5, 0, {"R0": 4.161119, "s": 0.240316, "i": 0.0209196, "r": 0.738764}),
        (20, 0.21, {"s": 0.562524, "i": 0.0120498, "l": 0.801228, "c": 0.802380 * 3.498251}),
        (11.68, 0.243213, {"R0": 1}),
        (20, 0.657465, {"R0": 1}),
    ],
)
def test_a_given_lockdown(alpha, theta, expected):
    found = epidsl.steady_states(WANING.set(alpha=alpha).fix(theta=theta))
    values = {"R0": found.R0, **found[-1].values}
    assert {name: values[name] for name in expected} == approx(expected, rel=1e-5)


@pytest.mark.parametrize("case", SLOPES_AT_ZERO)
def test_the_slope_of_the_hamiltonian_in_a_held_lockdown(case):
    models = [WANING.scenario(case).set(alpha=alpha).fix(theta=0) for alpha in (11.68, 20, 37.5)]
    assert [endemic(model)[0].slopes["theta"] for model in models] == approx(SLOPES_AT_ZERO[case], abs=1e-5)


def test_three_endemic_states():
    states = endemic(WANING.scenario("M"))
    assert [state["theta"] for state in states] == approx([0.653222, 0.172393, 0], abs=1e-5)
    assert [state["W"] for state in states] == approx([30.00770, 37.62370, 41.42774], rel=1e-5)
    assert [state.stability for state in states] == ["saddle", "unstable", "saddle"]


def test_the_upper_corner():
    (state,) = endemic(WANING.scenario("L").set(zeta=0.3, xi=0.7))
    assert (state["theta"], state["i"], state.binding) == (1, approx(0.00221537, rel=1e-5), ("theta max",))
    assert state.slopes["theta"] > 0


@pytest.mark.parametrize("name", LOCKDOWNS)
def test_comparative_statics(name):
    found = {
        value: [state["theta"] for state in endemic(WANING.set({name: value}))] for value in LOCKDOWNS[name]
    }
    assert found == {value: [approx(theta, abs=1e-4)] for value, theta in LOCKDOWNS[name].items()}


def test_no_saddle_and_no_endemic_state():
    (state,) = endemic(WANING.set(alpha=25))
    assert state.stability == "unstable"
    assert np.sort(state.eigenvalues.imag)[-2:] == approx([0.023901, 0.181984], rel=1e-3)
    assert [(s.kind, s.stability) for s in epidsl.steady_states(WANING.set(alpha=8))] == [
        ("disease-free", "saddle")
    ]
