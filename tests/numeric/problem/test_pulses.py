from math import exp, lgamma, pi, sqrt

import pytest
from pytest import approx

import epidsl
from epidsl.numeric.problem.probing import Probe

# Each pulse is about 0.02 wide at t = 640, and is given with its area.
PULSES = {
    "Gaussian": ("exp(-((t - day)/w)^2)", 0.02 * sqrt(pi)),
    "logistic pair": ("rise(640) - rise(640.05)", 0.05),
    "logistic pair in numbers": ("1/(1 + exp((640 - t)/0.01)) - 1/(1 + exp((640.05 - t)/0.01))", 0.05),
    "logistic density": ("exp((t - 640)/0.02)/(1 + exp((t - 640)/0.02))^2", 0.02),
    "sech squared": ("1 - tanh((t - day)/w)^2", 0.04),
    "Lorentzian squared": ("1/(1 + ((t - day)/w)^2)^2", 0.01 * pi),
    "one-sided": ("if(t > day, exp((day - t)/w), 0)", 0.02),
    "parabola": ("max(0, 1 - ((t - day)/w)^2)", 0.08 / 3),
    "on a trend": ("(t - 500)/1e6 + exp(-((t - day)/w)^2)", 0.02 * sqrt(pi)),
    "by a clock": ("exp(-((age - 3 - 2*day)/w)^2)", 0.01 * sqrt(pi)),
}
PARTS = """
parameters: day = 640; w = 0.02
definitions: rise(c) = 1/(1 + exp(-(t - c)/0.01))
"""


def solved(run, text, **options):
    solution = run(epidsl.parse(text), **options)
    assert solution.status == "solved", solution.reason
    return solution


@pytest.mark.parametrize(("pulse", "area"), PULSES.values(), ids=PULSES)
def test_a_simulation_finds_a_short_pulse(pulse, area):
    text = f"{PARTS}states: x = 0; age = 3\ndynamics: x' = {pulse}; age' = 2\nhorizon: 1000\n"
    assert solved(epidsl.simulate, text + "reports: it = final(x)").reports["it"] == approx(area, rel=1e-6)


def test_a_pulse_in_a_report_alone_is_found_on_an_endless_run():
    text = "states: x = 1\ndynamics: x' = 2 - x\nreports: it = integral(x*exp(-(t - 9000)^2))"
    assert solved(epidsl.simulate, text).reports["it"] == approx(2 * sqrt(pi))


def test_an_endless_run_in_periods_waits_for_a_late_pulse():
    text = (
        "time: discrete\nstates: x = 0\ndynamics: x(+1) = x + exp(-((t - 5000)/3)^2)\nreports: it = final(x)"
    )
    assert solved(epidsl.simulate, text).reports["it"] == approx(3 * sqrt(pi))


def test_every_pulse_of_a_cycle_is_found():
    text = "states: x = 0\ndynamics: x' = -x\nreports: it = integral(sin(t)^20000)\n"
    wallis = sqrt(pi) * exp(lgamma(10000.5) - lgamma(10001))
    assert solved(epidsl.simulate, text, until=110 * pi).reports["it"] == approx(110 * wallis)


@pytest.mark.parametrize("method", ["collocation", "bvp"])
@pytest.mark.parametrize(
    "problem",
    [
        "dynamics: x' = (1 - u)*p\nminimize: u^2\nterminal value: x\nhorizon: 2000",
        "dynamics: x' = u - x\nminimize: u^2 + (1 - u)*p\nhorizon: 2000",
    ],
)
def test_the_best_policy_answers_a_short_pulse(problem, method):
    """Pointwise, u = p/2 at a cost of p - p^2/4, and sech^2 and sech^4 have the areas 2 and 4/3."""
    text = f"states: x = 0\ncontrols: u in [0, 1]\ndefinitions: p = 1 - tanh(10*(t - 1234))^2\n{problem}"
    solution = solved(epidsl.solve, text, method=method)
    assert solution.objective == approx((2 - 1 / 3) / 10, rel=1e-5)
    assert solution.at(1234)["u"] == approx(0.5, abs=1e-2)


def test_a_constraint_that_binds_for_a_moment_is_kept_on_an_infinite_horizon():
    text = "states: x = 1\ncontrols: u\ndynamics: x' = u - x\nminimize: u^2\ndiscount rate: 0.002\n"
    solution = solved(epidsl.solve, text + "constraints: u >= exp(-(t - 900)^2)")
    assert solution.objective == approx(sqrt(pi / 2) * exp(-1.8 + 0.002**2 / 8), rel=1e-5)


@pytest.mark.parametrize("horizon", ["horizon: 400", ""])
@pytest.mark.parametrize("rate", ["1 + 0.3*cos(t/58)", "exp(-t/30)", "exp(0.01*t)", "exp(sin(t))", "sqrt(t)"])
def test_what_changes_in_plain_sight_adds_no_stop(rate, horizon):
    dates = Probe.of(epidsl.parse(f"states: x = 1\ndynamics: x' = {rate} - x/10\n{horizon}")).dates
    assert (len(dates.between(0, 400)), dates.last_known) == (0, 0)


def test_a_brief_import_of_cases_costs_what_the_same_cases_cost_at_once():
    """The pulse is symmetric about day 150, so the two differ only by the square of its width."""
    text = """
    compartments: S = 0.999; I = 0.001
    controls: u in [0, 0.8]
    minimize: 0.05*u^2 + I
    discount rate: 0.005
    flows: S -> I: 0.3*(1 - u)*S*I; I ->: 0.1*I"""
    pulse = "; -> I: 0.05/(1 + exp((149.97 - t)/0.01)) - 0.05/(1 + exp((150.03 - t)/0.01))"
    reset = "\n    regimes: before: ; after:\n    switches: before -> after: at 150 then I = I + 0.003"
    brief, sudden = (solved(epidsl.solve, text + more).objective for more in (pulse, reset))
    assert brief == approx(sudden, rel=1e-5)
