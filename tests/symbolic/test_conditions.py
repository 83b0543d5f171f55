from dataclasses import replace

import numpy as np
import pytest

from epidsl import ModelError, parse
from epidsl.model.expressions import Series, symbol
from epidsl.model.parts import DataSeries
from epidsl.symbolic.conditions import derive_conditions
from tests.symbolic import derivation_models as models
from tests.symbolic.derivation_models import Sample, same


def derived(text, agent="planner", **given):
    conditions = derive_conditions(parse(text), agent)
    slopes = {c.control.name: c.slope for c in conditions.controls}
    laws = {c.symbol.name: c.law for c in conditions.adjoints}
    return conditions, Sample(conditions.model, **given), slopes | laws


def test_lockdown():
    conditions, p, found = derived(models.LOCKDOWN)
    contact, gap = p.beta * (1 - p.theta * p.L) ** 2, p.lambda_I - p.lambda_S
    cost = p.L * (p.S + p.I) + p.vsl * p.gamma * (p.phi + p.kappa * p.I) * p.I
    recovery = p.gamma * (p.lambda_R - p.lambda_I)
    same(p(conditions.hamiltonian), cost + gap * contact * p.S * p.I + recovery * p.I)
    same(p(found["L"]), p.S + p.I - 2 * p.theta * p.beta * p.S * p.I * (1 - p.theta * p.L) * gap)
    same(p(found["lambda_S"]), p.rho * p.lambda_S - p.L - contact * p.I * gap)
    deaths = p.vsl * p.gamma * (p.phi + 2 * p.kappa * p.I)
    same(p(found["lambda_I"]), p.rho * p.lambda_I - p.L - deaths - contact * p.S * gap - recovery)
    assert (conditions.sign, conditions.value, conditions.path_constraints, conditions.gaps) == (
        -1,
        None,
        (),
        (),
    )


def test_logistic_planner_and_household():
    _, p, found = derived(models.LOGISTIC)
    h = p.beta * p.ybar * p.y * (1 - (p.y / p.ybar) ** p.omega)
    h_slope = p.beta * p.ybar * (1 - (1 + p.omega) * (p.y / p.ybar) ** p.omega)
    same(p(found["a"]), 1 / p.a - 1 - p.n * p.a ** (p.n - 1) * h * (p.psi - p.lambda_y))
    same(p(found["lambda_y"]), p.r * p.lambda_y - p.a**p.n * h_slope * (p.lambda_y - p.psi))

    _, p, found = derived(models.LOGISTIC, "private", y=p.y)
    same(p(found["a"]), 1 / p.a - 1 - p.zeta * p.psi * p.a ** (p.n - 1) * h)
    same(p(found["lambda_y"]), p.r * p.lambda_y)


def test_waning_immunity_with_a_discount_rate_that_moves():
    _, p, found = derived(models.WANING)
    k, s, i, pk, ps, pi = p.k, p.s, p.i, p.lambda_k, p.lambda_s, p.lambda_i
    a, at_work = p.alpha * (1 - p.zeta * p.theta) ** 2, 1 - p.theta + p.xi * p.theta
    y, rate = k**p.beta * (at_work * (1 - i)) ** (1 - p.beta), p.rho - p.b + p.d + p.phi * i
    a_slope = -2 * p.alpha * p.zeta * (1 - p.zeta * p.theta)
    same(p(found["c"]), 1 / p.c - pk)
    same(p(found["theta"]), pk * (1 - p.beta) * y * (p.xi - 1) / at_work + (pi - ps) * a_slope * s * i)
    same(p(found["lambda_k"]), pk * (rate - p.beta * y / k + p.delta + p.b - p.d - p.phi * i))
    same(p(found["lambda_s"]), ps * (rate + p.b + a * i + p.psi - p.phi * i) - pi * a * i)
    slope = -2 * p.chi * p.phi**2 * i + pk * (p.phi * k - (1 - p.beta) * y / (1 - i)) - p.W * p.phi
    slope += ps * (p.phi * s - a * s - p.psi) + pi * (a * s - p.b - p.gamma - p.phi + 2 * p.phi * i)
    same(p(found["lambda_i"]), rate * pi - slope)
    same(p(found["W"]), rate * p.W - np.log(p.c) + p.chi * (p.phi * i) ** 2)


def test_ramsey_keeps_its_functions_named():
    _, p, found = derived(models.RAMSEY)
    assert str(found["c"]) == "-lambda_k + u'(c)"
    same(p(found["c"]), p.c**-2 - p.lambda_k)
    same(p(found["lambda_k"]), p.lambda_k * (p.rho + p.delta - p.alpha * p.k ** (p.alpha - 1)))


def test_discrete_growth():
    _, p, found = derived(models.DISCRETE_GROWTH)
    same(p(found["c"]), 1 / p.c - p.beta * p.lambda_k_next)
    product = p.alpha * np.exp(p.g * p.t) * p.k ** (p.alpha - 1)
    same(p(found["lambda_k"]), p.beta * p.lambda_k_next * (product + 1 - p.delta))


@pytest.mark.parametrize(("agent", "counts_others"), [("private", 0), ("planner", 1)])
def test_only_the_planner_counts_the_risk_to_others(agent, counts_others):
    _, p, found = derived(models.DISTANCING, agent)
    gap, joy = p.lambda_I - p.lambda_S, np.log(p.a) - p.a + 1
    same(p(found["a"]), (p.S + p.I) * (1 / p.a - 1) + (1 + counts_others) * p.beta * p.a * p.S * p.I * gap)
    same(p(found["lambda_S"]), p.rho * p.lambda_S - joy - p.beta * p.a**2 * p.I * gap)
    slope = joy + p.gamma * (p.lambda_R - p.lambda_I - p.cost) + counts_others * p.beta * p.a**2 * p.S * gap
    same(p(found["lambda_I"]), p.rho * p.lambda_I - slope)


def test_a_family_takes_prices_and_prevalence_as_given_through_definitions():
    _, p, found = derived(models.FAMILY, "private")
    n = p.s + p.a
    output, escape = p.K**p.theta * (n * p.h) ** (1 - p.theta), 1 - p.alpha * p.a / n
    wage, money = (1 - p.theta) * output / (n * p.h), p.beta * p.lambda_K_next
    infection = p.beta * (p.lambda_a_next - p.lambda_s_next)
    risk = -np.log(escape) * escape ** (p.c + p.h) * p.s * infection
    same(p(found["h"]), -n * p.phi / (1 - p.h) + money * wage * n + risk)
    same(p(found["lambda_K"]), money * (1 + p.theta * output / p.K - p.delta))
    well = np.log(p.c) + p.phi * np.log(1 - p.h) + money * (wage * p.h - p.c)
    same(p(found["lambda_s"]), well + p.beta * p.lambda_s_next + (1 - escape ** (p.c + p.h)) * infection)
    later = p.beta * (p.nu * p.lambda_s_next + (1 - p.nu) * p.lambda_i_next)
    same(p(found["lambda_i"]), np.log(p.ci) - p.xi * p.i**2 - money * p.ci + later)


@pytest.mark.parametrize("agent", ["planner", "private"])
def test_a_condition_that_vanishes_with_a_compartment_is_divided_through(agent):
    conditions, p, _ = derived(models.FAMILY, agent, i=0.0)
    of_well, of_ill, _ = conditions.controls
    assert (str(of_ill.factor), of_well.factor) == ("i", 1)
    same(p(of_ill.slope), 0)
    same(p(of_ill.reduced), 1 / p.ci - p.beta * p.lambda_K_next)


def test_functions_may_read_states_and_aggregates_of_their_arguments():
    text = """
    states: x = 1
    controls: v
    definitions: z = x^2; g(q, unused) = q*z*aggregate(q); outer(q) = g(2*q, x)^2
    dynamics: x' = v
    maximize: outer(v) + max(x, v) + abs(v - 0.5)
    """
    for agent, power in (("planner", 4), ("private", 2)):
        _, p, found = derived(text, agent)
        same(p(found["v"]), 16 * power * p.v**3 * p.x**4 + (p.v > p.x) + np.sign(p.v - 0.5) + p.lambda_x)
        same(p(found["lambda_x"]), -64 * p.v**4 * p.x**3 - (p.x > p.v))


def test_a_power_has_a_finite_slope_in_an_empty_compartment():
    _, p, found = derived("parameters: n = 2\ncompartments: I = 0\nflows: -> I: 1\nminimize: I^n", I=0.0)
    same(p(found["lambda_I"]), 0)


def test_data_that_is_read_at_a_chosen_date_has_the_slope_of_its_rows():
    model = parse("states: x = 1\ndynamics: x' = -x\nmaximize: x")
    data = DataSeries(label="cases", times=(0.0, 0.5, 1.0), values=(1.0, 2.0, 0.0), source=model.source)
    model = replace(model, series=(data,), objective=replace(model.objective, expr=Series(0, symbol("x"))))
    conditions = derive_conditions(model)
    p = Sample(conditions.model)
    same(p(conditions.costates[0].law), p.lambda_x - np.where(p.x < 0.5, 2, -4))


def test_nested_definitions_do_not_swell():
    chain = "\n".join(f"d{n + 1} = sin(d{n}) + d{n}*cos(d{n})/9" for n in range(40))
    conditions, p, found = derived(
        f"states: x = 1\ndefinitions: d0 = x\n{chain}\ndynamics: x' = -x\nmaximize: d40"
    )
    value, slope = p.x, 1.0
    for _ in range(40):
        slope *= np.cos(value) + (np.cos(value) - value * np.sin(value)) / 9
        value = np.sin(value) + value * np.cos(value) / 9
    same(p(found["lambda_x"]), p.lambda_x - slope)
    assert len(conditions.model.definitions) <= 82


@pytest.mark.parametrize(("sense", "sign"), [("maximize", 1), ("minimize", -1)])
def test_a_constraint_counts_against_the_objective_in_either_sense(sense, sign):
    conditions, p, found = derived(f"""
        parameters: mu_2 = 1
        states: x = 1 in [0, 5)
        controls: v
        dynamics: x' = v
        {sense}: x*v
        constraints: cap: v*x <= 2; v >= x^2; budget: integral(v^2) <= 1; end: final(x) >= 1
        discount rate: 0.1
        horizon: 3
    """)
    cap, unnamed, bound = conditions.path_constraints
    assert [c.multiplier.name for c in (cap, bound)] == ["mu_cap", "mu_x_min"]
    other, growth = getattr(p, unnamed.multiplier.name), np.exp(0.1 * p.t)
    assert unnamed.multiplier.name != "mu_2"
    same(p(found["v"]), p.x + p.lambda_x - sign * (p.mu_cap * p.x - other + 2 * p.mu_budget * p.v * growth))
    pushes = p.mu_cap * p.v + 2 * other * p.x - p.mu_x_min
    same(p(found["lambda_x"]), 0.1 * p.lambda_x - p.v + sign * pushes)
    same(p(conditions.costates[0].terminal), sign * (p.mu_end * growth + p.nu_x_min))


@pytest.mark.parametrize(
    ("outflow", "is_constraint"),
    [
        ("v*X", False),
        ("v*X^n/(1 + X)", False),
        ("1 - exp(-v*X)", False),
        ("min(v, X)", False),
        ("if(X > 0, v, 0)", False),
        ("share*v", False),
        ("v", True),
        ("v + X", True),
        ("v*Y", True),
    ],
)
def test_a_compartment_is_constrained_only_if_an_outflow_goes_on_when_it_is_empty(outflow, is_constraint):
    conditions, _, _ = derived(f"""
        parameters: n = 0.5
        compartments: X = 1; Y = 1
        controls: v in [0, 1]
        definitions: share = X/(X + Y)
        flows: X -> Y: {outflow}
        maximize: Y - v^2
    """)
    assert [c.multiplier.name for c in conditions.path_constraints] == ["mu_X_min"] * is_constraint


def test_the_value_symbol_avoids_the_users_names():
    conditions, _, _ = derived(
        "states: W = 1\ncontrols: V\ndynamics: W' = -V\nmaximize: log(V)\ndiscount rate: V"
    )
    assert conditions.value.symbol.name not in {"W", "V"}


def test_private_agents_need_an_aggregate_that_their_problem_uses():
    with pytest.raises(ModelError, match="no externality"):
        derive_conditions(
            parse(models.RAMSEY.replace("definitions:", "definitions: K = aggregate(k);")), "private"
        )


def test_a_model_without_an_objective_has_no_conditions():
    with pytest.raises(ModelError, match="no objective"):
        derive_conditions(parse("states: x = 1\ndynamics: x' = -x"))
