"""Rules that switch at a threshold of the states, against values worked out by hand."""

from math import cos, log

import numpy as np
import pytest
from pytest import approx

import epidsl


def simulated(text, **options):
    solution = epidsl.simulate(epidsl.parse(text), **options)
    assert solution.status == "solved", solution.reason
    return solution


def test_states_reports_definitions_and_paths_agree_on_a_threshold():
    """From t = 1.5 the tank stays at 3 with a pump of 5 on for 2/5 of the time."""
    solution = simulated("""
    states: level = 0; hours = 0; wear = 0
    definitions: pump = if(level >= 3, 5, 0); squared = pump^2
    dynamics: level' = 2 - pump; hours' = if(2*level < 6, 0, 1); wear' = pump^2
    horizon: 11.5
    minimize: squared
    reports:
      by_state = final(hours); by_name = integral(if(pump > 1, 1, 0)); by_wear = final(wear)/25
      by_other_words = integral(if(log(level^2) <= log(9), 0, 1)); by_objective = objective/25
    """)
    assert solution.reports == approx(dict.fromkeys(solution.reports, 4), rel=1e-8)
    assert [solution.at(7)[name] for name in ("level", "pump", "squared")] == approx([3, 2, 10], rel=1e-8)
    assert solution.at(1)["pump"] == 0


@pytest.mark.parametrize("speed", [1, 0.3, 7])
def test_the_moment_of_arrival_on_a_threshold_reads_one_side_or_the_mean(speed):
    solution = simulated(f"""
    states: x = 0; y = 1
    dynamics: x' = {speed}*if(x > 1, -3, 1); y' = if(y > 0, -{speed}, 0)
    horizon: 11
    reports: top = peak(if(x > 1, 4, 0)); first = when(x > 1)*{speed}; empty = final(if(y == 0, 1, 0))
    """)
    assert solution.reports == approx({"top": 1, "first": 1, "empty": 1})
    assert max(solution.report_errors.values()) < 1e-8


def test_a_rule_outlasts_a_reset_and_a_change_of_regime():
    """x is held from t = 1 to 4 with a share of 1/4, falls back from 3 until t = 6, and then needs 1/2."""
    solution = simulated("""
    states: x = 0
    regimes:
      strong: brake = 4
      weak: brake = 2
    switches: strong -> weak: at 4 then x = 3
    dynamics: x' = 1 - if(x > 1, brake, 0)
    horizon: 10
    reports: it = integral(if(x > 1, 1, 0))
    """)
    assert solution.reports["it"] == approx(3 / 4 + 2 + 4 / 2)


def test_a_lockdown_holds_an_epidemic_on_its_threshold_until_herd_immunity():
    """While I = 0.04, S falls by 0.1*I a day down to 1/3, and 0.3*S*(1 - 0.96*share) = 0.1."""
    solution = simulated("""
    compartments: S = 0.9; I = 0.04
    definitions: L = if(I > 0.04, 0.8, 0)
    flows: S -> I: 0.3*(1 - L)^2*S*I; I ->: 0.1*I
    reports: days = integral(if(L > 0, 1, 0)); top = peak(I)
    """)
    days = (0.9 - 1 / 3 - log(2.7) / 3) / (0.96 * 0.004)
    assert solution.reports == approx({"days": days, "top": 0.04}, rel=1e-7)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        # A stock that is given out as fast as it comes in.
        (
            "compartments: S = 0; V = 0\nflows: -> S: 0.3 + 0.1*sin(t); S -> V: if(S > 0, 1, 0)\n"
            "horizon: 20\nreports: it = integral(if(S > 0, 1, 0))",
            6 + 0.1 * (1 - cos(20)),
        ),
        # A moving threshold, and a rule that ends on a date.
        (
            "states: x = 0\ndynamics: x' = 1 - if(x > 1 + t/2 and t < 8, 4, 0)\n"
            "horizon: 10\nreports: it = final(x)",
            7,
        ),
        # Two rules that flip independently, for a quarter and a half of the time from t = 2.
        (
            "states: x = 0; y = 0\ndynamics: x' = if(x > 1, -3, 1); y' = if(y > 2, -1, 1)\n"
            "horizon: 10\nreports: it = integral(if(x > 1 and y > 2, 1, 0))",
            1,
        ),
        # Two rules that flip as one, since x + y is conserved.
        (
            "states: x = 0; y = 1; z = 0\ndefinitions: on = if(x > 0.5 and y < 0.5, 1, 0)\n"
            "dynamics: x' = 1 - 4*on; y' = 4*on - 1; z' = if(y < 0.5, 1, 0)\n"
            "horizon: 10.5\nreports: it = final(z)",
            2.5,
        ),
        # A rule that reads another.
        (
            "states: x = 0; z = 0\ndefinitions: b = if(x > 1, 4*x, 0)\n"
            "dynamics: x' = 1 - b; z' = if(b > 0, 1, 0)\nhorizon: 9\nreports: it = final(z)",
            2,
        ),
        # A spiral that reaches the origin in finite time: with means a and b, 2b - a = 1 and 2a + b = 0.
        (
            "states: x = 1; y = 0\ndefinitions: a = if(x > 0, 1, -1); b = if(y > 0, 1, -1)\n"
            "dynamics: x' = 2*b - a - 1; y' = -2*a - b\nhorizon: 9\n"
            "reports: it = at(b, 8) + final(x^2 + y^2)",
            0.4,
        ),
        # Swings that never fade are followed one by one, and keep their energy.
        (
            "states: x = 1; v = 0\ndynamics: x' = v; v' = if(x > 0, -1, 1)\n"
            "horizon: 60\nreports: it = final(v^2/2 + abs(x))",
            1,
        ),
        # A branch that is not defined beyond its threshold.
        (
            "states: x = 1\ndynamics: x' = -if(x > 0, sqrt(x), 0)\nhorizon: 5\nreports: it = integral(x)",
            2 / 3,
        ),
        # A short window and a short pulse, both set off by a state.
        (
            "states: x = 1; y = 0\ndynamics: x' = x; y' = x*if((x - 500)^2 < 1e-4, 1, 0)\n"
            "horizon: 8\nreports: it = final(y) + integral(x*if(abs(x - 700) < 0.01, 1, 0))",
            0.04,
        ),
        (
            "states: x = 1; y = 0\ndynamics: x' = x; y' = x*(1 - tanh(5*(x - 300))^2)\n"
            "horizon: 8\nreports: it = final(y)",
            0.4,
        ),
    ],
)
def test_a_rule_gives_the_limit_of_small_time_steps(text, value):
    assert simulated(text).reports["it"] == approx(value, rel=1e-6)


def test_many_rules_slide_at_once():
    """Each x holds where 1 = 4 s + s^2, with s the share of its own rule and of its neighbour's."""
    names = range(5)
    laws = [f"x{i}' = 1 - if(x{i} > 0, 4 + if(x{(i + 1) % 5} > 0, 1, 0), 0)" for i in names]
    states = "; ".join(f"x{i} = -{i + 1}/10" for i in names)
    text = f"states: {states}\ndynamics: {'; '.join(laws)}\nhorizon: 3\nreports: it = final(if(x2 > 0, 1, 0))"
    assert simulated(text).reports["it"] == approx(5**0.5 - 2)


LAGGED = """
states: tap = 0; heat = 0
dynamics: tap' = 1 - if(heat > 2, 3, 0); heat' = 3*(tap - heat)
reports: end = final(heat); swing = final(tap); hours = integral(if(heat > 2, 1, 0))
"""


def test_switches_that_come_ever_faster_end_on_the_threshold():
    """Since tap' = 1 - 3*on, the rule is on for (t - tap)/3."""
    solution = simulated(LAGGED, until=32, tol=1e-4)
    assert solution.reports == approx({"end": 2, "swing": 2, "hours": 10}, rel=1e-7)
    assert solution.at(np.array([20.0, 30.0]))["heat"] == approx(2)


def test_the_errors_of_reports_cover_the_swings_that_are_left_out():
    cut, followed = (simulated(LAGGED, until=6.4, tol=tol) for tol in (1e-3, 1e-6))
    assert "swings" in cut.checks and "swings" not in followed.checks
    for name, value in followed.reports.items():
        assert abs(cut.reports[name] - value) <= 3 * cut.report_errors[name] < 0.2
