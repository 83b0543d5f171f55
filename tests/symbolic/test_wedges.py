import numpy as np
import pytest

from epidsl import parse
from epidsl.symbolic.conditions import derive_conditions
from epidsl.symbolic.wedges import wedges
from tests.symbolic import derivation_models as models
from tests.symbolic.derivation_models import Sample, same


def test_logistic_externalities_are_those_of_the_paper():
    found = wedges(parse(models.LOGISTIC))
    (wedge,), p = found.controls, Sample(found.model)
    infections = p.n * p.a ** (p.n - 1) * p.beta * p.ybar * p.y * (1 - (p.y / p.ybar) ** p.omega)
    same(p(wedge.static), infections * p.psi * (p.zeta / p.n - 1))
    same(p(wedge.dynamic), infections * p.lambda_y)


def test_distancing_harms_others_now_and_is_valued_differently():
    found = wedges(parse(models.DISTANCING))
    (wedge,), p = found.controls, Sample(found.model)
    meetings = p.beta * p.a * p.S * p.I
    own, social = p.lambda_I_private - p.lambda_S_private, p.lambda_I - p.lambda_S
    same(p(wedge.static), meetings * own)
    same(p(wedge.dynamic), 2 * meetings * (social - own))
    same(p(wedge.at_same_values), meetings * social)


def test_competitive_prices_leave_only_the_epidemic_wedges():
    found = wedges(parse(models.FAMILY))
    p = Sample(found.model)
    gaps = {wedge.name: p(wedge.at_same_values) for wedge in (*found.controls, *found.states)}
    n = p.s + p.a
    risk = p.alpha * (p.c + p.h) * (1 - p.alpha * p.a / n) ** (p.c + p.h - 1)
    of_prevalence = p.beta * (p.lambda_a_next - p.lambda_s_next) * p.s * risk
    same(gaps.pop("s"), -of_prevalence * p.a / n**2)
    same(gaps.pop("a"), of_prevalence * p.s / n**2)
    same(gaps.pop("i"), -2 * p.xi * p.i**2)
    same(np.array(list(gaps.values())), 0)


@pytest.mark.parametrize("text", [models.LOGISTIC, models.DISTANCING, models.FAMILY])
def test_the_parts_add_up_to_the_gap_between_the_two_conditions(text):
    model = parse(text + "constraints: cap: a + aggregate(a) <= 1")
    found, planner, private = wedges(model), derive_conditions(model), derive_conditions(model, "private")
    p = Sample(found.model)
    pairs = zip((*planner.controls, *planner.costates), (*private.controls, *private.costates), strict=True)
    for wedge, (social, own) in zip((*found.controls, *found.states), pairs, strict=True):
        same(
            p(wedge.total),
            p(social.slope, planner.model) - p(own.slope.xreplace(found.private), private.model),
        )
