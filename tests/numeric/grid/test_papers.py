"""The papers' recomputed figures, from the grid."""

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


@pytest.mark.parametrize(("scenario", "loss"), [("vsl_80", 3.993889), ("slow_spread", 0.777419)])
def test_lockdown_rows_that_mislead_a_uniform_grid(scenario, loss):
    solution = epidsl.solve(epidsl.load("lockdown").scenario(scenario), method="grid")

    assert solution.status == "solved"
    assert solution.reports["welfare_loss"] == pytest.approx(loss, rel=1e-3)
    assert 5 * solution.details["grid_value"] == pytest.approx(loss, rel=5e-3)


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


@pytest.mark.parametrize(
    ("name", "scenarios", "figures"),
    [
        ("logistic_waves", (), (-129.9559, -192.2952, 0.327538, 0.550921, 0.0085644)),
        (
            "logistic_regime_change",
            ("quarantine", "disclosure"),
            (-98.4999, -131.7495, 0.153236, 0.563277, 0.0045976),
        ),
    ],
)
def test_logistic_rows_with_random_switches(name, scenarios, figures):
    model = epidsl.load(name)
    models = [model.scenario(scenario) for scenario in scenarios] or [model, model]
    planner, private = epidsl.solve(models[0]), epidsl.solve(models[1], agent="private")
    y, t = np.linspace(0.01, 0.5, 20001), np.linspace(0, 600, 60001)
    crossing = y[np.argmax(planner.policy(y=y)["a"] >= private.policy(y=y)["a"])]
    early_activity = planner.at(t, "a")[planner.at(t, "y") <= 0.035].mean()
    rho = model.parameter_values["rho"]

    assert (planner.status, private.status) == ("solved", "solved")
    assert (planner.objective, private.objective) == pytest.approx(figures[:2], abs=0.02)
    assert (crossing, early_activity) == pytest.approx(figures[2:4], abs=3e-4)
    assert np.exp(rho * planner.objective) - np.exp(rho * private.objective) == pytest.approx(
        figures[4], abs=1e-5
    )


@pytest.mark.parametrize(("day", "realised"), [(25, 48.31789), (50, 48.09553)])
def test_capacity_with_a_vaccine(day, realised):
    solution = epidsl.solve("capacity_vaccine", switches={"vaccinated": day})

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(48.60252, abs=5e-4)
    assert solution.reports["realised"] == pytest.approx(realised, abs=1e-3)
    assert solution["l"][[5, 10, 20]] == pytest.approx([0.009752, 0.594790, 0.434184], abs=5e-3)
    assert solution["S"][day - 1] > 0 == solution["S"][day] == solution["l"][day:].max()


@pytest.mark.parametrize(("day", "realised", "last_day"), [(12, 48.10802, 32), (50, 46.21661, 49)])
def test_capacity_increase(day, realised, last_day):
    solution = epidsl.solve("capacity_increase", switches={"ample": day})

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(47.04544, abs=5e-4)
    assert solution.reports["realised"] == pytest.approx(realised, abs=1e-3)
    assert solution.value(S=0.86, I=0.14, regime="ample") == pytest.approx(48.67300, abs=5e-4)
    assert solution["l"][[6, 10, day]] == pytest.approx([0.688446, 0.660285, 0], abs=5e-3)
    assert np.flatnonzero(solution["l"] > 1e-4)[-1] == last_day
    assert list(solution["K"][day - 1 : day + 1]) == [0.02, 0.03]
