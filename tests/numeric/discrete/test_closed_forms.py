from math import log, sqrt

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import solve_discrete_are

import epidsl

both_methods = pytest.mark.parametrize("method", ["collocation", "bvp"])

GROWTH = """
time: discrete
parameters: alpha = 0.3; spillover = 0; A = 1; beta = 0.95
states: k = 0.05
controls: c in (0, inf)
dynamics: k(+1) = A*k^alpha*aggregate(k)^spillover - c
maximize: log(c)
discount factor: beta
reports: steady = final(k)
"""
CAKE = """
time: discrete
states: k = 1 in [0, inf)
controls: c in (0, inf)
dynamics: k(+1) = k - c
discount factor: 0.95
"""


def solved(text, settings=None, **options):
    solution = epidsl.solve(epidsl.parse(text).set(settings), **options)
    assert solution.status == "solved", solution.reason
    return solution


def growth_value(saving, exponent, A=1.0, k=0.05, beta=0.95):
    slope = exponent / (1 - beta * exponent)
    return (log((1 - saving) * A) + beta * slope * log(saving * A)) / (1 - beta) + slope * log(k)


@both_methods
@pytest.mark.parametrize(("A", "k"), [(1, 0.05), (1e6, 1e7)])
def test_brock_mirman(method, A, k):
    solution = solved(GROWTH, {"A": A, "k": k}, method=method)
    assert solution.objective == approx(growth_value(0.285, 0.3, A, k), rel=1e-8)
    assert solution["c"] == approx(0.715 * A * solution["k"] ** 0.3, rel=1e-7)
    assert solution["lambda_k"] * solution["k"] == approx(0.3 / 0.715, rel=1e-7)
    assert solution.reports["steady"] == approx((0.285 * A) ** (1 / 0.7), rel=1e-7)


@both_methods
def test_a_terminal_value_that_is_the_value_function_changes_nothing(method):
    value = f"{growth_value(0.285, 0.3, k=1)} + 0.3/0.715*log(k)"
    solution = solved(f"{GROWTH}horizon: 5\nterminal value: {value}", method=method)
    assert solution.objective == approx(growth_value(0.285, 0.3), rel=1e-9)
    assert solution["c"][-1] == solution["c"][-2]


@pytest.mark.parametrize(("agent", "saving"), [("planner", 0.95 * 0.5), ("private", 0.95 * 0.3)])
def test_only_the_planner_saves_for_the_capital_externality(agent, saving):
    solution = solved(GROWTH, {"spillover": 0.2}, agent=agent)
    assert solution.objective == approx(growth_value(saving, 0.5), rel=1e-8)
    assert solution["c"] == approx((1 - saving) * solution["k"] ** 0.5, rel=1e-7)
    assert ("deviation" in solution.checks) == (agent == "private")


@both_methods
def test_cake_eating(method):
    solution = solved(CAKE + "maximize: sqrt(c)", method=method)
    assert solution.objective == approx(1 / sqrt(1 - 0.95**2), rel=1e-7)
    assert solution["c"][:50] == approx((1 - 0.95**2) * 0.95 ** (2 * np.arange(50)), rel=1e-5)


@both_methods
def test_a_cake_that_must_last_twenty_periods(method):
    solution = solved(
        CAKE + "maximize: log(c)\nhorizon: 20\nconstraints: left: final(k) >= 0.1", method=method
    )
    weights = 0.95 ** np.arange(20)
    assert solution["c"][:-1] == approx(0.9 * weights / weights.sum(), rel=1e-7)
    assert solution.multipliers["mu_left"] == approx(weights.sum() / 0.9, rel=1e-7)


@both_methods
def test_growth_without_a_steady_state(method):
    solution = solved(CAKE.replace("k - c", "1.1*k - c") + "maximize: log(c)", method=method)
    assert solution.objective == approx(growth_value(0.95, 1, A=1.1, k=1), rel=1e-8)
    assert solution["c"] == approx(0.055 * solution["k"], rel=1e-6)


@both_methods
@pytest.mark.parametrize("beta", [0.9, 1])
def test_an_unstable_regulator_follows_the_riccati_equation(method, beta):
    solution = solved(
        f"""
        time: discrete
        states: x = 1; v = 0
        controls: u
        dynamics: x(+1) = 1.1*x + v; v(+1) = 0.9*v + u
        minimize: x^2 + 0.5*u^2
        discount factor: {beta}
        """,
        method=method,
    )
    A, B = sqrt(beta) * np.array([[1.1, 1], [0, 0.9]]), sqrt(beta) * np.array([[0], [1]])
    P = solve_discrete_are(A, B, np.diag([1, 0]), [[0.5]])
    shadows = np.array([solution["lambda_x"], solution["lambda_v"]])
    assert solution.objective == approx(P[0, 0], rel=1e-9)
    assert shadows == approx(2 * P @ [solution["x"], solution["v"]], abs=1e-8)


def test_an_impatient_saver_runs_down_to_the_borrowing_limit():
    solution = solved("""
        time: discrete
        states: a = 3 in [0, inf)
        controls: c in (0, inf)
        dynamics: a(+1) = 1.02*a + 1 - c
        maximize: -1/c
        discount factor: 0.95
        """)
    broke = np.argmax(solution["a"] < 1e-9)
    assert solution["c"][1:broke] / solution["c"][: broke - 1] == approx(sqrt(0.95 * 1.02))
    assert solution["c"][broke:] == approx(1)
    assert solution["c"][broke - 1] * sqrt(0.95 * 1.02) <= 1 <= solution["c"][broke - 1]


def test_a_tree_is_cut_when_it_grows_more_slowly_than_the_discount():
    solution = solved("""
        time: discrete
        states: x = 1
        dynamics: x(+1) = x + 1
        maximize: 0
        terminal value: x
        discount factor: 0.93
        horizon: free
        """)
    best = max(range(1, 100), key=lambda end: 0.93**end * (1 + end))
    assert (solution.t[-1], solution.objective) == (best, approx(0.93**best * (1 + best)))


def test_the_fewest_periods_that_reach_a_target():
    solution = solved("""
        time: discrete
        states: x = 0
        controls: u in [0, 1]
        dynamics: x(+1) = x + u
        minimize: 1 + u^2/100
        horizon: free
        constraints: final(x) >= 9.5
        """)
    assert solution.t[-1] == 10
    assert solution["u"] == approx(0.95)
