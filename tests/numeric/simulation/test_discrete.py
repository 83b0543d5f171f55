import numpy as np
import pytest
from pytest import approx

import epidsl

HALVING = """
time: discrete
states: x = 8
dynamics: x(+1) = x/2
"""


def test_every_period_follows_the_difference_equation():
    run = epidsl.simulate(
        epidsl.parse("""
        time: discrete
        compartments: S = 0.99; I = 0.01; R = 0
        flows: S -> I: if(t == 3, 0, 0.9)*S*I; I -> R: 0.4*I
        horizon: 30
        """)
    )
    S, I, expected = 0.99, 0.01, []
    for t in range(31):
        expected.append(I)
        new = (t != 3) * 0.9 * S * I
        S, I = S - new, 0.6 * I + new
    assert run.t.tolist() == list(range(31))
    assert run["I"] == approx(expected, rel=1e-13)
    assert run.at(4.5, "I") == run["I"][4]


def test_sums_leave_out_the_end_of_a_finite_horizon():
    run = epidsl.simulate(
        epidsl.parse(f"""{HALVING}
        horizon: 3
        maximize: x
        discount factor: 0.5
        terminal value: 16*x
        reports:
          total = integral(x); part = integral(x, 1, 3); last = final(x); low = trough(x)
          second = at(x, 2); crossing = when(x < 3); top = peak_time(t*(4 - t))
        """)
    )
    assert run.objective == approx(8 + 2 + 0.5 + 2)
    assert run.reports == approx(
        {"total": 14, "part": 6, "last": 1, "low": 1, "second": 2, "crossing": 2, "top": 2}
    )


def test_an_infinite_horizon_includes_tails_and_limits():
    run = epidsl.simulate(
        epidsl.parse(f"""{HALVING}
        maximize: x + 1
        discount factor: 0.9999
        reports: total = integral(x); last = final(3 - x); far = at(x, 1e9); top = peak(-x)
        """)
    )
    assert run.objective == approx(8 / (1 - 0.9999 / 2) + 1e4, rel=1e-10)
    assert run.reports == approx({"total": 16, "last": 3, "far": 0, "top": 0})


def test_steady_growth_has_a_discounted_value_but_no_limit():
    model = epidsl.parse("""
        time: discrete
        parameters: g = 1.02
        states: y = 1
        dynamics: y(+1) = g*y
        maximize: y
        discount factor: 0.95
        reports: last = final(y)
        """)
    run = epidsl.simulate(model)
    assert run.objective == approx(1 / (1 - 0.95 * 1.02))
    assert run.reports["last"] is None
    assert "last has no value" in run.warnings[0].message
    assert epidsl.simulate(model.set(g=1.06)).status == "unbounded"


def test_a_cycle_has_no_limit():
    model = epidsl.parse("time: discrete\nstates: x = 1\ndynamics: x(+1) = -x\nreports: last = final(x)")
    assert epidsl.simulate(model).reports["last"] is None


def test_a_broken_constraint_is_a_warning():
    run = epidsl.simulate(epidsl.parse(HALVING + "constraints: floor: x >= 1.5"), until=3)
    assert run.status == "solved"
    assert "floor is broken by 0.5 at t = 3" in run.warnings[0].message


def test_no_choice_is_judged_at_the_end():
    model = epidsl.parse(HALVING + "controls: u\nhorizon: 3\nconstraints: u <= 2\nreports: top = peak(u)")
    run = epidsl.simulate(model.fix(u="t"))
    assert (run.reports["top"], run.broken_constraints) == (2, ())


def test_a_nan_is_traced_to_its_line():
    run = epidsl.simulate(epidsl.parse("time: discrete\nstates: x = 2\ndynamics:\n  x(+1) = log(x)"))
    assert (run.status, run.reason.source.line) == ("failed", 4)
    assert "at t = 2" in run.reason.message


@pytest.mark.parametrize(("until", "words"), [(2.5, "within a period"), (1e9, "more than")])
def test_an_end_that_cannot_be_run_is_refused(until, words):
    with pytest.raises(epidsl.ModelError, match=words):
        epidsl.simulate(epidsl.parse(HALVING), until=until)


def test_a_long_run_is_exact_in_every_period():
    run = epidsl.simulate(epidsl.parse("time: discrete\nstates: x = 0\ndynamics: x(+1) = x + t"), until=1234)
    assert np.array_equal(run["x"], run.t * (run.t - 1) / 2)


def test_a_tiny_risk_of_infection_keeps_its_digits():
    run = epidsl.simulate(
        epidsl.parse("time: discrete\nstates: x = 1e-20\ndynamics: x(+1) = 1 - exp(-2*x)\nhorizon: 3")
    )
    assert run["x"] == approx([1e-20, 2e-20, 4e-20, 8e-20], rel=1e-12, abs=0)
