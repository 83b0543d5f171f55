"""Growth models whose value and policy are known in closed form, on both clocks."""

from itertools import pairwise

import numpy as np
import pytest

import epidsl
from epidsl.numeric.grid.iteration import solve_level
from epidsl.numeric.grid.mesh import Axis, Mesh
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.stages import Calendar

ALPHA, BETA, RHO, DELTA = 0.3, 0.95, 0.05, 0.1
PRODUCTIVITY = np.array([1.0, 1.5])
SWITCHING = np.array([[-0.1, 0.1], [0.3, -0.3]])

# With relative risk aversion equal to the capital share, consumption is a fixed share of capital.
CONTINUOUS = f"""
parameters: A = 1
states: k = 1
controls: c in (0, inf)
dynamics: k' = A*k^{ALPHA} - {DELTA}*k - c
maximize: c^(1 - {ALPHA})/(1 - {ALPHA})
discount rate: {RHO}
"""
# With log utility and full depreciation, it is a fixed share of output.
DISCRETE = f"""
time: discrete
parameters: A = 1
states: k = 0.1
controls: c in (0, inf)
dynamics: k(+1) = A*k^{ALPHA} - c
maximize: log(c)
discount factor: {BETA}
"""


class Continuous:
    share = (RHO + DELTA * (1 - ALPHA)) / ALPHA
    capital, ends = np.array([0.6, 1.0, 1.5]), (0.4, 6.0)
    text, hazard, order = CONTINUOUS, "rate", 1

    def policy(self, k, regime):
        return self.share * k

    def slope(self, k):
        return (self.share * k) ** -ALPHA

    def value(self, k, regime, switching):
        level = np.linalg.solve(RHO * np.eye(2) - switching, PRODUCTIVITY * self.share**-ALPHA)
        return k * self.slope(k) / (1 - ALPHA) + level[regime]


class Discrete:
    saved = ALPHA * BETA
    capital, ends = np.array([0.08, 0.13, 0.25]), (0.05, 0.5)
    text, hazard, order = DISCRETE, "probability", 2

    def policy(self, k, regime):
        return (1 - self.saved) * PRODUCTIVITY[regime] * k**ALPHA

    def slope(self, k):
        return ALPHA / (1 - self.saved) / k

    def value(self, k, regime, switching):
        saved = self.saved
        flow = np.log(1 - saved) + (saved * np.log(saved) + np.log(PRODUCTIVITY)) / (1 - saved)
        level = np.linalg.solve(np.eye(2) - BETA * (np.eye(2) + switching), flow)
        return k * self.slope(k) * np.log(k) + level[regime]


def model_of(economy, is_random):
    switches = f"""
    regimes: low: A = 1
      high: A = 1.5
    switches: low -> high: {economy.hazard} 0.1
      high -> low: {economy.hazard} 0.3
    """
    return epidsl.parse(economy.text + switches * is_random)


both_clocks = pytest.mark.parametrize("economy", [Continuous(), Discrete()], ids=["continuous", "discrete"])
with_and_without_switches = pytest.mark.parametrize("is_random", [False, True], ids=["certain", "random"])


@both_clocks
@with_and_without_switches
def test_value_policy_and_shadow_value_match_the_closed_form(economy, is_random):
    solution = epidsl.solve(model_of(economy, is_random), method="grid")
    switching, k = SWITCHING * is_random, economy.capital

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(economy.value(solution["k"][0], 0, switching), rel=1e-5)
    for number, regime in enumerate(["low", "high"] if is_random else [None]):
        assert solution.value(k=k, regime=regime) == pytest.approx(
            economy.value(k, number, switching), rel=1e-5
        )
        assert solution.policy(k=k, regime=regime)["c"] == pytest.approx(economy.policy(k, number), rel=1e-3)
    assert solution["c"] == pytest.approx(economy.policy(solution["k"], 0), rel=1e-3)
    assert solution["lambda_k"] == pytest.approx(economy.slope(solution["k"]), rel=1e-3)


@both_clocks
@with_and_without_switches
@np.errstate(all="ignore")
def test_values_converge_at_the_order_of_the_scheme(economy, is_random):
    problem = Problem(model_of(economy, is_random))
    stages, axis = Calendar(problem).stages(1), Axis(np.array(economy.ends), ("movable", "movable"))
    meshes = {n: [Mesh((axis.divided(16 * n),))] * len(problem.regimes) for n in 2 ** np.arange(8)}
    levels = [solve_level(problem, meshes[n], stages, n, 1e-7, None) for n in meshes]

    def error(level):
        k = level.meshes[0].points[0]
        gaps = level.tables(level.values[0])[0] - economy.value(k, 0, SWITCHING * is_random)
        return abs(gaps[(k > economy.capital[0]) & (k < economy.capital[-1])]).mean()

    def order(errors):
        return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]

    # Where the steady state falls between nodes differs from grid to grid, so single ratios are erratic.
    assert order([error(level) for level in levels]) == pytest.approx(economy.order, abs=0.35)
    if economy.order == 1:
        assert order([error(fine.extrapolated(coarse, 1.0)) for coarse, fine in pairwise(levels)]) > 1.6


def test_disasters_that_reset_capital_widen_the_grid_to_hold_them():
    solution = epidsl.solve(
        epidsl.parse("""
        states: k = 1 in (0, inf)
        controls: c in (0, inf)
        dynamics: k' = 0.07*k - c
        maximize: log(c)
        discount rate: 0.05
        regimes: normal:
        switches: normal -> normal: rate 0.05 then k = k/2
        """),
        switches={"normal": [10, 30]},
    )
    growth = 0.02 + 0.05 * np.log(0.5)

    assert (solution.status, solution.method) == ("solved", "grid")
    assert solution.objective == pytest.approx(np.log(0.05) / 0.05 + growth / 0.05**2, rel=1e-4)
    times = np.array([9.0, 10.0, 29.0, 31.0])
    assert solution.at(times, "k") == pytest.approx(np.exp(0.02 * times) / [1, 2, 2, 4], rel=1e-3)
