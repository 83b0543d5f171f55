"""The model of Goenka, Liu and Nguyen: what the figures of `epidsl replicate` leave unchecked."""

import pytest
from pytest import approx

import epidsl

WANING = epidsl.load("waning")


def test_welfare_is_the_value_that_a_moving_discount_rate_needs():
    _, state = epidsl.steady_states(WANING)
    assert (state.welfare, state["W"]) == approx((62.67229, 62.67229), rel=1e-5)


@pytest.mark.parametrize(("alpha", "theta"), [(11.68, 0.243213), (20, 0.657465)])
def test_r0_is_one_under_the_threshold_lockdown(alpha, theta):
    reproduction = epidsl.steady_states(WANING.set(alpha=alpha).fix(theta=theta)).R0
    assert reproduction == approx(1, rel=1e-5)


def test_the_upper_corner_binds():
    _, state = epidsl.steady_states(WANING.scenario("L").set(zeta=0.3, xi=0.7))
    assert (state["theta"], state.binding) == (1, ("theta max",))
    assert state.slopes["theta"] > 0


def test_below_the_threshold_the_disease_free_state_is_a_saddle():
    (state,) = epidsl.steady_states(WANING.set(alpha=8))
    assert (state.kind, state.stability) == ("disease-free", "saddle")
