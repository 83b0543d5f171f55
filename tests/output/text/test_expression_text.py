import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import epidsl
from epidsl.model.expressions import If, Max, symbol
from epidsl.output.text.expression_text import expression_text

a, b, x, L = map(symbol, ["a", "b", "x", "L"])


@pytest.mark.parametrize(
    ("expr", "text"),
    [
        ((1 - a * L) ** 2, "(1 - a*L)^2"),
        (-(x**2), "-x^2"),
        ((-x) ** a, "(-x)^a"),
        ((x**a) ** b, "(x^a)^b"),
        (x ** sympy.Rational(1, 3), "x^(1/3)"),
        (x / (a * b), "x/(a*b)"),
        (1 / sympy.sqrt(x), "1/sqrt(x)"),
        (1 - 1.0 * x, "1 - x"),
        (sympy.Float(0.1 + 0.2) * x, "0.3*x"),
        (1e-7 * x, "1e-7*x"),
        (-sympy.oo * x, "-inf*x"),
        (sympy.E, "exp(1)"),
        (If((x > 1) & ((a < 2) | (b < 2)), Max(x, 1), 0), "if(x > 1 and (a < 2 or b < 2), max(x, 1), 0)"),
        (sympy.Ne(x, 1), "not (x == 1)"),
    ],
)
def test_expressions_read_as_a_user_would_type_them(expr, text):
    assert expression_text(expr) == text


def test_factors_follow_the_models_declarations():
    model = epidsl.parse("parameters: beta = 1\ncompartments: S = 1; I = 1\nflows: S -> I: I*S*beta")
    assert expression_text(model.laws["I"], model) == "beta*S*I"


def combined(parts):
    pairs = st.tuples(parts, parts)
    powers = st.sampled_from([-1, 2, -2, 0.5, -1.0, sympy.Rational(-1, 2), a, -b])
    return st.one_of(
        pairs.map(lambda p: p[0] + p[1]),
        pairs.map(lambda p: p[0] - p[1]),
        pairs.map(lambda p: p[0] * p[1]),
        st.tuples(parts, parts, powers).map(lambda p: p[0] * (p[1] ** 2 + a) ** p[2]),
    )


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.recursive(st.sampled_from([a, b, sympy.Rational(-2, 3), sympy.Float(2.5)]), combined, max_leaves=6))
def test_printed_text_parses_back_to_the_same_value(expr):
    text = f"parameters: a = 0.7; b = 1.3; y = {expression_text(expr)}\nstates: k = 1\ndynamics: k' = y"
    expected = float(expr.subs({a: 0.7, b: 1.3}))
    assert epidsl.parse(text).parameter_values["y"] == pytest.approx(expected, rel=1e-9, abs=1e-9)
