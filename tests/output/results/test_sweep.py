"""A sweep as a table, as text and as a picture."""

import json

import numpy as np
import pandas as pd
import pytest

import epidsl

SIS = epidsl.parse("""
parameters: beta = 2; gamma = 1; seed = 0.1
compartments: S = 1 - seed; I = seed
flows: S -> I: beta*S*I; I -> S: gamma*I
infected: I
horizon: 1
reports: start = initial(I); never = when(I > 2)
scenarios: slow: beta = 1.5
uncertain: gamma ~ uniform(0.5, 1)
""")


def swept(over=None, **arguments):
    return epidsl.sweep(SIS, over, workers=1, **arguments)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def grid():
    return swept({"seed": [0.3, -1, 0.1]}, scenarios=True)


def test_frame_csv_and_json_hold_one_table(grid, tmp_path):
    grid.to_csv(tmp_path / "table.csv")
    frame, read = grid.to_frame(), pd.read_csv(tmp_path / "table.csv")
    data = json.loads(grid.to_json(), parse_constant=pytest.fail)
    assert list(frame) == list(read) == data["columns"] and data["rows"] == grid.rows
    for table in (frame, read):
        assert table["start"].tolist() == pytest.approx([0.3, np.nan, 0.1] * 2, nan_ok=True)
        assert table["never"].isna().all() and "never holds" in table["warnings"][0]
    with pytest.raises(KeyError, match="did you mean 'start'"):
        grid["stat"]


def test_the_text_has_each_row_and_each_reason(grid):
    lines = [line.split() for line in str(grid).splitlines()]
    assert ["slow", "0.3", "solved", "0.3"] in lines and ["slow", "-1", "invalid"] in lines
    assert "Not solved\n  baseline, seed = -1" in str(grid)


def test_numbers_are_drawn_along_the_axis_with_failures_marked(grid, tmp_path):
    figure = grid.plot(tmp_path / "grid.png", names="start")
    baseline, _, failed = figure.axes[0].lines
    assert baseline.get_xydata()[1:] == pytest.approx(np.array([[0.1, 0.1], [0.3, 0.3]]))
    assert list(failed.get_xdata()) == [-1] and legend(figure) == ["baseline", "slow", "not solved"]
    with pytest.raises(KeyError, match="nothing named"):
        grid.plot(names=["nothing"])


def test_a_bifurcation_diagram_dashes_what_is_unstable(tmp_path):
    figure = swept({"beta": [0.5, 2, 4]}, steady=True).plot(tmp_path / "steady.svg", names=["I"])
    marked = {
        (line.get_linestyle(), x, round(y, 6))
        for line in figure.axes[0].lines
        for x, y in line.get_xydata()[line.get_markevery()]
    }
    assert marked == {("-", 0.5, 0), ("--", 2, 0), ("--", 4, 0), ("-", 2, 0.5), ("-", 4, 0.75)}
    assert legend(figure) == ["stable", "unstable"]


def test_samples_have_bands_and_statistics(tmp_path):
    found = swept(samples=4)
    figure = found.plot(tmp_path / "samples.svg")
    assert [len(axes.collections) for axes in figure.axes] == [2, 2, 0, 0]
    assert ["start", "4", "0.1", "0.1", "0.1", "0.1"] in [line.split() for line in str(found).splitlines()]


@pytest.mark.parametrize(
    ("arguments", "labels"),
    [
        ({"scenarios": True}, ["S", "I", "", ""]),
        ({"scenarios": True, "steady": True}, ["", ""]),
        ({"over": {"seed": [0.1, 0.2]}, "samples": 2}, ["start", "never", "S", "I"]),
    ],
)
def test_other_kinds_of_picture(arguments, labels, tmp_path):
    assert [axes.get_ylabel() for axes in swept(**arguments).plot(tmp_path / "any.svg").axes] == labels


def test_a_family_shares_a_panel_even_where_its_size_is_swept():
    model = epidsl.parse("""
        sets: kind = 1..n
        parameters: n = 2
        states: x[k in kind] = k
        dynamics: x[k]' = -x[k]
        horizon: 1
        reports: start[k in kind] = initial(x[k])
    """)
    numbers, paths = epidsl.sweep(model, {"n": [3, 1]}, workers=1).plot(names=["start", "x"]).axes
    assert (numbers.get_ylabel(), paths.get_ylabel()) == ("start", "x")
    assert [line.get_ydata()[-1] for line in numbers.lines] == pytest.approx([1, 2, 3])
    assert len({line.get_color() for line in numbers.lines}) == 3
    assert sorted(line.get_ydata()[0] for line in paths.lines) == pytest.approx([1, 1, 2, 3], rel=1e-3)
