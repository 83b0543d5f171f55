"""Empty compartments, infinite slopes, indifferent agents, fading discounts and problems out of reach."""

import pytest
from pytest import approx

import epidsl


def solve(text, **options):
    return epidsl.solve(epidsl.parse("time: discrete\n" + text), **options)


def test_an_empty_compartment_shows_the_choice_of_its_first_members():
    found = solve(
        "compartments: E = 0.01; I = 0; R = 0\ncontrols: n in (0, inf)\nflows: E -> I: E/2; I -> R: I/2\n"
        "maximize: R*(log(n) - n/2)\nhorizon: 20",
        method="collocation",
    )
    assert found.status == "solved", found.reason
    assert found["R"][1] == 0 and found["n"] == approx(2.0, rel=1e-6)


def test_a_square_root_keeps_its_control_off_a_closed_bound():
    found = solve(
        "states: x = 0\ncontrols: u in [0, inf)\ndynamics: x(+1) = x + u\nmaximize: sqrt(u)\n"
        "discount factor: 0.9\nconstraints: integral(u) <= 4"
    )
    assert found.status == "solved", found.reason
    assert found["u"][:60] == approx(4 * 0.19 * 0.81 ** found.t[:60], rel=1e-5)


STOCK = "states: x = 1\ndynamics: x(+1) = x/10\n"


def test_agents_with_constant_returns_enter_until_nothing_is_left():
    text = STOCK + "controls: u in [0, inf)\nmaximize: u*(10 - aggregate(u)) - u\nhorizon: 3"
    found = solve(text, agent="private")
    assert found.status == "solved", found.reason
    assert found["u"] == approx(9.0)


@pytest.mark.parametrize("periods", [3, 1300])
def test_an_agents_worst_choice_is_no_equilibrium(periods):
    text = STOCK + f"controls: u\nmaximize: u^2 - u*aggregate(u) - u\nhorizon: {periods}"
    found = solve(text, agent="private")
    assert found.status == "inaccurate" and not found.checks["deviation"].passed


def test_a_discount_rate_that_fades_leaves_a_steady_payoff_unbounded():
    text = STOCK + "controls: u in [0, 1]\nmaximize: 1 - (u - 0.3)^2\ndiscount factor: 1 - 0.2*x"
    assert solve(text).status == "unbounded"


def test_a_payoff_discounted_by_hand_is_not_called_unbounded():
    found = solve(STOCK + "controls: u in [0, 1]\nmaximize: 0.9975^t*(1 - (u - 0.3)^2)", method="bvp")
    assert found.status == "solved", found.reason
    assert found.objective == approx(400, rel=1e-5)


def test_collocation_refuses_decades_of_daily_capital():
    text = (
        "states: k = 1\ncontrols: c in (0, inf)\ndynamics: k(+1) = k + (k^0.3 - 0.1*k - c)/365\n"
        "maximize: log(c)\ndiscount rate: 0.005/365"
    )
    with pytest.raises(epidsl.ModelError, match="--method bvp"):
        solve(text, method="collocation")


def test_a_discount_factor_may_reach_zero():
    text = "time: discrete\nstates: x = 1\ncontrols: u\ndynamics: x(+1) = x\nminimize: x + u^2\n"
    solution = epidsl.solve(epidsl.parse(text + "discount factor: if(t >= 2, 0, 0.9)"))
    assert solution.status == "solved"
    assert abs(solution.objective - 2.71) < 1e-6


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_a_branch_may_be_undefined_where_it_is_not_taken(method):
    found = solve(
        "states: x = 0\ncontrols: u\ndynamics: x(+1) = x + u\nhorizon: 6\n"
        "maximize: if(t < 3, u - sqrt(2.5 - t)*u^2/2, -(u + 1)^2)",
        method=method,
    )
    assert found.status == "solved", found.reason
    assert found["u"][:6] == approx([2.5**-0.5, 1.5**-0.5, 0.5**-0.5, -1, -1, -1], rel=1e-6)


def test_a_state_that_is_worth_nothing_in_a_problem_that_is_worth_nothing():
    found = solve(
        "states: x = 0\ncontrols: u in [0, 10]\ndynamics: x(+1) = 0.5*x + u\ndiscount factor: 0.9\n"
        "maximize: -(u - 2)^2",
        method="bvp",
    )
    assert found.status == "solved", found.reason
    assert found["u"] == approx(2.0)


def test_a_square_root_restricts_its_control_only_while_it_applies():
    found = solve(
        "states: x = 0\ncontrols: u\ndynamics: x(+1) = x + u\nhorizon: 6\n"
        "maximize: if(t < 3, sqrt(u) - u, -(u + 1)^2)"
    )
    assert found.status == "solved", found.reason
    assert found.objective == approx(0.75)
