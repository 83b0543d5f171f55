import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.solvers import program
from tests.numeric.known_answers import CAKE, RAMSEY, RAMSEY_PROPENSITY, REGULATOR, ROUGH, SIR, SMOOTH, solved

PROBLEMS = SMOOTH | ROUGH


@pytest.mark.parametrize("optimizer", ["auto", "ipopt"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_objective(name, optimizer, monkeypatch):
    if optimizer == "ipopt":
        monkeypatch.delattr(program, "Steps")  # which the other methods need
    text, value = PROBLEMS[name]
    assert solved(text, method="collocation", optimizer=optimizer).objective == approx(value, rel=1e-5)


def test_an_infinite_horizon_shows_no_end_effect():
    solution = solved(RAMSEY + "reports: limit = final(k)")
    assert solution["c"] == approx(RAMSEY_PROPENSITY * solution["k"], rel=2e-3)
    assert solution.reports["limit"] == approx((0.3 / 0.08) ** (1 / 0.7), rel=1e-4)


def test_reports_include_the_tail_and_are_null_where_they_diverge():
    reports = "reports: level = final(k); worth = discounted(c); total = integral(c)"
    growth = solved(CAKE.replace("-c", "0.08*k - c") + "discount rate: 0.05\n" + reports)
    assert growth.reports == {"level": None, "worth": approx(0.05 / 0.02, rel=1e-4), "total": None}
    assert len(growth.warnings) == 2


def test_a_limit_that_lies_beyond_the_discounting_is_still_reached():
    # The rate of 1 leaves nothing of the objective after t = 12, but x decays at only 0.19.
    text = "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: 0.2261*x^2 + u^2\ndiscount rate: 1\n"
    reports = solved(text + "reports: total = integral(x); halved = when(x < exp(-0.19*25))").reports
    assert reports == approx({"total": 1 / 0.19, "halved": 25}, rel=1e-3)


def test_a_constraint_counts_however_heavily_its_date_is_discounted():
    solution = solved(
        SIR + "controls: L in [0, 1] constant\nminimize: L\ndiscount rate: 1\nconstraints: I <= 0.2"
    )
    ratio = 3 * (1 - solution["L"][0])
    assert 1 - (1 + np.log(0.999 * ratio)) / ratio == approx(0.2, rel=1e-4)


def test_a_singular_arc_does_not_chatter():
    fishery = "states: x = 0.9\ncontrols: E in [0, 2]\ndynamics: x' = x*(1 - x) - E*x\nmaximize: E*x\n"
    solution = solved(fishery + "discount rate: 0.1")
    assert solution.at(np.linspace(1, 40, 200), "E") == approx(0.55, abs=2e-3)


def test_a_switch_is_located():
    solution = solved(SMOOTH["invest then consume"][0] + "\nreports: switch = when(u < 0.5)")
    assert solution.reports["switch"] == approx(2, abs=1e-3)
    assert solution.at([1.99, 2.01], "u") == approx([1, 0], abs=1e-6)


def test_units_of_time_and_population_change_nothing_else():
    text = """
    parameters: N = 1; day = 1
    compartments: S = (1 - 1e-7)*N; E = 0; I = 1e-7*N; R = 0
    controls: L in [0, 0.9]
    flows: S -> E: 0.5/day*(1 - L)*S*I/N; E -> I: 0.2/day*E; I -> R: 0.1/day*I
    minimize: (N*L^2 + 40*I^2/N)/day
    discount rate: 0.02/day
    reports: worst = peak(I)/N; date = peak_time(I)/day
    """
    model = epidsl.parse(text)
    shares, heads = solved(model), solved(model.set(N=6e7, day=1 / 365))
    assert heads.objective == approx(6e7 * shares.objective, rel=1e-5)
    assert heads.reports == approx(shares.reports, rel=1e-3)


def test_starts_that_all_suppress_an_epidemic_do_not_confine_the_answer():
    text = """
    compartments: S = 0.999; I = 0.001; R = 0
    controls: n in (0, inf)
    flows: S -> I: 0.3*n*S*I; I -> R: 0.1*I
    maximize: S*(log(n) - n) - R - 3*I
    discount rate: 0.01
    """
    unchecked = epidsl.simulate(epidsl.parse(text).fix(n=1)).objective
    assert unchecked < solved(text).objective < -100


def test_an_infinite_limit_is_no_constraint():
    solution = solved(REGULATOR + "parameters: K = inf\nconstraints: x <= K\nhorizon: 1")
    assert solution.objective == approx(np.tanh(1), rel=1e-5)


def test_a_guess_is_one_more_start():
    solution = solved(REGULATOR + "horizon: 1\nguess: u = -x")
    assert solution.objective == approx(np.tanh(1), rel=1e-5)
    assert solution.details["starts"] == solved(REGULATOR + "horizon: 1").details["starts"] + 1
