"""Slow discounting, late waves, rival regimes, chattering and mixing, against derived answers."""

import numpy as np
import pytest
from pytest import approx

import epidsl


def solved(text, **options):
    found = epidsl.solve(epidsl.parse("time: discrete\n" + text), **options)
    assert found.status == "solved", found.reason
    return found


def cost_in_logs(beta, births, rate, periods):
    """Return the discounted prevalence of an uncontrolled SIR epidemic with births, by a plain loop."""
    S, z, total = 0.999, np.log(1e-3), 0.0
    for t in range(periods):
        total += np.exp(z) / (1 + rate) ** t
        S, z = S - beta * S * np.exp(z) + births * (1 - S), z + np.log(0.6 - births + beta * S)
    return total


def test_a_wave_that_births_bring_back_is_counted():
    """The trough between the waves is deeper than a float can hold."""
    found = solved(
        "compartments: S = 0.999; I = 0.001\ncontrols: u in [0, 1]\nminimize: I + (u - 0.3)^2\n"
        "flows: S -> I: 0.9*S*I; I ->: (0.4 + 5e-5)*I; -> S: 5e-5*(1 - S)\ndiscount rate: 4e-4"
    )
    assert found.objective == approx(cost_in_logs(0.9, 5e-5, 4e-4, 40_000), rel=1e-5)


def best_on_a_grid(z, cost, following, factor, start):
    """Return the value at `start` by value iteration, where `cost` and `following` have a row per choice."""
    value = np.zeros(len(z))
    for _ in range(round(16 / (1 - factor))):
        value = (cost + factor * np.interp(following, z, value)).min(axis=0)
    return np.interp(start, z, value)


@pytest.mark.parametrize(("price", "suppresses"), [(0.5, True), (1.6, False)])
def test_the_better_of_two_long_run_regimes_is_returned(price, suppresses):
    found = solved(
        "compartments: S = 0.6; I = 0.4\ncontrols: q in [0, 0.7]\n"
        "flows: S -> I: 0.4*(1 - q)*S*I; I -> S: 0.2*I\n"
        f"minimize: {price}*q + 0.3*q^2 + 2*I*(1 - 0.8*I)\ndiscount factor: 0.97"
    )
    z, q = np.linspace(-14, 0, 1401), np.linspace(0, 0.7, 71)[:, None]
    cost = price * q + 0.3 * q**2 + 2 * np.exp(z) * (1 - 0.8 * np.exp(z))
    following = z + np.log(0.8 + 0.4 * (1 - q) * (1 - np.exp(z)))
    assert found.objective == approx(best_on_a_grid(z, cost, following, 0.97, np.log(0.4)), rel=2e-4)
    assert (found["q"][20] > 0.2) == suppresses


def test_spraying_a_pest_in_pulses_beats_any_steady_dose():
    found = solved(
        "states: x = 0.01\ncontrols: u in [0, 0.3]\ndynamics: x(+1) = (1.1 - u)*x\nminimize: u + x\n"
        "discount factor: 0.99"
    )
    z, u = np.linspace(-9, 0, 4501), np.array([[0], [0.3]])
    best = best_on_a_grid(z, u + np.exp(z), z + np.log(1.1 - u), 0.99, np.log(0.01))
    assert found.objective == approx(best, rel=5e-5)
    assert any("u chatters" in warning.message for warning in found.warnings)


def test_agents_with_a_linear_cost_mix_where_they_are_indifferent():
    """At indifference V_S = 0.05/(1 - b), and 0.2 b I (V_I - V_S) = 0.05. They alternate around that."""
    found = solved(
        "compartments: S = 0.9; I = 0.1\ncontrols: d in [0, 1]\nminimize: 0.1*I + 0.05*d*S\n"
        "flows: S -> I: 0.2*(1 - d)*S*aggregate(I); I -> S: 0.05*I\ndiscount factor: 0.99",
        agent="private",
    )
    gap = (0.1 + 0.05 * 0.99 * 5) / (1 - 0.95 * 0.99) - 5
    assert found["I"][100:200].mean() == approx(0.05 / (0.2 * 0.99 * gap), rel=0.03)


def test_a_borrowing_limit_binds_on_private_agents():
    """They would borrow against a rising income. The limit has them spread only their savings."""
    found = solved(
        "states: a = 1\ncontrols: c in (0, inf)\ndynamics: a(+1) = a + if(t < 4, 1, 3) - c\n"
        "maximize: log(c) - 0.1*aggregate(c)\nconstraints: floor: a >= 0\nhorizon: 8",
        agent="private",
    )
    assert found["c"][:8] == approx([1.25] * 4 + [3] * 4, rel=1e-6)


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_a_range_may_be_closed_until_a_date(method):
    found = solved(
        "states: x = 0\ncontrols: u in [0, if(t < 3, 0, 2)]\ndynamics: x(+1) = x + u\n"
        "maximize: x - u^2/2\nhorizon: 8",
        method=method,
    )
    assert found["u"][:8] == approx([0, 0, 0, 2, 2, 2, 1, 0], abs=1e-4)


def test_a_constant_policy_that_only_puts_a_wave_off_raises_no_alarm():
    text = (
        "compartments: S = 1; I = 1e-30\ncontrols: q in [0, 0.3]\nminimize: 0.01*q + I\n"
        "flows: S -> I: 0.8*(1 - q)*S*I; I -> S: 0.5*I\ndiscount factor: 0.999"
    )
    z, q = np.linspace(-70, 0, 1401), np.array([[0], [0.3]])
    following = z + np.log(0.5 + 0.8 * (1 - q) * (1 - np.exp(z)))
    best = best_on_a_grid(z, 0.01 * q + np.exp(z), following, 0.999, np.log(1e-30))
    assert solved(text).objective == approx(best, rel=5e-3)
