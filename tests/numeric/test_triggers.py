"""The best constants of rules that switch on the states, against closed forms and plain enumeration."""

from math import exp, log

import numpy as np
from pytest import approx
from scipy.optimize import minimize_scalar

import epidsl
from epidsl.numeric import budget
from epidsl.numeric.triggers import search
from epidsl.numeric.triggers.scope import is_a_rule
from tests.numeric.known_answers import solved

# The room cools towards 0, and is held at `setting` once it gets there, by a heater that is on for a share
# setting/2 of the time.
THERMOSTAT = """
states: x = 1
controls: setting in [0, 1] constant
definitions: heat = if(x < setting, 2, 0)
dynamics: x' = heat - x
minimize: (x - 1)^2 + heat
horizon: 10
reports: chosen = setting
"""


def assert_right(solution, **values):
    for name, value in values.items():
        error = solution.report_errors[name]
        assert error < 1e-3 * abs(value), name
        assert solution.reports[name] == approx(value, abs=3 * error + 1e-8 * abs(value)), name


def test_a_thermostat_is_set_where_comfort_is_worth_its_fuel():
    def cost(x):
        cooling = -log(x)
        return cooling - 2 * (1 - x) + (1 - x**2) / 2 + (10 - cooling) * ((x - 1) ** 2 + x)

    best = minimize_scalar(cost, bounds=(0.1, 1), options={"xatol": 1e-10})
    solution = solved(THERMOSTAT)
    assert (solution.method, solution.objective) == ("search", approx(best.fun, rel=1e-8))
    assert solution.reports["chosen"] == approx(best.x, abs=3 * solution.report_errors["chosen"] + 1e-7)
    assert solution["setting"] == approx(best.x, rel=1e-4)


def test_a_harvest_rule_keeps_the_golden_rule_stock_whatever_its_quota():
    text = """
    states: x = 0.2
    controls: floor in [0.25, 1] constant; quota in [0.3, 0.5] constant
    definitions: h = if(x > floor, quota, 0)
    dynamics: x' = x*(1 - x) - h
    maximize: h
    discount rate: 0.1
    reports: stock = final(x); most = quota
    """
    solution = solved(text)
    assert solution.objective == approx(exp(-0.1 * log(4 * 0.45 / 0.55)) * 0.45 * 0.55 / 0.1, rel=1e-8)
    assert_right(solution, stock=0.45)
    assert solution.report_errors["most"] is None


def test_a_limit_that_binds_sets_the_trigger():
    assert_right(solved(THERMOSTAT + "constraints: warm: x >= 0.8"), chosen=0.8)


def test_a_limit_that_no_rule_keeps_is_named():
    text = THERMOSTAT.replace("setting, 2, 0", "setting, 0.5, 0") + "constraints: warm: x >= 0.8"
    solution = epidsl.solve(epidsl.parse(text))
    assert solution.status == "infeasible"
    assert "warm is broken" in solution.reason.message


def test_a_rule_that_should_never_fire_has_no_one_best_trigger():
    solution = solved(THERMOSTAT.replace("+ heat", "+ 5*heat").replace("horizon: 10", "horizon: 1"))
    assert solution.objective == approx(1 - 2 * (1 - exp(-1)) + (1 - exp(-2)) / 2, rel=1e-8)
    assert solution.report_errors["chosen"] is None


def test_a_poorer_setting_behind_a_hill_is_listed():
    text = THERMOSTAT.replace("(x - 1)^2 + heat", "final((x - 0.3)^2*(x - 0.8)^2 + if(x > 0.55, 1.001, 1))")
    solution = solved(text)
    assert_right(solution, chosen=0.3)
    assert [rival.objective for rival in solution.other_optima] == approx([1.001], rel=1e-4)


def test_a_rule_that_acts_with_a_lag_swings_about_its_trigger(monkeypatch):
    monkeypatch.setattr(search, "_SAMPLES", 3)
    monkeypatch.setattr(search, "_MOST_DESCENTS", 1)
    text = """
    states: x = 10; v = 0
    controls: goal in [10, 10.1] constant
    dynamics: x' = v; v' = if(x < goal, 1, -1) - 8*v
    minimize: final((x - 10.03)^2 + 0.001)
    horizon: 10
    reports: chosen = goal
    """
    solution = solved(text)
    assert solution.reports["chosen"] == approx(10.03, abs=3 * solution.report_errors["chosen"])
    assert "swings" in solution.checks


def test_in_discrete_time_the_best_of_all_steps_is_found():
    text = """
    time: discrete
    compartments: S = 0.99; I = 0.01
    controls: trigger in [0, 1] constant
    definitions: d = if(I > trigger, 0.6, 0)
    flows: S -> I: 0.5*(1 - d)*S*I; I -> : 0.2*I
    minimize: 0.1*d + 10*I^2
    horizon: 60
    """
    triggers, S, I, cost = np.linspace(0, 0.3, 30_001), 0.99, 0.01, 0.0
    for _ in range(60):
        d = 0.6 * (triggers < I)
        cost, cases = cost + 0.1 * d + 10 * I**2, 0.5 * (1 - d) * S * I
        S, I = S - cases, 0.8 * I + cases
    assert solved(text).objective == approx(cost.min(), rel=1e-12)


def test_a_path_that_only_crosses_a_fixed_threshold_keeps_its_shadow_values():
    text = """
    states: x = 0
    controls: speed in [0.5, 4] constant
    dynamics: x' = if(x < 1, speed, 2*speed)
    maximize: final(x) - speed^2
    horizon: 2
    """
    solution = solved(text)
    assert solution.objective == approx(3, rel=1e-5)
    assert "lambda_x" in solution.paths


def test_a_descent_that_stops_short_is_not_solved(monkeypatch):
    def lazy(trials, start, is_rough, *more, **options):
        return trials.at(start, is_rough)

    monkeypatch.setattr(search, "descended", lazy)
    monkeypatch.setattr(search, "by_simplex", lambda trials, start, size: start)
    monkeypatch.setattr(search, "basins", lambda trials, ranked: ranked[-1:])
    solution = epidsl.solve(epidsl.parse(THERMOSTAT))
    assert solution.status == "inaccurate"
    assert not solution.checks["neighbours"].passed


def test_a_search_that_is_cut_short_gives_its_best_rule(monkeypatch):
    monkeypatch.setattr(budget, "MOST_WORK", 1e5)
    solution = epidsl.solve(epidsl.parse(THERMOSTAT))
    assert solution.status == "inaccurate"
    assert "best answer so far" in solution.reason.message
    assert solution.checks["integration"].passed


def test_a_random_end_discounts_the_rule():
    ending = "regimes:\n  lit: on = 1\n  out: on = 0\nswitches: lit -> out: rate 0.25\ndiscount rate: 0.25"
    text = THERMOSTAT.replace("(x - 1)^2 + heat", "on*((x - 1)^2 + heat)").replace("horizon: 10", ending)
    # The marginal cost of holding x is 2 (x - 1) + 1, and that of its stock the discount rate.
    assert_right(solved(text), chosen=0.25)


def test_a_threshold_that_is_only_reported_makes_no_rule():
    model = epidsl.parse(THERMOSTAT)
    reported = epidsl.parse(THERMOSTAT.replace("heat - x", "setting - x").replace("+ heat", "+ setting"))
    assert is_a_rule(model) and not is_a_rule(reported)
