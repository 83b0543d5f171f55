"""Figures of a problem with a closed form, found in this process."""

import math

import pytest

from epidsl import ModelError
from epidsl.replication.papers import read_paper
from epidsl.replication.reading import Reader
from epidsl.replication.running import figures_of, tasks_of

COST = math.tanh(1)


@pytest.fixture
def figures(toy):
    def found(*rows):
        paper = read_paper(toy(*rows))
        return figures_of(paper, {task.name: Reader().result(task) for task in tasks_of(paper, False)})

    return found


def test_the_verdict_tells_the_recomputed_figure_from_the_published_one(figures):
    found = figures(
        f"as printed,best{{cost}},0.76,{COST},1e-5",
        f"not printed,best{{cost}},,{COST},1e-5 rel",
        f"printed otherwise,best{{cost}},0.9,{COST},1e-5,not reproduced,inferred,why",
        f"wrong,best{{cost}},0.76,{COST + 1e-3},1e-4",
        f"wrong whatever was printed,best{{cost}},0.9,{COST + 1e-3},1e-4,not reproduced",
    )
    assert [figure.verdict for figure in found] == [
        "reproduced",
        "confirmed",
        "not reproduced",
        "miss",
        "miss",
    ]
    assert (found[2].reading, found[2].notes) == ("inferred", ("The printed figure is larger.",))
    assert (found[3].found, found[3].reason) == (pytest.approx(COST), "off by 0.001, tolerance 0.0001")


def test_a_relative_tolerance_scales_with_the_figure(figures):
    rows = (f"large,best{{1000*cost}},,{1000 * COST + 0.5},{size}" for size in ("1e-3 rel", "1e-3"))
    assert [figure.verdict for figure in figures(*rows)] == ["confirmed", "miss"]


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("idle{cost} - best{twice}/2", 1 - COST),
        ("best{-cost}^2", COST**2),
        ("best{3/twice}", 1.5 / COST),
        ("best{at(x, 0.5)}", math.cosh(0.5) / math.cosh(1)),
        ("best[search]{rivals}", 0),
        ("by_start[5e-1]{objective/x^2}", COST),
        ("doubling{a}", math.log(2)),
        ("tenfold{a}", 3),
    ],
)
def test_formulas(figures, formula, value):
    (figure,) = figures(f'figure,"{formula}",,{value},1e-4')
    assert (figure.found, figure.verdict) == (pytest.approx(value, abs=1e-4), "confirmed")


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("impossible{floor}", "its status is infeasible"),
        ("by_floor[5]{floor}", "its status is infeasible"),
        ("by_floor[7]{floor}", "no result [7]"),
        ("broken{cost}", "nothing"),
        ("best{when(x > 2)}", "no value for when(x > 2)"),
        ("best[search]{rival}", "no value for rival"),
        ("never{a}", "does not pass 10"),
        ("1/idle{a}", "1/(0.0)"),
    ],
)
def test_a_figure_without_a_trustworthy_value_is_a_miss_at_any_tolerance(figures, formula, reason):
    missed, other = figures(f"figure,{formula},,5,1e9", "other,idle{cost},,1,1e-6")
    assert (missed.verdict, missed.found, other.verdict) == ("miss", None, "confirmed")
    assert reason in missed.reason


def test_a_status_can_be_the_figure(figures):
    found = figures("none,impossible{status},,infeasible,", "some,idle{status},,infeasible,")
    assert [(figure.found, figure.verdict) for figure in found] == [
        ("infeasible", "confirmed"),
        ("solved", "miss"),
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("figure,bset{cost},,1,0.1", "did you mean 'best'"),
        ("figure,1 + 1,,2,0.1", "reads no run"),
        ("figure,best{cost},,1,", "tolerance"),
        ("figure,best{cost},,1,0.1,fine", "no standing 'fine'"),
        ("figure,best{cost},,1,0.1,,,because", "no note 'because'"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line(toy, row, message):
    with pytest.raises(ModelError, match=rf"(?s)figures.csv:3:.*{message}"):
        read_paper(toy(row))
