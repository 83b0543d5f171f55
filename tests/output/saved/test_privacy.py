"""What is sent on holds the values that the model uses, and nothing else of the user's files."""

import json
import math
from pathlib import Path

import pytest
from pytest import approx

import epidsl
from epidsl.cli.main import run

DECAY = "states: x = 1\ndynamics: x' = -rate*x\nhorizon: 1\nreports: end = final(x)\n"
FILES = {
    "note.txt": "my pin 918273645",
    "rates.csv": "age,usual,winter,salary,remark\nyoung,0.5,1,918273645,my pin\nold,1.5,2,918273645,my pin\n",
    "cases.csv": "date,cases,salary\n2020-03-01,0,918273645\n2020-03-02,,1\n2020-03-03,4,918273645\n",
    "late.csv": "date,cases\n2020-04-01,0\n2020-04-03,4\n",
    "base.epi": 'sets: age = young, old\nparameters: w[age] = read("pair.csv"); rate = w[young]\n' + DECAY,
    "pair.csv": "age,w\nyoung,1\nold,918273645\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def saved_and_loaded(model):
    named = epidsl.simulate(model).save("saved.json")
    text = Path("saved.json").read_text()
    assert "my pin" not in text and "918273645" not in text and "salary" not in text
    for name in FILES:
        Path(name).rename(f"{name}.away")
    return [Path(file).name for file in named], epidsl.load_solution("saved.json")


@pytest.mark.parametrize(
    ("text", "settings", "listed"),
    [
        (DECAY + 'parameters: rate = 1\ndefinitions: f(y) = y*read("note.txt")', {}, []),
        (DECAY + 'parameters: rate = 1\ndefinitions: f(y) = read("note.txt"); g(y) = 2*f(y)', {}, []),
        (DECAY + 'parameters: rate = read("note.txt")', {"rate": 1}, []),
        ('extends: "base.epi"\nparameters: w[old] = 3', {}, ["pair.csv"]),
        ('extends: "base.epi"', {"w[old]": 3}, ["pair.csv"]),
        ('extends: "base.epi"', {"w": 'read("rates.csv", "winter")'}, ["rates.csv"]),
    ],
)
def test_what_is_not_used_is_not_saved(text, settings, listed):
    names, loaded = saved_and_loaded(epidsl.parse(text).set(settings))
    assert names == listed
    assert epidsl.simulate(loaded.model).reports["end"] == approx(math.exp(-1), rel=1e-5)


def test_scenarios_and_functions_keep_their_values():
    model = epidsl.parse(
        DECAY + 'time: continuous "day"\nsets: age = young, old\n'
        'parameters: w[age] = read("rates.csv", "usual"); rate = w[old]\n'
        'definitions: f(y) = y*series("cases.csv", "cases"); g(y) = f(2*y)\n'
        'scenarios: winter: w = read("rates.csv", "winter"); rising: rate = g(1)'
    )
    names, loaded = saved_and_loaded(model)
    assert names == ["rates.csv", "cases.csv"]
    assert loaded.model.warnings == model.warnings != ()
    for name in ("winter", "rising"):  # the integral of 4t over the first day is 2 as well
        assert epidsl.simulate(loaded.model.scenario(name)).reports["end"] == approx(math.exp(-2), rel=1e-5)
    Path("late.csv.away").rename("late.csv")
    with pytest.raises(epidsl.ModelError, match="starts on"):
        loaded.model.set(rate='series("late.csv")')


def test_an_uncalled_function_can_be_called_only_while_its_file_is_at_hand():
    model = epidsl.parse(DECAY + 'parameters: rate = 1\ndefinitions: f(y) = y*read("note.txt")')
    assert ["never called" in warning.message for warning in model.warnings] == [True]
    assert model.set(rate="f(2)").parameter_values["rate"] == 2 * 918273645
    with pytest.raises(epidsl.ModelError, match="not saved with the model"):
        saved_and_loaded(model)[1].model.set(rate="f(2)")


def test_the_command_lists_the_files_and_the_page_shows_no_more(capsys):
    Path("m.epi").write_text(
        'extends: "base.epi"\nparameters: w[age] = read("rates.csv", "usual")\n'
        'definitions: f(y) = y*read("note.txt")'
    )
    assert run(["report", "m.epi", "-o", "page.html", "--save", "saved.json", "--json"]) == 0
    printed, used = capsys.readouterr(), str(Path("rates.csv").absolute())
    assert json.loads(printed.out)["data_files"] == [used]
    assert printed.err.strip() == f"note: 'saved.json' holds values from {used}"
    page = Path("page.html").read_text()
    assert "rates.csv" in page
    assert not any(secret in page for secret in ("my pin", "918273645", "9.18274", "salary"))


def test_a_whole_file_saved_by_the_first_release_is_not_passed_on():
    old = Path(__file__).parent / "first_release" / "variant_with_data.json"
    epidsl.load_solution(old).save("again.json")
    assert "nurse" in old.read_text() and "nurse" not in Path("again.json").read_text()


def test_a_base_is_saved_however_extends_is_spelled():
    _, loaded = saved_and_loaded(epidsl.parse('ext\u200bends: "base.epi"\nparameters: w[old] = 3'))
    assert loaded.model.parameter_values == {"w[young]": 1, "w[old]": 3, "rate": 1}
