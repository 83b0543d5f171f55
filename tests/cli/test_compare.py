import csv
import math
import re
import shlex
from pathlib import Path

import pytest

MANUAL = Path(__file__).parents[2] / "docs" / "compare.md"


def test_a_fixed_policy_is_the_second_side_and_settings_apply_to_both(command):
    answer = command("compare", "model.epi", "--set", "x=2", "--fix", "u=0", "--json")
    data = answer.data
    assert answer.status == 0 and data["status"] == "solved" and data["labels"] == ["planner", "u = 0"]
    assert (data["first"]["objective"], data["second"]["objective"]) == pytest.approx((4 * math.tanh(1), 4))
    assert data["welfare_gap"] == pytest.approx(4 - 4 * math.tanh(1), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "first", "second"),
    [
        ("--with-scenario growing", (0, 1), (1, 2)),
        ("--scenario growing --with-set x=3", (1, 2), (1, 3)),
        ("--set x=4,a=-1 --with-set x=5", (-1, 4), (-1, 5)),
        ("--with other.epi --set x=3", (0, 3), (0.5, 3)),
        ("--with other.epi --scenario growing --with-scenario small", (1, 2), (0.5, 0.1)),
    ],
)
def test_which_options_reach_which_side(command, options, first, second):
    Path("other.epi").write_text('extends: "model.epi"\nparameters: a = 0.5\nscenarios: small: x = 0.1')
    data = command("compare", "model.epi", *options.split(), "--json").data
    sides = [(data[side]["parameters"]["a"], data[side]["paths"]["x"][0]) for side in ("first", "second")]
    assert sides == [pytest.approx(first), pytest.approx(second)]


def test_the_table_the_csv_and_the_plot(command):
    files = "--csv", "both.csv", "--plot", "both.svg"
    answer = command("compare", "model.epi", "--fix", "u=-0.5", "--against", "x", *files)
    # The optimum is x = cosh(1 - t)/cosh(1), so u = -0.5 where x^2 = 1/4 + 1/cosh(1)^2.
    level = float(re.search(r"u +cross +(\S+)", answer.out)[1])
    assert answer.status == 0 and level == pytest.approx(math.hypot(0.5, 1 / math.cosh(1)), abs=1e-3)
    assert re.search(r"end +0\.648\d+ +0\.5 +0\.148", answer.out) and "in favour of planner" in answer.out
    with open("both.csv") as file:
        *_, last = csv.DictReader(file)
    ends = [float(last[column]) for column in ("t", "first.x", "second.x")]
    assert ends == pytest.approx([1, 1 / math.cosh(1), 0.5], rel=1e-4)
    assert "u against x, equal at x = 0.81" in Path("both.svg").read_text()


def test_a_side_that_is_not_solved_fails_the_command_and_keeps_the_other(command):
    Path("stuck.epi").write_text('extends: "model.epi"\ncontrols: u in [0, 1]\nconstraints: final(x) <= 0')
    arguments = "compare", "model.epi", "--with", "stuck.epi", "--against", "x", "--plot", "one.png"
    answer = command(*arguments, "--report", "r=second(objective)", "--json")
    assert answer.status == 1 and answer.data["status"] == "infeasible"
    assert answer.data["first"]["status"] == "solved" and answer.data["welfare_gap"] is None
    assert answer.data["reports"] == {"r": None} and Path("one.png").exists()
    assert "Not solved: stuck" in command(*arguments).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.epi", "no externality.*--fix.*--with-scenario"),
        ("sir", "nobody chooses.*--with-scenario"),
        ("model.epi --with-agent planner", "both sides are the same"),
        ("model.epi --fix u=0 --report ratio", "NAME=EXPR"),
        ("model.epi --fix u=0 --report r=1 --report r=2", "given twice"),
        ("model.epi --with-scenario growin", "did you mean 'growing'"),
        ("model.epi --with-set a=1 --csv model.epi", "model file"),
    ],
)
def test_bad_input(command, arguments, message):
    answer = command("compare", *arguments.split())
    assert answer.status == 2 and re.search(message, answer.err, re.DOTALL)


def test_the_manuals_worked_example_gives_its_figures_and_wedges(command):
    manual = MANUAL.read_text()
    example = re.search(r"epidsl (compare logistic --against y \\.*?)\n```", manual, re.DOTALL)[1]
    answer = command(*shlex.split(example.replace("\\\n", " ")), "--plot", "gap.svg")
    assert answer.status == 0 and "dynamic   n*a^(n - 1)*h*lambda_y" in answer.out
    for name, published in (("yc", 0.1027), ("a_hat", 0.6238), ("gain", 0.0032)):
        assert float(re.search(rf"\n  {name} +(\S+)", answer.out)[1]) == pytest.approx(published, abs=5e-5)
        assert str(published) in manual
    assert "wedge in a" in Path("gap.svg").read_text()
