import numpy as np
import pytest

from epidsl import parse
from epidsl.symbolic.conditions import derive_conditions
from epidsl.symbolic.implications import implications
from tests.symbolic import derivation_models as models
from tests.symbolic.derivation_models import Sample, same


def implied(text, agent="planner"):
    return implications(derive_conditions(parse(text), agent))


def euler(text, agent="planner"):
    found = implied(text, agent)
    equations = {euler.name: euler.equation for euler in found.euler}
    return equations, Sample(found.calculus.extended_model(equations.values()))


def test_keynes_ramsey_with_a_named_utility():
    equations, p = euler(models.RAMSEY)
    assert str(equations["k"].lhs) == "c'" and "u''(c)" in str(equations["k"].rhs)
    same(p(equations["k"].rhs), p.c * (p.alpha * p.k ** (p.alpha - 1) - p.delta - p.rho) / p.sigma)


def test_keynes_ramsey_survives_an_epidemic_whose_shadow_values_cannot_be_eliminated():
    equations, p = euler(models.WANING)
    labour = (1 - p.theta + p.xi * p.theta) * (1 - p.i)
    assert list(equations) == ["k"] and str(equations["k"].lhs) == "c'/c"
    same(p(equations["k"].rhs), p.beta * (p.k / labour) ** (p.beta - 1) - p.delta - p.rho)


def test_a_budget_constraints_multiplier_is_eliminated_too():
    text = models.RAMSEY.replace("f(k) - delta*k - c", "v - delta*k").replace("controls:", "controls: v;")
    equations, p = euler(text + "constraints: c + v <= f(k)")
    same(p(equations["k"].rhs), p.c * (p.alpha * p.k ** (p.alpha - 1) - p.delta - p.rho) / p.sigma)


def test_private_agents_earn_only_the_private_return():
    text = models.RAMSEY.replace("k^alpha", "k^alpha*aggregate(k)^(1 - alpha)")
    for agent, product in (("private", 0.3), ("planner", 1)):
        equations, p = euler(text, agent)
        same(p(equations["k"].rhs), p.c * (product - p.delta - p.rho) / p.sigma)


def test_the_gap_between_two_shadow_values_is_eliminated_as_one():
    equations, p = euler("""
        parameters: beta = 2; gamma = 1; rho = 0.1
        compartments: S = 0.9; I = 0.1
        controls: v
        flows: S -> I: beta*S*I; I -> S: (gamma + v)*I
        minimize: I + v^2/2
        discount rate: rho
    """)
    (equation,) = equations.values()
    gap = p.v / p.I  # lambda_I - lambda_S
    gap_change = (p.rho + p.gamma + p.v - p.beta * (p.S - p.I)) * gap - 1
    p.I_dot = (p.beta * p.S - p.gamma - p.v) * p.I
    p.v_dot = gap_change * p.I + gap * p.I_dot
    same(p(equation.lhs), p(equation.rhs))


def test_logistic_activity_follows_its_euler_equation():
    equations, p = euler(models.LOGISTIC)
    # psi - lambda_y = g(a)/h with g = (1 - a)/(2*a^2), and the terms in h' cancel.
    h = p.beta * p.ybar * p.y * (1 - (p.y / p.ybar) ** p.omega)
    p.a_dot = p.r * ((1 - p.a) / (2 * p.a**2) - p.psi * h) / ((p.a - 2) / (2 * p.a**3))
    same(p(equations["y"].lhs), p(equations["y"].rhs))


def test_a_state_that_only_keeps_count_changes_nothing():
    text = models.RAMSEY.replace("k = 1", "k = 1; count = 0").replace("dynamics:", "dynamics: count' = k*c;")
    equations, p = euler(text)
    same(p(equations["k"].rhs), p.c * (p.alpha * p.k ** (p.alpha - 1) - p.delta - p.rho) / p.sigma)
    assert implied(text).concavity.verdict == "yes"


def test_a_cake_without_a_declared_bound_is_still_valued():
    conditions = derive_conditions(parse(models.RAMSEY.replace("f(k) - delta*k - c", "-c")))
    assert not conditions.always_zero
    equations, p = euler(models.RAMSEY.replace("f(k) - delta*k - c", "-c"))
    same(p(equations["k"].rhs), -p.c * p.rho / p.sigma)


def test_a_linear_control_gives_the_golden_rule_of_its_singular_arc():
    equations, p = euler(models.RAMSEY.replace("maximize: u(c)", "maximize: c"))
    p.k = (p.alpha / (p.rho + p.delta)) ** (1 / (1 - p.alpha))
    same(p(equations["k"].lhs), p(equations["k"].rhs))


def test_two_controls_share_an_euler_equation():
    equations, p = euler("""
        parameters: a = 0.3; d = 0.1; rho = 0.03; s = 2
        states: k = 1; h = 1
        controls: c in (0, inf); v in [0, 1]
        dynamics: k' = k^a*(v*h)^(1 - a) - c; h' = d*(1 - v)*h
        maximize: c^(1 - s)/(1 - s)
        discount rate: rho
    """)
    # The growth rates of the Uzawa-Lucas model.
    output = p.k**p.a * (p.v * p.h) ** (1 - p.a)
    p.k_dot, p.h_dot = output - p.c, p.d * (1 - p.v) * p.h
    p.c_dot = p.c * (p.a * output / p.k - p.rho) / p.s
    p.v_dot = p.v * (p.d * (1 - p.a) / p.a + p.d * p.v - p.c / p.k)
    for state in ("k", "h"):
        same(p(equations[state].lhs), p(equations[state].rhs))


def test_the_discrete_euler_equation_is_dated():
    equations, p = euler(models.DISCRETE_GROWTH)
    same(p(equations["k"].lhs), 1 / p.c)
    product = p.alpha * p.A_next * p.k_next ** (p.alpha - 1)
    same(p(equations["k"].rhs), p.beta * (product + 1 - p.delta) / p.c_next)


def test_work_and_consumption_are_linked_within_the_period():
    text = models.DISCRETE_GROWTH.replace("A*k^alpha", "k^alpha*h").replace(
        "controls:", "controls: h in (0, 1);"
    )
    equations, p = euler(text.replace("maximize: u(c)", "maximize: u(c) + 2*log(1 - h)"))
    (static,) = (equation for name, equation in equations.items() if name != "k")
    p.c = p.k**p.alpha * (1 - p.h) / 2
    same(p(static.lhs), p(static.rhs))
    assert "k" in equations and not any("lambda" in str(equation) for equation in equations.values())


@pytest.mark.parametrize("agent", ["planner", "private"])
def test_logistic_policies_are_the_roots_that_maximize(agent):
    found = implied(models.LOGISTIC, agent)
    (form,), p = found.closed_forms, Sample(found.calculus.model)
    h = p.beta * p.ybar * p.y * (1 - (p.y / p.ybar) ** p.omega)
    cost = 2 * (p.psi - p.lambda_y) if agent == "planner" else p.zeta * p.psi
    same(p(form.expr), 2 / (1 + np.sqrt(1 + 4 * h * cost)))
    assert {str(name): value for name, value in form.assumes.items()} == {"n": 2}


@pytest.mark.parametrize(
    "aim",
    [
        "maximize: v^(1 - q)/(1 - q) - 3*v",
        "maximize: x*v^q - 2*v^2",
        "maximize: -exp(-9*q*v) - 2*v",
        "maximize: v - v*log(v)",
        "maximize: log(v) + q*log(1 - v)",
        "minimize: x*(1 - q*v)^2 + v^2",
        "minimize: v^2 - log(v)",
    ],
)
def test_a_closed_form_is_the_best_value_of_the_control(aim):
    text = "parameters: q = 0.4\nstates: x = 1\ncontrols: v in (0, 1)\n"
    law = "0" if "2*v^2" in aim else "-v"
    conditions = derive_conditions(parse(f"{text}dynamics: x' = {law}\n{aim}"))
    (form,), p = implications(conditions).closed_forms, Sample(conditions.model)
    best = p.v = p(form.expr)
    same(p(conditions.controls[0].slope), 0)
    p.v = best + 1e-4
    assert (conditions.sign * p(conditions.controls[0].slope) < 0).all()


def test_lockdown_in_closed_form():
    found = implied(models.LOCKDOWN)
    p = Sample(found.calculus.model)
    exposed = 2 * p.theta * p.beta * p.S * p.I * (p.lambda_I - p.lambda_S)
    same(p(found.closed_forms[0].expr), (1 - (p.S + p.I) / exposed) / p.theta)


def test_an_ambiguous_root_is_not_offered():
    assert implied("states: x = 1\ncontrols: v\ndynamics: x' = v\nminimize: v^6").closed_forms == ()


def one_state(aim, law="v"):
    return f"states: x = 1 in (0, inf)\ncontrols: v in (0, inf)\ndynamics: x' = {law}\n{aim}"


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        (models.RAMSEY, "yes"),
        (models.RAMSEY.replace("sigma = 2", "sigma = 0.5"), "yes"),
        (models.RAMSEY.replace("sigma = 2", "sigma = -1"), "no"),
        (models.RAMSEY.replace("alpha = 0.3", "alpha = 1.5"), "no"),
        (models.DISCRETE_GROWTH, "yes"),
        (models.LOCKDOWN, "no"),
        (models.WANING, "no"),
        (models.LOGISTIC, "not known"),
        (one_state("maximize: x^0.3*v^0.7"), "yes"),
        (one_state("maximize: x^0.4*v^0.7"), "no"),
        (one_state("minimize: x^2 + v^2 + 2*x*v"), "yes"),
        (one_state("minimize: x^2 + v^2 + 2.1*x*v"), "no"),
        (one_state("maximize: x^2 - v^2"), "no"),
        (one_state("minimize: max(x - 1, 0)^2 + abs(v - 1)"), "yes"),
        (one_state("maximize: abs(x - 1) - v^2"), "not known"),
        (one_state("maximize: if(x > 1, 1, 0) - v^2"), "not known"),
        (one_state("maximize: -x^2 - (v - 1)^2", "sqrt(x) - v"), "not known"),
        (one_state("maximize: log(v)\ndiscount rate: x", "-v"), "not known"),
    ],
)
def test_concavity(text, verdict):
    assert implied(text).concavity.verdict == verdict


def test_increasing_returns_that_are_external_leave_the_agents_problem_concave():
    text = models.RAMSEY.replace("k^alpha", "k^alpha*aggregate(k)").replace("k = 1", "k = 1 in (0, inf)")
    assert [implied(text, agent).concavity.verdict for agent in ("private", "planner")] == ["yes", "no"]


def test_a_step_that_runs_out_of_time_is_left_out_and_named():
    found = implications(derive_conditions(parse(models.RAMSEY)), seconds=0)
    assert (found.euler, found.closed_forms, found.concavity.verdict) == ((), (), "not known")
    assert len(found.unfinished) == 3
