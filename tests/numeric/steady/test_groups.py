"""Steady states of models with many states, where few starts are close enough for Newton's method."""

import numpy as np
import pytest
from pytest import approx

import epidsl

AGEING = """
sets: age = 1..n
parameters: n = 12; beta = 0.3; gamma = 0.1; mu = 1/(6*365); cohort = 5e6
compartments: S[age] = cohort; E[age] = 0; I[age] = 10; R[age] = 0
definitions:
  N = sum(S[a] + E[a] + I[a] + R[a] for a in age)
  ill = sum(I[a] for a in age)/N
flows:
  -> S[1]: mu*cohort
  S[a] -> S[a + 1]: mu*S[a]; S[n] ->: mu*S[n]
  R[a] -> R[a + 1]: mu*R[a]; R[n] ->: mu*R[n]
  S[a] -> E[a]: beta*(1 - L)*ill*S[a]
  E[a] -> I[a]: 0.2*E[a]
  I[a] -> R[a]: gamma*I[a]
infected: E, I
"""
TOWNS = """
sets: town = 1..n
parameters: n = 8; beta[k in town] = 0.03*k; gamma = 0.1
compartments: S[town] = 990; I[town] = 10
flows: S[k] -> I[k]: beta[k]*S[k]*I[k]/1000; I[k] -> S[k]: gamma*I[k]
infected: I
"""
LINKED_TOWNS = """
sets: town = 1..10
compartments: S[k in town] = 1e5*k^2; E[town] = 0; I[town] = 1; R[town] = 0
definitions: ill[k in town] = I[k]/(S[k] + E[k] + I[k] + R[k])
flows:
  S[k] -> E[k]: (0.05 + 0.03*k)*S[k]*(ill[k] + 0.001*sum(ill[j] for j in town))
  E[k] -> I[k]: 0.2*E[k]; I[k] -> R[k]: 0.1*I[k]; R[k] -> S[k]: 0.002*R[k]
infected: E, I
"""


def susceptible_share(state, groups):
    return sum(state[f"S[{k}]"] for k in range(1, groups + 1)) / state["N"]


@pytest.mark.parametrize("R0", [1.001, 15])
def test_the_endemic_state_among_many_ages(R0):
    _, endemic = epidsl.steady_states(epidsl.parse(f"{AGEING}parameters: L = 0").set(beta=0.1 * R0))
    assert (susceptible_share(endemic, 12), endemic.stability) == (approx(1 / R0), "stable")


@pytest.mark.parametrize("beta", [0.101, 0.3])
def test_a_lockdown_just_off_its_bound_among_many_ages(beta):
    planner = "controls: L in [0, 0.5]\nminimize: L^2 + ill\ndiscount rate: 1e-4"
    model = epidsl.parse(AGEING + planner).set(n=5, beta=beta)
    _, endemic = epidsl.steady_states(model)
    assert 0 < endemic["L"] < 0.5
    assert susceptible_share(endemic, 5) == approx(0.1 / beta / (1 - endemic["L"]))


def test_separate_towns_have_a_steady_state_for_each_set_that_can_stay_infected():
    found = epidsl.steady_states(epidsl.parse(TOWNS))
    (stable,) = (state for state in found if state.stability == "stable")
    expected = np.maximum(1000 * (1 - 0.1 / (0.03 * np.arange(1, 9))), 0)
    assert len(found) == 2**5 and [stable[f"I[{k}]"] for k in range(1, 9)] == approx(expected)


def test_linked_towns_have_their_disease_free_state():
    free, endemic = epidsl.steady_states(epidsl.parse(LINKED_TOWNS))
    assert (free["S[3]"], free["R[3]"], endemic.stability) == (approx(900_001), 0, "stable")


@pytest.mark.parametrize("groups", [8, 16])
def test_a_backward_bifurcation_among_many_groups(groups):
    model = epidsl.parse(f"""
        sets: group = 1..{groups}
        compartments: S[group] = 0.1; V[group] = 0.02; I[group] = 0.005
        definitions: ill = sum(I[k] for k in group)
        flows:
          -> S[k]: 0.01/{groups}
          S[k] ->: 0.01*S[k]; V[k] ->: 0.01*V[k]; I[k] ->: 0.01*I[k]
          S[k] -> V[k]: 0.3*S[k]; V[k] -> S[k]: 0.001*V[k]
          S[k] -> I[k]: 1.25*ill*S[k]; V[k] -> I[k]: 0.0625*ill*V[k]; I[k] -> S[k]: 0.1*I[k]
        infected: I
    """)
    # The groups are alike, so the totals obey one group's equations, which come down to a quadratic.
    ill = np.polynomial.Polynomial([0, 1])
    leaving = 0.0625 * ill + 0.011
    endemic = (1.25 * (1 - ill) * (leaving + 0.015) - 0.11 * (leaving + 0.3)).roots()
    found = epidsl.steady_states(model)
    assert [state["ill"] for state in found] == approx([0, *endemic])
    assert [state.stability for state in found] == ["stable", "unstable", "stable"]


def test_many_economies_that_each_choose_their_consumption():
    model = epidsl.parse("""
        sets: country = 1..12
        states: k[country] = 1
        controls: c[country] in (0, inf)
        dynamics: k[i]' = i*k[i]^0.3 - 0.05*k[i] - c[i]
        maximize: sum(log(c[i]) for i in country)
        discount rate: 0.03
    """)
    (state,) = epidsl.steady_states(model)
    assert [state[f"k[{i}]"] for i in range(1, 13)] == approx((0.3 * np.arange(1, 13) / 0.08) ** (1 / 0.7))
