import numpy as np
from pytest import approx

import epidsl
from epidsl.numeric.solve import Solver
from epidsl.studies.sweeps.legs import Ledger, as_leg_end, in_legs
from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.results import Result, Row
from epidsl.studies.sweeps.runs import Runs
from tests.numeric.known_answers import REGULATOR

# A second well opens at a = 1.073, and is the deeper one from a = 1.09.
WELLS = """
parameters: a = 1
states: x = 0
controls: u in [-1.5, 1.5] constant
dynamics: x' = u
minimize: 10 + (u^2 - 1)^2 + 90*(1.09 - a)*u
horizon: 1
"""


def line(values):
    return [Point(settings=(("a", value),)) for value in values]


def inside(tour):
    return [point.is_inside_leg for point in in_legs(tour)]


def test_a_leg_is_short_straight_and_ends_on_a_full_search():
    assert inside(line([1.0, 1.1, 1.2, 1.3])) == [False, True, True, False]
    assert inside(line([1.0, 2.0, 3.0, 4.0])) == [False] * 4
    assert inside(line([1.0, 1.1, 1.05, 1.02, 1.0])) == [False, False, True, True, False]
    assert np.flatnonzero(np.logical_not(inside(line(np.linspace(1, 1.01, 40))))).tolist() == [0, 16, 32, 39]
    assert inside([Point(scores=(score,)) for score in (0.1, 0.11, 0.12)]) == [False] * 3


def test_a_run_that_is_shared_out_still_ends_on_a_full_search():
    runs = Runs(in_legs(line(np.linspace(1, 1.1, 12))), as_leg_end)
    taken = [runs.next_for("first")]
    runs.next_for("second")
    taken += [runs.next_for("first") for _ in range(5)]
    assert [point.is_inside_leg for point in taken] == [False, True, True, True, True, False]


def test_followed_points_wait_for_the_end_of_their_leg():
    tour = in_legs(line([1.0, 1.1, 1.2, 1.3]))
    for ending, final, again in (("confirmed", tour[1:], []), ("none", [], tour[:0:-1])):
        ledger = Ledger()
        links = ("none", "followed", "followed", ending)
        settled = [
            [point for point, _ in ledger.settle(point, Result([Row("solved")], link=link))]
            for point, link in zip(tour, links, strict=True)
        ]
        assert settled == [tour[:1], [], [], final]
        assert ledger.unsettled() == again


def test_a_followed_optimum_is_as_exact_as_any():
    model = epidsl.parse("parameters: q = 1\n" + REGULATOR.replace("x^2", "q*x^2"))
    solver = Solver()
    for q, link in ((1, "none"), (1.1, "followed"), (1.2, "followed"), (1.3, "confirmed")):
        outcome = solver.solve(model.set(q=q), link)
        assert (outcome.status, solver.link) == ("solved", link)
        assert outcome.objective == approx(np.sqrt(q), rel=1e-6)


def test_an_optimum_that_appears_and_takes_over_within_a_leg_is_not_missed():
    values = np.linspace(1.07, 1.1, 13)
    table = epidsl.sweep(epidsl.parse(WELLS), {"a": values}, workers=1).to_frame()
    u = np.linspace(-1.5, 1.5, 30001)
    best = (10 + (u**2 - 1) ** 2 + 90 * (1.09 - values[:, None]) * u).min(axis=1)
    assert table["objective"].to_numpy() == approx(best, rel=1e-6)
