"""Control problems with closed-form optima, for every continuous-time method."""

from math import e, exp, log, pi, sqrt, tanh

import epidsl
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.problem.probing import Probe

REGULATOR = "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: x^2 + u^2\n"
CART = "states: x = 1; v = 0\ncontrols: u in [-1, 1]\ndynamics: x' = v; v' = u\n"
CAKE = "states: k = 1 in [0, inf)\ncontrols: c in (0, inf)\ndynamics: k' = -c\nmaximize: log(c)\n"
SIR = """
parameters: beta = 0.3; gamma = 0.1
compartments: S = 0.999; I = 0.001; R = 0
flows: S -> I: beta*(1 - L)*S*I; I -> R: gamma*I
"""
# With the curvature of utility equal to the capital share, consumption is a fixed share of capital.
RAMSEY = """
states: k = 1
controls: c in (0, inf)
dynamics: k' = k^0.3 - 0.05*k - c
maximize: c^0.7/0.7
discount rate: 0.03
"""
RAMSEY_PROPENSITY = 0.08 / 0.3 - 0.05

SMOOTH = {
    "regulator": (REGULATOR + "horizon: 1", tanh(1)),
    "undiscounted for ever": (REGULATOR, 1),
    "in millions": (REGULATOR.replace("x = 1", "x = 1e6"), 1e12),
    "unstable for a long time": (REGULATOR.replace("x' = u", "x' = x + u") + "horizon: 40", 1 + sqrt(2)),
    "cake": (CAKE + "discount rate: 0.05", (log(0.05) - 1) / 0.05),
    "cake with a deadline": (CAKE + "horizon: 10", 10 * log(0.1)),
    "endless growth": (CAKE.replace("-c", "0.08*k - c") + "discount rate: 0.05", log(0.05) / 0.05 + 12),
    "ramsey": (RAMSEY, RAMSEY_PROPENSITY**-0.3 * (1 / 0.7 + 1 / 0.03)),
    "brachistochrone": (
        "states: x = 0; v = 0\ncontrols: th in [0, pi]\ndynamics: x' = v*sin(th); v' = 9.81*cos(th)\n"
        "minimize: 1\nhorizon: free\nconstraints: final(x) == 1",
        sqrt(pi / 9.81),
    ),
    "one week in three years": (
        "states: x = 0\ncontrols: u\ndynamics: x' = if(t > 500 and t < 507, u, 0)\n"
        "minimize: u^2\nterminal value: (x - 8)^2\nhorizon: 1000",
        8,
    ),
    "budget": (
        "states: x = 0\ncontrols: u\ndynamics: x' = u*exp(t)\nmaximize: final(x)\n"
        "constraints: integral(u^2) <= 1\nhorizon: 1",
        sqrt((e**2 - 1) / 2),
    ),
    "constant control": (
        "states: x = 1\ncontrols: a constant\ndynamics: x' = a\nminimize: x^2 + a^2\nhorizon: 1",
        13 / 16,
    ),
    "shares that sum to one": (
        "states: x = 0\ncontrols: a in (0, 1); b in (0, 1)\ndynamics: x' = 1\n"
        "maximize: log(a) + 3*log(b)\nconstraints: a + b == 1\nhorizon: 2",
        2 * (log(1 / 4) + 3 * log(3 / 4)),
    ),
    # The payoff stops at a rate that the control raises. The value is the largest u/(0.25 + u^2).
    "risky extraction": (
        "states: x = 0\ncontrols: u in [0, 3]\ndynamics: x' = u\nmaximize: u\ndiscount rate: 0.25 + u^2",
        1,
    ),
    "invest then consume": (
        "states: x = 1\ncontrols: u in [0, 1]\ndynamics: x' = u*x\nmaximize: (1 - u)*x\nhorizon: 3",
        exp(2),
    ),
}
ROUGH = {
    "minimum time": (CART + "minimize: 1\nhorizon: free\nconstraints: final(x) == 0; final(v) == 0", 2),
    "singular arc": (
        "states: x = 1\ncontrols: u in [-1, 1]\ndynamics: x' = u\nminimize: x^2\nhorizon: 2",
        1 / 3,
    ),
    "Bryson and Denham's wall": (
        "states: x = 0; v = 1\ncontrols: u\ndynamics: x' = v; v' = u\nminimize: u^2/2\nhorizon: 1\n"
        "constraints: final(x) == 0; final(v) == -1; x <= 1/9",
        4,
    ),
    "resting on a kink": (
        "states: x = 1\ncontrols: u in [-1, 1]\ndynamics: x' = u\nminimize: abs(x) + 0.1*abs(u)\nhorizon: 3",
        0.6,
    ),
    "stopping short of a jump": (
        "states: x = 0\ncontrols: u in [-1, 1]\ndynamics: x' = u\nmaximize: x - if(x > 1, 5, 0)\nhorizon: 3",
        2.5,
    ),
    # Income is 1, and the saver would like to consume 2 and then repay.
    "borrowing limit": (
        "states: a = 0.5 in [0, inf)\ncontrols: c in (0, inf)\ndynamics: a' = 1 - c\n"
        "maximize: if(t < 50, 2, 1)*log(c)\nhorizon: 100",
        100 * log(1.01),
    ),
    # Sales fall along 1 - exp(t - T) until the well is dry, and the stock makes T = 1.
    "a well that runs dry": (
        "compartments: X = exp(-1)\ncontrols: q in [0, inf)\nflows: X ->: q\n"
        "maximize: q - q^2/2\ndiscount rate: 1",
        (1 - exp(-1)) ** 2 / 2,
    ),
    "lowest peak": (
        "states: x = 0\ncontrols: u in [0, 5]\ndynamics: x' = 2 - t - u\nminimize: peak(x)\n"
        "constraints: integral(u) <= 1\nhorizon: 4",
        1,
    ),
    "highest peak": (
        "states: x = 0\ncontrols: u\ndynamics: x' = u - t\nmaximize: peak(x) - integral(u^2)\nhorizon: 3",
        1 / 32,
    ),
    "time of arrival": (
        "states: x = 0\ncontrols: u\ndynamics: x' = u\nminimize: when(x >= 2) + integral(u^2)\nhorizon: 10",
        4,
    ),
    "a chosen date": (
        "states: x = 0\ncontrols: stop in [0, 5] constant\ndynamics: x' = if(t < stop, 3 - t, 0)\n"
        "maximize: final(x) - stop\nhorizon: 6",
        2,
    ),
    "a free end beyond a date": (
        "states: x = 0\ncontrols: u in [0, 1]\ndynamics: x' = u*if(t < 20, 0.01, 1)\nminimize: 1\n"
        "horizon: free\nconstraints: final(x) >= 1",
        20.8,
    ),
}


def search_for(model, intervals=None):
    return Search(Probe.of(model), 1e-5, intervals, lambda message: None)


def solved(model, **options):
    solution = epidsl.solve(epidsl.parse(model) if isinstance(model, str) else model, **options)
    assert solution.status == "solved", solution.reason
    return solution
