"""An Euler equation that nothing can satisfy rules an arc out, and is not stated as if it held."""

import math

import pytest
import sympy

from epidsl import derive, parse, solve

SHARE = "states: k = 1\ncontrols: s in [0, 1]\nhorizon: 6\n"
REINVESTING = f"""{SHARE}
parameters: a = 0.4; rho = 0
definitions: y = a*k
dynamics: k' = s*y
maximize: (1 - s)*y
discount rate: rho
"""
ROOT = SHARE + "dynamics: k' = s*sqrt(k)\nmaximize: (1 - s)*sqrt(k)\n"


@pytest.mark.parametrize(
    "text",
    [
        REINVESTING,
        ROOT,
        SHARE + "dynamics: k' = s\nmaximize: 3*k - s",
        SHARE + "dynamics: k' = s\nmaximize: k*exp(-t) - s/4",
        SHARE + "time: discrete\ndynamics: k(+1) = k + s*k/3\nmaximize: (1 - s)*k",
    ],
)
def test_no_singular_arc_exists(text):
    found = derive(parse(text))
    data = found.to_dict()
    assert isinstance(found.euler["k"], sympy.Ne) and " != " in data["euler"]["k"]["text"]
    assert data["euler"]["k"]["note"].startswith("no singular arc exists")
    assert data["switching"]["s"]["note"].endswith("it cannot stay at zero")


@pytest.mark.parametrize(
    "text", [REINVESTING.replace("rho = 0", "rho = 0.7 - 0.3"), ROOT + "discount rate: 0.2"]
)
def test_an_arc_that_can_exist_keeps_its_equation(text):
    found = derive(parse(text))
    assert isinstance(found.euler["k"], sympy.Eq) and "no singular arc" not in found.to_text()


def test_two_controls_that_cannot_be_singular_together_may_each_be():
    text = "states: k = 1\ncontrols: u in [0, 1]; v in [0, 1]\ndynamics: k' = u + v\nhorizon: 9\n"
    data = derive(parse(text + "maximize: 4*k - k^2 - u - 2*v")).to_dict()
    assert data["euler"]["v"]["note"].endswith("u and v are between their bounds")
    assert data["switching"]["u"]["note"].endswith("the arc is singular")


def test_the_policy_is_then_bang_bang():
    # All is reinvested until 1/a before the end, so the objective is exp(a*T - 1).
    best = solve(parse(REINVESTING))
    assert best.status == "solved" and best.objective == pytest.approx(math.exp(0.4 * 6 - 1), rel=1e-5)
