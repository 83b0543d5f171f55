"""What the search saves must not cost it an optimum, nor make a result depend on earlier solves."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.collocation.recognition import Recognition
from epidsl.numeric.collocation.transcription import Transcription
from epidsl.numeric.solvers.program import OBJECTIVE_ROW
from tests.numeric.known_answers import REGULATOR, search_for, solved

WELLS = """
parameters: tilt = 0
states: x = 0
controls: u in [-2, 2]
dynamics: x' = u
minimize: 1 + (x^2 - 1)^2 + tilt*x + u^2
discount rate: 0.1
"""


@pytest.mark.parametrize("tilt", [-1e-4, 1e-4])
def test_of_two_optima_that_are_close_in_value_the_better_is_returned_and_the_other_listed(tilt):
    solution = solved(epidsl.parse(WELLS).set(tilt=tilt))
    (rival,) = solution.other_optima
    t = np.linspace(0, 150, 30_001)
    x = solution.at(t)["x"]

    assert x[-1] == approx(-np.sign(tilt), abs=1e-2)
    # The rival is the mirror image, and so differs by twice the tilt's share of the cost.
    assert rival.objective - solution.objective == approx(
        -2 * tilt * (np.exp(-0.1 * t) * x).sum() * t[1], rel=0.1
    )


@pytest.mark.parametrize(
    ("excess", "gap", "stretch", "is_known"),
    [
        (0, 0, 1, True),
        (4e-4, 4e-4, 1, True),
        (4e-4, 0, 1, False),
        (-4e-4, 1, 1, False),
        (1e-2, 1, 1, False),
        (0, 0, 1.1, False),
    ],
)
def test_an_optimum_is_known_on_another_mesh_by_its_value_and_its_policy(excess, gap, stretch, is_known):
    search = search_for(epidsl.parse(REGULATOR + "horizon: 1"))
    optimum = search.run()[0].candidate
    stages = Transcription(search.setup, search.first_guesses[0], warm=False)
    answer, recognition = stages.program.solve(warm=False), Recognition(stages, [optimum])
    answer.rows[OBJECTIVE_ROW] *= 1 + excess

    assert stages.mesh.count != optimum.mesh.count
    assert recognition(answer.values * stretch, answer.rows, gap * optimum.size) == is_known


def test_a_finer_mesh_cannot_hide_what_a_longer_horizon_changes():
    search = search_for(epidsl.parse(REGULATOR + "discount rate: 0.1"))
    refiner, guess = search.refiner, search.first_guesses[1]
    few = guess.mesh.edges[[0, guess.mesh.count // 2, -1]]
    coarse = refiner.solve(search.starts.guess("coarse", guess.path, few), warm=False)
    finer = coarse.mesh.split(np.full(coarse.mesh.count, 8))
    # As if the two effects had cancelled exactly.
    cancelled = replace(coarse, cost=refiner.lengthened(coarse, 1e-3, finer).cost)
    estimate = refiner.errors(coarse).objective.sum()

    assert estimate > 1e-4
    assert refiner.horizon_settled(cancelled, np.inf, finer)[2] >= estimate


def test_a_result_does_not_depend_on_what_was_solved_before():
    model = epidsl.load("lockdown")
    results = []
    for before in ({"vsl": 21}, {"beta": 60}):
        epidsl.solve(model.set(before))
        solution = epidsl.solve(model)
        results.append((solution.objective, solution.details))
    assert results[0] == results[1]
