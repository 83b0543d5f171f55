"""A number at the edge of floating point gives a result or an error that names it, and hides no bug."""

import warnings

import pytest

import epidsl
from epidsl.studies.extremes import blaming_extremes

TEXT = """
parameters: a = 1; rho = 0.1
compartments: S = 0.9; I = 0.1
controls: u in [0, 1]
flows: S -> I: 2*(1 - u)*S*I; I -> S: a*I
minimize: I + u^2
discount rate: rho
"""


@pytest.mark.parametrize(
    ("old", "new", "words", "line"),
    [
        ("rho = 0.1", "rho = -1e300", "the parameter 'rho' is -1e\\+300, which is too large", 2),
        ("S = 0.9", "S = 1e-200", "the initial value of 'S' is 1e-200, which is too small", 3),
        ("u^2", "1e200*u^2", "a number here", 6),
        ("[0, 1]", "[0, 1e200]", "a number here", 4),
    ],
)
def test_a_failure_is_put_down_to_the_number(old, new, words, line):
    with pytest.raises(epidsl.ModelError, match=words) as raised:  # noqa: SIM117
        with blaming_extremes(epidsl.parse(TEXT.replace(old, new))):
            raise OverflowError
    assert raised.value.errors[0].source.line == line


def test_with_ordinary_numbers_a_bug_stays_a_bug():
    with pytest.raises(OverflowError), blaming_extremes(epidsl.parse(TEXT).set(a=1e12, rho=0)):
        raise OverflowError


@pytest.mark.parametrize(
    ("run", "setting"),
    [
        (epidsl.solve, {"rho": 1e300}),
        (lambda model: epidsl.solve(model, method="grid"), {"S": 1e300}),
        (lambda model: epidsl.steady_states(model.fix(u=0)), {"S": 1e300}),
    ],
)
def test_the_public_functions_end_cleanly(run, setting):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            assert run(epidsl.parse(TEXT).set(setting)).to_json()
        except epidsl.ModelError as error:
            assert "too large to compute with" in error.errors[0].message
            assert not isinstance(error.__cause__, RuntimeWarning)


def test_a_path_at_the_edge_can_be_drawn(tmp_path):
    model = epidsl.parse(
        "time: discrete\nstates: x = 1e308; y = 1\ndynamics: x(+1) = -x; y(+1) = y\nhorizon: 2"
    )
    assert len(epidsl.simulate(model).plot(tmp_path / "paths.svg").axes) == 2
