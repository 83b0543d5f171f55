import math

import pytest
import sympy

from epidsl import load, parse
from epidsl.model.expressions import TIME, Aggregate, Final, If, Integral, Peak, shadow_symbol, symbol
from epidsl.resources import bundled_models

BASE = "compartments: S = 0.99; I = 0.01\ncontrols: L in [0, 1]\nflows: S -> I: S*I*(1 - L)\n"
S, I, L, a, k = map(symbol, "SILak")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("12/2/3*2", 4),
        ("1 + 2*3^2", 19),
        ("5%", 0.05),
        ("1.e2 + .5", 100.5),
        ("2 × 3 − 1·4", 2),
        ("0.96^(1/365)", 0.96 ** (1 / 365)),
        ("(24/25)^(1/365)", 0.96 ** (1 / 365)),
        ("(1/9)^9^9", 0),
        ("max(1, 5, 3) + min(2, 4) + abs(-1)", 8),
        ("ln(exp(2)) + sqrt(9) + cos(pi) + sin(0) + tanh(0)", 4),
        ("if(1 < 2 or 1 > 2 and 1 > 2, 1, 0)", 1),
        ("IF(NOT 1 > 2 AND 1 > 2, 1, 0)", 0),
        ("if(1 ≤ 3 ≤ 2, 1, 0)", 0),
        ("1 +\n 2*(3\n + 4)", 15),
        ("inf", math.inf),
    ],
)
def test_arithmetic(text, value):
    assert parse(f"{BASE}parameters: a = {text}").parameter_values["a"] == pytest.approx(value, rel=1e-15)


def test_exact_numbers_stay_exact():
    third, half = parse(BASE + "parameters: a = 1/3; b = 0.5").parameters
    assert third.expr == sympy.Rational(1, 3)
    assert half.expr.is_Float


@pytest.mark.parametrize("name", ["E", "N", "lambda", "rate", "discount", "pi", "state", "free", "at", "OR"])
def test_ordinary_names(name):
    assert parse(f"{BASE}parameters:\n{name} = 2\nb = 3*{name}").parameter_values["b"] == 6


def test_layout_and_letter_case():
    model = parse(BASE + 'MAXIMISE:\n S\n - I # cost\nDiscount  Rate: 1\nTime: DISCRETE "day"')
    assert (model.objective.sense, model.objective.expr) == ("maximize", S - I)
    assert (model.clock, model.time_unit, model.discount_factor) == ("discrete", "day", sympy.S.Half)


def test_names_may_be_used_before_they_are_declared():
    model = parse(BASE + "parameters: a = f(c); b = 2\ndefinitions: x = y; y = I; c = b + 1; f(b) = b^2")
    assert list(model.parameter_values.items()) == [("b", 2), ("a", 9)]
    names = [definition.name for definition in model.definitions]
    assert names.index("y") < names.index("x")


def test_functions_stay_named():
    model = parse(BASE + "definitions: u(c) = if(c > 0, log(c), 0)*S\nminimize: u(I) + u(0)")
    assert model.objective.expr.has(sympy.Function("u", real=True)(I))
    assert model.inline_functions(model.objective.expr) == S * If(I > 0, sympy.log(I), 0)


def test_initial_values_use_parameters_alone():
    model = parse(
        "parameters: a = 0.1\ndefinitions: seed = a/2\ncompartments: S = 1 - I; I = seed; R = steady"
    )
    assert [state.initial for state in model.states] == [1 - a / 2, a / 2, None]


def test_parameters_of_time_are_definitions():
    model = parse(BASE + "parameters: a = 2; b = a*t; c = 2*b")
    assert model.parameter_values == {"a": 2}
    assert [(d.name, d.origin) for d in model.definitions] == [("b", "parameter"), ("c", "parameter")]
    assert model.definitions[0].expr == a * TIME


def test_a_bound_that_moves_is_a_constraint():
    model = parse("states: k = 1\ncontrols: c in (0, k]\ndynamics: k' = -c")
    bounds = model.controls[0].bounds
    assert (bounds.lower, bounds.lower_open, bounds.upper) == (0, True, sympy.oo)
    assert [constraint.excess for constraint in model.constraints] == [symbol("c") - k]


def test_chained_constraint():
    assert [c.excess for c in parse(BASE + "constraints: 0 < I <= S").constraints] == [-I, I - S]


def test_whole_objective_from_reports_and_definitions():
    model = parse(BASE + "minimize: top + cost\nreports: top = peak(I)\ndefinitions: cost = integral(L)")
    assert model.objective.expr == Peak(I) + Integral(L)
    assert model.definitions == ()


def test_a_report_may_share_a_name():
    model = parse(BASE + "reports: twice = 2*peak; peak = peak(I); S = final(S)")
    assert {r.name: r.expr for r in model.reports} == {
        "peak": Peak(I),
        "twice": 2 * symbol("peak"),
        "S": Final(S),
    }


@pytest.mark.parametrize(("text", "kind"), [("inf", "infinite"), ("Free", "free"), ("2*T", "finite")])
def test_horizons(text, kind):
    assert parse(f"{BASE}controls: T in [1, 9] constant\nminimize: 1\nhorizon: {text}").horizon.kind == kind


def test_discrete_model_with_calibration():
    model = parse("""
        time: discrete
        parameters: a = 1; b = 1; c = 1
        states: k = steady
        dynamics: k(+1) = a*aggregate(k)
        maximize: k
        calibrate:
          a: k == 1
          b: shadow(k) == 2 in private endemic steady state
          c: k == 3 in disease-free steady state
    """)
    assert model.laws == {"k": a * Aggregate(k)}
    assert [(c.left, c.agent, c.steady_state) for c in model.calibrations] == [
        (k, "planner", "any"),
        (shadow_symbol("k"), "private", "endemic"),
        (k, "planner", "disease-free"),
    ]


@pytest.mark.parametrize("name", bundled_models())
def test_bundled_models_load_without_warnings(name):
    assert load(name).warnings == ()
