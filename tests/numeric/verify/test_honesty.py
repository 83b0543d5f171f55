"""Each stated error is at least a third of the true one, and is not uselessly large."""

import numpy as np
import pytest
from pytest import approx

import epidsl
from tests.numeric.known_answers import CAKE, REGULATOR, ROUGH, SMOOTH, solved
from tests.numeric.known_reports import RUNS, errors_and_estimates, with_reports


def is_honest(true_error, estimate, scale):
    return true_error <= 3 * estimate or true_error < 1e-8 * scale


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_reports_with_closed_forms(name, method):
    solution, rows = errors_and_estimates(name, method=method)
    warned = " ".join(warning.message for warning in solution.warnings)
    for number, (formula, true_error, estimate, scale) in enumerate(rows):
        assert is_honest(true_error, estimate, scale), formula
        is_warned = f"report r{number} is known only" in warned
        assert estimate > 1e-3 * scale if is_warned else estimate < 2e-3 * max(scale, 1e-2), formula
        # A path that meets its ceiling with no slope or curvature has no sharp date of arrival.
        assert estimate < 1e-3 * scale or method == "grid" or formula == "peak_time(x)", formula


@pytest.mark.parametrize("seed", range(4))
def test_the_date_of_a_jump_wherever_it_falls_in_the_mesh(seed):
    rate, end = np.random.default_rng(seed).uniform([0.6, 2], [1.5, 4])
    text = f"states: x = 1\ncontrols: u in [0, 1]\ndynamics: x' = {rate}*u*x\nmaximize: (1 - u)*x\n"
    date = end - 1 / rate
    exact = {"when(u < 0.5)": date, "integral(u)": date, "final(x)": np.exp(rate * date)}
    solution = solved(with_reports(f"{text}horizon: {end}", exact))
    for (name, found), value in zip(solution.reports.items(), exact.values(), strict=True):
        assert is_honest(abs(found - value), solution.report_errors[name], value), name


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_paths_and_shadow_values(method):
    regulator = solved(REGULATOR + "horizon: 1", method=method)
    cake = solved(CAKE + "discount rate: 0.05", method=method)
    left, k = 1 - regulator.t, np.exp(-0.05 * cake.t)
    for solution, exact in (
        (regulator, {"x": np.cosh(left), "u": -np.sinh(left), "lambda_x": 2 * np.sinh(left)}),
        (cake, {"k": k, "c": 0.05 * k, "lambda_k": 20 / k}),
    ):
        for name, path in exact.items():
            path = path / np.cosh(1) if solution is regulator else path
            error, size = solution.path_errors[name], abs(path).max()
            assert is_honest(abs(solution[name] - path).max(), error, size), name
            assert error < 1e-2 * size, name


def test_a_jump_does_not_count_against_the_rest_of_its_path():
    solution = solved(SMOOTH["invest then consume"][0])
    away = abs(solution.t - 2) > 0.03
    assert abs(solution["u"] - (solution.t < 2))[away].max() <= 3 * solution.path_errors["u"] < 1e-2


def test_a_multiplier_that_is_one_number():
    solution = solved(SMOOTH["budget"][0].replace("constraints:", "constraints: effort:"))
    error = abs(solution.multipliers["mu_effort"] - SMOOTH["budget"][1] / 2)
    assert is_honest(error, solution.multiplier_errors["mu_effort"], 1)
    assert solution.multiplier_errors["mu_effort"] < 1e-5


@pytest.mark.parametrize(
    "text",
    [
        ROUGH["lowest peak"][0],
        "time: discrete\nstates: x = 0\ncontrols: u in [0, 1]\ndynamics: x(+1) = x + u\nminimize: u\n"
        "horizon: 4\nconstraints: final(x) >= 1",
    ],
)
def test_what_many_best_policies_leave_open_has_no_error(text):
    solution = solved(text + "\nreports: early = at(x, 1); spent = integral(u)")
    assert solution.report_errors["early"] is None and solution.path_errors["u"] is None
    assert solution.reports["spent"] == approx(1) and solution.report_errors["spent"] < 1e-5
    assert [w.message.split(":")[0] for w in solution.warnings] == ["report early is not determined"]


def test_a_report_is_refined_though_the_objective_is_content():
    text = "states: x = 1; y = 0\ncontrols: u\ndynamics: x' = u; y' = x*sin(40*t)\nminimize: x^2 + u^2\n"
    plain = solved(text + "horizon: 1", tol=1e-3)
    asked = solved(text + "horizon: 1\nreports: fine = at(y, 0.77) - at(y, 0.76)", tol=1e-3)
    t = np.linspace(0.76, 0.77, 2001)
    exact = (np.cosh(1 - t) / np.cosh(1) * np.sin(40 * t))[1::2].mean() * 0.01
    assert asked.details["intervals"] > plain.details["intervals"]
    assert asked.reports["fine"] == approx(exact, rel=1e-3)


@pytest.mark.parametrize(("cost", "rate"), [(0.3, 0.1), (0.5, 0.2)])
def test_a_singular_steady_state_has_a_limit(cost, rate):
    model = epidsl.parse(f"""
    compartments: S = 0.6; I = 0.4
    controls: p in [0, 1]
    flows: S -> I: (1 - p)*2*S*I; I -> S: 0.15*I
    minimize: I + {cost}*p*S
    discount rate: {rate}
    reports: rest = final(I)
    """)
    solution, exact = solved(model), rate * cost / (2 * (1 - cost))
    assert solution.reports["rest"] == approx(exact, rel=1e-3)
    assert is_honest(abs(solution.reports["rest"] - exact), solution.report_errors["rest"], exact)


def test_a_value_on_the_last_date_raises_no_false_alarm():
    text = "states: x = 0\ncontrols: u\ndynamics: x' = u\nhorizon: 2\n"
    solution = solved(text + "minimize: integral(u^2) + (at(x, 1) - 1)^2 + (at(x, 2) - 1)^2")
    assert solution.objective == approx(0.6)  # x(1) = 0.6 and x(2) = 0.8


@pytest.mark.parametrize("date", [0.4, 0.5003, 0.7001])
def test_the_date_of_a_flat_summit_beside_a_node(date):
    text = (
        f"states: x = 0\ncontrols: u\ndynamics: x' = u\nminimize: (u - cos(3*(t - {date})))^2\nhorizon: 1\n"
    )
    solution = solved(text + "reports: top = peak_time(u)")
    assert is_honest(abs(solution.reports["top"] - date), solution.report_errors["top"], 1)


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
def test_a_peak_that_comes_after_discounting_has_faded(clock):
    # After a deep fall the logistic s takes off again, and passes 1/2 near t = 260.
    growth = "if(t < 25, -0.6, 0.08)*s*(1 - s)"
    laws = f"x' = u; s' = {growth}" if clock == "continuous" else f"x(+1) = x + u; s(+1) = s + {growth}"
    text = f"time: {clock}\nstates: x = 1; s = 0.01\ncontrols: u\ndynamics: {laws}\ndiscount rate: 0.1\n"
    solution = solved(text + "minimize: x^2 + (u + x - 1)^2\nreports: top = peak(4*s*(1 - s))")
    assert solution.reports["top"] == approx(1, rel=1e-3)


def test_a_slack_limit_is_worth_nothing_and_an_idle_control_raises_no_doubt():
    text = "states: x = 0\ncontrols: u in [0, 1]\ndynamics: x' = u\nminimize: u + x\nhorizon: 2\n"
    limits = "constraints: cap: x <= 3; purse: integral(u) <= 4\n"
    solution = solved(
        text + limits + "reports: worth = integral(mu_cap); price = mu_purse; used = integral(u)"
    )
    assert solution.reports == approx({"worth": 0, "price": 0, "used": 0}, abs=1e-8)
    assert not solution.warnings
