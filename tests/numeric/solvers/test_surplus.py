"""Models with more equalities than the controls can meet."""

from math import log, tanh

import pytest
from pytest import approx

import epidsl
from epidsl.numeric.solvers import program
from tests.numeric.known_answers import solved

GROWTH = "states: k = 1\ncontrols: g in [0, 2] constant\ndynamics: k' = g*k\nminimize: g\nhorizon: 2\n"
PERIODS = (
    "time: discrete\nstates: k = 1\ncontrols: g in [0, 2] constant\ndynamics: k(+1) = g*k\nminimize: g\n"
)
FALL = "states: x = 0; v = 0\ndynamics: x' = v; v' = 2\nminimize: 1\nhorizon: free\n"
AGREEING = {
    "rounded targets": (GROWTH + "constraints: at(k, 1) == 1.414214; final(k) == 2", log(2)),
    "a whole path": (GROWTH + "constraints: k == 2^t; final(k) == 4", log(4)),
    "a free end": (FALL + "constraints: final(x) == 9; final(v) == 6", 3),
    "a target and a total": (
        "states: x = 1\ncontrols: u in [0, 3] constant\ndynamics: x' = -u*x\nminimize: u^2\nhorizon: 2\n"
        "constraints: final(x) == exp(-2); integral(u) == 2",
        2,
    ),
    "beside a free choice": (
        "states: k = 1; y = 1\ncontrols: g in [0, 2] constant; u\ndynamics: k' = g*k; y' = u\n"
        "minimize: y^2 + u^2\nhorizon: 1\nconstraints: at(k, 0.5) == 1.41421; final(k) == 2",
        tanh(1),
    ),
    "periods": (PERIODS + "horizon: 3\nconstraints: at(k, 1) == 1.259921; final(k) == 2", 3 * 2 ** (1 / 3)),
    "periods for ever": (
        PERIODS + "discount factor: 0.5\nconstraints: at(k, 2) == 0.4444444; at(k, 3) == 0.2962963",
        4 / 3,
    ),
}
CONFLICTING = {
    "targets": GROWTH + "constraints: at(k, 1) == 3; final(k) == 2",
    "targets a thousandth apart": GROWTH + "constraints: at(k, 1) == 1.416; final(k) == 2",
    "controls": GROWTH.replace(" constant", "") + "constraints: g == 1; g == t",
    "a free end": FALL + "constraints: final(x) == 9; final(v) == 7",
    "periods": PERIODS + "horizon: 3\nconstraints: at(k, 1) == 1.5; final(k) == 2",
}


@pytest.mark.parametrize("name", AGREEING)
def test_equalities_that_agree_are_solved(name):
    text, value = AGREEING[name]
    assert solved(text).objective == approx(value, rel=1e-5)


@pytest.mark.parametrize("name", CONFLICTING)
def test_equalities_that_conflict_are_named(name):
    solution = epidsl.solve(epidsl.parse(CONFLICTING[name]))
    assert solution.status == "infeasible"
    assert "together with" in solution.reason.message


@pytest.mark.parametrize(
    "law", ["dynamics: x' = u", "time: discrete\ndynamics: x(+1) = x + u"], ids=["continuous", "discrete"]
)
def test_the_conditions_are_solved_though_their_multipliers_are_not_unique(law):
    text = "states: x = 0\ncontrols: u\nminimize: u^2\nhorizon: 4\n"
    text += "constraints: final(x) == 8; integral(u) == 8\n"
    assert solved(text + law, method="bvp").objective == approx(16, rel=1e-6)


def test_ipopt_alone_takes_periods_too(monkeypatch):
    monkeypatch.delattr(program, "Steps")  # which the other methods need
    text, value = AGREEING["periods"]
    assert solved(text, optimizer="ipopt").objective == approx(value, rel=1e-5)
