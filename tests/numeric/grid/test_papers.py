"""The papers' models on the grid: what the figures of `epidsl replicate` leave unchecked."""

import numpy as np
import pytest

import epidsl


def test_lockdown_benchmark_and_its_value_function():
    solution = epidsl.solve("lockdown", method="grid")
    gamma, rho, I = 365 / 18, 0.717, np.array([0.01, 0.1])

    assert solution.status == "solved"
    assert solution.reports["welfare_loss"] == pytest.approx(1.494957, rel=1e-3)
    assert solution.reports["output_loss"] == pytest.approx(0.40016, abs=0.002)
    assert 5 * solution.value(S=0.97, I=0.01) == pytest.approx(1.494957, rel=1e-3)
    no_susceptibles = 20 * gamma * I * (0.01 / (rho + gamma) + 0.05 * I / (rho + 2 * gamma))
    assert solution.value(S=0, I=I) == pytest.approx(no_susceptibles, rel=5e-3)
    assert solution.value(S=0.5, I=0) == pytest.approx(0, abs=1e-12)
    assert solution.at(np.array([10, 40, 140]) / 365, "L") == pytest.approx([0, 0.7, 0], abs=5e-3)
    assert not solution["lambda_R"].any()


def test_tracing_drains_the_infected_with_two_controls():
    solution = epidsl.solve("tracing_two_states", method="grid")

    assert solution.status == "solved"
    assert solution.reports["welfare_loss"] == pytest.approx(0.018915, rel=1e-3)
    assert solution.policy(S=0.97, X=0.01) == pytest.approx({"L": 0, "T": 1}, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "scenario", "value"),
    [
        ("logistic", "congested", -126.2471),
        ("logistic", "learning", -110.2979),
        ("logistic_testing", "quarantine", -89.1819),
        ("logistic_curvature", None, -139.8860),
        ("logistic_no_stimulus", None, -135.3455),
    ],
)
def test_logistic_rows_with_one_regime(name, scenario, value):
    model = epidsl.load(name)
    solution = epidsl.solve(model.scenario(scenario) if scenario else model, method="grid")

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(value, abs=0.02)


def test_a_vaccine_resets_the_state_on_its_day():
    solution = epidsl.solve("capacity_vaccine", switches={"vaccinated": 25})

    assert solution["S"][24] > 0 == solution["S"][25] == solution["l"][25:].max()


def test_after_the_increase_the_value_is_that_of_the_larger_capacity():
    solution = epidsl.solve("capacity_increase", switches={"ample": 12})

    assert solution.value(S=0.86, I=0.14, regime="ample") == pytest.approx(48.67300, abs=5e-4)
    assert list(solution["K"][11:13]) == [0.02, 0.03]
