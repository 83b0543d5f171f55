"""Private agents who mix, switch at once, or face a limit on their states, against closed forms."""

from math import exp, log, sqrt

import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epidsl
from epidsl.numeric.bvp.private import own_slopes, refinement
from tests.numeric.known_answers import solved

DISTANCING = """
compartments: S = 0.95; I = 0.05
controls: d in [0, 1]; m in [0, 1]
flows: S -> I: 3*(1 - d)*S*aggregate(I); I -> S: (0.6 + 0.4*m)*I
minimize: 2*I + 0.4*d*S + 0.1*m*I
reports: ill = at(I, 12); apart = at(d, 12); treated = at(m, 12)
"""


def assert_right(solution, **values):
    """Hold each report to its closed form, within three times its stated error."""
    for name, value in values.items():
        error = solution.report_errors[name]
        assert error < 1e-3 * abs(value), name
        assert solution.reports[name] == approx(value, abs=3 * error + 1e-8 * abs(value)), name


@pytest.mark.parametrize("ending", ["discount rate: 0.1", "discount rate: 0.1\nhorizon: 40"])
def test_agents_with_linear_costs_mix_where_they_are_indifferent(ending):
    solution = solved(DISTANCING + ending, agent="private")
    # One who is indifferent may keep apart for ever. So V_S' = 0.1 V_S - 0.4, and all are treated, so
    # that the gap G = V_I - V_S obeys G' = 1.1 G - 1.7. Indifference is 3 I G = 0.4.
    ill = 0.4 / (3 * 1.7 / 1.1)
    assert_right(solution, ill=ill, apart=1 - 1 / (3 * (1 - ill)), treated=1.0)


def test_open_access_fishes_at_full_effort_until_the_rent_is_gone():
    text = """
    states: x = 1
    controls: e in [0, 2]
    dynamics: x' = x*(1 - x) - aggregate(e*x)
    maximize: e*(aggregate(x) - 0.3)
    discount rate: 0.05
    reports: stock = final(x); effort = final(e); halved = when(x <= 0.5)
    """
    # Until then x' = -x (1 + x).
    assert_right(solved(text, agent="private"), stock=0.3, effort=0.7, halved=log(1.5))


def test_commuters_leave_the_road_once_its_queue_costs_the_fare():
    text = """
    states: queue = 0
    controls: drives in [0, 1]
    dynamics: queue' = aggregate(3*drives - 1 - t/4)
    minimize: drives*aggregate(queue) + (1 - drives)*2
    horizon: 4
    reports: share = at(drives, 3); longest = peak(queue)
    """
    assert_right(solved(text, agent="private"), share=1.75 / 3, longest=2.0)


def test_an_agents_own_limit_has_the_price_that_keeps_it():
    text = """
    states: x = 0
    controls: u
    dynamics: x' = u
    maximize: u - u^2/2 - aggregate(x)
    horizon: 1
    constraints: wall: x <= 0.1 + t^2
    reports: worth = discounted(mu_wall); last = final(x)
    """
    # The path is the tangent to the wall, then the wall until its slope is 1, and mu = u'.
    assert_right(solved(text, agent="private"), worth=1 - 2 * sqrt(0.1), last=0.85)


def test_impatient_savers_run_down_to_their_borrowing_limit():
    text = """
    states: a = 1 in [0, inf)
    controls: c in (0, inf)
    dynamics: a' = 1 + 0.1*aggregate(c) - c
    maximize: log(c)
    discount rate: 0.05
    reports: first = at(c, 1)
    """
    # Consumption falls at the discount rate until wealth is gone at T, and is 1/0.9 from then on.
    end = brentq(lambda end: (exp(0.05 * end) - 1) / 0.05 - end - 1, 0, 50)
    assert_right(solved(text, agent="private", tol=1e-4), first=exp(0.05 * (end - 1)) / 0.9)


def test_owners_of_a_stock_sell_by_hotellings_rule():
    text = """
    states: x = 10 in [0, inf)
    controls: q in [0, 10]
    dynamics: x' = -q
    maximize: q*(5 - aggregate(q))
    discount rate: 0.1
    reports: rent = initial(shadow(x))
    """
    end = brentq(lambda end: 5 * end - 50 * (1 - exp(-0.1 * end)) - 10, 0, 50)
    assert_right(solved(text, agent="private"), rent=5 * exp(-0.1 * end))


def test_a_cap_on_ones_own_risk_holds_the_epidemic_level():
    text = """
    compartments: S = 0.999; I = 0.001; R = 0
    controls: L in [0, 0.9]
    flows: S -> I: 0.3*(1 - L)*S*aggregate(I); I -> R: 0.1*I
    minimize: 0.5*L^2*S + 0.2*I
    discount rate: 0.003
    constraints: beds: I <= 0.05
    reports: growth = at(0.3*(1 - L)*S, 80); top = peak(I)
    """
    assert_right(solved(text, agent="private"), growth=0.1, top=0.05)


def test_both_sides_of_a_coordination_game_are_found():
    text = """
    states: x = 0.5
    controls: u in [0, 1]
    dynamics: x' = u - x
    maximize: 2*x*aggregate(x) - u
    discount rate: 0.1
    """
    solution = solved(text, agent="private")
    assert solution.objective == approx(1 / 0.1 - 2 / 1.1 + 0.5 / 2.1, rel=1e-5)
    assert [rival.objective for rival in solution.other_optima] == approx([0.5 / 2.1], rel=1e-4)


def test_what_the_few_infected_do_in_a_trough_sets_the_date_of_the_next_wave():
    text = """
    compartments: S = 0.99; I = 0.01
    controls: m in [0, 1]
    flows: S -> I: 3*S*aggregate(I); I -> : (0.5 + m)*I; -> S: 0.003
    minimize: I*(1 + m^2)
    discount rate: 0.02
    reports: back = when(I >= 0.001 and t > 20)
    """
    # The value of being ill solves 0.52 V = 1 - V^2/4, whatever the others do.
    leaving = 0.5 + sqrt(0.52**2 + 1) - 0.52

    def laws(t, y):
        return 0.003 - 3 * y[0] * exp(min(y[1], 0)), 3 * y[0] - leaving

    def returns(t, y):
        return y[1] - log(0.001)

    returns.direction = 1
    run = solve_ivp(laws, (0, 300), [0.99, log(0.01)], "DOP853", events=returns, rtol=1e-11, atol=1e-12)
    assert run.y[1].min() < log(1e-15)
    assert_right(solved(text, agent="private"), back=run.t_events[0][0])


def test_swings_that_cannot_be_resolved_to_the_tolerance_are_named(monkeypatch):
    monkeypatch.setattr(refinement, "_UPWINDED_EFFORT", 5000)
    text = """
    compartments: S = 0.999; E = 0; I = 0.001; R = 0
    controls: d in [0, 0.9]
    flows: S -> E: 0.4*(1 - d)*S*aggregate(I); E -> I: 0.2*E; I -> R: 0.1*I
    minimize: 0.3*d*S + 10*I
    horizon: 100
    """
    solution = epidsl.solve(epidsl.parse(text), agent="private")
    assert solution.status != "solved"
    assert "d enters linearly" in solution.reason.message


def test_a_split_between_perfect_substitutes_is_not_determined():
    text = """
    states: x = 0.3
    controls: nets in [0, 2]; lines in [0, 2]
    dynamics: x' = x*(1 - x) - aggregate((nets + lines)*x)
    maximize: (nets + lines)*(aggregate(x) - 0.3)
    discount rate: 0.05
    reports: effort = at(nets + lines, 5); netted = at(nets, 5)
    """
    solution = solved(text, agent="private")
    assert_right(solution, effort=0.7)
    assert solution.report_errors["netted"] is None


def test_entry_that_acts_with_a_lag_swings_as_a_relay_does():
    laws = "states: x = 0; v = 0\ndynamics: x' = v - 0.2*x; v' = 4*{0} - 0.5*v\nhorizon: 8\n"
    laws += "reports: top = peak(x)\n"
    game = laws.format("aggregate(u)") + "controls: u in [0, 1]\nmaximize: u*(1 - aggregate(x)) + x"
    relay = laws.format("u") + "definitions: u = if(x < 1, 1, 0)\nmaximize: u*(1 - x) + x"
    solution, exact = solved(game, agent="private", tol=1e-4), epidsl.simulate(epidsl.parse(relay))
    assert solution.objective == approx(exact.objective, rel=1e-4)
    assert solution.reports["top"] == approx(exact.reports["top"], abs=3 * solution.report_errors["top"])


def test_slopes_that_count_the_effect_on_others_are_caught(monkeypatch):
    monkeypatch.setattr(own_slopes._AmongOthers, "_call", own_slopes.SmoothLowering._call)
    text = "states: x = 0\ncontrols: u\ndynamics: x' = u\nmaximize: u - u^2/2 - aggregate(x)/7\nhorizon: 2"
    solution = epidsl.solve(epidsl.parse(text), agent="private", intervals=10)
    assert not solution.checks["deviation"].passed
    assert not solution.checks["costates"].passed
