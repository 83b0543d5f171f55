"""What a simulation says of itself: the errors of its reports, and the checks that can fail it."""

from fractions import Fraction
from math import asin, e, exp, log, pi, sqrt

import pytest
from pytest import approx
from scipy.special import lambertw

import epidsl

SPARED = -lambertw(-3 * 0.999 * exp(-3)).real / 3
CLOSED_FORMS = {
    "compartments: S = 0.999; I = 0.001\nflows: S -> I: 0.3*S*I; I ->: 0.1*I": {
        "final(S)": SPARED,
        "peak(I)": 1 - (1 + log(3 * 0.999)) / 3,
        "at(S, peak_time(I))": 1 / 3,
        "integral(I)": 10 * (1 - SPARED),
        "integral(if(S > 0.5, I, 0))": log(0.999 / 0.5) / 0.3,
    },
    "states: x = 1\ndynamics: x' = -x\ndiscount rate: 0.01\nmaximize: 1 + x": {
        "peak_time(t*x)": 1,
        "peak_time(-(x - 0.5)^4)": log(2),
        "peak_time(min(t/5, x))": lambertw(5).real,
        "peak(min(t/5, x))": lambertw(5).real / 5,
        "when(x < 1e-3)": log(1000),
        "integral(if(x > 0.37, 1, 0))": -log(0.37),
        "integral(if(t*x > 0.3678, 1, 0))": (lambertw(-0.3678) - lambertw(-0.3678, -1)).real,
        "integral(if(t*x > 0.999*peak(t*x), 1, 0))": (lambertw(-0.999 / e) - lambertw(-0.999 / e, -1)).real,
        "integral(x/sqrt(t))": sqrt(pi),
        "integral(1/(1 + t)^2)": 1,
        "objective": 100 + 1 / 1.01,
    },
    "states: x = 1\ndynamics: x' = -x^2": {"final(2 + x)": 2, "integral(x^2)": 1, "integral(x^1.5)": 2},
    "states: x = 0; v = 1\ndynamics: x' = v; v' = -x\nhorizon: 40*3.141592653589793": {
        "final(v)": 1,
        "integral(if(x > 0.9, 1, 0))": 20 * (pi - 2 * asin(0.9)),
        "integral(abs(x))": 80,
        "when(x > 0.99999)": asin(0.99999),
    },
    "states: x = 1\ndynamics: x' = x - 2*exp(-t)\nhorizon: 6": {"final(x)": exp(-6)},
    "time: discrete\nstates: x = 1\ndynamics: x(+1) = 0.99*x\ndiscount factor: 0.95\nmaximize: x": {
        "final(1 + x)": 1,
        "integral(x)": 100,
        "when(x < 0.5)": 69,
        "integral(if(x > 0.5, 1, 0))": 69,
        "peak_time((t + 0.5)*x)": 99,
        "objective": 1 / (1 - 0.95 * 0.99),
    },
    "time: discrete\nstates: x = 1\ndynamics: x(+1) = x/(1 + x)": {"integral(x^2)": pi**2 / 6},
}


@pytest.mark.parametrize("text", CLOSED_FORMS)
def test_the_error_of_each_report_is_honest_and_useful(text):
    exact = CLOSED_FORMS[text]
    reports = "".join(f"\n  r{i} = {report}" for i, report in enumerate(exact))
    solution = epidsl.simulate(epidsl.parse(f"{text}\nreports:{reports}"))
    assert solution.status == "solved", solution.reason
    for i, (report, value) in enumerate(exact.items()):
        miss, stated = abs(solution.reports[f"r{i}"] - value), solution.report_errors[f"r{i}"]
        assert miss <= max(3 * stated, 1e-8 * value), report
        assert stated <= max(1e3 * miss, 1e-5 * value), report


def chaos(periods):
    text = "time: discrete\nstates: x = 0.3\ndynamics: x(+1) = 3.9*x*(1 - x)\nreports: it = final(x)"
    return epidsl.simulate(epidsl.parse(text), until=periods)


def test_rounding_errors_that_grow_are_stated_and_then_fail_the_run():
    x = Fraction(3, 10)
    for _ in range(35):
        x = (Fraction(39, 10) * x * (1 - x)).limit_denominator(10**40)
    short, long = chaos(35), chaos(200)
    assert short.status == "solved"
    assert 1e-12 < abs(short.reports["it"] - x) <= 3 * short.report_errors["it"] < 1e-5
    assert (long.status, long.checks["rounding"].passed) == ("inaccurate", False)
    assert "report it is known only" in long.warnings[0].message


def test_a_count_that_meets_its_threshold_exactly_raises_no_alarm():
    text = "time: discrete\nstates: n = 0; x = 0.3\ndynamics: n(+1) = n + 1; x(+1) = if(n >= 10, 0.7, x)\n"
    solution = epidsl.simulate(epidsl.parse(text + "horizon: 20\nreports: it = when(x >= 0.7 and n == 11)"))
    assert (solution.status, solution.reports["it"], solution.warnings) == ("solved", 11, ())
    assert solution.report_errors["it"] < 1e-9


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
@pytest.mark.parametrize(
    "stocks",
    [
        "compartments: B = 30; U = 0\nflows: B -> U: 2",
        "compartments: B = 1e-3; U = 1e3\nflows: B -> U: 5e-5",
        "compartments: B = 5; U = 0\nflows: B -> U: 1; -> B: t/16",  # it recovers by the end
        "compartments: B = 0; U = 1\nflows: U -> B: 0.01*U; B ->: 0.1*B + exp(-(t - 20)^2)",
    ],
)
def test_a_stock_that_runs_out_is_never_solved(clock, stocks):
    model = epidsl.parse(f"time: {clock}\n{stocks}\nhorizon: 40\nminimize: U")
    solution = epidsl.simulate(model)
    assert (solution.status, solution.checks["compartments"].passed) == ("inaccurate", False)
    assert "B runs out" in solution.reason.hint
    assert epidsl.solve(model).status == "infeasible"


@pytest.mark.parametrize(
    "text",
    [
        "flows: B -> U: if(B > 0, 0.07, 0)",
        "flows: B -> U: min(0.07, 100*B)",
        "flows: B -> U: 0.7/30",
        "time: discrete\nflows: B -> U: min(0.07, B)",
        "time: discrete\nflows: B -> U: 0.7/30",
    ],
)
def test_a_stock_that_is_just_used_up_raises_no_alarm(text):
    text = f"compartments: B = 0.7; U = 0\n{text}\nhorizon: 30\nreports: left = final(B); used = final(U)"
    solution = epidsl.simulate(epidsl.parse(text))
    assert (solution.status, solution.broken_constraints) == ("solved", ())
    assert solution.reports == approx({"left": 0, "used": 0.7}, abs=1e-9)


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
@pytest.mark.parametrize(
    ("outflow", "status"), [("1e-4", "inaccurate"), ("1e-6*B", "solved"), ("1e-4*exp(-t/1e4)", "solved")]
)
def test_an_endless_run_sees_whether_a_stock_will_run_out_later(clock, outflow, status):
    solution = epidsl.simulate(epidsl.parse(f"time: {clock}\ncompartments: B = 100\nflows: B ->: {outflow}"))
    assert solution.status == status, solution.reason
