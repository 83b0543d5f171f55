import pytest
from pytest import approx

import epidsl

# The best policy is close to u = 0.81 - t/20 and v = 0.21, in a well too narrow for the usual starts.
WELL = """
parameters: width = 0.02; pull = 0.1
states: x = 0
controls: u in [0, 1]; v in [0, 1]
minimize: pull*((u - 0.3)^2 + (v - 0.8)^2) - exp(-((u - 0.81 + t/20)^2 + (v - 0.21)^2)/width^2)
horizon: 2
"""
CLOCKS = {"continuous": "dynamics: x' = u", "discrete": "time: discrete\ndynamics: x(+1) = x + u"}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_start_leads_to_an_optimum_that_the_others_miss(clock, tmp_path):
    model = epidsl.parse(WELL + CLOCKS[clock])
    epidsl.solve(model.set(width=1, pull=0)).save(tmp_path / "wide.json")
    assert epidsl.solve(model).objective == approx(0, abs=1e-6)
    found = epidsl.solve(model, start=tmp_path / "wide.json")
    assert (found.status, found.details["start"]) == ("solved", "the given solution")
    assert found.objective == approx(-1.885, abs=0.01)
    assert found.at(1, "u") == approx(0.76, abs=1e-4)
    assert found.model is model


def test_the_models_own_guess_is_still_tried():
    model = epidsl.parse(WELL + CLOCKS["discrete"] + "\nguess: u = 0.81 - t/20; v = 0.21")
    found = epidsl.solve(model, start=epidsl.simulate(model.fix(u=0.3, v=0.8)))
    assert (found.objective, found.details["start"]) == (approx(-1.885, abs=0.01), "the model's guess")


def test_a_start_that_cannot_serve_is_refused(make_solution):
    model = epidsl.parse("states: x = 0\ncontrols: v\ndynamics: x' = v\nminimize: v^2\nhorizon: 1")
    for start, complaint in [
        (make_solution(), "none of this model's controls"),
        (make_solution(status="failed", paths={}), "no paths"),
        ({"v": 1}, "start must be a solution"),
        ("nowhere.json", "cannot read"),
    ]:
        with pytest.raises(epidsl.ModelError, match=complaint):
            epidsl.solve(model, start=start)
