"""The transitions of the SAIS model, against figures recomputed by a separate program. Day 2 is t = 0."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.studies.calibration import calibrated


@cache
def model():
    return calibrated(epidsl.load("sais"))


@cache
def solved(agent, scenario=None):
    solution = epidsl.solve(model().scenario(scenario) if scenario else model(), agent=agent)
    assert solution.status == "solved", solution.reason
    return solution


def crest(solution, name):
    return 100 * solution[name].max(), solution[name].argmax() + 2


@pytest.mark.parametrize(
    ("agent", "ill", "low_risk", "contacts", "worst", "value", "cost"),
    [
        ("private", (5.053586, 92), (47.77273, 242), 10.52516, 34.64201, -9263.011, 3.88313),
        ("planner", (2.382892, 104), (34.72904, 400), 10.26768, 35.49730, -9160.668, 3.00853),
    ],
)
def test_the_pandemic(agent, ill, low_risk, contacts, worst, value, cost):
    solution = solved(agent)
    assert (solution.method, solution.t[11_000]) == ("bvp", 11_000)
    assert ("banded" if agent == "planner" else "equilibrium") in solution.details["why"]
    assert crest(solution, "i") == approx(ill, rel=1e-4)
    assert crest(solution, "sl") == approx(low_risk, rel=1e-4)
    assert solution.reports["fewest_contacts"] == approx(contacts, rel=1e-4)
    assert solution.reports["worst_output_loss"] == approx(worst, abs=0.01)
    assert solution.objective == approx(value, abs=0.5)
    assert solution.reports["welfare_cost"] == approx(cost, abs=0.005)


@pytest.mark.parametrize(
    ("agent", "first_day", "quarters"),
    [
        ("private", [-0.33686, 0.54231, -0.17248], [10.39861, 17.24316, 4.03919]),
        ("planner", [-2.04383, -2.46008, -4.23002], [13.29153, 29.06262, 18.88684]),
    ],
)
def test_the_first_day_and_the_first_quarters(agent, first_day, quarters):
    solution = solved(agent)
    before = np.array([solution.parameters["c_free"], 0.25, 0.2])
    assert 100 * ([solution[name][0] for name in "chs"] / before - 1) == approx(first_day, abs=0.002)
    output = solution["Y"][:273].reshape(3, 91).mean(axis=1) / solution.parameters["Y_free"]
    assert 100 * (1 - output) == approx(quarters, abs=0.01)


def test_families_seek_infection_until_illness_becomes_costly():
    solution = solved("private")
    alpha, later = solution.parameters["alpha_l"], {name: row[1:] for name, row in solution.paths.items()}
    erosion, waning = 1e-4, 1.5 / 365
    medium = (1 - erosion) * later["lambda_sm"] + erosion * later["lambda_sh"]
    low = medium + (1 - erosion) * (1 - waning) * (later["lambda_sl"] - later["lambda_sm"])
    wedge = 0
    for risk, stock, mild, spared in [
        (1, "sl", 0.6, low),
        (2, "sm", 0.4, medium),
        (3, "sh", 0.2, later["lambda_sh"]),
    ]:
        escape = 1 - risk * alpha * solution["F"]
        exposed = (-np.log(escape) * escape ** solution["y"] * solution[stock])[:-1]
        wedge += exposed * (mild * later["lambda_as"] + (1 - mild) * later["lambda_ai"] - spared)
    assert np.argmax(wedge < 0) + 2 == approx(47, abs=1)
    assert np.argmax(later["lambda_ai"] < later["lambda_sh"]) + 2 == approx(38, abs=1)


@pytest.mark.parametrize(
    ("agent", "high_risk", "ill", "contacts", "steady", "falls", "cost"),
    [
        (
            "private",
            88.10932,
            (5.003016, 56),
            10.68645,
            (15.842374, 4.5282551),
            (32.54514, 32.82669),
            3.95944,
        ),
        (
            "planner",
            92.52892,
            (2.346504, 70),
            10.43234,
            (14.847722, 4.3040803),
            (29.73774, 30.23188),
            3.56184,
        ),
    ],
)
def test_a_new_variant(agent, high_risk, ill, contacts, steady, falls, cost):
    solution = solved(agent, "new_variant")
    assert crest(solution, "sh") == approx((high_risk, 30), rel=1e-4)
    assert crest(solution, "i") == approx(ill, rel=1e-4)
    assert solution["y"].min() == approx(contacts, rel=1e-4)
    assert 100 * (1 - np.array([solution["y"].min(), solution["Y"].min()]) / steady) == approx(
        falls, abs=0.01
    )
    assert solution.reports["welfare_cost"] == approx(cost, abs=0.005)


@pytest.mark.parametrize(("agent", "ill"), [("private", (14.83113, 98)), ("planner", (28.09109, 94))])
def test_a_constant_cost_of_illness(agent, ill):
    assert crest(solved(agent, "constant_cost"), "i") == approx(ill, rel=1e-3)


def test_fixed_contacts():
    habits = model().scenario("fixed_contacts").fix(c="0.8*Y", ci="0.8*Y", h=0.25, s=0.2)
    ill = 100 * epidsl.simulate(habits)["i"]
    crests = 1 + np.flatnonzero((ill[1:-1] > ill[:-2]) & (ill[1:-1] > ill[2:]))[:3]
    assert crests + 2 == approx([96, 797, 1373], abs=1)
    assert [*ill[crests], ill[-1]] == approx([19.55099, 2.266045, 0.952492, 0.672133], rel=1e-5)
