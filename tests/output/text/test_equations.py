import pytest

import epidsl
from epidsl.output.text.equations import equations_text

MODEL = """
title: "Everything at once"
time: continuous "day"
parameters: gamma = 1/10 "recovery"; beta = 3*gamma; cap = 5%
compartments: S = 0.99; I = 0.01
states: k = 1 in (0, inf)
controls: L in [0, 1); size in [0, cap] constant
definitions: cost(x) = x^2/2; force = beta*I*(1 - L)
flows: S -> I: force*S; I ->: gamma*I
dynamics: k' = size - k*I
minimize: cost(L) + I
discount rate: 0.01
horizon: 100
terminal value: -k
constraints: beds: I <= cap; integral(L) <= 20
reports: worst = peak(I)
scenarios: mild: beta = 0.2, cap = 0.1
"""


@pytest.mark.parametrize(
    "line",
    [
        'gamma = 0.1  "recovery"',
        "beta = 0.3",
        "k = 1 in (0, inf)",
        "L in [0, 1)",
        "size in [0, cap] constant",
        "cost(x) = x^2/2",
        "S' = -force*S",
        "I' = force*S - gamma*I",
        "beds: I <= cap",
        "horizon: 100",
        "terminal value: -k",
    ],
)
def test_the_listing_has_each_part(line):
    assert line in map(str.strip, equations_text(epidsl.parse(MODEL)).splitlines())


def test_the_listing_is_itself_a_model_with_the_same_laws():
    model = epidsl.parse(MODEL)
    again = epidsl.parse(equations_text(model))
    assert again.laws == model.laws
    assert again.parameter_values == pytest.approx(model.parameter_values)
    assert [c.excess for c in again.constraints] == [c.excess for c in model.constraints]


@pytest.mark.parametrize("target", ["cap: I == 0.02", "cap: I == 0.02 in private endemic steady state"])
def test_the_listing_has_the_calibration(target):
    assert f"calibrate: {target}" in equations_text(epidsl.parse(f"{MODEL}calibrate: {target}")).splitlines()
