from math import exp, log

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import epidsl
from tests.numeric.known_answers import SIR

DECAY = "states: x = 1\ndynamics: x' = -x\n"


def simulated(text, **options):
    solution = epidsl.simulate(epidsl.parse(text), **options)
    assert solution.status == "solved", solution.reason
    return solution


@pytest.mark.parametrize("seed", [1e-3, 1e-7, 1e-15])
@pytest.mark.parametrize("people", [1, 3e8])
def test_the_final_size_and_the_peak_of_an_epidemic(seed, people):
    text = f"""
    parameters: N = {people}
    compartments: S = N*(1 - {seed}); I = N*{seed}; R = 0
    flows: S -> I: 0.3*S*I/N; I -> R: 0.1*I
    reports: spared = final(S)/N; top = peak(I)/N; sick_days = integral(I)/N; at_top = at(S, peak_time(I))/N
    """
    spared = -lambertw(-3 * (1 - seed) * exp(-3)).real / 3
    top = 1 - (1 + log(3 * (1 - seed))) / 3
    expected = {"spared": spared, "top": top, "sick_days": 10 * (1 - spared), "at_top": 1 / 3}
    assert simulated(text).reports == approx(expected, rel=1e-6)


def test_compartments_that_start_empty_agree_with_another_integrator():
    text = """
    compartments: S = 1; E = 0; I = 1e-7; H = 0
    flows: S -> E: 0.5*S*I; E -> I: 0.2*E; I -> H: 0.1*I; H ->: 0.05*H
    horizon: 400
    """

    def rates(t, y):
        S, E, I, H = y
        return [-0.5 * S * I, 0.5 * S * I - 0.2 * E, 0.2 * E - 0.1 * I, 0.1 * I - 0.05 * H]

    times = np.array([0, 0.5, 5, 50, 120, 400])
    other = solve_ivp(rates, (0, 400), [1, 0, 1e-7, 0], "DOP853", times, rtol=1e-11, atol=1e-30)
    values = simulated(text).at(times)
    assert np.array([values[name] for name in "SEIH"]) == approx(other.y, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("report", "value"),
    [
        ("initial(2*x)", 2),
        ("final(x + 1)", 1),
        ("at(x, 2)", exp(-2)),
        ("peak(t*x)", exp(-1)),
        ("peak_time(t*x)", 1),
        ("trough(-t^2*x)", -4 * exp(-2)),
        ("when(x < 0.1)", log(10)),
        ("when(x == 0.5)", log(2)),
        ("integral(x)", 1),
        ("integral(x, 1, when(x < 0.1))", exp(-1) - 0.1),
        ("integral(if(x > 0.5, 1, 0))", log(2)),
        ("integral(1/(1 + t)^2)", 1),
        ("discounted(x + 1)", 1 / 1.01 + 100),
        ("peak(1 - x)", 1),
        ("when(x > 2)", None),
        ("integral(1 + x)", None),
        ("final(sin(t))", None),
        ("peak_time(1 - x)", None),
    ],
)
def test_report_functions_on_an_infinite_horizon(report, value):
    solution = simulated(f"{DECAY}discount rate: 0.01\nreports: it = {report}")
    assert solution.reports["it"] == (None if value is None else approx(value, rel=1e-5))
    assert len(solution.warnings) == (value is None)


def test_no_tail_is_added_where_the_discount_rate_fades():
    assert simulated(DECAY + "maximize: x\ndiscount rate: x").objective == approx(1 - exp(-1), rel=1e-6)


def test_no_date_is_stepped_over():
    text = "states: x = 0; y = 0\ndynamics: x' = if(t >= 700 and t < 700.01, 100, 0)\n"
    text += "y' = if(sin(t/50) > 0.9999, 1, 0)\n"
    solution = simulated(
        text + "definitions: open = if(t <= 3, 1, 0)\nreports: after = at(open, 3)", until=1000
    )
    assert solution["x"][-1] == approx(1, rel=1e-6)
    assert solution["y"][-1] == approx(3 * 100 * np.arccos(0.9999), rel=1e-6)
    assert solution.reports["after"] == 0


def test_a_threshold_rule_holds_the_path_on_its_threshold():
    model = epidsl.parse(SIR + "controls: L in [0, 1]\nreports: top = peak(I)\nhorizon: 200")
    solution = epidsl.simulate(model.fix(L="if(I > 0.05, 0.9, 0)"))
    assert solution.reports["top"] == approx(0.05, rel=1e-4)
    held = solution.at(50)
    assert 0.3 * (1 - held["L"]) * held["S"] == approx(0.1, rel=1e-3)
    assert "flips back and forth" in solution.warnings[0].message


def test_broken_constraints_are_warnings():
    solution = simulated(
        "states: X = 1 in [0, 2]\ndynamics: X' = -1\nconstraints: floor: X >= 0.5\nhorizon: 3"
    )
    assert sorted(warning.message for warning in solution.broken_constraints) == [
        "the constraint X >= 0 is broken by 2 at t = 3",
        "the constraint floor is broken by 2.5 at t = 3",
    ]
    assert set(solution.broken_constraints) <= set(solution.warnings)


@pytest.mark.parametrize(
    ("text", "status", "cause", "line"),
    [
        (
            "states: x = 1; y = 0\ndynamics:\n x' = -1\n y' = log(x - 0.5)\nhorizon: 2",
            "failed",
            "log(x - 0.5)",
            4,
        ),
        ("states: x = 1\ndynamics: x' = -1\nminimize: sqrt(x)\nhorizon: 2", "failed", "sqrt(x)", 3),
        ("states: x = 1\ndynamics: x' = x^2\nhorizon: 2", "failed", "x grows without bound", 2),
        (DECAY + "minimize: 1 + x", "unbounded", "diverges", 3),
    ],
)
def test_a_run_without_an_answer_says_why(text, status, cause, line):
    solution = epidsl.simulate(epidsl.parse(text))
    assert (solution.status, solution.reason.source.line) == (status, line)
    assert cause in solution.reason.message
