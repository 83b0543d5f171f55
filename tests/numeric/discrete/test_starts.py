"""An answer is never worse than a feasible start, and does not depend on what was solved before."""

from math import log

import pytest
from pytest import approx

import epidsl
from epidsl.numeric.discrete.direct import Direct
from epidsl.numeric.discrete.starts import Starts

# A broad hill of height 0 at u = 2, and a needle of height 0.75 at u = 7.
NEEDLE = """
time: discrete
parameters: width = 1e-3
states: x = 0
controls: u in [0, 10]
dynamics: x(+1) = 0.5*x + u
maximize: -0.01*(u - 2)^2 + exp(-((u - 7)/width)^2)
guess: u = 7 + 0.5*width
"""


@pytest.mark.parametrize("method", ["collocation", "bvp"])
@pytest.mark.parametrize(("ending", "width"), [("horizon: 10", 1e-5), ("discount factor: 0.9", 1e-3)])
def test_a_guess_on_a_narrow_peak_is_climbed(method, ending, width):
    solution = epidsl.solve(epidsl.parse(NEEDLE + ending).set({"width": width}), method=method)
    assert solution.status == "solved", solution.reason
    assert solution.objective == approx(7.5, rel=1e-6)


def test_private_agents_keep_a_guess_on_a_narrow_peak():
    text = NEEDLE.replace("maximize:", "maximize: -0.001*aggregate(x)") + "horizon: 10"
    solution = epidsl.solve(epidsl.parse(text), agent="private")
    assert solution.status == "solved", solution.reason
    assert solution["u"] == approx(7, rel=1e-6)


def test_an_answer_that_a_start_beats_is_not_called_solved(monkeypatch):
    guesses = Starts.guesses
    monkeypatch.setattr(Starts, "guesses", lambda self, end: guesses(self, end)[1:])
    monkeypatch.setattr(Direct, "climbed", lambda *arguments: [])
    solution = epidsl.solve(epidsl.parse(NEEDLE + "horizon: 10"), method="collocation")
    assert solution.objective == approx(0, abs=1e-9)
    assert solution.status == "inaccurate" and not solution.checks["starts"].passed


def test_an_infeasible_guess_is_no_yardstick():
    solution = epidsl.solve(epidsl.parse(NEEDLE + "horizon: 10\nconstraints: x <= 5"))
    assert solution.status == "solved", solution.reason
    assert solution["u"] == approx(2, rel=1e-5)


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_compiled_formulas_serve_other_parameter_values(method):
    model = epidsl.parse(
        "time: discrete\nparameters: a = 0.3; b = 0.9; k0 = 0.1\nstates: k = k0\ncontrols: c in (0, inf)\n"
        "dynamics: k(+1) = k^a - c\nmaximize: log(c)\ndiscount factor: b"
    )
    for a, b, k0 in [(0.3, 0.9, 0.1), (0.6, 0.7, 2.0)]:
        solution = epidsl.solve(model.set({"a": a, "b": b, "k0": k0}), method=method)
        level = (log(1 - a * b) + a * b / (1 - a * b) * log(a * b)) / (1 - b)
        assert solution.objective == approx(level + a / (1 - a * b) * log(k0), rel=1e-7)
