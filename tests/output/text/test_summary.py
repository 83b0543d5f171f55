import math
import re

import numpy as np
import pytest

from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.numeric.runs.outcome import Check, Rival
from epidsl.output.text.page import number_text
from epidsl.output.text.policy import describe_path

T = np.arange(101.0)


def squeezed(solution):
    return re.sub(r"\s+", " ", str(solution))


def test_the_table_has_the_answer_and_its_evidence(make_solution):
    text = squeezed(make_solution(other_optima=(Rival(1.5, "no effort"),)))
    for part in (
        "status solved objective 1.25",
        "half_life 6.93147 time to halve",
        "Policy (t in days) u above 0 from t = 10.5 to 29.5 at its upper bound 0.5 from t = 15 to 25",
        "Other local optima 1.5 start: no effort",
        "ok an integrator agrees",
    ):
        assert part in text


def test_a_failure_says_why_where_and_what_to_try(make_solution):
    reason = Diagnostic("the mesh is too coarse", Source("m.epi", 7, 3, "  x' = -x"), "drop --intervals")
    checks = {"mesh": Check("refining", 0.014, 1e-5), "replay": Check("replaying", math.nan, 1e-5)}
    text = squeezed(make_solution(status="inaccurate", reason=reason, checks=checks))
    assert (
        "status inaccurate reason the mesh is too coarse where m.epi:7:3: x' = -x hint drop --intervals"
        in text
    )
    assert "FAILED refining error 0.014, limit 1e-05 FAILED replaying not measured" in text


def test_user_text_is_neither_markup_nor_terminal_commands(make_solution, decay_text):
    text = str(make_solution(decay_text.replace("time to halve", "[bold]x[/oops] :smile: \x1b[2J")))
    assert "[bold]x[/oops] :smile:" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("values", "bounds", "phrases"),
    [
        (0 * T + 0.3, (0, 1), ["0.3 throughout"]),
        (1e-9 * T / 100, (0, 1), ["0 throughout, its lower bound"]),
        (0 * T + 1 - 1e-9, (0, 1), ["1 throughout, its upper bound"]),
        (np.maximum(0, 1 - abs(T - 30) / 10), (0, 2), ["above 0 from t = 21 to 39", "peaks at 1 at t = 30"]),
        (
            np.minimum(1, 0.4 + abs(T - 50) / 10),
            (0, 1),
            ["below 1 from t = 45 to 55", "falls to 0.4 at t = 50"],
        ),
        (1.0 * (T >= 60), (0, 1), ["at its upper bound 1 from t = 60 on, and otherwise 0"]),
        (
            1.0 * (T % 20 == 5),
            (0, 1),
            ["at its upper bound 1 in 5 spells between t = 5 and 85, and otherwise 0"],
        ),
        (
            1.0 * (T <= 9) + 0.005 * (T >= 90),
            (0, 1),
            ["at its upper bound 1 from t = 0 to 9, and otherwise 0"],
        ),
        (1 + T / 100, (0, math.inf), ["starts at 1 and ends at 2"]),
        (1 - T / 100 - 1e-10, (), ["starts at 1 and ends at 0"]),
        (np.nan * T, (0, 1), ["undefined"]),
    ],
)
def test_a_policy_in_brief(values, bounds, phrases):
    assert describe_path(T, values, *bounds) == phrases


@pytest.mark.parametrize(
    ("value", "text"), [(1 / 3, "0.333333"), (12_345_678.9, "12345679"), (-0.0, "0"), (None, "undefined")]
)
def test_numbers_are_short_and_head_counts_whole(value, text):
    assert number_text(value) == text
