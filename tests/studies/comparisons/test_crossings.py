"""On made-up runs, whose policies are known functions of the state."""

import numpy as np
import pytest

from epidsl import parse
from epidsl.numeric.runs.outcome import Outcome
from epidsl.studies.comparisons.crossings import find_crossings
from epidsl.studies.comparisons.phase_curves import PhaseCurve

MODEL = parse("states: x = 0\ncontrols: u\ndynamics: x' = u")


def curve(policy, state=lambda t: t, end=1.0):
    def sampler(t):
        return {"x": state(t), "u": policy(state(t)) + 0 * t}

    t = np.linspace(0, end, 101)
    return PhaseCurve.of(
        Outcome(model=MODEL, status="solved", method="", t=t, paths=sampler(t), sampler=sampler), "x"
    )


def against_one(policy):
    return [(found.kind, found.state) for found in find_crossings(curve(policy), curve(lambda x: 1.0), "u")]


def noise(x):
    return 1e-6 * np.sin(997 * x)


def test_policies_are_compared_at_equal_state_and_not_at_equal_time():
    slow = curve(lambda x: 1 - x, lambda t: t**2 / 4, end=2)
    (found,) = find_crossings(curve(lambda x: x**2), slow, "u")
    golden = (5**0.5 - 1) / 2
    assert (found.kind, found.control) == ("cross", "u")
    assert (found.state, found.value) == pytest.approx((golden, 1 - golden), abs=1e-7)
    assert found.times == pytest.approx((golden, 2 * golden**0.5), abs=1e-7)


def test_a_falling_state_gives_its_crossings_in_the_order_of_time():
    def falling(policy):
        return curve(policy, lambda t: np.exp(-t), end=3)

    found = find_crossings(falling(lambda x: np.sin(10 * x)), falling(lambda x: 0.0), "u")
    assert [crossing.state for crossing in found] == pytest.approx(
        np.pi * np.array([0.3, 0.2, 0.1]), abs=1e-6
    )


@pytest.mark.parametrize(
    ("gap", "kind"),
    [
        (lambda x: np.maximum(0.437 - x, 0) + noise(x), "meet"),
        (lambda x: np.maximum(0.437 - x, 0) ** 2, "meet"),
        (lambda x: (x - 0.437) ** 2, "meet"),
        (lambda x: np.where(x < 0.436, 0.437 - x, 0), "meet"),  # a solver's shortcut at the corner
        (lambda x: np.maximum(0.437 - x, 0.8 * np.maximum(0.467 - x, 0) ** 2), "meet"),  # or its detour
        (lambda x: np.where(x < 0.427, 0.437 - x, 0), "meet"),  # a longer shortcut
        (lambda x: np.where(x < 0.437, 0.5, 0), "meet"),
        (lambda x: np.where(x < 0.437, 0.5, -0.5), "cross"),
        (lambda x: (0.437 - x) ** 3, "cross"),
        (lambda x: np.maximum(0.437 - x, 0) - np.maximum(x - 0.8, 0), "cross"),
    ],
)
def test_each_way_of_closing_a_gap(gap, kind):
    assert against_one(lambda x: 1 + gap(x)) == [(kind, pytest.approx(0.437, abs=2e-5))]


@pytest.mark.parametrize(
    "gap",
    [noise, lambda x: x, lambda x: 1 - x, lambda x: (1 - x) ** 2, lambda x: (x - 0.5) ** 2 + 0.01],
)
def test_agreement_throughout_at_the_start_or_in_the_limit_is_no_crossing(gap):
    assert against_one(lambda x: 1 + gap(x)) == []


def test_a_phase_curve_ends_where_its_state_turns():
    hump = curve(lambda x: x, lambda t: t * (1 - t))
    assert hump.turns and hump.span == pytest.approx((0, 0.25))
    assert hump.times_at(np.array([0.16])) == pytest.approx(0.2)


def test_states_that_part_or_stand_still_share_no_ground():
    rising = curve(lambda x: x - 0.5)
    assert find_crossings(rising, curve(lambda x: 0.0, lambda t: -t), "u") == []
    assert find_crossings(rising, curve(lambda x: 0.0, lambda t: 0.5 + 0 * t), "u") == []
