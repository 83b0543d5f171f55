"""Policies and values as users read them: in Python, in JSON, in pictures and from the command line."""

import json

import numpy as np
import pytest

import epidsl
from epidsl.cli.main import run


@pytest.fixture(scope="module")
def beds():
    return epidsl.solve("capacity_increase", switches={"ample": 12})


def test_auto_says_why_it_took_the_grid_and_to_what_tolerance(beds):
    assert "random switches" in beds.details["why"]
    assert beds.details["why"] in str(beds)
    assert "tolerance 0.005" in str(beds)


def test_the_policy_takes_arrays_and_is_what_the_path_follows(beds):
    along = beds.policy({"S": beds["S"][12:30]}, I=beds["I"][12:30], R=0.5, regime="ample")

    assert along["l"] == pytest.approx(beds["l"][12:30], abs=1e-4)
    assert beds.value(S=[[0.5], [0.6]], I=[0.01, 0.1, 0.15]).shape == (2, 3)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"S": 0.5}, "give I too"),
        ({"S": 0.5, "I": 0.1, "X": 1}, "no state 'X'"),
        ({"S": 0.5, "I": 0.2}, "I = 0.2 is outside the grid"),
        ({"S": np.nan, "I": 0.1}, "outside the grid"),
        ({"S": 0.5, "I": 0.1, "regime": "ampel"}, "ample"),
        ({"S": 0.5, "I": 0.1, "t": -1}, "finite time"),
    ],
)
def test_a_bad_question_gets_a_plain_error(beds, asked, words):
    with pytest.raises(ValueError, match=words):
        beds.policy(**asked)


def test_other_methods_have_no_policy_function():
    with pytest.raises(ValueError, match="method='grid'"):
        epidsl.solve("ramsey").value(k=1)


def test_json_holds_a_table_for_each_regime(beds):
    scarce, ample = json.loads(beds.to_json(), parse_constant=pytest.fail)["feedback"]
    S, I = ample["states"]["S"], ample["states"]["I"]

    assert (scarce["regime"], ample["regime"]) == ("scarce", "ample")
    assert (scarce["states"]["I"][-1], I[-1]) == pytest.approx((0.02 / 0.11, 0.03 / 0.11))
    assert ample["value"][20][40] == pytest.approx(beds.value(S=S[20], I=I[40], regime="ample"))
    assert ample["policy"]["l"][-1][-1] is None  # more people than there are


def test_each_regimes_map_carries_its_part_of_the_path(beds, tmp_path):
    figure = beds.plot_policy(tmp_path / "map.png")
    maps = {
        axes.get_title().split(", ")[-1]: axes for axes in figure.axes if axes.get_title().startswith("l")
    }
    drawn = {regime: np.isfinite(axes.lines[0].get_xdata()) for regime, axes in maps.items()}

    assert list(np.flatnonzero(drawn["scarce"])) == list(range(12))
    assert (drawn["ample"] == ~drawn["scarce"]).all()
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_takes_switches_a_range_and_a_picture(tmp_path, capsys):
    picture = tmp_path / "policy.svg"
    options = ["--switch", "endemic=400", "--switch", "endemic=900", "--range", "y=0:0.95"]

    assert run(["solve", "logistic_waves", *options, "--plot-policy", str(picture), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    t, y = np.array(data["t"]), np.array(data["paths"]["y"])
    assert t[1:][np.diff(y) < -0.1] == pytest.approx([400, 900])
    assert data["feedback"][0]["states"]["y"][-1] == 0.95
    assert "<svg" in picture.read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "logistic_waves", "--switch", "endemic"], "REGIME=DATE"),
        (["solve", "logistic_waves", "--range", "y=0.1"], "STATE=LOW:HIGH"),
        (["solve", "ramsey", "--switch", "boom=3"], "no random switch"),
        (["simulate", "ramsey", "--fix", "c=0.5", "--switch", "boom=3"], "no random switch"),
        (["solve", "ramsey", "--method", "bvp", "--plot-policy", "a.png"], "needs the grid"),
        (["solve", "ramsey", "--plot", "a.png", "--plot-policy", "a.png"], "--plot and --plot-policy"),
    ],
)
def test_bad_flags_are_bad_input(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    assert run(arguments) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
