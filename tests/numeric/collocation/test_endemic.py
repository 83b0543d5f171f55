"""Infinite horizons that are discounted over decades, while the epidemic moves in days."""

import re

import numpy as np
from pytest import approx

import epidsl
from benchmarks.generated.drawing import draw
from benchmarks.generated.judging import Judge
from benchmarks.generated.writing import Variant
from tests.numeric.known_answers import solved


def test_treatment_that_ends_an_outbreak_is_kept_up_though_the_cases_fade_without_end():
    text = """
    parameters: mu = 1/25000; rho = 1e-4
    compartments: S = 1 - 1e-8; I = 1e-8
    controls: m in [0, 0.15]; L in [0, 0.6]
    flows: -> S: mu; S ->: mu*S; S -> I: 0.2*(1 - L)*S*I; I ->: (0.1 + m + mu)*I
    minimize: 1e8*(20*m + 4)*I + 1e9*L^2
    discount rate: rho
    """
    # So few fall ill that S stays at 1, and the cases decay at a constant rate.
    assert solved(text).objective == approx((20 * 0.15 + 4) / (0.05 + 1 / 25000 + 1e-4), rel=1e-5)


def test_no_simple_policy_beats_the_answer_under_a_cap():
    variant = Variant(draw(68))
    assert {"endemic", "cap"} <= set(variant.draw.features)
    assert Judge(variant).better_policy(solved(variant.text).objective) is None


def test_visits_to_another_regime_beat_staying_in_either():
    model = epidsl.load("waning").scenario("M")
    solution = solved(model, tol=1e-3)
    # The two saddles have theta = 0.653 and theta = 0.
    lockdown = solution.at(np.arange(20.0, 140.0), "theta")
    assert [lockdown[0], lockdown.min(), lockdown[-1]] == approx([0.653, 0, 0.653], abs=0.03)
    assert any("two long-run regimes" in warning.message for warning in solution.warnings)
    assert solution.objective > solved(model.fix(theta=0.657), tol=1e-3).objective + 0.2


def test_an_optimum_that_chatters_is_named_with_a_bound_below_any_steady_policy():
    text = """
    compartments: S = 0.5; E = 1e-7; I = 1e-7; R = 0.5
    controls: v in [0, 0.01]
    flows: S -> E: 0.4*S*I; E -> I: 0.2*E; I -> R: 0.2*I; R -> S: R/700; S -> R: v*S
    minimize: v*S + 5*I
    discount rate: 1e-4
    """
    solution = epidsl.solve(epidsl.parse(text))
    assert solution.status == "inaccurate" and "chatters: v pulses" in solution.reason.message
    bound = float(re.search(r"at most ([\d.]+)", solution.reason.message)[1])
    # Holding S at 1/R0 takes a dose for each person whose immunity wanes.
    assert solution.objective <= bound < 0.995 * 0.5 / 700 / 1e-4


def test_a_mesh_that_recurrent_waves_outrun_is_told_how_many_there_are():
    # Prey and predators circle (1, 1) once in about 2 pi, and discounting reaches 1e-3 after 11 turns.
    text = """
    states: x = 1.5; y = 1
    controls: u in [-1, 1]
    dynamics: x' = x*(1 - y + u/1000); y' = y*(x - 1)
    minimize: x^2 + u^2
    discount rate: 0.1
    """
    solution = epidsl.solve(epidsl.parse(text), intervals=60)
    assert solution.status == "inaccurate"
    assert 8 <= int(re.search(r"waves keep coming, and (\d+)", solution.reason.message)[1]) <= 11
