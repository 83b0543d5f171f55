"""Steady states of optimal systems, against closed forms and one-dimensional brute force."""

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.model.constants import evaluate
from epidsl.numeric.steady.search import find_steady_states

RAMSEY = """
parameters: A = 1; alpha = 0.3; delta = 0.05; rho = 0.03; sigma = 2
states: k = 1
controls: c in (0, inf)
dynamics: k' = A*k^alpha - delta*k - c
maximize: c^(1 - sigma)/(1 - sigma)
discount rate: rho
"""
LAKE = """
parameters: b = 0.65; c = 0.5; rho = 0.03
states: x = 0.5 in [0, inf)
controls: u in (0, inf)
dynamics: x' = u - b*x + x^2/(1 + x^2)
maximize: log(u) - c*x^2
discount rate: rho
"""
SIS = """
parameters: beta = 3; cost = 1; rho = 0.05
compartments: S = 0.99; I = 0.01
controls: u in [0, 1]
flows: S -> I: beta*(1 - u)*S*I; I -> S: I
infected: I
minimize: cost*I + u^2/2
discount rate: rho
"""


def steady(text, agent="planner", **settings):
    return epidsl.steady_states(epidsl.parse(text).set(settings), agent=agent)


def crossings(function, grid):
    """Every sign change on a fine grid, by bisection."""
    at = np.flatnonzero(np.diff(np.sign(function(grid))))
    low, high = grid[at], grid[at + 1]
    for _ in range(60):
        middle = (low + high) / 2
        same = np.sign(function(middle)) == np.sign(function(low))
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low


@pytest.mark.parametrize(("scale", "sigma"), [(1, 2), (1e4, 5), (1e-3, 0.5)])
def test_ramsey_far_from_its_start(scale, sigma):
    found = steady(RAMSEY, A=scale, sigma=sigma)
    (state,) = found
    k = (0.3 * scale / 0.08) ** (1 / 0.7)
    c = scale * k**0.3 - 0.05 * k
    assert (state["k"], state["c"], state["lambda_k"]) == approx((k, c, c**-sigma), rel=1e-8, abs=0)
    assert state.stability == "saddle" and sum(state.eigenvalues) == approx(0.03)
    assert evaluate(state.closed_forms["k"], found.parameters) == approx(k)


@pytest.mark.parametrize("c", [0.3, 0.5, 0.55, 1, 3])
def test_shallow_lake_has_the_roots_of_its_reduced_equation(c):
    def gap(x):
        return 0.68 - 2 * x / (1 + x**2) ** 2 - 2 * c * x * (0.65 * x - x**2 / (1 + x**2))

    exact = crossings(gap, np.linspace(1e-6, 20, 100_001))
    found = steady(LAKE, c=c)
    assert [state["x"] for state in found] == approx(list(exact))
    assert [state.stability for state in found] == ["saddle", "unstable", "saddle"][: len(exact)]


@pytest.mark.parametrize("seed", range(8))
def test_controlled_sis_has_the_roots_that_a_scan_finds(seed):
    random = np.random.default_rng(seed)
    beta, cost, rho = random.uniform(1.2, 6), 10 ** random.uniform(-1.5, 0.5), 10 ** random.uniform(-3, 0)

    def gap(u):
        contact = beta * (1 - u)
        return u - cost / (rho + contact - 1) * beta * (contact - 1) / contact**2

    exact = crossings(gap, (1 - 1 / beta) * (1 - np.geomspace(1, 1e-12, 200_001)))
    found = steady(SIS, beta=beta, cost=cost, rho=rho)
    assert sorted(state["u"] for state in found if state.kind == "endemic") == approx(list(exact))


def test_a_conserved_total_does_not_shift_shadow_values():
    state = steady(SIS.replace("cost*I", "cost*I + 2*(S + I)"), cost=0.2)[-1]
    plain = steady(SIS, cost=0.2)[-1]
    assert state["lambda_S"] - plain["lambda_S"] == approx(2 / 0.05)
    assert state["S"] * state["lambda_S"] + state["I"] * state["lambda_I"] > 40


def test_a_binding_state_constraint():
    state = steady(SIS + "constraints: cap: I <= 0.2", cost=0.1)[-1]
    u = 1 - 1 / (3 * 0.8)
    assert (state["I"], state["u"], state.binding, state.stability) == (
        approx(0.2),
        approx(u),
        ("cap",),
        "saddle",
    )
    price = u / (3 * 0.8 * 0.2)
    assert state["lambda_I"] - state["lambda_S"] == approx(price)
    assert state["mu_cap"] == approx(price * (0.05 + 0.25) - 0.1)


def test_a_fishery_on_its_singular_arc_and_fished_out():
    found = steady("""
        states: x = 80 in [0, inf)
        controls: E in [0, 2]
        dynamics: x' = 0.5*x*(1 - x/100) - E*x
        maximize: (x - 10)*E
        discount rate: 0.1""")
    golden = 25 * (0.9 + np.sqrt(0.81 + 8 * 0.1 * 0.2))
    assert [(s["x"], s.stability) for s in found] == [(0, "unstable"), (approx(golden), "saddle")]


def test_a_singular_arc_between_two_corners_is_their_threshold():
    text = SIS.replace("(1 - u)*S*I; I -> S: I", "S*I; I -> S: (1 + u)*I").replace("u^2/2", "0.55*u*I")
    endemic = steady(text)[1:]
    # On the arc the price of an infection is 0.55, so 0.55*(rho + 1 - beta*(1 - 2*I)) = 1.
    assert [state["I"] for state in endemic] == approx([1 / 3, (1 / 0.55 + 1.95) / 6, 2 / 3])
    assert [state.stability for state in endemic] == ["saddle", "unstable", "saddle"]


def test_negative_states_and_the_riccati_slope():
    model = epidsl.parse(
        "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: (x + 3)^2 + u^2\ndiscount rate: 0.1"
    )
    (point,) = find_steady_states(model).points
    assert (point.values["x"], point.values["u"], point.values["lambda_x"]) == approx((-3, 0, 0), abs=1e-10)
    assert point.linearisation.costate_slopes[0, 0] == approx(np.sqrt(4.01) - 0.1)
    assert [state["x"] for state in steady("states: x = 0.5\ndynamics: x' = x - x^3")] == approx([-1, 0, 1])


def test_discrete_growth_has_its_exact_policy():
    model = epidsl.parse("""
        time: discrete
        states: k = 0.1 in (0, inf)
        controls: c in (0, inf)
        dynamics: k(+1) = k^0.3 - c
        maximize: log(c)
        discount factor: 0.95""")
    (point,) = find_steady_states(model).points
    k = 0.285 ** (1 / 0.7)
    assert (point.values["k"], point.stability) == (approx(k), "saddle")
    assert point.eigenvalues == approx([0.3, 1 / 0.285])
    assert point.linearisation.costate_slopes[0, 0] == approx(-0.3 / 0.715 / k**2)


def test_private_agents_ignore_the_externality():
    text = RAMSEY.replace("A*k^alpha", "A*k^alpha*aggregate(k)^0.2")
    for agent, share in (("planner", 0.5), ("private", 0.3)):
        assert steady(text, agent)[0]["k"] == approx((share / 0.08) ** 2)


def test_an_equality_constraint_and_a_state_at_its_bound():
    (state,) = steady("""
        states: k = 1 in (0, 2]
        controls: c in (0, inf); i
        dynamics: k' = i - 0.05*k
        constraints: budget: c + i == k^0.3
        maximize: log(c)
        discount rate: 0.03""")
    c = 2**0.3 - 0.1
    assert (state["k"], state["c"], state["mu_budget"]) == approx((2, c, 1 / c))
    assert state["mu_k_max"] == approx((0.3 * 2**-0.7 - 0.08) / c)
    assert state.stability == "saddle"


def test_many_bounded_controls_reach_a_mixed_corner():
    wishes = [-1, 0.2, 3, 0.7, -2, 5]
    (state,) = steady(
        f"states: {'; '.join(f'x{j} = 1' for j in range(6))}\n"
        f"controls: {'; '.join(f'u{j} in [0, 1]' for j in range(6))}\n"
        f"dynamics: {'; '.join(f'x{j}′ = u{j} - x{j}' for j in range(6))}\n"
        f"maximize: {' + '.join(f'1.1*({wish})*x{j} - u{j}^2/2' for j, wish in enumerate(wishes))}\n"
        "discount rate: 0.1"
    )
    assert [state[f"u{j}"] for j in range(6)] == approx(np.clip(wishes, 0, 1))


def test_endless_growth_has_no_steady_state():
    assert len(steady(RAMSEY, alpha=1, A=0.2)) == 0


@pytest.mark.parametrize(
    ("objective", "words"), [("", "no objective"), ("minimize: peak(I) + integral(u)", "whole run")]
)
def test_refusals_point_to_fixing_the_control(objective, words):
    with pytest.raises(epidsl.ModelError, match=f"(?s){words}.*--fix"):
        steady(SIS[: SIS.index("minimize")] + objective)


def test_an_extinct_population_whose_formulas_read_zero_over_zero_is_not_listed():
    found = steady("""
        compartments: S = 0.99; I = 0.01; R = 0; D = 0
        definitions: N = S + I + R
        controls: a in (0, 1]
        flows: S -> I: 0.3*a*S*I/N; I -> R: 0.1*I; I -> D: 0.001*I; R -> S: 0.01*R
        infected: I
        maximize: N*(log(a) - a + 1) - I
        discount rate: 0.001""")
    assert [(state["S"], state.continuum) for state in found] == [(approx(1), ("S",))]


def test_a_chance_constraint_is_imposed_at_the_declared_values_with_a_note():
    model = epidsl.parse(f"""{RAMSEY}
        uncertain: A ~ normal(1, 0.1)
        constraints: fumes: A*k <= 2 with probability 90%
    """)
    found = epidsl.steady_states(model)
    assert [state["k"] for state in found] == approx([2])
    assert "declared values: fumes" in found.notes[0]
