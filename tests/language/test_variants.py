"""`extends:`, `remove:`, and the changes made by `set`, `fix` and `scenario`."""

import pickle

import numpy as np
import pytest

from epidsl import ModelError, load, parse
from epidsl.model.expressions import symbol

BASE = """\
parameters: beta = 0.3 "contact rate"; gamma = 0.1; R0 = beta/gamma; most = 1
compartments: S = 1 - I; I = 0.01; D = 0
controls: L in [0, most]
flows: S -> I: beta*S*I*(1 - L); I -> D: gamma*I; I -> D: I^2
minimize: L + I
discount rate: 0.05
constraints: cap: I <= 0.5
reports: deaths = final(D)
scenarios: mild: beta = 0.2,
                 I = 0.02
  strict: most = 0.5
calibrate: gamma: I == 0.1
"""
S, I, L = map(symbol, "SIL")


@pytest.fixture
def variant(tmp_path):
    (tmp_path / "base model.epi").write_text(BASE)

    def load_variant(text):
        (tmp_path / "variant.epi").write_text(f'extends: "base model.epi"\n{text}')
        return load(tmp_path / "variant.epi")

    return load_variant


def test_a_variant_replaces_and_adds(variant):
    model = variant(
        "parameters: beta = 0.5\nflows: I -> D: I; D -> S: 2*D\nmaximize: S\ndiscount factor: 0.9"
    )
    assert model.parameter_values["R0"] == 5
    assert model.parameters[0].description == "contact rate"
    assert model.laws["D"] == I - 2 * symbol("D")
    assert (model.objective.sense, model.discount.form) == ("maximize", "factor")
    assert model.parameters[0].source.file.endswith("variant.epi")
    assert model.parameters[1].source.file.endswith("base model.epi")


def test_remove(variant):
    model = variant("remove: I -> D; D, deaths; cap; mild")
    assert (list(model.laws), model.reports, model.constraints) == (["S", "I"], (), ())
    assert [scenario.name for scenario in model.scenarios] == ["strict"]
    with pytest.raises(ModelError, match="did you mean 'deaths'"):
        variant("remove: death")


def test_a_name_may_change_its_kind(variant):
    model = variant("parameters: L = 0.2\ncontrols: beta in [0, 1]\nremove: R0")
    assert [control.name for control in model.controls] == ["beta"]
    assert model.parameter_values["L"] == 0.2
    assert [scenario.name for scenario in model.scenarios] == ["strict"]


def test_a_variant_may_be_named_like_its_bundled_base(tmp_path):
    (tmp_path / "lockdown.epi").write_text('extends: "lockdown.epi"\nparameters: theta = 0.123')
    assert load(tmp_path / "lockdown.epi").parameter_values["theta"] == 0.123


def test_cycles_and_long_chains_of_files(tmp_path):
    for number in range(30):
        (tmp_path / f"{number}.epi").write_text(f'extends: "{number + 1 if number < 29 else 28}.epi"')
    with pytest.raises(ModelError, match="28.epi -> 29.epi -> 28.epi"):
        load(tmp_path / "28.epi")
    with pytest.raises(ModelError, match="files deep"):
        load(tmp_path / "0.epi")


@pytest.mark.parametrize("value", [1, 1.0, np.float32(1), np.int64(1), np.array(1.0), "10*gamma", "100%"])
def test_set_updates_dependants_and_leaves_the_original(value):
    model = parse(BASE)
    assert model.set(β=value).parameter_values["R0"] == 10
    assert model.parameter_values["beta"] == 0.3


def test_set_an_initial_value():
    assert parse(BASE).set(I=0.25).states[0].initial == 0.75


def test_a_parameter_can_start_and_stop_changing_over_time():
    moving = parse(BASE).set(beta="if(t < 28, 0.1, 1e-4)")
    assert [definition.name for definition in moving.definitions] == ["beta", "R0"]
    assert moving.set(beta=1).parameter_values["R0"] == 10


def test_a_set_parameter_is_not_calibrated():
    assert len(parse(BASE).set(beta=1).calibrations) == 1
    assert parse(BASE).set(gamma=1).calibrations == ()


def test_changes_chain_and_survive_pickling(variant, tmp_path):
    model = variant("definitions: u(c) = c^2").fix(L=0).scenario("mild")
    (tmp_path / "base model.epi").unlink()
    model = pickle.loads(pickle.dumps(model)).fix(L="2*I").set(gamma=0.2)
    assert model.controls == ()
    assert [(d.name, d.expr, d.origin) for d in model.definitions] == [("L", 2 * I, "control")]
    assert model.parameter_values["R0"] == 1


def test_a_policy_outside_its_bounds_is_warned_of():
    assert "outside its bounds" in parse(BASE).fix(L=2).warnings[-1].message


@pytest.mark.parametrize(
    ("method", "argument", "expected"),
    [
        ("set", {"bta": 1}, "did you mean 'beta'"),
        ("set", {"L": 1}, "--fix"),
        ("set", {"beta": "0,5"}, "0.5"),
        ("set", {"beta": ""}, "missing"),
        ("set", {"beta": float("nan")}, "not a number"),
        ("set", {"beta": None}, "not a number"),
        ("set", {"beta": 10**400}, "too large"),
        ("set", {"beta": "R0"}, "depends on itself"),
        ("set", {"gamma": 0}, "not a finite real"),
        ("set", {"most": -1}, "no value of 'L'"),
        ("set", {"I": 2}, "'S' starts at -1"),
        ("fix", {"beta": 1}, "--set"),
        ("fix", {"L": "L + 1"}, "depends on itself"),
        ("fix", {"L": "peak(I)"}, "report function"),
        ("scenario", "mil", "did you mean 'mild'"),
    ],
)
def test_a_bad_change_is_placed_at_its_option(method, argument, expected):
    with pytest.raises(ModelError, match=expected) as raised:
        getattr(parse(BASE), method)(argument)
    assert [error.source.file for error in raised.value.errors] == [f"--{method}"]
