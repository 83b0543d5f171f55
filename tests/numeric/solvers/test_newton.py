from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from epidsl.numeric.discrete.linear.banded import BandedLU, Stripe
from epidsl.numeric.solvers.newton import find_root, follow, stationary


def diagonal(values, row=0, column=0):
    return Stripe(np.array([row]), np.array([column]), np.reshape(values, (-1, 1)), 1)


@dataclass
class Pointwise:
    residual: object
    slope: object
    bounds: tuple = (-np.inf, np.inf)
    least_scale: float = 1.0

    def factors(self, z, scale):
        return BandedLU([diagonal(self.slope(z))], scale)

    def scale(self, z):
        return np.maximum(abs(z), self.least_scale)


def test_banded_factors_solve_a_badly_scaled_system():
    random = np.random.default_rng(0)
    units = 10.0 ** random.uniform(-12, 12, 30)
    matrix = units[:, None] * np.triu(np.tril(random.normal(size=(30, 30)), 2), -1)
    stripes = [diagonal(np.diag(matrix, k), max(-k, 0), max(k, 0)) for k in (-1, 0, 1, 2)]
    solution = random.normal(size=30)
    assert BandedLU(stripes, np.ones(30)).solve(matrix @ solution) == approx(solution, abs=1e-8)


def test_a_start_from_which_full_steps_diverge():
    equations = Pointwise(np.arctan, lambda z: 1 / (1 + z**2))
    assert find_root(equations, np.array([10.0, -3.0])) == approx([0, 0], abs=1e-9)


def test_iterates_stay_within_bounds():
    equations = Pointwise(lambda z: np.log(z) + 20, lambda z: 1 / z, (0.0, np.inf), least_scale=0.0)
    assert find_root(equations, np.ones(1)) == approx(np.exp(-20), rel=1e-9, abs=0)


def test_no_root_is_none():
    assert find_root(Pointwise(lambda z: z**2 + 1, lambda z: 2 * z), np.array([0.7])) is None


def test_continuation_shortens_its_stride_and_gives_up_at_a_wall():
    assert follow(lambda share, last: share if share - last < 0.15 else None, 0.0) == 1
    assert follow(lambda share, last: share if share < 0.5 else None, 0.0) is None


@pytest.mark.parametrize(
    ("value", "slope", "is_optimal"),
    [(0, -1, True), (0, 1, False), (0.5, 0, True), (0.5, 1, False), (1, 1, True), (1, -1, False)],
)
def test_a_variable_rests_on_the_bound_that_its_slope_points_to(value, slope, is_optimal):
    residual = stationary(ca.SX(slope), ca.SX(value), ca.SX(1 - value), ca.SX(0))
    assert (abs(float(residual)) < 1e-12) == is_optimal
