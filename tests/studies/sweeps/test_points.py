"""Which points a sweep has, and the order in which workers walk through them."""

import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.studies.sampling import drawn_values, random_scores
from epidsl.studies.sweeps.axes import read_axes
from epidsl.studies.sweeps.points import make_plan
from epidsl.studies.sweeps.runs import Runs

MODEL = epidsl.parse("""
parameters: beta = 1; b = 2; c = 3; sd = 0.5
states: x = 1
controls: u
dynamics: x' = beta + b + c + u
uncertain: beta ~ normal(2, sd); b ~ uniform(1, 4); c ~ lognormal(0.2, 0.3)
""")


def plan(over, samples=0):
    return make_plan(MODEL, read_axes(MODEL, over), False, samples, 0)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("10, 20,30,10", (10, 20, 30)),
        ("0.1:0.5:5", (0.1, 0.2, 0.3, 0.4, 0.5)),
        ("1:-1:3,7", (1, 0, -1, 7)),
        ("1e-20:3e-20:3", (1e-20, 2e-20, 3e-20)),
        ("1/4,5%,max(1, 2)", (0.25, 0.05, 2)),
        ("2*b,if(t < 1, 0, 1)", ("2*b", "if(t < 1, 0, 1)")),
        (np.array([1, 2]), (1, 2)),
        (range(2), (0, 1)),
        (np.float64(0.1), (0.1,)),
    ],
)
def test_values(given, values):
    (axis,) = read_axes(MODEL, {"β": given})
    assert (axis.name, axis.values) == ("beta", values)


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({"betta": "1"}, "did you mean 'beta'"),
        ({"beta": "1,,2"}, "missing"),
        ({"beta": "1:2"}, "not a range"),
        ({"beta": "0:1:0.1"}, "not a step"),
        ({"beta": []}, "no values"),
        ({"beta": [None]}, "not a value"),
        ({"beta": "1", "β": "2"}, "twice"),
        ({"beta": "0:1:2000", "b": "0:1:2000"}, "4000000 points"),
    ],
)
def test_bad_axes(over, words):
    with pytest.raises(epidsl.ModelError, match=words):
        plan(over)


def test_a_parameter_is_not_both_swept_and_sampled():
    with pytest.raises(epidsl.ModelError, match="both swept and sampled"):
        plan({"b": "1,2"}, samples=3)


def test_a_tour_of_a_grid_takes_single_steps():
    grid = plan({"beta": [2, 0, 1], "b": range(5), "u": [1, 0]})
    places = np.array([[point.value(axis) for axis in grid.axes] for point in grid.tour()])
    assert len(set(grid.tour())) == len(grid.points) == 30
    assert (abs(np.diff(places, axis=0)).sum(axis=1) == 1).all()


def test_a_tour_of_samples_is_far_shorter_than_their_own_order():
    sampled = plan({}, samples=500)

    def length(points):
        return np.linalg.norm(np.diff([point.scores for point in points], axis=0), axis=1).sum()

    assert sorted(point.sample for point in sampled.tour()) == list(range(1, 501))
    assert length(sampled.tour()) < 0.35 * length(sampled.points)


def test_draws_follow_their_distributions_and_extend_one_another():
    drawn = drawn_values(MODEL, random_scores(4000, 3, seed=1))
    laws = {"beta": stats.norm(2, 0.5), "b": stats.uniform(1, 3), "c": stats.lognorm(0.3, scale=np.exp(0.2))}
    assert all(stats.kstest(drawn[name], law.cdf).pvalue > 0.001 for name, law in laws.items())
    assert (random_scores(10, 3, seed=1) == random_scores(4000, 3, seed=1)[:10]).all()


def test_a_distribution_follows_the_swept_parameter():
    narrow, wide = (point.applied_to(MODEL)[1]["beta"] for point in plan({"sd": [1, 3]}, samples=1).points)
    assert wide - 2 == pytest.approx(3 * (narrow - 2))


def test_lanes_get_unbroken_runs_and_take_over_from_one_that_stalls():
    runs = Runs(range(100))
    taken = {"quick": [runs.next_for("quick")], "stalled": [runs.next_for("stalled")]}
    while (item := runs.next_for("quick")) is not None:
        taken["quick"].append(item)
    assert sorted(taken["quick"] + taken["stalled"]) == list(range(100))
    assert (np.diff(taken["quick"]) != 1).sum() <= 7
