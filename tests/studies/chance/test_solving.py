"""Chance constraints with known answers."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import epidsl
from epidsl.studies.chance import rounds
from epidsl.studies.chance.risk import Risk

score = NormalDist().inv_cdf

# x(2) = b + 2*a - integral(u), whose standard deviation is 0.5.
DRIFT = """
parameters: a = 1; b = 0; level = 0.9
states: x = b
controls: u
dynamics: x' = a - u
minimize: u^2
horizon: 2
uncertain: a ~ normal(1, 0.2); b ~ normal(0, 0.3)
constraints: cap: final(x) <= 1 with probability level
reports: price = mu_cap; worth = initial(shadow(x))
"""


def least_bound(distribution, names, total, level):
    """The least w with total <= w at that level, which is a quantile of `total`."""
    return epidsl.parse(f"""
    time: discrete
    parameters: {"; ".join(f"{name} = 1" for name in names)}
    uncertain: {"; ".join(f"{name} ~ {distribution}" for name in names)}
    states: x = 0
    controls: w in [0, 100] constant
    dynamics: x(+1) = {total}
    minimize: w
    horizon: 1
    constraints: w >= x with probability {level}
    """)


def test_parameters_in_the_law_and_the_initial_value():
    best = epidsl.solve(epidsl.parse(DRIFT))
    u = (1 + 0.5 * score(0.9)) / 2
    assert (best.status, best.warnings) == ("solved", ())
    assert set(best.paths) == {"x", "u", "lambda_x"}
    assert (best.objective, best.at(1, "u"), best.at(2, "x")) == pytest.approx((2 * u**2, u, 2 - 2 * u), 1e-5)
    prices = best.multipliers["mu_cap"], best.reports["price"], best.reports["worth"], best.at(1, "lambda_x")
    assert prices == pytest.approx([2 * u] * 4, 1e-4)
    assert best.reports["probability_se"] == pytest.approx(math.sqrt(0.09 / 10_000), 0.05)


@pytest.mark.parametrize(
    ("distribution", "names", "total", "level", "quantile", "error"),
    [
        ("lognormal(0, 1)", "a", "a", 0.2, math.exp(score(0.2)), 1e-6),
        ("normal(0, 1)", "a", "a^2", 0.9, stats.chi2.ppf(0.9, 1), 1e-3),
        ("uniform(0, 1)", "ab", "a + b", 0.98, 1.8, 1e-3),
        ("normal(0, 1)", "abc", "max(a, b, c)", 0.9, score(0.9 ** (1 / 3)), 5e-3),
        ("normal(0, 1)", "abcde", "a^2 + b^2 + c^2 + d^2 + e^2", 0.95, stats.chi2.ppf(0.95, 5), 2e-2),
    ],
)
def test_a_policy_of_one_number_is_the_quantile(distribution, names, total, level, quantile, error):
    best = epidsl.solve(least_bound(distribution, names, total, level))
    assert (best.status, best.objective) == ("solved", pytest.approx(quantile, error))


def test_two_constraints_have_a_probability_each_and_a_slack_one_costs_nothing():
    best = epidsl.solve(epidsl.parse(DRIFT + "constraints: x >= -2 with probability 60%"))
    assert (best.status, best.objective) == ("solved", pytest.approx((1 + 0.5 * score(0.9)) ** 2 / 2, 1e-5))
    assert (best.reports["probability_cap"], best.reports["probability_2"]) == pytest.approx(
        (0.9, 1), abs=0.01
    )


def test_a_lockdown_that_also_guards_against_a_second_wave():
    """A milder epidemic leaves more people susceptible, so the worst draw need not be the fastest."""
    model = epidsl.parse("""
    time: discrete "week"
    parameters: beta = 1.2
    compartments: S = 0.99; I = 0.01
    controls: L in [0, 0.8]
    flows: S -> I: beta*(1 - L)*S*I; I ->: 0.5*I
    minimize: L^2
    horizon: 40
    uncertain: beta ~ normal(1.2, 0.1)
    constraints: I <= 0.08 with probability 90%
    """)
    best = epidsl.solve(model)
    beta = 1.2 + 0.1 * stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    S, I, peak = 0.99, 0.01, 0
    for lockdown in best["L"][:-1]:
        S, I = S - beta * (1 - lockdown) * S * I, 0.5 * I + beta * (1 - lockdown) * S * I
        peak = np.maximum(peak, I)
    assert best.status == "solved" and "rule of thumb" in best.warnings[0].message
    # The solver keeps a constraint to one part in 10000, so the stated level lies between these two.
    assert np.mean(peak <= 0.08 * (1 - 1e-4)) - 1e-3 <= 0.9 <= np.mean(peak <= 0.08 * (1 + 1e-4)) + 1e-3


def test_a_fixed_policy_is_judged():
    model = epidsl.parse(DRIFT.replace("reports", "#")).fix(u="0.75")
    run = epidsl.simulate(model)
    assert run.reports["probability"] == pytest.approx(
        NormalDist().cdf(1), abs=4 * run.reports["probability_se"]
    )
    assert run.status == "solved" and "short of 90%" in run.warnings[0].message
    assert (epidsl.solve(model).status, epidsl.solve(model.set(level=0.8)).status) == ("infeasible", "solved")


def test_a_rule_reacts_to_the_states_of_each_draw():
    def peak(beta):
        def law(t, y):
            infections = beta * (1 - min(0.6, 4 * y[1])) * y[0] * y[1]
            return -infections, infections - 0.1 * y[1]

        return solve_ivp(law, (0, 365), (0.99, 0.01), rtol=1e-9, atol=1e-12, max_step=0.5).y[1].max()

    model = epidsl.parse(f"""
    extends: "starter"
    uncertain: beta ~ uniform(0.2, 0.3)
    constraints: I <= {peak(0.27)} with probability 50%
    """)
    found = epidsl.simulate(model.fix(L="min(0.6, 4*I)"))
    assert found.reports["probability"] == pytest.approx(0.7, abs=0.02)


def test_a_sample_knows_its_parameters():
    found = epidsl.sweep(epidsl.parse(DRIFT), samples=2, workers=1)
    costs = [(row["b"] + 2 * row["a"] - 1) ** 2 / 2 for row in found.rows]
    assert found["objective"] == pytest.approx(costs, 1e-5)


def test_a_level_out_of_reach_is_infeasible():
    found = epidsl.solve(least_bound("normal(95, 10)", "a", "a", 0.9))
    assert found.status == "infeasible"
    assert "a = 107.8" in found.reason.message and "90%" in found.reason.message


def test_the_fresh_draws_catch_a_policy_that_falls_short(monkeypatch):
    monkeypatch.setattr(Risk, "quantile", lambda self, heading: 0.0)
    found = epidsl.solve(least_bound("normal(0, 1)", "a", "a^2", 0.9))
    assert (found.status, found.checks["probability"].passed) == ("inaccurate", False)
    assert found.reports["probability"] == pytest.approx(0.8, abs=0.02)


def test_a_search_that_does_not_settle_is_not_solved(monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 1)
    found = epidsl.solve(least_bound("uniform(0, 1)", "ab", "a + b", 0.98))
    assert (found.status, found.checks["probability_quadrature"].passed) == ("inaccurate", False)


@pytest.mark.parametrize(
    ("text", "call", "words"),
    [
        (DRIFT.replace("horizon: 2", "horizon: 2*a"), epidsl.solve, "horizon must be certain"),
        (
            DRIFT.replace("final(x)", "discounted(x)") + "discount rate: a",
            epidsl.solve,
            "discount is uncertain",
        ),
        (DRIFT, lambda model: epidsl.solve(model, agent="private"), "private agents"),
        (DRIFT, lambda model: epidsl.solve(model, method="grid"), "chosen in advance"),
        (DRIFT, epidsl.derive, "with probability"),
    ],
)
def test_what_cannot_be_done_is_refused(text, call, words):
    with pytest.raises(epidsl.ModelError, match=words):
        call(epidsl.parse(text))
