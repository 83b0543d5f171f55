"""The envelope theorem: multipliers and shadow values are slopes of the objective, on generated epidemics."""

import numpy as np
import pytest
from pytest import approx

import epidsl
from tests.numeric.known_answers import solved

WALL = """
states: x = 0; v = 1
controls: u
dynamics: x' = v; v' = u
minimize: u^2/2
horizon: 1
constraints: final(x) == 0; final(v) == -1; wall: x <= 0.125
"""


def epidemic(seed, clock):
    """A cap on the infected, which a latent stage makes a constraint of second order, with atoms."""
    random = np.random.default_rng(seed)
    beta, gamma, cap, rate = random.uniform([0.25, 0.08, 0.04, 0], [0.4, 0.12, 0.08, 0.01]).round(3)
    is_latent, is_short = seed % 2, seed % 4 < 2
    return epidsl.parse(f"""
    time: {clock}
    parameters: K = {cap}
    compartments: S = 0.98; I = 0.01{"; E = 0.01" * is_latent}
    controls: L in [0, 0.9]
    flows: S -> {"EI"[1 - is_latent]}: {beta}*(1 - L)*S*I; I ->: {gamma}*I{"; E -> I: 0.25*E" * is_latent}
    minimize: L^2 + 0.5*I
    discount rate: {rate}
    horizon: {50 if is_short else 200}
    constraints: beds: I <= K
    reports: worth = discounted(mu_beds)
    """)


def slope(model, name, value, step):
    up, down = (solved(model.set({name: value + move}), tol=1e-6).objective for move in (step, -step))
    return (up - down) / (2 * step)


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
@pytest.mark.parametrize("seed", range(4))
def test_a_total_is_the_slope_in_the_bound_and_a_first_shadow_value_that_in_the_state(seed, clock):
    model = epidemic(seed, clock)
    solution = solved(model)
    assert solution.reports["worth"] == approx(-slope(model, "K", solution.parameters["K"], 2e-4), rel=3e-4)
    assert solution["lambda_S"][0] == approx(slope(model, "S", 0.98, 2e-3), rel=3e-4)
    assert solution.report_errors["worth"] < 3e-4 * solution.reports["worth"]
    assert solution["mu_beds"].min() >= 0


def test_a_multiplier_that_is_all_atoms():
    # Bryson and Denham: the path meets the wall K at t = 3K and leaves at 1 - 3K, with 2/(9 K^2) at each.
    reports = "reports: early = integral(mu_wall, 0, 0.5); timed = integral(t*mu_wall)"
    reports += "; square = integral(mu_wall^2)"
    solution, mass = solved(WALL + reports), 2 / (9 * 0.125**2)
    assert np.array(solution.atoms["mu_wall"]) == approx(np.array([[0.375, mass], [0.625, mass]]), rel=1e-3)
    assert solution["mu_wall"].max() < 1e-3 * mass
    assert [solution.reports["early"], solution.reports["timed"]] == approx([mass, mass], rel=1e-4)
    assert solution.reports["square"] is None and "has an atom" in solution.warnings[0].message
    assert "an atom of 14.2 at t = 0.375" in str(solution)


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_a_limit_that_binds_only_at_the_end(method, tmp_path):
    text = "states: x = 0\ncontrols: u\ndynamics: x' = u\nminimize: (u - 1)^2\nhorizon: 5\n"
    solution = solved(text + "constraints: cap: x <= 2\nreports: worth = integral(mu_cap)", method=method)
    assert solution.reports["worth"] == approx(1.2, rel=1e-6)
    assert np.array(solution.atoms["mu_cap"]) == approx(np.array([[5, 1.2]]), rel=1e-4)
    solution.save(tmp_path / "saved.json")
    loaded = epidsl.load_solution(tmp_path / "saved.json")
    assert (loaded.atoms, loaded.path_errors) == (solution.atoms, solution.path_errors)


def test_a_limit_of_first_order_has_a_density_and_no_atom():
    # While x rests on the floor, the costate equation gives mu = 2x.
    text = "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: x^2 + u^2\ndiscount rate: 0.1\n"
    solution = solved(text + "constraints: floor: x >= 0.4")
    assert not solution.atoms
    assert solution.at([3, 10], "mu_floor") == approx(0.8, rel=1e-3)
