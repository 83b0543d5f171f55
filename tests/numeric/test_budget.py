"""Runs that are cut short. The clock is one that moves a second each time it is read, so nothing is timed."""

from itertools import count
from math import exp, sqrt, tanh
from types import SimpleNamespace

import pytest
from pytest import approx

import epidsl
from epidsl.numeric import budget
from tests.numeric.known_answers import REGULATOR, solved

PERIODS = "time: discrete\nstates: x = 1\ncontrols: u\ndynamics: x(+1) = x + u\nminimize: x^2 + u^2\n"
FOR_EVER = (1 + sqrt(5)) / 2
CHANCE = """
parameters: a = 1
uncertain: a ~ normal(1, 0.1)
states: x = 0
controls: u in [0, 5] constant
dynamics: x' = a*u
maximize: u
horizon: 1
constraints: final(x) <= 1 with probability 0.5
"""
SOLVES = {
    "collocation": (REGULATOR, {}, 1),
    "bvp": (REGULATOR + "horizon: 1", {"method": "bvp"}, tanh(1)),
    "periods": (PERIODS, {"method": "collocation"}, FOR_EVER),
    "stacked periods": (PERIODS, {"method": "bvp"}, FOR_EVER),
    "grid": (REGULATOR.replace("u\n", "u in [-2, 2]\n", 1) + "discount rate: 1.5", {"method": "grid"}, 0.5),
    "chance": (CHANCE, {}, 1),
}


@pytest.fixture
def clock(monkeypatch):
    ticks = count()
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    return ticks


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_that_is_cut_short_says_so_and_keeps_its_best_answer(name, clock):
    text, options, value = SOLVES[name]
    model = epidsl.parse(text)
    assert solved(model, time_limit=1e9, **options).objective == approx(value, rel=1e-3)
    needed = next(clock)
    early, late = (epidsl.solve(model, time_limit=limit, **options) for limit in (0.5, 0.9 * needed))
    assert (early.status, early.objective) == ("failed", None)
    assert (late.status, late.objective) == ("inaccurate", approx(value, rel=1e-2))
    assert len(late.checks) > 1 and not late.checks["finished"].passed
    assert all("time limit" in each.reason.message for each in (early, late))


def test_a_search_that_is_stopped_does_not_call_the_problem_infeasible(clock):
    model = epidsl.parse(REGULATOR + "horizon: 1\nconstraints: final(x) == 2; integral(u^2) <= 0.5")
    assert epidsl.solve(model).status == "infeasible"
    assert epidsl.solve(model, time_limit=0.9 * next(clock)).status == "failed"


def test_the_budget_of_work_ends_a_solve_at_the_same_place_each_time(monkeypatch):
    monkeypatch.setattr(budget, "MOST_WORK", 30_000)
    first, second = (epidsl.solve(epidsl.parse(REGULATOR)) for _ in range(2))
    assert first.status == "inaccurate" and "work allowed" in first.reason.message
    assert first.objective == second.objective == approx(1, rel=1e-2)


@pytest.mark.parametrize(
    ("text", "rate"),
    [("dynamics: x' = -0.01*x", 0.01), ("time: discrete\ndynamics: x(+1) = exp(-0.001)*x", 0.001)],
)
def test_a_simulation_returns_its_paths_so_far(text, rate, clock):
    run = epidsl.simulate(epidsl.parse(f"states: x = 1\n{text}\nhorizon: 1000"), time_limit=4)
    assert run.status == "inaccurate" and 0 < run.t[-1] < 1000
    assert run["x"][-1] == approx(exp(-rate * run.t[-1]))


def test_each_point_of_a_sweep_has_the_whole_limit_and_late_ones_are_done_again(clock, tmp_path):
    model = epidsl.parse(PERIODS + "horizon: 5")
    solved(model, time_limit=1e9)
    enough = 1.5 * next(clock)

    def statuses(limit):
        sweep = epidsl.sweep(
            model, {"x": [1, 2, 3]}, workers=1, time_limit=limit, checkpoint=tmp_path / "saved"
        )
        return list(sweep.to_frame()["status"])

    assert statuses(0.5) == ["failed"] * 3
    assert statuses(enough) == statuses(0.5) == ["solved"] * 3


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"time_limit": "soon"}, {"optimizer": "snopt"}])
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(epidsl.ModelError, match=next(iter(options))):
        epidsl.solve(epidsl.parse(REGULATOR), **options)
