from math import log

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.bvp.private.deviation import deviation_check
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.solve import Solver
from tests.numeric.known_answers import REGULATOR, solved

SPILLOVER = """
states: k = 1
controls: c in (0, inf)
dynamics: k' = 0.3*k^0.3*aggregate(k)^0.7 - 0.05*k - c
maximize: log(c)
discount rate: 0.03
"""
COMMONS = "states: x = 0\ncontrols: u\ndynamics: x' = u\nmaximize: u - u^2/2 - aggregate(x)\nhorizon: 1"


def test_agents_who_ignore_a_spillover_grow_more_slowly():
    solution = solved(SPILLOVER, agent="private")
    assert solution.objective == approx(log(0.24) / 0.03 + 0.01 / 0.03**2, rel=1e-5)
    assert solution.at(100, "k") == approx(np.e, rel=1e-4)
    assert solution.checks["deviation"].passed


def test_price_takers_reach_the_planners_allocation():
    text = """
    states: k = 1
    controls: c in (0, inf)
    dynamics: k' = aggregate(0.3*k^-0.7 - 0.05)*k + aggregate(0.7*k^0.3) - c
    maximize: log(c)
    discount rate: 0.03
    """
    assert solved(text, agent="private").objective == approx(solved(text).objective, rel=1e-5)


def test_the_shadow_value_is_the_agents_own():
    solution = solved(COMMONS, agent="private")
    assert solution["u"] == approx(1, rel=1e-6)
    assert solution["lambda_x"] == approx(0, abs=1e-9)


def test_the_planners_allocation_fails_the_deviation_check():
    search = Search(Probe.of(epidsl.parse(COMMONS)), 1e-5, None, lambda message: None)
    optimum = search.run()[0].candidate
    check = deviation_check(search.refiner.shadows(optimum), optimum.mesh, 1e-5, lambda message: None)
    # The planner sets u = t and gets 1/6. Setting u = 1 alone would gain another 1/6.
    assert check.error == approx(1, rel=1e-4)
    assert not check.passed


def test_a_limit_that_no_one_agent_can_keep_is_named():
    text = COMMONS + "\nconstraints: wall: aggregate(x) <= 0.1 + t^2"
    solution = epidsl.solve(epidsl.parse(text), agent="private")
    assert solution.status == "failed"
    assert "wall is broken" in solution.reason.message
    assert solved(text.replace("0.1", "0.3"), agent="private")["u"] == approx(1, rel=1e-6)


def test_an_agents_worst_choice_is_no_equilibrium():
    text = "states: x = 1\ndynamics: x' = -x\ncontrols: u\nmaximize: u^2 - u*aggregate(u) - u\nhorizon: 3"
    solution = epidsl.solve(epidsl.parse(text), agent="private")
    assert solution.status == "inaccurate"
    assert not solution.checks["deviation"].passed


def test_indifferent_agents_enter_until_profit_is_gone():
    text = "states: x = 1\ndynamics: x' = -x\ncontrols: u in [0, inf)\nmaximize: u*(9 - aggregate(u))\n"
    assert solved(text + "horizon: 3", agent="private")["u"] == approx(9, rel=1e-6)


def test_a_value_to_go_that_fades_does_not_hold_up_a_longer_horizon():
    # With no test to reveal anything, the model is the plain one with the value to go as a further unknown.
    tested, plain = (solved(epidsl.load(name), agent="private") for name in ("logistic_testing", "logistic"))
    assert tested.objective == approx(plain.objective, rel=1e-6)


def test_a_guess_does_not_displace_the_other_starts():
    said = []
    Solver(agent="private", progress=said.append).solve(epidsl.parse(COMMONS + "\nguess: u = 3"))
    starts = list(dict.fromkeys(step.removeprefix("from ").partition(":")[0] for step in said))
    assert starts[:4] == ["the model's guess", "low controls", "middling controls", "high controls"]


def test_a_model_without_aggregates_has_no_externality():
    with pytest.raises(epidsl.ModelError, match="no externality"):
        epidsl.solve(epidsl.parse(REGULATOR), agent="private")


def test_agents_who_crowd_each_other_choose_when_to_finish():
    text = """
    states: x = 0
    controls: u in [0, 10]
    dynamics: x' = u
    minimize: 1 + u^2/2 + u*aggregate(u)/2
    horizon: free
    constraints: final(x) == 1
    """
    # The Hamiltonian is zero at u = sqrt(2), and the cost is (1 + u^2)/u.
    assert solved(text, agent="private").objective == approx(3 / 2**0.5, rel=1e-6)
