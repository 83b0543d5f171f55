"""Results that release 0.1.0 (commit 275bd0b) saved open whole. Its files are never to be written anew."""

import json
import math
from pathlib import Path

import pytest
from pytest import approx

import epidsl

FOLDER = Path(__file__).parent / "first_release"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))


def opened(name):
    return epidsl.load_solution(FOLDER / f"{name}.json")


def assert_holds(whole, part, place="result"):
    """A later release may add keys, and nothing else."""
    if isinstance(part, dict):
        for key, value in part.items():
            assert_holds(whole[key], value, f"{place}.{key}")
    elif isinstance(part, list):
        assert len(whole) == len(part), place
        for one, other in zip(whole, part, strict=True):
            assert_holds(one, other, place)
    else:
        assert whole == (approx(part, abs=1e-6) if ".feedback" in place else part), place


@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_lost_by_opening_and_saving_again(name, tmp_path):
    old = json.loads((FOLDER / f"{name}.json").read_text())
    loaded = opened(name)
    loaded.save(tmp_path / "again.json")
    new = json.loads((tmp_path / "again.json").read_text())
    if model := old.pop("model", None):
        assert new["model"]["texts"] == model["texts"]
        assert [edit["values"] for edit in new["model"]["edits"]] == [e["values"] for e in model["edits"]]
    for packed in {"between", "grid"} & old.keys():  # another zlib may give other bytes
        assert new[packed].keys() >= old.pop(packed).keys()
    assert_holds(new, old)
    assert loaded.status in str(loaded)


def test_a_variant_keeps_its_base_data_edits_and_scenarios(tmp_path):
    opened("variant_with_data").save(tmp_path / "again.json")
    for loaded in (opened("variant_with_data"), epidsl.load_solution(tmp_path / "again.json")):
        assert loaded.at(0.123, "x[young]") == approx(math.exp(-0.123), rel=1e-6)
        in_winter = epidsl.simulate(loaded.model.scenario("winter"))
        assert in_winter.reports == approx({"end": 3 * math.exp(-8), "made": 4}, rel=1e-5)


def test_a_calibrated_simulation_keeps_its_values_and_warnings():
    loaded = opened("calibrated_periods")
    assert (loaded.parameters["s"], loaded.at(3.5, "k")) == approx((2.5, 10))
    assert loaded.reports == {"end": 2 - 1 / 16, "never": None}
    assert "x <= 1.8" in loaded.broken_constraints[0].message


def test_an_optimum_keeps_its_multipliers_and_serves_as_a_start():
    loaded = opened("discrete_optimum")  # four equal steps to b cost b^2/4
    assert (loaded.objective, loaded.multipliers["mu_goal"]) == approx((4, 2), rel=1e-5)
    assert epidsl.solve(loaded.model.set(b=6), start=loaded).objective == approx(9, rel=1e-5)
    assert opened("printed_paths").at(2.5, "x") == approx(2, rel=1e-5)


def test_an_equilibrium_stays_private():
    loaded = opened("private_equilibrium")
    assert (loaded.agent, loaded.at(0.3, "u")) == ("private", approx(1))
    assert epidsl.solve(loaded.model, **loaded.settings).reports["end"] == approx(1)


def test_a_grid_keeps_each_regime():
    loaded = opened("grid_with_regimes")  # two steps of the Riccati recursion give 1.5 and -0.5
    assert loaded.value(x=0.2, regime="after") == approx(1.5 * 0.8**2, abs=1e-3)
    assert loaded.policy(x=0.2, regime="after")["u"] == approx(0.4, abs=1e-3)
    assert loaded.spells == ((0, 0), (1, 1))


def test_a_chance_constraint_keeps_its_probability():
    loaded = opened("chance_constraint")
    assert loaded.reports["probability"] == approx(0.9, abs=0.01)
    assert loaded.at(2, "x") == approx(1 + 0.1 * 1.2816, abs=1e-3)


def test_rivals_and_failures_keep_their_evidence():
    assert [rival.objective for rival in opened("rival_optima").other_optima] == approx([1.4**2], rel=1e-5)
    assert opened("infeasible").reason.source.text == "constraints: final(x) >= 2"
    inaccurate = opened("inaccurate")
    assert inaccurate.settings["intervals"] == 1
    assert not all(check.passed for check in inaccurate.checks.values())
