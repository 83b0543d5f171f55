import json
import math
import os
from pathlib import Path

import pytest

import epidsl
from epidsl.cli.main import run

RIGHT = f"least cost,best{{cost}},0.9,{math.tanh(1):.6f},1e-5,not reproduced,inferred,why"
WRONG = "idle cost,idle{cost},,2,1e-5"


def test_a_pass_prints_each_figure_three_ways_and_draws(toy, capsys):
    toy(RIGHT)
    Path("regulator").write_text("not the bundled model")
    assert run(["replicate", "-o", "new/folder"]) == 0
    out, err = capsys.readouterr()
    row = next(line for line in out.splitlines() if "least cost" in line).split()
    assert (row[2:4], float(row[4])) == (["0.9", "0.761594"], pytest.approx(math.tanh(1), rel=1e-5))
    assert row[5:] == ["not", "reproduced", "(inferred)", "[1]"]
    assert "[1] The printed figure is larger." in out
    assert os.listdir("new/folder") == ["toy_paths.png"]
    assert Path("new/folder/toy_paths.png").read_bytes().startswith(b"\x89PNG")
    assert "toy_nothing.png' was not written: run 'impossible' is not solved" in err


def test_a_wrong_expected_figure_is_a_miss_and_exits_with_1(toy, capsys):
    toy(WRONG)
    assert run(["replicate", "toy", "--json"]) == 1
    data = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    (figure,) = data["figures"]
    assert (data["format"], data["status"], figure["verdict"]) == (1, "missed", "miss")
    assert (figure["published"], figure["recomputed"], figure["found"]) == (None, 2, pytest.approx(1))


def test_an_unknown_paper_gets_a_hint(capsys):
    assert run(["replicate", "lockdwn"]) == 2
    assert "did you mean 'lockdown'?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("output", "message"),
    [("file", "it is a file"), ("file/in", "cannot make"), ("", "must name a folder"), (".", "is a folder")],
)
def test_pictures_that_cannot_be_written_are_refused(toy, output, message):
    toy(RIGHT)
    Path("file").write_text("mine")
    Path("toy_paths.png").mkdir()
    with pytest.raises(epidsl.ModelError, match=message):
        epidsl.replicate(output=output)
    assert Path("file").read_text() == "mine"
