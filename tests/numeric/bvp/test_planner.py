import math
from dataclasses import replace

import pytest
from pytest import approx

import epidsl
from epidsl.numeric.bvp.method import ConditionsSetup
from tests.numeric.known_answers import RAMSEY, RAMSEY_PROPENSITY, REGULATOR, ROUGH, SMOOTH, solved

# A shallow lake: phosphorus x, loading a. It has a clean and a turbid saddle.
LAKE = """
states: x = 0.6
controls: a in (0, inf)
dynamics: x' = a - 0.65*x + x^2/(1 + x^2)
maximize: log(a) - 0.5*x^2
discount rate: 0.03
reports: limit = final(x)
"""


@pytest.mark.parametrize("name", [*SMOOTH, "minimum time"])
def test_the_objective(name):
    text, value = (SMOOTH | ROUGH)[name]
    solution = solved(text, method="bvp")
    assert solution.method == "bvp"
    assert solution.objective == approx(value, rel=1e-5)


def test_a_switch_between_bounds_with_a_free_end():
    # The whole budget goes at once, at the full rate, and the end comes when the stock stops falling.
    text = """
    states: x = 1; y = 0
    controls: u in [0, 2]
    dynamics: x' = 1 - y; y' = u - 0.5
    minimize: final(x)
    horizon: free
    constraints: integral(u) <= 4
    """
    # y rises to 3 by t = 2, which lowers x by 1, and then falls to 1 by t = 6, which lowers it by 4.
    assert solved(text, method="bvp").objective == approx(-4, rel=1e-5)


@pytest.mark.parametrize(("intervals", "status"), [(None, "solved"), (1, "inaccurate")])
def test_where_newton_fails_on_finer_meshes_collocation_measures_the_error(intervals, status, monkeypatch):
    solve, counts = ConditionsSetup.solve, []

    def only_on_the_first_mesh(setup, guess, *rest):
        counts.append(guess.mesh.count)
        root = solve(setup, guess, *rest)
        return root if guess.mesh.count == counts[0] else replace(root, verdict="no root")

    monkeypatch.setattr(ConditionsSetup, "solve", only_on_the_first_mesh)
    solution = epidsl.solve(epidsl.parse(REGULATOR + "horizon: 3"), method="bvp", intervals=intervals)
    assert solution.status == status
    error = abs(solution.objective / math.tanh(3) - 1)
    assert error / 3 - 1e-8 <= solution.checks["mesh"].error <= 3 * error + 1e-8


def test_the_path_ends_on_the_stable_manifold():
    solution = solved(RAMSEY, method="bvp")
    assert solution["c"] == approx(RAMSEY_PROPENSITY * solution["k"], rel=1e-4)


def test_a_marginal_product_may_be_infinite_at_the_end():
    text = RAMSEY.replace("k = 1", "k = 1 in [0, inf)") + "horizon: 20"
    assert solved(text, method="bvp").objective == approx(solved(text).objective, rel=1e-5)


def test_control_bounds_are_met_by_complementarity():
    solution = solved(epidsl.load("lockdown"), method="bvp")
    assert solution.reports["welfare_loss"] == approx(1.494957, rel=1e-5)
    assert (solution["L"].min(), solution["L"].max()) == (0, 0.7)


@pytest.mark.parametrize("start", [0.3, 1.5])
def test_among_saddles_the_path_from_the_same_start_decides(start):
    model = epidsl.parse(LAKE).set(x=start)
    saddles = [state.values["x"] for state in epidsl.steady_states(model) if state.stability == "saddle"]
    indirect, direct = solved(model, method="bvp"), solved(model)
    assert indirect.reports["limit"] == approx(min(saddles) if start < 1 else max(saddles), rel=1e-4)
    assert indirect.objective == approx(direct.objective, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("singular arc", "u follows a singular arc"),
        ("Bryson and Denham's wall", "x <= 1/9 binds"),
        ("lowest peak", "a peak or trough"),
    ],
)
def test_where_it_does_not_apply_it_says_why(name, why):
    solution = epidsl.solve(epidsl.parse(ROUGH[name][0]), method="bvp")
    assert solution.status == "failed"
    assert why in solution.reason.message
    assert "--method collocation" in solution.reason.hint


def test_a_stock_that_grows_for_ever_is_not_taken_to_be_on_its_bound():
    model = epidsl.parse("""
    states: k = 2
    controls: c in (0, inf)
    dynamics: k' = 0.1*k - c
    maximize: log(c)
    discount rate: 0.03
    constraints: k >= 0
    """)
    exact = math.log(0.03 * 2) / 0.03 + (0.1 - 0.03) / 0.03**2
    assert solved(model, method="bvp").objective == approx(exact, rel=1e-5)
