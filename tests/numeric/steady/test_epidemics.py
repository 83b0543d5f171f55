"""Steady states of epidemics with no free control, against their textbook formulas."""

import math

import numpy as np
import pytest
import sympy
from pytest import approx

import epidsl
from epidsl.model.constants import evaluate

SEIR = """
parameters: beta = 0.5; sigma = 0.2; gamma = 0.1; mu = 4e-5; N0 = 1
compartments: I = 0.001*N0; E = 0; S = 0.999*N0; R = 0
definitions: N = S + E + I + R
flows:
  -> S: mu*N
  S -> E: beta*S*I/N
  E -> I: sigma*E
  I -> R: gamma*I
  S ->: mu*S; E ->: mu*E; I ->: mu*I; R ->: mu*R
infected: E, I
"""
VECTOR_HOST = """
parameters: a = 0.3; b = 0.5; c = 0.4; gamma = 0.05; mu = 0.1; H = 1e4; M = 5e4
compartments: Sh = H - 1; Ih = 1; Sv = M; Iv = 0
flows:
  Sh -> Ih: a*b*Iv*Sh/H
  Ih -> Sh: gamma*Ih
  -> Sv: mu*M
  Sv -> Iv: a*c*Sv*Ih/H
  Sv ->: mu*Sv; Iv ->: mu*Iv
infected: Ih, Iv
"""
BISTABLE = """
parameters: beta = 0.8; nu = 5
compartments: S = 0.9; I = 0.1
flows: S -> I: beta*(1 + nu*I)*S*I; I -> S: I
infected: I
"""
SIS = "compartments: S = 0.99; I = 0.01\nflows: S -> I: beta*S*I; I -> S: 0.1*I\ninfected: I\n"


def steady(text, **settings):
    return epidsl.steady_states(epidsl.parse(text).set(settings))


def value_of(forms, name, parameters):
    known = dict(parameters)
    for each, form in forms.items():
        known[each] = evaluate(form, known)
    return known[name]


def test_plain_sir_is_a_continuum_with_r0_of_the_wholly_susceptible():
    found = steady("""
        parameters: beta = 0.3; gamma = 0.1
        compartments: S = 700; I = 10; R = 290; D = 0
        flows: S -> I: beta*S*I/1000; I -> R: 0.9*gamma*I; I -> D: 0.1*gamma*I
        infected: I""")
    (state,) = found
    assert (found.R0, found.R0_at["S"]) == approx((3, 1000))
    assert (state.continuum, found.accumulating) == (("S",), ("R", "D"))
    assert "D" not in state.values
    assert "stability changes" in state.notes[0]


@pytest.mark.parametrize(("people", "per_day"), [(1, 1), (3.3e8, 1), (3.3e8, 365), (1e-3, 1 / 86400)])
def test_seir_with_births_in_any_units(people, per_day):
    beta, sigma, gamma, mu = (rate * per_day for rate in (0.5, 0.2, 0.1, 4e-5))
    found = steady(SEIR, N0=people, beta=beta, sigma=sigma, gamma=gamma, mu=mu)
    r0 = beta * sigma / ((sigma + mu) * (gamma + mu))
    free, endemic = found
    assert approx(r0) == found.R0 and evaluate(
        found.R0_formula, {**found.parameters, **found.R0_at}
    ) == approx(r0)
    assert (free.kind, free.stability, free["S"]) == ("disease-free", "unstable", approx(people))
    assert (endemic["S"], endemic["I"]) == approx((people / r0, people * mu * (r0 - 1) / beta))
    assert (endemic.stability, len(endemic.eigenvalues)) == ("stable", 3)
    assert list(found.conserved.values()) == approx([people])


def test_vector_host():
    found = steady(VECTOR_HOST)
    squared = 0.3**2 * 0.5 * 0.4 * 5 / (0.05 * 0.1)
    assert approx(math.sqrt(squared)) == found.R0
    assert evaluate(found.R0_formula, found.parameters) == approx(math.sqrt(squared))
    assert [state.stability for state in found] == ["unstable", "stable"]
    assert found[1]["Ih"] == approx(1e4 * (squared - 1) / (squared + 0.3 * 0.4 / 0.1))


@pytest.mark.parametrize("beta", [0.8, 5 / 9 + 1e-7, 0.999999])
def test_two_endemic_states_even_beside_the_fold_and_the_threshold(beta):
    found = steady(BISTABLE, beta=beta)
    exact = sorted(np.roots([-5 * beta, 4 * beta, beta - 1]))
    assert [state["I"] for state in found] == approx([0, *exact], rel=1e-7)
    assert [state.stability for state in found] == ["stable", "unstable", "stable"]


@pytest.mark.parametrize(("r0", "count"), [(1 + 1e-8, 2), (1, 1), (1 - 1e-8, 1)])
def test_a_hair_from_the_threshold(r0, count):
    found = steady(SIS + "parameters: beta = 1", beta=0.1 * r0)
    assert len(found) == count
    assert found[-1]["I"] == approx(max(1 - 1 / r0, 0), rel=1e-5)


def test_competing_strains_rest_one_at_a_time():
    found = steady("""
        compartments: S = 0.98; A = 0.01; B = 0.01
        flows: S -> A: 2*S*A; S -> B: 4*S*B; A -> S: A; B -> S: B
        infected: A, B""")
    assert [(s["A"], s["B"], s.stability) for s in found] == [
        (0, 0, "unstable"),
        (approx(0.5), 0, "unstable"),
        (0, approx(0.75), "stable"),
    ]
    assert approx(4) == found.R0


def test_discrete_time_judges_roots_by_their_size():
    text = "time: discrete\nparameters: beta = 0.3\n" + SIS
    assert approx(3) == steady(text).R0
    for beta, stability in ((0.3, "stable"), (2.5, "unstable")):
        endemic = steady(text, beta=beta)[1]
        assert (endemic.eigenvalues, endemic.stability) == (approx([1.1 - beta]), stability)


def test_terms_in_time_are_read_in_the_long_run_or_said_never_to_settle():
    settled = steady(SIS + "parameters: beta = if(t < 50, 0.5, 0.2) + exp(-t)")
    assert settled[1]["I"] == approx(0.5) and "long-run" in settled.notes[0]
    assert "never rests" in steady(SIS + "parameters: beta = 0.3 + 0.1*sin(t)").notes[0]


def test_closed_forms_hold_at_other_parameter_values():
    forms = steady(VECTOR_HOST)[0].closed_forms
    assert forms["Sv"] == sympy.Symbol("M", real=True)
    text = SIS + "parameters: beta = 0.3"
    assert value_of(steady(text)[1].closed_forms, "I", {"beta": 0.4}) == approx(0.75)


def test_many_groups_give_one_continuum_and_the_matrix_r0():
    contacts = np.random.default_rng(1).uniform(0.1, 1, (6, 6)).round(2)
    groups = range(6)
    flows = [f"S{a} -> I{a}: S{a}*({' + '.join(f'{contacts[a, b]}*I{b}' for b in groups)})" for a in groups]
    found = steady(
        f"compartments: {'; '.join(f'S{a} = 0.99; I{a} = 0.01' for a in groups)}\n"
        f"flows: {'; '.join(flows + [f'I{a} ->: I{a}' for a in groups])}\n"
        f"infected: {', '.join(f'I{a}' for a in groups)}"
    )
    assert [len(state.continuum) for state in found] == [6]
    assert approx(abs(np.linalg.eigvals(contacts)).max()) == found.R0


@pytest.mark.parametrize(("power", "expected"), [(2, (0, 0)), (0.5, (math.inf, None))])
def test_r0_where_incidence_is_not_linear_in_the_infected(power, expected):
    found = steady(SIS.replace("beta*S*I", f"0.5*S*I^{power}"))
    assert (found.R0, found.R0_formula) == expected


def test_r0_is_taken_where_nobody_has_recovered_or_died():
    found = steady("""
        time: discrete
        compartments: S = 66e6; I = 100; R = 0; D = 0
        flows: S -> I: S*(1 - exp(-1.2*I/(S + I + R))); I -> R: 0.495*I; I -> D: 0.005*I
        infected: I
    """)
    assert found.R0_at["R"] == 0 and approx(2.4, rel=1e-12) == found.R0


def test_r0_counts_everyone_where_all_end_up_vaccinated():
    found = steady("""
        compartments: S = 0.49; V = 0.5; I = 0.01; R = 0
        flows: S -> I: 0.5*S*I; V -> I: 0.15*V*I; S -> V: 0.01*S; I -> R: 0.1*I
        infected: I
    """)
    assert (found.R0, found.R0_at["V"]) == approx((1.5, 1))


def test_shares_that_add_up_to_one_leave_no_factor_in_r0():
    found = steady(SIS.replace("0.1*I", "gamma*I") + "parameters: beta = 0.3; gamma = 0.1")
    assert str(found.R0_formula) == "beta/gamma"
