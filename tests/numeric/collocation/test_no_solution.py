import pytest

import epidsl
from tests.numeric.known_answers import CAKE, CART, SIR

LINE = "states: x = 1\ncontrols: u in [0, 1]\ndynamics: x' = u - x\n"
CASES = {
    "too little lockdown": (
        SIR + "controls: L in [0, 0.2]\nminimize: L\nhorizon: 100\nconstraints:\n I <= 1\n icu: I <= 0.05",
        "infeasible",
        "icu",
        10,
    ),
    "broken at the start": (
        LINE + "minimize: u\nhorizon: 1\nconstraints: x <= 0.5",
        "infeasible",
        "t = 0",
        6,
    ),
    "too little time": (
        CART + "minimize: u^2\nhorizon: 1\nconstraints: final(x) == 0; final(v) == 0",
        "infeasible",
        "final(x) == 0 together with final(v) == 0",
        6,
    ),
    "an overdrawn compartment": (
        "compartments: X = 1\ncontrols: u in [0.5, 1]\nflows: X ->: u\nminimize: u^2\nhorizon: 5",
        "infeasible",
        "X >= 0",
        1,
    ),
    "no control at all": (
        "states: x = 0\ndynamics: x' = 1\nminimize: x\nhorizon: 2\nconstraints: x <= 1",
        "infeasible",
        "x <= 1",
        5,
    ),
    "a free lunch": (
        "states: x = 0\ncontrols: u\ndynamics: x' = u\nmaximize: x\nhorizon: 1",
        "unbounded",
        "u",
        2,
    ),
    "no budget": (CAKE.replace(" in [0, inf)", "") + "horizon: 10", "unbounded", "as c is pushed", 2),
    "a payoff for ever": (LINE + "maximize: x - u^2/4", "unbounded", "diverges", 4),
    "a log of a negative": (LINE + "maximize: log(x - 5) - u^2\nhorizon: 1", "failed", "log(x - 5)", 4),
    "a root that runs out": (
        "states: x = 1\ncontrols: u in [0, 0.1]\ndynamics: x' = u - 1\nmaximize: sqrt(x) - u^2\nhorizon: 3",
        "failed",
        "sqrt(x)",
        4,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cause_is_named_with_its_line(name):
    text, status, cause, line = CASES[name]
    solution = epidsl.solve(epidsl.parse(text))
    assert solution.status == status
    assert cause in solution.reason.message
    assert solution.reason.source.line == line
