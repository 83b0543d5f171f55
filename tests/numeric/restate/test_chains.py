"""A long chain of stages, which is solved as multiples of one scale."""

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.restate.chains import scale_chain
from epidsl.numeric.restate.restated import Restated
from tests.numeric.known_answers import solved

STAGES = """
sets: stage = 1..n
parameters: n = 9; N = 1; seed = 1e-3
compartments: S = (1 - seed)*N; I[k in stage] = if(k == 1, seed*N, 0); R = 0
definitions: sick = sum(I[k] for k in stage)
flows:
  S -> I[1]: 0.3*(1 - L)*S*sick/N
  I[k] -> I[k + 1]: 0.1*n*I[k]
  I[n] -> R: 0.1*n*I[n]
"""


@pytest.mark.parametrize(("people", "seed"), [(1, 1e-3), (6e7, 1e-9)])
def test_the_final_size_does_not_depend_on_the_stages(people, seed):
    goal = "controls: L in [0, 0.6] constant\nminimize: final(R)/N + 2*initial(L)^2\nhorizon: 1500"
    solution = solved(epidsl.parse(STAGES + goal).set(N=people, seed=seed))
    levels, spared = np.linspace(0, 0.6, 6001), 0.0
    for _ in range(300):
        spared = (1 - seed) * np.exp(-3 * (1 - levels) * (1 - spared))
    assert solution.objective == approx((1 - spared + 2 * levels**2).min(), rel=1e-5)


def test_each_stage_is_priced_at_the_illness_still_to_come_once_the_epidemic_is_over():
    goal = "controls: L in [0, 0.8]\nminimize: L^2 + 5*sick\ndiscount rate: 0.01"
    model = epidsl.parse(STAGES + goal).set(S=0, R=1)
    solution = solved(model)
    still_to_come = 5 / 0.01 * (1 - (0.9 / 0.91) ** np.arange(9, 0, -1))
    for time in (0, 1, 15):
        prices = [solution.at(time, f"lambda_I[{k}]") for k in range(1, 10)]
        assert prices == approx(still_to_come, rel=2e-3)
    assert not any("chain" in name for name in solution.paths)


def test_the_verifier_follows_a_compartment_that_a_long_chain_is_slow_to_fill():
    goal = "controls: L in [0, 0.8]\nminimize: L^2 + 5*sick\ndiscount rate: 0.01"
    solution = solved(epidsl.parse(STAGES + goal).set(n=12))
    assert solution["S"] + solution["sick"] + solution["R"] == approx(1, abs=1e-4)


def test_the_immune_outlast_the_chain_and_are_no_part_of_it():
    goal = "  R -> S: R/150\ncontrols: L in [0, 0.8]\nminimize: L^2 + 5*sick\ndiscount rate: 0.01"
    chain = scale_chain(Restated(epidsl.parse(STAGES + goal))).probe
    assert chain.multiples.tolist() == list(range(1, 10))
