import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import epidsl


def test_a_report_takes_the_shared_options(command):
    answer = command("report", "model.epi", "-o", "a.html", "--set", "x=2", "--save", "a.json", "--json")
    assert (answer.status, answer.data["status"], answer.data["file"]) == (0, "solved", "a.html")
    assert f"{4 * math.tanh(1):.6g}" in Path("a.html").read_text(encoding="utf-8")
    assert epidsl.load_solution("a.json").objective == pytest.approx(4 * math.tanh(1))


def test_a_report_without_a_solution_is_written_and_says_so(command):
    Path("idle.epi").write_text("states: x = 1\ncontrols: u\ndynamics: x' = u")
    answer = command("report", "idle.epi", "-o", "a.html", "--csv", "a.csv")
    assert answer.status == 1 and "no trustworthy solution" in answer.out and "not written" in answer.err
    assert sorted(os.listdir()) == ["a.html", "idle.epi", "model.epi"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("report model.epi", "required"),
        ("report model.epi -o a.pdf", "end its name with .html"),
        ("report model.epi -o nowhere/a.html", "there is no folder"),
        ("report model.epi -o a.html --save a.html", "same file"),
        ("report model.epi -o a.html --until 3", "fix its controls"),
        ("report model.epi -o a.html --method newton", "there is no method"),
        ("report model.epi -o a.html --switch cured=0.5", "no random switch"),
        ("solve model.epi --save model.epi", "will not write"),
        ("solve model.epi --start model.epi", "not a saved solution"),
    ],
)
def test_bad_input_writes_nothing(command, arguments, complaint):
    answer = command(*arguments.split())
    assert answer.status == 2 and complaint in answer.err
    assert os.listdir() == ["model.epi"]


def test_a_saved_simulation_starts_a_solve(command):
    assert command("simulate", "model.epi", "--fix", "u=-x/2", "--save", "run.json").status == 0
    data = command("solve", "model.epi", "--start", "run.json", "--json").data
    assert data["objective"] == pytest.approx(math.tanh(1))
    assert data["details"]["given_start"] == "a solution of model.epi"


def test_a_plain_solve_imports_none_of_this():
    code = "import sys; from epidsl.cli.main import run; run(['simulate', 'sir']); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "epidsl.output.results.solution" in modules
    assert not re.findall(r"jinja2|output\.html|output\.saved|rebuilding|restart", modules)
