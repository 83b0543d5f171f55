"""States that near a bound, shrink for ever, or start at zero and act on a tiny scale."""

from math import exp, log, sqrt

import pytest
from pytest import approx

from tests.numeric.known_answers import solved

ADOPTION = """
controls: a in [0.5, 2]
dynamics: y' = a*y*(0.8 - y)
minimize: (a - 1)^2 + 1
discount rate: 0.01
"""


@pytest.mark.parametrize("limit", ["states: y = 0.01 in (0, 0.8)", "states: y = 0.01\nconstraints: y <= 0.8"])
def test_a_limit_that_the_path_only_nears_changes_nothing(limit):
    solution = solved(ADOPTION + limit)
    assert solution.objective == approx(100, rel=1e-6)
    assert solution["a"] == approx(1, abs=1e-3)


def test_a_limit_that_trials_only_near_still_binds_an_optimum_that_would_cross_it():
    text = "states: x = 0\ncontrols: u in [0, 1]\ndynamics: x' = u - x\nmaximize: x\nhorizon: 30\n"
    meeting = log(50)
    value = meeting - 0.98 + 0.98 * (30 - meeting)
    assert solved(text + "constraints: x <= 0.98").objective == approx(value, rel=1e-5)


@pytest.mark.parametrize("bounds", ["", " in (0, inf)"])
def test_a_herd_that_is_sold_off_for_ever_keeps_clear_of_the_pole_in_its_cost(bounds):
    text = f"states: k = 2{bounds}\ncontrols: b\ndynamics: k' = b - 0.05*k\n"
    text += "maximize: 0.1*k - b - b^2/(2*k)\ndiscount rate: 0.2\nhorizon: 180"
    # The value is q k, where 0.25 q = 0.1 + (q - 1)^2/2.
    assert solved(text).objective == approx(2 * (1.25 - sqrt(1.25**2 - 1.2)), rel=1e-5)


def test_a_feed_that_starts_from_nothing_holds_the_trace_at_which_yield_peaks():
    text = """
    states: S = 0 in [0, 10]
    controls: u in [0, 4]
    dynamics: S' = u - 0.5*S/(0.0002 + S)
    maximize: S/(0.0002 + S + 5*S^2)
    horizon: 50
    reports: held = at(S, 25)
    """
    solution, best = solved(text), sqrt(0.0002 / 5)
    assert solution.objective == approx(50 / (1 + 10 * best), rel=2e-5)
    assert solution.reports["held"] == approx(best, rel=1e-2)


def test_many_equally_good_policies_are_said_to_be_so():
    text = "states: x = 1\ncontrols: u in [0, 1]\ndynamics: x' = -u*x\nminimize: final(x)\nhorizon: 5\n"
    solution = solved(text + "constraints: integral(u) <= 2")
    assert solution.objective == approx(exp(-2), rel=1e-5)
    assert [w.message.split(",")[0] for w in solution.warnings] == ["many policies are equally good"]
