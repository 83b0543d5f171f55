import math

import numpy as np
import pytest
from scipy.special import lambertw

import epidsl

DECAY = "compartments: I = 1\nflows: I ->: I/2\n"


def test_every_public_name_exists():
    for name in epidsl.__all__:
        assert getattr(epidsl, name)
    assert not hasattr(epidsl, "Outcome")


def test_a_model_may_be_given_as_an_object_or_a_path(tmp_path, capfd):
    path = tmp_path / "decay.epi"
    path.write_text(DECAY)
    for model in (epidsl.parse(DECAY), path, str(path)):
        solution = epidsl.simulate(model, until=np.int64(3))
        assert isinstance(solution, epidsl.Solution)
        assert solution.at(2.345, "I") == pytest.approx(math.exp(-2.345 / 2), rel=1e-5)
    with pytest.raises(ValueError):
        solution.at(4)
    assert capfd.readouterr() == ("", "")


def test_the_sir_example_meets_the_final_size_relation():
    solution = epidsl.simulate("sir")
    reports = solution.reports
    assert solution.status == "solved"
    assert reports["attack_rate"] == pytest.approx(1 + lambertw(-3 * 0.999 * math.exp(-3)).real / 3, rel=1e-5)
    assert reports["peak_infected"] == pytest.approx(1 - (1 + math.log(3 * 0.999)) / 3, rel=1e-5)


def test_the_ramsey_example_meets_the_modified_golden_rule():
    solution = epidsl.solve("ramsey")
    assert solution.status == "solved"
    assert solution.reports["long_run_capital"] == pytest.approx((0.3 / 0.08) ** (1 / 0.7), rel=1e-3)


@pytest.mark.parametrize(
    ("function", "argument", "values"),
    [
        ("solve", "tol", [0, -1, 1, math.nan, "1e-5"]),
        ("solve", "intervals", [0, 2.5, True, "10", 10**9]),
        ("solve", "method", ["newton", None]),
        ("solve", "agent", ["market"]),
        ("simulate", "until", [0, -1, math.inf, math.nan, "5"]),
        ("simulate", "tol", [0]),
    ],
)
def test_a_bad_argument_is_named(function, argument, values):
    for value in values:
        with pytest.raises(epidsl.ModelError, match=argument):
            getattr(epidsl, function)("sir", **{argument: value})


def test_what_is_not_a_model_is_told_apart():
    with pytest.raises(epidsl.ModelError, match="epidsl.parse"):
        epidsl.simulate(DECAY)
    with pytest.raises(TypeError, match="not int"):
        epidsl.solve(3)
