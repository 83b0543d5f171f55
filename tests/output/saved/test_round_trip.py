"""A saved solution comes back whole, whatever has become of the files that made it."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.numeric.runs.outcome import Check, Rival

FILES = Path(__file__).parent / "files"
BASE = """
sets: age = young, old
parameters: rate[age] = read("../data/rates.csv"); scale = 1
states: x[age] = 1; total = 0
controls: u
dynamics: x[a]' = -scale*rate[a]*x[a]; total' = u
horizon: 2
scenarios: fast: scale = 2
"""


@pytest.fixture
def reloaded(tmp_path):
    def reload(solution):
        first, second = tmp_path / "first.json", tmp_path / "second.json"
        solution.save(first)
        loaded = epidsl.load_solution(first)
        loaded.save(second)
        assert first.read_text() == second.read_text()
        assert loaded.to_dict() == solution.to_dict()
        return loaded

    return reload


def test_a_variant_with_data_and_edits_outlives_its_files(tmp_path, monkeypatch, reloaded):
    project = tmp_path / "project"
    for name, text in {
        "data/rates.csv": "age,rate\nyoung,0.5\nold,1.5\n",
        "models/base.epi": BASE,
        "middle.epi": f'Extends:\n  "{project}/models/base.epi"\nreports: end = final(x[old])',
        "top.epi": "extends: middle\nreports: made = final(total)",
        "ramp.csv": "t,u\n0,0\n2,4\n",
    }.items():
        (project / name).parent.mkdir(parents=True, exist_ok=True)
        (project / name).write_text(text)
    monkeypatch.chdir(project)
    model = epidsl.load("top.epi").scenario("fast").set({"x[old]": 3}).fix(u='series("ramp.csv", "u")')
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(project)

    loaded = reloaded(epidsl.simulate(model))
    assert loaded.reports == approx({"end": 3 * math.exp(-6), "made": 4}, rel=1e-5)
    assert loaded.at(0.123, "x[young]") == approx(math.exp(-0.123), rel=1e-6)
    assert (loaded.settings, loaded.version) == ({"tol": 1e-5}, epidsl.__version__)
    again = epidsl.simulate(loaded.model.set(scale=1), **loaded.settings)
    assert again.reports == approx({"end": 3 * math.exp(-3), "made": 4}, rel=1e-5)
    assert loaded.model.parameters[0].source == model.parameters[0].source


def test_calibrated_and_steady_values_are_kept(reloaded):
    text = "parameters: s = 1\nstates: k = steady\ndynamics: k' = s - k/4\ncalibrate: s: k == 10\nhorizon: 1"
    model = reloaded(epidsl.simulate(epidsl.parse(text))).model
    assert model.parameter_values["s"] == approx(2.5)
    assert float(model.states[0].initial) == approx(10)


def test_a_kink_and_a_jump_between_points_are_kept(make_solution, reloaded):
    def paths(t):
        return {"x": np.where(t < 3.21, 1.0, np.cos(t)), "u": np.clip(np.sin(t), 0, 0.5)}

    t, between = np.linspace(0, 10, 101), np.linspace(0, 10, 777)
    loaded = reloaded(make_solution(t=t, paths=paths(t), sampler=paths))
    for name, exact in paths(between).items():
        assert loaded.at(between, name) == approx(exact, abs=1e-6)
    dense = loaded.at(np.linspace(0, 10, 100_000), "u")
    assert (dense.min(), dense.max()) == (0, 0.5)


def test_periods_are_steps_and_a_run_ends_where_it_did(reloaded):
    model = epidsl.parse("time: discrete\nstates: x = 1\ndynamics: x(+1) = 1 + x/2")
    endless, finite = reloaded(epidsl.simulate(model)), reloaded(epidsl.simulate(model, until=3))
    assert endless.at([0.9, 1, 1e6], "x") == approx([1, 1.5, 2])
    assert finite.at(3, "x") == 1.875
    with pytest.raises(ValueError, match="between 0 and 3"):
        finite.at(4)


def test_the_evidence_and_the_outputs_are_kept(make_solution, reloaded, tmp_path):
    source = Source("decay.epi", 3, 4, "a line", 2)
    solution = make_solution(
        status="inaccurate",
        reason=Diagnostic("why", source, "try"),
        warnings=(Diagnostic("mind", source, "", "warning"),),
        checks={"mesh": Check("a finer mesh agrees", 0.1, 1e-5, "refine")},
        other_optima=(Rival(2.0, "no effort"),),
        multipliers={"mu_budget": 0.5},
    )
    loaded = reloaded(solution)
    for name in ("reason", "warnings", "checks", "other_optima", "multipliers"):
        assert getattr(loaded, name) == getattr(solution, name)
    assert str(loaded) == str(solution)
    loaded.to_csv(tmp_path / "paths.csv")
    assert (tmp_path / "paths.csv").read_text().startswith("t,x,u\n0.0,2.0,0.0\n")
    assert [axes.get_title() for axes in loaded.plot(tmp_path / "plot.svg").axes] == ["effort", "stock"]
    failed = replace(solution, status="failed", t=np.empty(0), paths={}, sampler=None, objective=None)
    assert reloaded(failed).reason.message == "why"


def test_a_grid_keeps_its_policy_in_every_regime(reloaded):
    model = epidsl.parse("""
        parameters: goal = 0
        states: x = 0.5 in [-2, 2]
        controls: u in [-3, 3]
        dynamics: x' = u
        minimize: (x - goal)^2 + u^2
        discount rate: 1.5
        regimes: before: goal = 0; after: goal = 1
        switches: before -> after: rate 1
        """)
    solution = epidsl.solve(model, switches={"after": 1}, ranges={"x": (-1, 2)})
    loaded, x = reloaded(solution), np.array([0.1, 0.77])
    # After the switch the value is p*(x - 1)^2, with p^2 + 1.5*p = 1.
    assert loaded.value(x=x, regime="after") == approx(0.5 * (x - 1) ** 2, abs=1e-3)
    assert (loaded.policy(x=x)["u"] == solution.policy(x=x)["u"]).all()
    assert loaded.spells == solution.spells
    assert loaded.settings["switches"] == {"after": [1]}


def test_a_file_in_format_1_still_opens():
    loaded = epidsl.load_solution(FILES / "format1_paths.json")
    assert (loaded.version, loaded.objective) == ("0.1.0", approx(3 * 4 * math.tanh(2)))
    assert loaded.at(0.7071, "x") == approx(2 * math.cosh(2 - 0.7071) / math.cosh(2), rel=1e-6)
    assert epidsl.solve(loaded.model.set(T=1)).objective == approx(3 * 4 * math.tanh(1))


@pytest.mark.parametrize("name", ["format1_grid.json", "printed_by_0.1.0.json"])
def test_a_grid_in_format_1_still_opens(name):
    loaded = epidsl.load_solution(FILES / name)  # two steps of the Riccati recursion give 1.6 and -0.6
    assert loaded.value(k=1.25) == approx(1.6 * 0.25**2, abs=1e-3)
    assert loaded.policy(k=[0.8, 1.25])["u"] == approx([0.12, -0.15], abs=1e-3)
    assert loaded.at(1.5, "k") == approx(1.16, abs=1e-3)


def test_printed_json_opens_as_far_as_it_has_data(reloaded, tmp_path):
    path = FILES / "printed_by_0.1.0.json"
    loaded = reloaded(epidsl.load_solution(path))
    unstated = {key: {} for key in ("report_errors", "path_errors", "multiplier_errors", "atoms")}
    assert loaded.to_dict() == json.loads(path.read_text()) | unstated
    assert "solved" in str(loaded) and "solved" in loaded._repr_html_()
    assert loaded.plot(tmp_path / "plot.svg", names=["k"]).axes[0].get_ylabel() == "k"
    for attempt in (loaded.plot_policy, lambda: loaded.model.set(k=1), lambda: epidsl.solve(loaded.model)):
        with pytest.raises(ValueError, match="saved without its model"):
            attempt()
