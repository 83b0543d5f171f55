"""A change of numbers alone skips the build, and must give what the build gives."""

from dataclasses import fields

import pytest

from epidsl import ModelError, load, parse
from epidsl.language.revaluing import RECENT

MODEL = """
sets: stage = 1..n
parameters: n = 2; days = 5; rate = 1/days; cap = 0.5; top = 2*cap; seed = 0.01; end = 9; cost = 1; spare = 1
compartments: I[k in stage] = seed
controls: L in [0, top]
definitions: weight = log(cost)
flows: I[k] -> I[k + 1]: rate*I[k]
minimize: weight*L^2 + I[1]
horizon: end
"""


def outcome(model, settings):
    try:
        new = model.set(settings)
    except ModelError as error:
        return str(error)
    return {field.name: getattr(new, field.name) for field in fields(new) if field.name != "editor"}


@pytest.mark.parametrize("read", [lambda: parse(MODEL), lambda: load("lockdown")])
def test_any_number_gives_the_model_or_the_errors_of_a_full_build(read):
    model = read()
    for name in model.parameter_values:
        for value in (3, 0, -0.5, "1/0"):
            model.set({name: repr(model.parameter_values[name])})
            quick = outcome(model, {name: value})
            RECENT.clear()
            assert quick == outcome(model, {name: value})


def test_the_build_is_skipped_and_settings_add_up():
    model = parse(MODEL)
    changed = model.set(days=4).set(cost=2)
    assert changed.flows is model.flows
    assert (changed.parameter_values["rate"], changed.parameter_values["cost"]) == (0.25, 2)
    assert changed.set(n=3).parameter_values["rate"] == 0.25
    assert model.set(cost=3).parameter_values["rate"] == 0.2
