import dataclasses
import math

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_each_control_and_state_has_a_labelled_panel(make_solution):
    panels = make_solution().plot().axes
    assert [(axes.get_ylabel(), axes.get_title()) for axes in panels] == [("u", "effort"), ("x", "stock")]
    assert {axes.get_xlabel() for axes in panels} == {"time (days)"}


def test_an_endless_run_is_cut_soon_after_it_settles(make_solution):
    one_percent_left = 10 * math.log(100)
    assert one_percent_left < make_solution().plot().axes[0].get_xlim()[1] < 1.5 * one_percent_left


def test_an_end_that_the_user_chose_is_shown(make_solution, decay_text):
    assert make_solution(decay_text + "horizon: 1000").plot().axes[0].get_xlim() == (0, 1000)
    assert make_solution(until=1000).plot().axes[0].get_xlim() == (0, 1000)


@pytest.mark.parametrize(("count", "named"), [(3, [1, 2, 3]), (31, [1, 11, 21, 31])])
def test_members_of_a_group_share_a_panel_with_a_short_legend(make_solution, count, named):
    solution = make_solution()
    paths = {f"_I[{k}]": k * solution["x"] for k in range(1, count + 1)}
    (axes,) = dataclasses.replace(solution, paths=paths).plot(names=list(paths)).axes
    assert len(axes.lines) == count
    assert [label.get_text() for label in axes.get_legend().get_texts()] == [f"_I[{k}]" for k in named]


def test_dollars_and_undefined_values_are_drawn_as_they_are(make_solution, decay_text, tmp_path):
    paths = {"x": np.array([1, np.nan, np.inf]), "u": np.full(3, np.nan)}
    solution = make_solution(decay_text.replace("Decay", "From $5_^ to $6"), t=np.arange(3.0), paths=paths)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        solution.plot(tmp_path / "plot.svg")
    assert ">From $5_^ to $6<" in (tmp_path / "plot.svg").read_text()
    assert not pyplot.get_fignums()


def test_a_doubtful_run_says_so_in_its_picture(make_solution):
    assert make_solution(status="inaccurate").plot().get_suptitle() == "Decay (inaccurate)"


@pytest.mark.parametrize(("late_step", "is_cut"), [(0, True), (0.1, False)])
def test_a_long_creep_is_cut_unless_something_happens_in_it(make_solution, late_step, is_cut):
    t = np.linspace(0, 1000, 2001)
    paths = {"x": np.exp(-t / 10) - t / 10_000 - late_step * (t > 700)}
    end = make_solution(paths=paths).plot().axes[0].get_xlim()[1]
    assert 30 < end < 100 if is_cut else end == 1000
