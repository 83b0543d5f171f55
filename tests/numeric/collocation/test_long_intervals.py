"""What an optimiser gets up to where intervals are long and the future is faint."""

from dataclasses import replace

import numpy as np
from pytest import approx

import epidsl
from epidsl.numeric.collocation.results import outcome_of
from epidsl.numeric.collocation.terminal_transient import without_terminal_transient
from epidsl.numeric.restate.restated import Restated
from tests.numeric.known_answers import search_for, solved

WAVES = """
sets: stage = 1..4
compartments: S = 0.999; I[k in stage] = if(k == 1, 1e-3, 0); R = 0
controls: L in [0, 0.9]
definitions: sick = sum(I[k] for k in stage)
flows:
  S -> I[1]: 0.3*(1 - L)*S*sick
  I[k] -> I[k + 1]: 0.4*I[k]
  I[4] -> R: 0.4*I[4]
  R -> S: R/150
minimize: L^2 + 4*sick
discount rate: 0.005
"""

# Either level of u is a local optimum at any time, and the higher one is better.
TWO_LEVELS = """
states: x = 0
controls: u in [-2, 2]
dynamics: x' = u - x
minimize: 1 + (u^2 - 1)^2 + 0.01*(u - 1)^2
discount rate: 0.1
"""


def test_a_control_that_earns_from_shaking_is_calmed_and_the_answer_is_unbiased():
    model = epidsl.parse(WAVES)
    search = search_for(model)
    outcome = outcome_of(Restated(model), search, *search.run(search.first_guesses[:1]))
    assert search.refiner.setup.is_calmed and outcome.status == "solved"
    assert outcome.objective == approx(solved(model, method="bvp").objective, rel=1e-6)


def test_a_late_swing_into_another_basin_is_cut_off():
    search = search_for(epidsl.parse(TWO_LEVELS))
    guess = search.starts.guesses(120.0)[2]
    levels = np.where(guess.path.edges[:-1] < 90, 1.0, -1.0)[:, None, None] + 0 * guess.path.u.values
    swinging = search.refiner.solve(
        replace(guess, path=replace(guess.path, u=replace(guess.path.u, values=levels)))
    )
    assert swinging.path.u.values.min() < -0.9
    steady = without_terminal_transient(search.refiner, swinging)
    assert steady.path.u.values == approx(1, abs=1e-5)
    assert steady.cost == approx(10, rel=1e-5)
