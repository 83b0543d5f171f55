"""Regimes, switches, uncertain parameters and chance constraints, as the model holds them."""

import pickle

import pytest

from epidsl import parse
from epidsl.model.expressions import symbol
from epidsl.output.text.equations import equations_text

TEXT = """
time: discrete
parameters: K = 1; spare = 10*K; wait = 60; level = 97.5%; tau = 0.11
compartments: S = 0.9; I = 0.1
controls: L in [0, 1]
flows: S -> I: tau*S*I*(1 - L)
regimes:
  scarce: K = 2, cost = 5
  ample: K = 3*K
  cured:
switches:
  scarce -> ample: at wait
  ample -> cured: probability 0.01*L then S = 0, I = I + S
uncertain: tau ~ normal(tau, 0.01)
minimize: cost*L
constraints: tau*I <= spare with probability level
"""


def values(model, name):
    return [regime.values[name] for regime in model.regimes]


def test_each_regime_has_every_value_and_the_model_starts_in_the_first():
    model = pickle.loads(pickle.dumps(parse(TEXT)))
    assert values(model, "spare") == [20, 30, 10]
    assert values(model, "cost") == [5, 5, 5]
    assert model.parameter_values == model.regimes[0].values
    assert not model.warnings


def test_a_setting_changes_the_start_and_the_declared_value():
    model = parse(TEXT).set(K=4, cost=6)
    assert values(model, "K") == [4, 12, 4]
    assert values(model, "cost") == [6, 6, 6]


def test_switches_and_chances():
    model = parse(TEXT)
    known, random = model.switches
    assert (known.origin, known.target, known.kind, known.expr) == ("scarce", "ample", "date", symbol("wait"))
    assert (random.kind, random.resets) == ("probability", (("S", 0), ("I", symbol("I") + symbol("S"))))
    assert model.constraints[0].probability == symbol("level")
    assert model.uncertain[0].arguments == (symbol("tau"), 0.01)
    assert model.time_source.line == 2


@pytest.mark.parametrize(
    "line",
    [
        "ample: K = 3",
        "scarce -> ample: at wait",
        "then S = 0",
        "tau ~ normal(tau, 0.01)",
        "probability level",
    ],
)
def test_check_lists_them(line):
    assert line in equations_text(parse(TEXT))


def test_a_regime_that_nothing_leads_to_is_a_warning():
    (warning,) = parse(TEXT.replace("ample -> cured", "ample -> ample")).warnings
    assert "'cured' is never reached" in warning.message
