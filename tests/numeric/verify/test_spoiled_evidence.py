"""A mesh, a horizon and a smoothing are each spoiled, and a missing check does not pass."""

from dataclasses import replace

import pytest

import epidsl
from epidsl.numeric.collocation import refinement
from epidsl.numeric.discrete import search
from epidsl.numeric.runs.outcome import status_of
from epidsl.numeric.verify.required import required_checks, with_required_checks
from tests.numeric.known_answers import REGULATOR, ROUGH, solved

# The payoff fades so slowly that no short horizon holds its sum.
LATE = "states: x = 1\ncontrols: u\nminimize: (x^2 + u^2) + 1/(1 + t)^1.5\n"


def test_a_coarse_mesh():
    solution = epidsl.solve(epidsl.parse(REGULATOR + "horizon: 20"), intervals=3)
    assert solution.status == "inaccurate"
    assert not solution.checks["mesh"].passed


def test_a_short_horizon(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_LENGTHENINGS", 1)
    solution = epidsl.solve(epidsl.parse(LATE + "dynamics: x' = u"))
    assert solution.status == "inaccurate" and not solution.checks["horizon"].passed


def test_a_short_horizon_in_periods(monkeypatch):
    monkeypatch.setattr(search, "MOST_DIRECT_UNKNOWNS", 1)
    monkeypatch.setattr(search, "MOST_STACKED_UNKNOWNS", 1)
    solution = epidsl.solve(epidsl.parse(LATE + "time: discrete\ndynamics: x(+1) = x + u"))
    assert solution.status == "inaccurate" and not solution.checks["horizon"].passed


def test_kinks_left_round(monkeypatch):
    monkeypatch.setattr(refinement, "FINEST_SMOOTHING", 5e-3)
    solution = epidsl.solve(epidsl.parse(ROUGH["resting on a kink"][0]), intervals=30)
    assert solution.status == "inaccurate"
    assert not (solution.checks["smoothing"].passed or solution.checks["objective"].passed)


def test_no_checks_are_no_evidence():
    assert status_of({}, epidsl.parse(REGULATOR).source)[0] == "inaccurate"


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_each_check_that_is_needed_must_be_there(method):
    solution = solved(REGULATOR, method=method)
    assert {"objective", "paths", "mesh", "horizon", "costates"} <= set(required_checks(solution))
    for name in required_checks(solution):
        others = {other: check for other, check in solution.checks.items() if other != name}
        judged = with_required_checks(replace(solution, checks=others))
        assert judged.status == "inaccurate" and name in judged.reason.message
