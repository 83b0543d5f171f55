"""Each way to solve the linearised conditions, against a dense solve."""

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.discrete.linear.banded import BandedLU, product
from epidsl.numeric.discrete.linear.cyclic_reduction import CyclicReduction, evenly_reducible
from epidsl.numeric.discrete.linear.sweeping import Sweeping
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.search import Search
from epidsl.numeric.discrete.stacked import Stacked

TWO_STOCKS = """
time: discrete
states: x = 1; y = 0.5
controls: u; v in [-3, 3]
dynamics:
  x(+1) = 0.8*x + 0.1*y + u
  y(+1) = 0.7*y + 0.1*sin(x) + v
minimize: x^2 + y^2 + x*y + u^2 + 2*v^2 + u*v
discount factor: 0.95
"""
VARIANTS = {
    "tail": TWO_STOCKS,
    "end": TWO_STOCKS + "horizon: 50",
    "budget": TWO_STOCKS + "horizon: 50\nconstraints: integral(u) == 1",
    "constant control": TWO_STOCKS.replace("v in [-3, 3]", "v in [-3, 3] constant") + "horizon: 50",
}


def stacked_conditions(text, end):
    problem = Problem(epidsl.parse(text))
    search = Search(problem, 1e-6, lambda message: None)
    return Stacked(search.bvp.stages, search.starts.guesses(end)[0].ending_in(problem.tails[0]))


def dense(stripes, size):
    matrix = np.zeros((size, size))
    for stripe in stripes:
        for copy, values in enumerate(stripe.values):
            matrix[stripe.rows + copy * stripe.stride, stripe.columns + copy * stripe.stride] = values
    return matrix


@pytest.fixture(scope="module", params=VARIANTS)
def system(request):
    """An odd number of periods, so that some rounds of reduction leave one over."""
    stacked = stacked_conditions(VARIANTS[request.param], 54)
    z, right = np.random.default_rng(0).normal(size=(2, len(stacked.start)))
    z = stacked.start + 0.1 * z
    return stacked, z, dense(stacked.stripes(z), len(z)), right


def test_the_stripes_are_the_slopes_of_the_residual(system):
    stacked, z, matrix, direction = system
    change = (stacked.residual(z + 1e-7 * direction) - stacked.residual(z - 1e-7 * direction)) / 2e-7
    assert matrix @ direction == approx(change, rel=1e-4, abs=1e-5)
    assert product(stacked.stripes(z), direction) == approx(matrix @ direction)


def test_banded_factors(system):
    stacked, z, matrix, right = system
    assert BandedLU(stacked.stripes(z), stacked.scale(z)).solve(right) == approx(
        np.linalg.solve(matrix, right)
    )


def test_cyclic_reduction(system):
    stacked, z, matrix, right = system
    reduction = CyclicReduction(stacked.layout, stacked.stripes(z), stacked.scale(z))
    assert reduction.is_accurate()
    assert reduction.solve(right) == approx(np.linalg.solve(matrix, right))


def test_sweeping_with_the_directions_kept_from_an_earlier_solve(system):
    stacked, z, matrix, right = system
    at, ends = stacked.periods_at(z), stacked.stripes(z, skipped=range(stacked.guess.end))[1:]
    sweeping = Sweeping(stacked.stages.period, at, ends, stacked.scale(z), otherwise=lambda: None)
    for side in (right, right[::-1].copy()):
        exact = np.linalg.solve(matrix, side)
        assert sweeping.solve(side) == approx(exact, abs=1e-5 * abs(exact).max())


def test_periods_that_are_alike_share_their_factors():
    stacked = stacked_conditions(TWO_STOCKS, 90)
    z, right = np.random.default_rng(0).normal(size=(2, len(stacked.start)))
    z, alike = 0.3 * z, evenly_reducible(range(5, 70))
    z.reshape(-1, stacked.layout.width)[alike.start : alike.stop + 1] = 0.2
    reduction = CyclicReduction(
        stacked.layout, stacked.stripes(z, skipped=alike[1:]), stacked.scale(z), alike
    )
    assert reduction.is_accurate()
    assert reduction.solve(right) == approx(np.linalg.solve(dense(stacked.stripes(z), len(z)), right))


@np.errstate(all="ignore")
def test_a_control_that_its_own_period_leaves_open_is_left_to_pivoting():
    text = "time: discrete\nstates: x = 1\ncontrols: u\ndynamics: x(+1) = x + u\nminimize: x^2\n"
    stacked = stacked_conditions(text + "horizon: 130\nterminal value: x^2", 130)
    z, right = stacked.start, np.ones(len(stacked.start))
    assert not CyclicReduction(stacked.layout, stacked.stripes(z), stacked.scale(z)).is_accurate()
    exact = np.linalg.solve(dense(stacked.stripes(z), len(z)), right)
    assert stacked.factors(z, stacked.scale(z)).solve(right) == approx(exact)
