from pathlib import Path

import pytest

import epidsl
from epidsl.cli.commands import COMMANDS
from epidsl.resources import bundled_models


def test_check_prints_equations_on_stdout_and_warnings_on_stderr(command):
    Path("spare.epi").write_text('extends: "model.epi"\nparameters: spare = 1')
    answer = command("check", "spare.epi")
    assert answer.status == 0
    assert "x' = a*x + u" in answer.out
    assert "spare.epi:2:13: warning" in answer.err
    assert command("check", "spare.epi", "--json").data["warnings"][0]["line"] == 2


def test_the_scenario_comes_first_and_the_last_setting_wins(command):
    data = command(
        "check", "model.epi", "--set", "a=5", "--set", "a=7", "--scenario", "growing", "--json"
    ).data
    assert data["parameters"] == {"a": 7}
    assert data["equations"]["states"] == ["x = 2"]


def test_one_option_may_hold_several_settings(command):
    data = command(
        "check", "model.epi", "--set", "a = max(2, 3), x = 4", "--fix", "u=if(t == 1, a, 0)", "--json"
    ).data
    assert (data["parameters"], data["equations"]["states"], data["controls"]) == ({"a": 3}, ["x = 4"], [])


def test_every_error_of_a_model_comes_with_its_place(command):
    Path("bad.epi").write_text("states: x = 1\ndynamics: x' = y\nreports: r = final(z)")
    answer = command("check", "bad.epi", "--json")
    places = [(error["file"], error["line"], error["column"]) for error in answer.data["errors"]]
    assert places == [("bad.epi", 2, 16), ("bad.epi", 3, 20)]


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("", "name a command"),
        ("solv model.epi", "did you mean 'solve'"),
        ("solve", "MODEL"),
        ("solve missing.epi", "missing.epi"),
        ("solve model.epi extra", "unexpected argument 'extra'"),
        ("solve model.epi --senario x", "did you mean '--scenario'"),
        ("solve model.epi --scenario grwing", "growing"),
        ("solve model.epi --set a", "NAME=EXPR"),
        ("solve model.epi --set nothing=1", "nothing"),
        ("solve model.epi --agent planer", "did you mean 'planner'"),
        ("solve model.epi --method colocation", "did you mean 'collocation'"),
        ("solve model.epi --tol tight", "--tol"),
        ("solve model.epi --tol nan", "tol must be"),
        ("solve model.epi --intervals 0", "intervals must be"),
        ("simulate model.epi --until -1", "until must be"),
        ("simulate model.epi", "fix"),
    ],
)
def test_bad_input_exits_with_2_in_words_or_as_json(command, line, complaint):
    words, as_json = command(*line.split()), command(*line.split(), "--json")
    assert (words.status, words.out) == (2, "")
    assert complaint in words.err
    assert (as_json.status, as_json.data["format"], as_json.data["status"]) == (2, 1, "invalid")
    assert complaint in as_json.out
    assert {"file", "line", "column", "message"} <= as_json.data["errors"][0].keys()


def test_an_internal_fault_is_called_our_bug(command, monkeypatch):
    def broken(*_, **__):
        print("chatter")
        raise ZeroDivisionError("oops")

    monkeypatch.setattr("epidsl.api.solve", broken)
    answer = command("solve", "model.epi", "--json")
    assert (answer.status, answer.data["status"]) == (1, "failed")
    assert "bug in epidsl" in answer.data["errors"][0]["message"]
    assert "Traceback" not in command("solve", "model.epi").err
    monkeypatch.setenv("EPIDSL_DEBUG", "1")
    assert "Traceback" in command("solve", "model.epi").err


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_a_version(command, name):
    assert f"usage: epidsl {name}" in command(name, "--help").out
    assert command(name, "--version").out == f"epidsl {epidsl.__version__}\n"


def test_models_lists_every_bundled_model(command):
    assert [entry["name"] for entry in command("models", "--json").data["models"]] == list(bundled_models())
    assert "Ramsey growth" in command("models").out
