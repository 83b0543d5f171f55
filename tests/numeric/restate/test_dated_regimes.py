from math import exp

from pytest import approx

import epidsl
from tests.numeric.known_answers import solved

SEASONS = """
parameters: rate = 1; double = 2*rate
regimes:
  slow: rate = 1
  fast: rate = 3
switches:
  slow -> fast: at 1 then x = x + y, y = x
  fast -> slow: at 2
states: x = 1; y = 5
"""


def test_parameters_change_and_resets_read_the_state_before_the_jump():
    solution = epidsl.simulate(epidsl.parse(SEASONS + "dynamics: x' = -double*x; y' = 0\nhorizon: 3"))
    assert solution.status == "solved"
    assert solution.at(1, "y") == approx(exp(-2))
    assert solution.at(3, "x") == approx((exp(-2) + 5) * exp(-8), rel=1e-6)


def test_a_reset_in_discrete_time_lands_on_its_date():
    text = SEASONS + "time: discrete\ndynamics: x(+1) = double*x; y(+1) = y\nhorizon: 3"
    solution = epidsl.simulate(epidsl.parse(text))
    assert list(solution["x"]) == [1, 7, 42, 84]
    assert list(solution["y"]) == [5, 2, 2, 2]


def test_the_planner_foresees_a_reset():
    # A unit of x before the date is worth three at the end, and a unit after it one.
    solution = solved("""
    regimes: before: ; after:
    switches: before -> after: at 1 then x = 3*x
    states: x = 0
    controls: u
    dynamics: x' = u
    maximize: -u^2/2
    terminal value: x
    horizon: 2
    """)
    assert solution.objective == approx(9 / 2 + 1 / 2, rel=1e-6)
    assert solution.at([0.5, 1.5], "lambda_x") == approx([3, 1], rel=1e-6)
