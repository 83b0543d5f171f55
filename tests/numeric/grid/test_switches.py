"""Random switches: expectations, histories, private agents, and those that only add to discounting."""

import numpy as np
import pytest

import epidsl

DECAY = """
parameters: w = 1
states: x = 1
dynamics: x' = -x
maximize: w*x
discount rate: 0.1
regimes: first:
  second: w = 3
reports: twice = 2*objective; realised = discounted(w*x)
"""
CHAIN = """
parameters: active = 1
states: a = 1; b = 0; c = 0; d = 0
controls: u
dynamics: a' = b - a; b' = c - b; c' = d - c; d' = u - d
minimize: active*a^2 + u^2
discount rate: 0.1
"""
ENDING = "regimes: ill:\n  cured: active = 0\nswitches: ill -> cured: "


def test_a_simulation_follows_one_history_and_averages_its_objective_over_all():
    model = epidsl.parse(DECAY + "switches: first -> second: rate 0.5 then x = 2*x")
    plain, switched = epidsl.simulate(model), epidsl.simulate(model, switches={"second": 1})
    expected = (1 + 0.5 * 6 / 1.1) / 1.6

    assert (plain.status, switched.status) == ("solved", "solved")
    assert (plain.objective, switched.reports["twice"]) == pytest.approx((expected, 2 * expected), rel=1e-4)
    assert plain.reports["realised"] == pytest.approx(1 / 1.1, rel=1e-6)
    assert switched.reports["realised"] == pytest.approx((1 + 5 * np.exp(-1.1)) / 1.1, rel=1e-6)
    assert switched.at([0.5, 2], "x") == pytest.approx(np.exp([-0.5, -2]) * [1, 2], rel=1e-6)


def test_a_random_switch_races_a_dated_one():
    model = epidsl.parse(DECAY + "switches: first -> second: rate 0.5\n  first -> second: at 1")
    solution = epidsl.solve(model, method="grid")
    reached = np.exp(-1.6)

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(
        (1 + 1.5 / 1.1) * (1 - reached) / 1.6 + reached * 3 / 1.1, rel=1e-4
    )
    assert solution.at([0.9, 1.0], "w") == pytest.approx([1, 3])


def test_effort_can_hasten_a_switch_in_a_model_whose_states_do_not_matter():
    solution = epidsl.solve(
        epidsl.parse("""
        parameters: prize = 0
        states: spent = 0
        controls: e in [0, inf)
        dynamics: spent' = e
        maximize: prize - e^2/2
        discount rate: 1
        regimes: searching:
          found: prize = 4
        switches: searching -> found: rate e
        """)
    )

    # V = (4 - V)^2/2, and e = 4 - V.
    assert solution.objective == pytest.approx(2, rel=1e-6)
    assert solution.policy()["e"] == pytest.approx(2, rel=1e-4)
    assert solution.to_dict()["feedback"][1]["value"] == pytest.approx(4)


def test_a_limit_that_may_tighten_at_any_moment_binds_beforehand():
    solution = epidsl.solve(
        epidsl.parse("""
        parameters: top = 2
        states: x = 0
        controls: u in [-1, 1]
        dynamics: x' = u
        maximize: x
        constraints: x <= top
        discount rate: 1
        regimes: loose:
          tight: top = 1
        switches: loose -> tight: rate 0.01
        reports: highest = peak(x)
        """)
    )

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(1 - np.exp(-1), rel=1e-3)
    assert solution.reports["highest"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("hazard", "rate"), [("rate 0.4", "0.5"), ("rate 0.4*a^2", "0.1 + 0.4*a^2")])
def test_a_switch_that_ends_all_payoffs_is_discounting_in_any_dimension(hazard, rate):
    reports = "\nreports: own = discounted(a^2); written_out = integral(exp(-0.1*t)*a^2)"
    solution = epidsl.solve(epidsl.parse(CHAIN + ENDING + hazard + reports))
    discounted = epidsl.solve(epidsl.parse(CHAIN.replace("rate: 0.1", f"rate: {rate}")))

    assert (solution.status, solution.method) == ("solved", "collocation")
    assert "discounting" in solution.details["why"]
    assert solution.objective == pytest.approx(discounted.objective, rel=1e-5)
    assert solution.reports["own"] == pytest.approx(solution.reports["written_out"], rel=1e-4)
    assert solution.paths.keys() == discounted.paths.keys()


def test_a_cure_that_empties_compartments_ends_the_payoffs_too():
    cure = "regimes: ill:\n  cured:\nswitches: ill -> cured: rate nu then I = 0, R = R + I"
    solution = epidsl.solve(epidsl.parse(f'extends: "lockdown"\ndiscount rate: r\n{cure}'))

    assert (solution.status, solution.method) == ("solved", "collocation")
    assert solution.reports["welfare_loss"] == pytest.approx(1.494957, rel=1e-4)


def test_discounting_by_a_probability_matches_the_grid_with_a_date_besides():
    model = epidsl.parse(
        "time: discrete\nparameters: active = 1\nstates: x = 1\ncontrols: u\ndynamics: x(+1) = x + u\n"
        "minimize: active*x^2 + 9*u^2\ndiscount factor: 0.9\n"
        "regimes: early:\n  ill: active = 2\n  cured: active = 0\n"
        "switches: early -> ill: at 3\n  ill -> cured: probability 0.2"
    )
    direct, grid = epidsl.solve(model), epidsl.solve(model, method="grid")

    assert direct.method != "grid" and direct.status == grid.status == "solved"
    assert direct.objective == pytest.approx(grid.objective, rel=1e-5)


def test_a_regime_in_which_something_can_still_be_gained_is_not_discounted_away():
    with pytest.raises(epidsl.ModelError, match="4 states"):
        epidsl.solve(epidsl.parse(CHAIN.replace("u^2", "u^2 - u") + ENDING + "rate 0.4"))


def test_probabilities_that_add_up_to_more_than_one_are_not_solved():
    switches = "switches: first -> second: probability 0.7\n  first -> first: probability 0.7*x"
    text = "time: discrete" + DECAY.replace("x' = -x", "x(+1) = x/2") + switches
    solution = epidsl.solve(epidsl.parse(text), method="grid")

    assert solution.status == "failed"
    assert "at t = 0 this probability takes the total" in solution.reason.message


def test_private_agents_who_move_a_state_themselves_are_refused():
    text = 'extends: "sir_private"\nregimes: one:\nswitches: one -> one: rate 0.01 then S = S + R, R = 0'
    with pytest.raises(epidsl.ModelError, match="every state is an aggregate"):
        epidsl.solve(epidsl.parse(text), agent="private")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"switches": {"ampel": 3}}, "no random switch to 'ampel'"),
        ({"switches": {"ample": [3, 9]}}, "at t = 9 the model is in ample"),
        ({"switches": {"ample": 2.5}}, "within a period"),
        ({"switches": {"ample": -1}}, "above 0"),
        ({"switches": ["ample"]}, "must be a dict"),
        ({"ranges": {"R": (0, 1)}}, "its axes are S, I"),
        ({"ranges": {"I": (0, 0.1)}}, "leaves out the initial value"),
        ({"ranges": {"I": (1, 0)}}, "the lower first"),
        ({"method": "collocation"}, "needs the grid method"),
        ({"intervals": 10}, "its own spacing"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(epidsl.ModelError, match=words):
        epidsl.solve("capacity_increase", **options)


def test_a_short_window_in_a_hazard_is_not_stepped_over():
    model = epidsl.parse(DECAY + "switches: first -> second: rate if(1 <= t < 1.1, 10, 0)")
    gain = 2 / 1.1 * np.exp(-1.1) * 10 / 11.1 * (1 - np.exp(-1.11))

    assert epidsl.simulate(model).objective == pytest.approx(1 / 1.1 + gain, rel=2e-3)


@pytest.mark.parametrize(("chance", "cost"), [("1", 1), ("if(t >= 2, 1, 0)", 2.71), ("u", 1.1)])
def test_a_switch_that_ends_payoffs_may_be_certain(chance, cost):
    text = """
    time: discrete
    parameters: active = 1
    states: x = 1
    controls: u in [0, 1]
    dynamics: x(+1) = x
    minimize: active*x + 0.1*u^2
    discount factor: 0.9
    """
    solution = epidsl.solve(epidsl.parse(f"{text}{ENDING}probability {chance}"))

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(cost)


def test_the_grid_resolves_a_tiny_seed_that_only_a_reset_plants():
    text = """
    compartments: S = 1; I = 0
    flows: S -> I: 0.3*S*I; I -> S: 0.1*I
    minimize: I
    discount rate: 0.01
    regimes: calm:
      wave:
    switches: calm -> wave: rate 0.01 then I = 1e-7, S = 1 - 1e-7
    """
    t = np.arange(0.05, 2000, 0.1)
    logistic = 2 / 3 / (1 + (2 / 3 / 1e-7 - 1) * np.exp(-0.2 * t))
    once_seeded = 0.1 * logistic @ np.exp(-0.01 * t)

    assert epidsl.simulate(epidsl.parse(text)).objective == pytest.approx(once_seeded / 2, rel=2e-3)


@pytest.mark.parametrize("method", ["grid", "collocation"])
@pytest.mark.parametrize(
    ("clock", "law", "value"),
    [("continuous", "x' = 0", 1 + 3 * 9 + 3 * 9), ("discrete", "x(+1) = x", 1 + 3 * 9 + 4 * 109)],
)
def test_dated_switches_that_share_a_date_or_fall_on_the_horizon(method, clock, law, value):
    text = f"""
    time: {clock}
    parameters: w = 1
    states: x = 1
    controls: u in [-1, 1]
    definitions: stock = w*x + 1
    dynamics: {law}
    maximize: w*x - u^2
    terminal value: w*x
    horizon: 2
    regimes: a:
      b: w = 2
      c: w = 3
      d: w = 4
    switches: a -> b: at 1 then x = x + 3*w
      b -> c: at 1 then x = stock
      c -> d: at 2 then x = x + 50*t
    """
    assert epidsl.solve(epidsl.parse(text), method=method).objective == pytest.approx(value, rel=1e-5)
