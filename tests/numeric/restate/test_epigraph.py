"""Payoffs that are flat beyond a kink in a control that has no bound on that side."""

from math import log

import pytest
from pytest import approx
from scipy.optimize import brentq

import epidsl
from epidsl.numeric.restate.relaxations import has_floor
from tests.numeric.known_answers import solved

FILLING = "states: x = 0\ncontrols: u in [0, inf)\ndynamics: x' = u\nhorizon: 2\n"


def test_contacts_are_cut_only_to_hold_an_epidemic_at_its_cap():
    text = """
    compartments: S = 0.95; I = 0.05
    controls: b in [0, inf)
    definitions: shortfall(z) = max(z, 0)
    flows: S -> I: b*S*I; I ->: I
    minimize: shortfall(3 - b)
    constraints: I <= 0.1
    horizon: 15
    """
    # I reaches the cap unhindered, and is held there by b = 1/S while S falls by 0.1 a unit of time to 1/3.
    first = brentq(lambda s: 1 - s + log(s / 0.95) / 3 - 0.1, 1 / 3, 0.95)
    assert solved(text).objective == approx((3 * first - 1 - log(3 * first)) / 0.1, rel=1e-5)


@pytest.mark.parametrize("cost", ["max(4 - u, 0)", "if(u < 4, 4 - u, 0)", "(abs(4 - u) + 4 - u)/2"])
def test_a_control_does_not_drift_along_the_flat_part(cost):
    solution = solved(FILLING + f"minimize: 1 + {cost}")
    assert solution.objective == approx(2, rel=1e-5)
    assert 4 - 1e-4 < solution["u"].min() <= solution["u"].max() < 40


def test_a_fence_that_binds_is_not_taken_for_the_optimum():
    text = FILLING + "minimize: max(1 - u, 0)\nterminal value: 1 + (x/40 - 1)^2"
    assert solved(text).objective == approx(1, rel=1e-5)


def test_a_cake_that_sates_in_discrete_time():
    text = "time: discrete\nstates: k = 10 in [0, inf)\ncontrols: c in [0, inf)\ndynamics: k(+1) = k - c\n"
    solution = solved(text + "maximize: min(c, 4)\ndiscount factor: 0.5\nhorizon: 5")
    assert solution.objective == approx(4 + 4 / 2 + 2 / 4, rel=1e-6)


@pytest.mark.parametrize(
    ("goal", "is_limited"),
    [("minimize: max(2 - u, 0)", True), ("maximize: min(u, 2)", True), ("maximize: max(u, 2)", False)],
)
def test_an_objective_with_a_limit_is_never_called_unbounded(goal, is_limited):
    assert has_floor(epidsl.parse(FILLING + goal)) == is_limited
