"""Alvarez, Argente and Lippi's lockdown problem, against figures recomputed independently of epidsl."""

import csv

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.resources import shipped

with (shipped("models") / "lockdown" / "table2.csv").open() as file:
    TABLE_2 = list(csv.DictReader(file))


def solved(model, **options):
    solution = epidsl.solve(model, **options)
    assert solution.status == "solved", solution.reason
    return solution


def days(solution, active):
    return 365 * solution.t[active].min(), 365 * solution.t[active].max()


@pytest.mark.parametrize("row", TABLE_2, ids=lambda row: row["scenario"])
def test_table_2(row):
    model = epidsl.load("lockdown").scenario(row["scenario"])
    reports = solved(model).reports
    assert reports["welfare_loss"] == approx(float(row["welfare"]), rel=1e-5)
    assert reports["output_loss"] == approx(float(row["output"]), abs=2e-3)
    no_policy = epidsl.simulate(model.fix(L=0)).reports["welfare_loss"]
    assert no_policy == approx(float(row["no_policy"]), rel=1e-5)


def test_every_scenario_is_a_row_of_the_table():
    assert [s.name for s in epidsl.load("lockdown").scenarios] == [row["scenario"] for row in TABLE_2]


def test_the_benchmark_path():
    solution = solved("lockdown")
    assert days(solution, solution["L"] > 0.01) == approx((17, 132), abs=1)
    assert days(solution, solution["L"] > 0.6999) == approx((37, 43), abs=1)
    assert solution["lost"].max() == approx(0.563, abs=1e-3)
    assert solution.reports["deaths"] == approx(0.012583, abs=1e-6)
    assert solution.reports["peak_infected"] == approx(0.1535, abs=1e-4)
    assert solution.other_optima == ()


@pytest.mark.parametrize(
    ("zeta", "vsl", "loss"),
    [
        (0, 20, 0.859223),
        (0, 40, 1.68031),
        (0, 80, 3.00695),
        (1, 20, 0.018915),
        (1, 40, 0.033850),
        (1, 80, 0.063284),
    ],
)
def test_tracing(zeta, vsl, loss):
    solution = solved(epidsl.load("tracing_two_states").set(zeta=zeta, vsl=vsl))
    assert solution.reports["welfare_loss"] == approx(loss, rel=1e-4)
    if (zeta, vsl) == (1, 20):
        assert days(solution, solution["X"] > 1e-7)[1] == approx(5.3, abs=0.1)


@pytest.mark.parametrize(("zeta", "loss"), [(0, 0.871263), (1, 0.030955)])
def test_proposition_1_quarantine_adds_a_constant_cost_per_head(zeta, loss):
    three = solved(epidsl.load("tracing").set(zeta=zeta, Q=0.01, R=0.01))
    two = solved(epidsl.load("tracing_two_states").set(zeta=zeta))
    assert three.reports["welfare_loss"] == approx(loss, rel=1e-4)
    assert three.objective == approx(two.objective + two.parameters["k"] * 0.01, rel=1e-5)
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


@pytest.mark.parametrize(
    ("day", "vsl", "loss", "rival"),
    [
        (60, 20, 0.766735, 0.859239),
        (60, 40, 0.899444, 1.71603),
        (90, 20, 0.859239, 1.14324),
        (90, 40, 1.375730, 1.71838),
    ],
)
def test_technology_that_arrives_on_a_known_day_has_two_optima(day, vsl, loss, rival):
    solution = solved(epidsl.load("technology_arrives").set(arrival=day / 365, vsl=vsl))
    assert solution.reports["welfare_loss"] == approx(loss, rel=1e-4)
    assert [5 * other.objective for other in solution.other_optima] == approx([rival], rel=1e-4)


def test_footnote_10_the_lockdown_starts_sooner_when_the_test_comes_late():
    solution = solved("test_arrives")
    assert solution.reports["welfare_loss"] == approx(1.561734, rel=1e-5)
    assert days(solution, solution["L"] > 0.01)[0] == approx(14, abs=1)
