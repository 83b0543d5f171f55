"""Alvarez, Argente and Lippi's lockdown problem: what the figures of `epidsl replicate` leave unchecked."""

import numpy as np
import pytest
from pytest import approx

import epidsl


def solved(model, **options):
    solution = epidsl.solve(model, **options)
    assert solution.status == "solved", solution.reason
    return solution


@pytest.mark.parametrize(("scenario", "loss"), [("benchmark", 1.494957), ("vsl_80", 3.993889)])
def test_a_solved_objective_is_within_the_default_tolerance(scenario, loss):
    solution = solved(epidsl.load("lockdown").scenario(scenario))
    assert solution.reports["welfare_loss"] == approx(loss, rel=1e-5)


def test_proposition_1_those_already_in_quarantine_leave_the_policy_alone():
    three = solved(epidsl.load("tracing").set(Q=0.01, R=0.01))
    two = solved("tracing_two_states")
    early = np.linspace(0, 4, 9) / 365
    assert three.at(early, "T") == approx(two.at(early, "T"), abs=1e-4, rel=1e-2)


def test_tracing_in_the_papers_own_states():
    solution = solved(
        epidsl.parse("""
        parameters: beta = 73; gamma = 365/18
        states: S = 0.97; I = 0.02; Q = 0.01
        controls: L in [0, 0.7]; T in [0, 1]
        definitions: X = I - Q; new = beta*S*X*(1 - 0.5*L)^2
        dynamics: S' = -new; I' = new - gamma*I; Q' = T - gamma*Q
        minimize: L*(S + X) + Q + 0.01*T^2 + 0.2*gamma*I
        discount rate: 0.717
        constraints: X >= 0
        """)
    )
    assert 5 * solution.objective == approx(0.030955, rel=1e-4)
    # One more person in quarantine raises both I and Q, and costs k.
    start = solution.at(0)
    assert 5 * 0.01 * (start["lambda_I"] + start["lambda_Q"]) == approx(0.012040, rel=1e-3)
