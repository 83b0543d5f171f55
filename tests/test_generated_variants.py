"""The benchmark's generator and judge, which must agree with the product on what a policy costs."""

from dataclasses import replace

import pytest

import epidsl
from benchmarks.generated.drawing import draw
from benchmarks.generated.judging import Judge
from benchmarks.generated.writing import Variant


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 7])
def test_the_judge_and_the_simulator_agree_on_a_constant_policy(seed):
    variant = Variant(replace(draw(seed), cap=0.0, budget=0.0))
    levels = {name: 0.3 * most for name, most in variant.controls.items()}
    simulated = epidsl.simulate(epidsl.parse(variant.text).fix(levels))
    judged = Judge(variant).cost(lambda t, cases: list(levels.values()))
    assert judged == pytest.approx(simulated.objective, rel=2e-5)


def test_the_judge_beats_doing_nothing_but_not_the_optimum():
    variant = Variant(draw(8))
    judge, best = Judge(variant), epidsl.solve(epidsl.parse(variant.text))
    assert judge.better_policy(judge.cost(lambda t, cases: [0.0])) is not None
    assert best.status == "solved"
    assert judge.better_policy(best.objective) is None
