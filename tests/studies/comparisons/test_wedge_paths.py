"""The planner beside private agents, against closed forms and conditions derived on paper."""

import numpy as np
import pytest
import sympy

import epidsl

DISTANCING = """
parameters: beta = 0.3; gamma = 0.1; cost = 60
compartments: S = 0.999; I = 0.001; R = 0
controls: a in (0, 1]
flows: S -> I: beta*a*S*aggregate(a*I); I -> R: gamma*I
maximize: (S + I)*(log(a) - a + 1) - cost*gamma*I
discount rate: 0.002
"""


@pytest.fixture(scope="module")
def growth():
    return epidsl.compare(epidsl.load("growth_externality").scenario("market_closed_form"))


def test_growth_with_a_spillover_meets_its_closed_forms(growth):
    assert growth.status == "solved" and growth.welfare_gap > 0
    steady = [side.reports["long_run_capital"] for side in (growth.first, growth.second)]
    assert steady == pytest.approx([(0.5 / 0.08) ** 2, (0.3 / 0.08) ** 2], rel=1e-3)
    # c = share*k solves the Euler equation of whoever perceives an elasticity of output equal to sigma.
    planner = epidsl.solve(epidsl.load("growth_externality").scenario("planner_closed_form"))
    for sigma, solution in ((0.5, planner), (0.3, growth.second)):
        share, t = (0.03 + 0.05 * (1 - sigma)) / sigma, np.linspace(0, 100, 21)
        rest = 1 / (0.05 + share)
        capital = (rest + (2**0.5 - rest) * np.exp(-t / (2 * rest))) ** 2
        assert solution.at(t, "k") == pytest.approx(capital, rel=1e-3)
        assert solution.at(t, "c") == pytest.approx(share * capital, rel=1e-3)


def test_with_one_state_the_agents_value_is_read_at_the_planners_state(growth):
    assert growth.wedges_matched_by == "state"
    k, social = growth.first["k"], growth.first["lambda_k"]
    assert k.max() > 2 * growth.second["k"].max()  # so most of it is beyond the equilibrium from k(0)
    own = ((0.03 + 0.05 * 0.7) / 0.3 * k) ** -0.3
    consumption, capital = growth.wedges["c"].paths, growth.wedges["k"].paths
    assert not consumption["static"].any() and not consumption["external"].any()
    assert consumption["dynamic"] == pytest.approx(own - social, abs=1e-3)
    assert capital["static"] == pytest.approx(own * 0.2 / k**0.5, rel=1e-3)
    assert capital["dynamic"] == pytest.approx((social - own) * (0.5 / k**0.5 - 0.05), abs=1e-3)
    assert capital["external"] == pytest.approx(social * 0.2 / k**0.5, rel=1e-9)


@pytest.fixture(scope="module")
def distancing():
    return epidsl.compare(epidsl.parse(DISTANCING), agent="private")


def test_each_side_of_an_epidemic_obeys_its_own_first_order_condition(distancing):
    assert distancing.status == "solved" and distancing.labels == ("private agents", "planner")
    assert distancing.welfare_gap < 0
    for side, weight in ((distancing.first, 1), (distancing.second, 2)):
        p = side.at(np.linspace(0, 200, 41))
        harm = weight * 0.3 * p["a"] * p["S"] * p["I"] * (p["lambda_S"] - p["lambda_I"])
        assert (p["S"] + p["I"]) * (1 / p["a"] - 1) == pytest.approx(np.maximum(harm, 0), abs=2e-3)


def test_with_several_states_the_agents_values_are_read_at_the_same_time(distancing):
    assert distancing.wedges_matched_by == "time"
    wedge = distancing.wedges["a"]
    early = wedge.t < 300
    p, q = distancing.second.at(wedge.t[early]), distancing.first.at(wedge.t[early])
    meetings = 0.3 * p["a"] * p["S"] * p["I"]
    social, own = p["lambda_I"] - p["lambda_S"], q["lambda_I"] - q["lambda_S"]
    expected = {"static": own, "dynamic": 2 * (social - own), "total": 2 * social - own, "external": social}
    for part, value in expected.items():
        assert wedge.paths[part][early] == pytest.approx(meetings * value, abs=1e-8)


def test_a_formula_is_free_of_terms_that_cancel(distancing):
    beta, a, S, I, infected, susceptible = sympy.symbols("beta a S I lambda_I lambda_S", real=True)
    assert distancing.wedges["a"].formulas["external"] == beta * a * S * I * (infected - susceptible)
    assert distancing.wedges["S"].formulas["external"] == 0


def test_discrete_time_prices_the_next_period():
    found = epidsl.compare(
        epidsl.parse("""
        time: discrete
        states: k = 0.05 in (0, inf)
        controls: c in (0, inf)
        dynamics: k(+1) = k^0.3*aggregate(k)^0.2 - c
        maximize: log(c)
        discount factor: 0.9
        """)
    )
    assert found.status == "solved" and found.wedges_matched_by == "time"

    def value(saving):  # of saving a fixed share of output for ever
        return (np.log(1 - saving) + 0.45 / 0.55 * np.log(saving)) / 0.1 + 0.5 / 0.55 * np.log(0.05)

    assert found.welfare_gap == pytest.approx(value(0.45) - value(0.27), rel=1e-3)
    k, c, market = found.first["k"][:20], found.first["c"][:20], found.second["c"][:20]
    # On each side 0.9*lambda_k(+1) = 1/c.
    assert found.wedges["c"].paths["dynamic"][:20] == pytest.approx(1 / market - 1 / c, rel=1e-3)
    assert found.wedges["k"].paths["external"][:20] == pytest.approx(0.2 / (c * k**0.5), rel=1e-3)


def test_the_pandemic_with_reinfection_meets_its_recomputed_wedges_and_welfare_costs():
    found = epidsl.compare("sais", reports={"gain": "second(welfare_cost) - first(welfare_cost)"})
    assert found.status == "solved"
    assert found.welfare_gap == pytest.approx(9263.011 - 9160.668, abs=0.5)
    assert found.reports["gain"] == pytest.approx(0.8746, abs=0.005)
    # The paper's Ws and Wa are steady-state values, which the run approaches.
    late = {name: wedge.paths["external"][-2] for name, wedge in found.wedges.items()}
    assert [late[name] for name in ("sl", "sm", "sh")] == pytest.approx([0.1957070] * 3, rel=1e-5)
    assert [late[name] for name in ("as", "ai")] == pytest.approx([-68.157637] * 2, rel=1e-5)
    for name in ("h", "K"):  # competitive prices leave no wedge of their own
        assert found.wedges[name].paths["external"][:-1] == pytest.approx(0, abs=1e-12)


def test_under_minimize_a_wedge_is_a_marginal_cost():
    # The planner ends at x = 1/4 with lambda = 1/2. Agents see half their effect: x = 2/5 and lambda = 4/5.
    found = epidsl.compare(
        epidsl.parse("""
        time: discrete
        states: x = 1
        controls: u
        dynamics: x(+1) = x + (u + aggregate(u))/2
        minimize: u^2
        terminal value: x^2
        horizon: 3
        """)
    )
    assert found.welfare_gap == pytest.approx(0.28 - 0.25)
    for part, value in {"static": 0.4, "dynamic": -0.3, "total": 0.1, "external": 0.25}.items():
        assert found.wedges["u"].paths[part] == pytest.approx([value] * 3 + [np.nan], nan_ok=True)


def test_each_member_of_a_group_ignores_the_whole_value_of_a_common_stock():
    model = epidsl.parse("""
        sets: g = a, b
        parameters: w[g] = [1, 2]
        states: P = 0
        controls: e[g] in [0, 10]
        dynamics: P' = aggregate(sum(e[k] for k in g)) - P/2
        maximize: sum(w[k]*e[k] - e[k]^2/2 for k in g) - 0.3*P
        discount rate: 0.1
        """)
    found, damage = epidsl.compare(model, reports={"excess": "second(at(e[b], 1)) - at(e[b], 1)"}), 0.3 / 0.6
    assert found.welfare_gap == pytest.approx(damage**2 / 0.1, rel=1e-4)
    assert found.reports["excess"] == pytest.approx(damage, rel=1e-4)
    assert found.wedges["e[a]"].paths["dynamic"] == pytest.approx(-damage, rel=1e-3)
