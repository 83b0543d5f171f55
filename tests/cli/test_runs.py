import math
import os
from pathlib import Path

import pytest


def test_solve_prints_json_and_writes_its_files(command):
    answer = command("solve", "model.epi", "--set", "x=3", "--json", "--csv", "out.csv", "--plot", "out.png")
    assert (answer.status, answer.data["status"], answer.err) == (0, "solved", "")
    assert answer.data["objective"] == pytest.approx(9 * math.tanh(1), rel=1e-5)
    header, *rows = Path("out.csv").read_text().splitlines()
    assert header.split(",") == ["t", *answer.data["paths"]]
    assert len(rows) == len(answer.data["t"])
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_solve_prints_a_short_table(command):
    answer = command("solve", "model.epi")
    assert answer.status == 0
    assert f"{math.tanh(1):.5f}" in answer.out
    assert "Policy" in answer.out and "Checks" in answer.out
    assert len(answer.out.splitlines()) < 25


def test_simulate_takes_a_policy_and_an_end(command):
    data = command("simulate", "model.epi", "--fix", "u=-max(2, 1)*x", "--until", "0.5", "--json").data
    assert (data["status"], data["t"][-1]) == ("solved", 0.5)
    assert data["paths"]["x"][-1] == pytest.approx(math.exp(-1), rel=1e-5)


def test_an_inaccurate_answer_exits_with_1(command):
    answer = command("solve", "model.epi", "--set", "a=-20", "--intervals", "1", "--json")
    assert (answer.status, answer.data["status"]) == (1, "inaccurate")
    assert answer.data["reason"]["message"]


def test_a_run_without_paths_leaves_old_files_alone(command):
    Path("stuck.epi").write_text('extends: "model.epi"\ncontrols: u in [0, 1]\nconstraints: final(x) >= 5')
    Path("out.csv").write_text("old")
    answer = command("solve", "stuck.epi", "--csv", "out.csv")
    assert answer.status == 1
    assert "infeasible" in answer.out
    assert "'out.csv' was not written" in answer.err
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    "files",
    [
        ("--csv", "missing/out.csv"),
        ("--csv", "model.epi"),
        ("--csv", ""),
        ("--csv", "fine.csv", "--plot", "out.docx"),
        ("--csv", "same.png", "--plot", "./same.png"),
    ],
)
def test_output_paths_are_refused_before_the_solve(command, monkeypatch, files):
    monkeypatch.setattr("epidsl.api.solve", lambda *_, **__: pytest.fail("solved first"))
    assert command("solve", "model.epi", *files).status == 2
    assert os.listdir() == ["model.epi"]
