"""Kinds of problem: horizons, constraints, several controls, conserved totals, and those with no answer."""

import numpy as np
import pytest

import epidsl
from epidsl.numeric.grid.coarse import coarse_start
from epidsl.numeric.problem.probing import Probe

SIR = """
compartments: S = 0.99; I = 0.01; R = 0
controls: L in [0, 1]
flows: S -> I: 0.3*(1 - L)*S*I; I -> R: 0.1*I
"""
REGULATOR = "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: x^2 + u^2\n"


def on_grid(text, **options):
    return epidsl.solve(epidsl.parse(text), method="grid", **options)


def test_a_finite_horizon_gives_a_policy_that_changes_with_time():
    solution = on_grid(REGULATOR + "horizon: 1")

    assert solution.status == "solved"
    assert solution.objective == pytest.approx(np.tanh(1), rel=1e-4)
    assert solution.value(x=0.8, t=0.5) == pytest.approx(0.64 * np.tanh(0.5), rel=2e-3)
    assert solution.policy(x=0.8, t=0.5)["u"] == pytest.approx(-0.8 * np.tanh(0.5), rel=2e-3)


def test_a_cake_is_eaten_up_by_the_last_period():
    solution = on_grid(
        "time: discrete\nstates: k = 1 in [0, inf)\ncontrols: c in (0, inf)\ndynamics: k(+1) = k - c\n"
        "maximize: log(c)\ndiscount factor: 0.9\nhorizon: 10"
    )
    weights = 0.9 ** np.arange(10)

    assert solution.status == "solved"
    assert solution["c"][:10] == pytest.approx(weights / weights.sum(), rel=1e-3)
    assert solution.objective == pytest.approx(weights @ np.log(weights / weights.sum()), rel=1e-6)


def test_an_unstable_state_without_discounting():
    solution = on_grid(REGULATOR.replace("= u", "= x/2 + u"))

    assert solution.status == "solved"
    assert solution.objective == pytest.approx((1 + 5**0.5) / 2, rel=1e-4)


def test_bang_bang_harvesting_settles_on_the_singular_stock():
    solution = on_grid(
        "states: x = 0.9 in [0, inf)\ncontrols: e in [0, 1]\ndynamics: x' = x*(1 - x) - e*x\n"
        "maximize: e*x\ndiscount rate: 0.1\nreports: stock = final(x)"
    )

    assert solution.reports["stock"] == pytest.approx(0.45, abs=1e-3)
    assert solution.policy(x=[0.4, 0.5])["e"] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(SIR + "minimize: L^2\nconstraints: I <= 0.1", id="ceiling"),
        pytest.param(SIR + "flows: R -> S: 0.01*R\nminimize: L^2 + 30*I^2\ndiscount rate: 0.01", id="waning"),
        pytest.param(
            "compartments: S = 0.99; I = 0.01\ncontrols: a in (0, 1]\n"
            "flows: S -> I: 0.3*a*S*I; I -> S: 0.1*I\n"
            "maximize: S*log(a) + 1 - a - I\ndiscount rate: 0.01 + 0.02*I",
            id="discounting by the state",
        ),
        pytest.param(
            "states: k = 1 in (0, inf)\ncontrols: c in (0, inf); h in [0, 1]; l in [0, 1]\n"
            "constraints: h + l == 1\ndynamics: k' = k^0.3*h^0.7 - 0.1*k - c\n"
            "maximize: log(c) + log(l)\ndiscount rate: 0.05",
            id="three controls and an equality",
        ),
        pytest.param(
            "states: x = 1\ncontrols: u in [0, 1]; v in [0, 1]\nconstraints: u + 2*v <= x\n"
            "dynamics: x' = 0.2 - u*x - v*x\nminimize: 8*x^2 + u^2 + v^2/3\ndiscount rate: 0.1",
            id="a shared budget",
        ),
        pytest.param(
            REGULATOR.replace("x^2", "w*x^2") + "parameters: w = 1\ndiscount rate: 0.2\n"
            "regimes: calm:\n  alarm: w = 4\nswitches: calm -> alarm: at 0.5 then x = x + 1",
            id="a dated reset",
        ),
    ],
)
def test_the_grid_agrees_with_collocation(text):
    grid, direct = on_grid(text), epidsl.solve(epidsl.parse(text), method="collocation")

    assert (grid.status, direct.status) == ("solved", "solved")
    assert grid.objective == pytest.approx(direct.objective, rel=5e-4)
    assert grid.details["grid_value"] == pytest.approx(direct.objective, rel=5e-3)


def test_three_states_on_a_loop():
    text = (
        "states: x = 1; y = 0; z = 0.5\ncontrols: u in [-2, 2]\n"
        "dynamics: x' = y - x; y' = z - y; z' = u - x/2 - z\n"
        "minimize: x^2 + u^2 + 1\ndiscount rate: 1"
    )
    from scipy.linalg import solve_continuous_are

    drift = np.array([[-1, 1, 0], [0, -1, 1], [-0.5, 0, -1]]) - np.eye(3) / 2
    riccati = solve_continuous_are(drift, np.eye(3)[:, 2:], np.diag([1.0, 0, 0]), np.eye(1))
    start, solution = np.array([1, 0, 0.5]), on_grid(text)

    assert (solution.status, solution.details["tolerance"]) == ("solved", 0.02)
    assert solution.objective == pytest.approx(1 + start @ riccati @ start, rel=1e-3)


def test_a_range_that_holds_the_path_back_is_not_called_solved():
    solution = epidsl.solve("ramsey", ranges={"k": (0.5, 3)})

    assert (solution.method, solution.status) == ("grid", "inaccurate")
    assert "--range k=" in solution.reason.hint


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (REGULATOR.replace("x^2 +", "1 + x^2 +"), "unbounded", "diverges"),
        (
            "states: x = 1\ncontrols: u\ndynamics: x' = -x\nmaximize: u + x\ndiscount rate: 1",
            "unbounded",
            "u is pushed",
        ),
        (SIR + "minimize: L\nconstraints: I <= 0.001", "infeasible", "at t = 0"),
        (
            "states: x = 0\ncontrols: u in [0, 1]\ndynamics: x' = 2 - u - x/2\nminimize: u\n"
            "constraints: x <= 1\ndiscount rate: 0.1",
            "infeasible",
            "x <= 1",
        ),
        (REGULATOR.replace("x^2", "sqrt(x - 2)") + "discount rate: 1", "failed", "not a number"),
    ],
)
def test_a_problem_without_an_answer_says_why(text, status, words):
    solution = on_grid(text)

    assert solution.status == status
    assert words in solution.reason.message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "states: a = 1; b = 2; c = 3; d = 4\ncontrols: u\ndynamics: a' = b; b' = c; c' = d; d' = u\n"
            "minimize: a^2 + u^2",
            "4 states .* nodes.*\n.*\n?.*\n?.*--method collocation",
        ),
        ("time: discrete\n" + SIR + "minimize: L + I\nhorizon: 20000", "too large: .* nodes"),
        (REGULATOR + "horizon: 1\nconstraints: final(x) == 0", "on a whole run"),
        (REGULATOR.replace("controls: u", "controls: u constant"), "constant control u"),
    ],
)
def test_what_the_grid_cannot_take_is_refused(text, words):
    with pytest.raises(epidsl.ModelError, match=words):
        on_grid(text)


def test_the_coarse_start_finds_the_better_of_two_basins():
    # From x = 0.1 the nearer well at 1 is a local optimum, but the one at -1 is deeper.
    model = epidsl.parse(
        "states: x = 0.1\ncontrols: u in [-1, 1]\ndynamics: x' = u\n"
        "minimize: (x^2 - 1)^2 + x/2 + u^2\ndiscount rate: 0.1"
    )
    start = coarse_start(Probe.of(model))

    assert start.points(np.array([start.end])).states[0, 0] == pytest.approx(-1.05, abs=0.1)


@pytest.mark.parametrize("name", ["tracing", "capacity_daily", "age_groups"])
def test_there_is_no_coarse_start_where_it_would_be_slow(name):
    assert coarse_start(Probe.of(epidsl.load(name))) is None
