"""Comparisons with a fixed policy and with other settings, and reports over both sides."""

import math

import numpy as np
import pytest

import epidsl

# The least cost is x(0)^2, with u = -x. Under u = -g*x it is x(0)^2*(1 + g^2)/(2*g).
REGULATOR = epidsl.parse("""
states: x = 1
controls: u
dynamics: x' = u
minimize: x^2 + u^2
reports: half_life = when(x <= 0.5)
""")

DECAY = """
parameters: g = 0.5
states: x = 1
dynamics: x' = -g*x
maximize: x
"""


def test_a_fixed_policy_costs_what_the_closed_form_says():
    found = epidsl.compare(
        REGULATOR, REGULATOR.fix(u="-2*x"), reports={"ratio": "second(objective)/objective"}
    )
    assert found.status == "solved" and found.labels == ("planner", "u = -2*x")
    assert found.welfare_gap == pytest.approx(0.25, rel=1e-4)
    assert found.reports == {"ratio": pytest.approx(1.25, rel=1e-5)}
    assert found.second.reports["half_life"] == pytest.approx(math.log(2) / 2, rel=1e-5)
    assert found.wedges == {} and found.wedges_matched_by is None
    frame = found.to_frame().loc[:5]
    assert frame["first.x"].to_numpy() == pytest.approx(np.exp(-frame.index), abs=1e-3)
    assert frame["second.u"].to_numpy() == pytest.approx(-2 * np.exp(-2 * frame.index), abs=1e-5)


def test_reports_read_the_crossing_and_each_other_on_either_side():
    reports = {
        "level": "crossing(u)",
        "early": "crossing_time(u)",
        "late": "second(crossing_time(u))",
        "mean": "integral(u, 0, early)/early",
        "nested": "second(at(x, first(half_life)))",
    }
    found = epidsl.compare(REGULATOR, REGULATOR.fix(u="-4*x^2"), against="x", reports=reports)
    # On the second side x = 1/(1 + 4*t).
    expected = [0.25, math.log(4), 0.75, -0.75 / math.log(4), 1 / (1 + 4 * math.log(2))]
    assert list(found.reports.values()) == pytest.approx(expected, rel=1e-3)


def test_the_gap_is_positive_when_the_first_side_does_better_under_either_sense():
    for sense, gap in (("maximize", 1), ("minimize", -1)):
        model = epidsl.parse(DECAY.replace("maximize", sense))
        found = epidsl.compare(model, model.set(g=1))
        assert found.welfare_gap == pytest.approx(gap, rel=1e-5) and found.labels == ("g = 0.5", "g = 1")


def test_opposite_senses_have_no_gap():
    found = epidsl.compare(epidsl.parse(DECAY), epidsl.parse(DECAY.replace("maximize", "minimize")))
    assert found.welfare_gap is None and "one side maximizes" in found.warnings[0].message


def test_reports_discount_at_a_rate_that_moves():
    model = epidsl.parse(DECAY + "discount rate: x\nhorizon: 2")
    found = epidsl.compare(
        model, model.set(g=1), reports={"a": "discounted(x)", "b": "second(discounted(x))"}
    )
    accrued = (1 - np.exp([-1, -2])) / [0.5, 1]
    assert list(found.reports.values()) == pytest.approx(1 - np.exp(-accrued), rel=1e-5)


def test_reports_in_discrete_time_are_sums():
    model = epidsl.parse(DECAY.replace("x' = -g*x", "x(+1) = g*x") + "time: discrete\ndiscount factor: 0.9")
    reports = {"a": "integral(x, 0, 3)", "b": "second(discounted(x))"}
    found = epidsl.compare(model, model.set(g=0.8), reports=reports)
    assert found.reports == pytest.approx({"a": 1.75, "b": 1 / (1 - 0.72)}, rel=1e-6)


def test_a_report_without_a_value_is_none_and_says_why():
    found = epidsl.compare(REGULATOR, REGULATOR.fix(u="-2*x"), against="x", reports={"at": "2*crossing(u)"})
    assert found.crossings == () and found.reports == {"at": None}
    assert "it needs crossing(u)" in found.warnings[-1].message


def test_a_state_that_turns_is_named_with_its_turning_point():
    model = epidsl.load("sir")
    found = epidsl.compare(model, model.scenario("mild"), against="I")
    first, second = (warning.message for warning in found.warnings)
    assert "I is not monotone on the first side" in first and "second side" in second
    assert float(first.rpartition("= ")[2]) == pytest.approx(1 - (1 + math.log(3 * 0.999)) / 3, abs=2e-4)
    assert found.status == "solved" and found.welfare_gap is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reports": {"r": "second(half_lif)"}}, "did you mean 'half_life'"),
        ({"reports": {"r": "second(x)"}}, "changes over time"),
        ({"reports": {"r": "first(x, u)"}}, "takes one argument"),
        ({"reports": {"r": "crossing(u)"}}, "--against"),
        ({"reports": {"r": "crossing(x)"}, "against": "x"}, "not a control"),
        ({"reports": {"r": "second(s)", "s": "1"}}, "before it is known"),
        ({"reports": {"r": "r + 1"}}, "before it is known"),
        ({"reports": {"x": "1"}}, "is taken"),
        ({"reports": {"objective": "1"}}, "is taken"),
        ({"reports": {"2 r": "1"}}, "not a name"),
        ({"reports": {"r": "1 +"}}, "--report"),
        ({"reports": ["r=1"]}, "reports must be"),
        ({"against": "u"}, "not a state"),
        ({"against": 1}, "against must be"),
        ({"other_agent": "market"}, "no agent"),
        ({"other_agent": "private"}, "no externality"),
    ],
)
def test_bad_input_is_refused_before_anything_is_solved(arguments, message, monkeypatch):
    monkeypatch.setattr(
        "epidsl.studies.comparisons.comparison.solve_with_chances", lambda *_, **__: pytest.fail("solved")
    )
    with pytest.raises(epidsl.ModelError, match=message):
        epidsl.compare(REGULATOR, REGULATOR.set(x=2), **arguments)


def test_a_chance_constraint_binds_the_planner_and_is_measured_under_a_fixed_policy():
    model = epidsl.parse(
        "parameters: a = 1\nuncertain: a ~ uniform(0.5, 1.5)\nstates: x = 0\ncontrols: u in [0, 5] constant\n"
        "dynamics: x' = a*u\nmaximize: u\nhorizon: 1\nconstraints: x <= 1 with probability 90%"
    )
    found = epidsl.compare(model, model.fix(u=1))
    assert found.status == "solved"
    assert found.welfare_gap == pytest.approx(1 / 1.4 - 1, rel=1e-3)
    assert found.second.reports["probability"] == pytest.approx(0.5, abs=0.02)


def test_sides_that_start_at_different_steady_states_are_warned_of():
    model = epidsl.parse(
        "parameters: g = 1\nstates: x = steady\ndynamics: x' = g - x\nmaximize: x\nhorizon: 1"
    )
    (warning,) = epidsl.compare(model, model.set(g=2)).warnings
    assert "x = 1 and 2" in warning.message
    assert not epidsl.compare(model, model.set(g="if(t < 0, 1, 2)")).warnings
