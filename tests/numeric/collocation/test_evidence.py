"""The order of convergence, and that each check fails when the answer is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.replay import replay_checks
from epidsl.numeric.collocation.shadows import Shadows
from tests.numeric.known_answers import REGULATOR, ROUGH, search_for, solved


def test_the_quadrature_is_exact_up_to_degree_four():
    assert [radau.WEIGHTS @ np.array(radau.POINTS) ** n for n in range(5)] == approx(1 / np.arange(1, 6))


@pytest.mark.parametrize(("method", "order"), [("collocation", 5), ("bvp", 6)])
def test_the_error_falls_at_the_order_of_the_scheme(method, order):
    model = epidsl.parse(REGULATOR + "horizon: 2")
    errors = [abs(epidsl.solve(model, method=method, intervals=n).objective - np.tanh(2)) for n in (2, 4, 8)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == approx(order, abs=0.35)


def test_a_coarse_fixed_mesh_is_inaccurate():
    solution = epidsl.solve("lockdown", intervals=6)
    assert solution.status == "inaccurate"
    assert not solution.checks["objective"].passed
    assert "--intervals" in solution.reason.hint


def test_a_constraint_broken_between_mesh_points_is_noticed():
    text = REGULATOR + "horizon: 1\nconstraints: x >= 1.5 - 100*(t - 0.4)^2"
    assert not epidsl.solve(epidsl.parse(text), intervals=1).checks["constraints"].passed


def test_a_tighter_tolerance_is_met():
    text, value = ROUGH["singular arc"]
    assert solved(text, tol=1e-8).objective == approx(value, rel=1e-8)


@pytest.fixture(scope="module")
def regulator():
    search = search_for(epidsl.parse(REGULATOR + "horizon: 1"))
    return search.setup, search.run()[0].candidate


def test_controls_that_do_not_give_the_path_fail_the_replay_and_the_first_order_conditions(regulator):
    setup, optimum = regulator
    controls = replace(optimum.path.u, values=optimum.path.u.values * 0.9)
    wrong = replace(optimum, path=replace(optimum.path, u=controls))
    assert not replay_checks(setup, wrong, 1e-5, "")["objective"].passed
    assert not Shadows(setup, wrong).checks(1e-5, "")["first_order"].passed


def test_wrong_shadow_values_fail_the_costate_equations(regulator):
    setup, optimum = regulator
    costates = replace(optimum.duals.costates, values=optimum.duals.costates.values + 0.05)
    assert Shadows(setup, optimum).checks(1e-5, "")["costates"].passed
    wrong = replace(optimum, duals=replace(optimum.duals, costates=costates))
    assert not Shadows(setup, wrong).checks(1e-5, "")["costates"].passed
