"""Reports with closed forms: for each problem of `known_answers`, and for some in discrete time."""

from math import acosh, cosh, e, exp, log, pi, sinh, sqrt, tanh

import numpy as np

import epidsl
from tests.numeric.known_answers import RAMSEY_PROPENSITY, ROUGH, SMOOTH

SLIDE = sqrt(pi / 9.81)
NORM = sqrt((e**2 - 1) / 2)
# In Ramsey's model k^0.7 approaches 3.75 exponentially.
PACE = 0.7 / 3.75

CONTINUOUS = {
    "regulator": {
        "final(x)": 1 / cosh(1),
        "at(u, 0.3)": -sinh(0.7) / cosh(1),
        "integral(x)": tanh(1),
        "initial(shadow(x))": 2 * tanh(1),
        "when(x < 0.8)": 1 - acosh(0.8 * cosh(1)),
        "trough(u)": -tanh(1),
    },
    "undiscounted for ever": {"integral(x)": 1, "when(x < 0.1)": log(10), "final(x)": 0, "at(x, 3)": exp(-3)},
    "in millions": {"integral(x)": 1e6, "when(x < 1e5)": log(10), "at(shadow(x), 1)": 2e6 / e},
    "unstable for a long time": {"integral(x)": 1 / sqrt(2), "initial(u)": -1 - sqrt(2)},
    "cake": {
        "initial(c)": 0.05,
        "when(k < 0.5)": 20 * log(2),
        "when(k < 1e-6)": 20 * log(1e6),
        "integral(c)": 1,
        "at(k, 100)": exp(-5),
        "at(shadow(k), 10)": 20 * exp(0.5),
        "discounted(c)": 0.5,
    },
    "cake with a deadline": {"at(k, 4)": 0.6, "peak(c)": 0.1, "at(shadow(k), 5)": 10, "when(k < 0.25)": 7.5},
    "endless growth": {"at(k, 50)": exp(1.5), "when(k > 2)": log(2) / 0.03, "discounted(c)": 2.5},
    "ramsey": {
        "final(k)": 3.75 ** (1 / 0.7),
        "final(c)": RAMSEY_PROPENSITY * 3.75 ** (1 / 0.7),
        "at(k, 10)": (3.75 - 2.75 * exp(-10 * PACE)) ** (1 / 0.7),
        "when(k > 0.99*final(k))": log(2.75 / 3.75 / (1 - 0.99**0.7)) / PACE,
        "initial(shadow(k))": RAMSEY_PROPENSITY**-0.3,
    },
    "brachistochrone": {
        "final(v)": 2 * 9.81 * SLIDE / pi,
        "at(th, 0.2)": 0.1 * pi / SLIDE,
        "final(t)": SLIDE,
    },
    "one week in three years": {"final(x)": 7, "at(u, 503)": 1, "when(x > 3.5)": 503.5},
    "budget": {"initial(u)": 1 / NORM, "at(x, 0.5)": (e - 1) / 2 / NORM},
    "constant control": {"a": -3 / 8, "final(x)": 5 / 8},
    "shares that sum to one": {"at(a, 1)": 0.25, "integral(b)": 1.5},
    "risky extraction": {"initial(u)": 0.5, "at(x, 4)": 2, "discounted(u)": 1},
    "invest then consume": {
        "final(x)": e**2,
        "when(u < 0.5)": 2,
        "integral(u)": 2,
        "initial(shadow(x))": e**2,
    },
    "minimum time": {"trough(v)": -1, "when(u > 0)": 1, "at(x, 1)": 0.5, "peak_time(-v)": 1},
    "singular arc": {"when(x < 0.25)": 0.75, "integral(u)": -1, "integral(x)": 0.5, "initial(shadow(x))": 1},
    "Bryson and Denham's wall": {
        "initial(u)": -6,
        "at(x, 0.5)": 1 / 9,
        "integral(x)": 4.5 / 81 + 1 / 27,
        "peak(x)": 1 / 9,
        "peak_time(x)": 1 / 3,
    },
    "resting on a kink": {"integral(x)": 0.5, "integral(abs(u))": 1, "when(x < 0.5)": 0.5},
    "stopping short of a jump": {"final(x)": 1, "integral(x)": 2.5, "peak_time(x)": 1},
    "borrowing limit": {"at(c, 10)": 1.01, "when(a < 0.25)": 25, "at(c, 70)": 1, "integral(a)": 12.5},
    "a well that runs dry": {"initial(q)": 1 - 1 / e, "at(X, 0.5)": exp(-0.5) - 0.5, "integral(q)": 1 / e},
    "lowest peak": {"peak(x)": 1, "integral(u)": 1, "final(x)": -1},
    "highest peak": {"peak_time(x)": 0.25, "peak(x)": 3 / 32, "final(x)": 1 / 8 - 4.5},
    "time of arrival": {"when(x >= 1)": 1, "integral(u)": 2, "initial(u)": 1},
    "a chosen date": {"stop": 2, "final(x)": 4},
    "a free end beyond a date": {"final(t)": 20.8, "at(x, 20)": 0.2, "integral(u)": 20.8},
}

CAKE = "time: discrete\nstates: k = 1 in [0, inf)\ncontrols: c in (0, inf)\ndynamics: k(+1) = k - c\n"
CAKE += "maximize: log(c)\ndiscount factor: 0.9\n"
GOLDEN = (1 + sqrt(5)) / 2
SAVED = 0.3 * 0.95
BROCK_MIRMAN = SAVED ** ((1 - 0.3 ** np.arange(400)) / 0.7) * 0.01 ** (0.3 ** np.arange(400))
DISCRETE = {
    "cake in ten periods": (
        CAKE + "horizon: 10",
        {"initial(c)": 0.1 / (1 - 0.9**10), "integral(c)": 1, "initial(shadow(k))": (1 - 0.9**10) / 0.1},
    ),
    "cake for ever": (CAKE, {"at(k, 20)": 0.9**20, "discounted(c)": 0.1 / 0.19, "when(k < 0.5)": 7}),
    "Brock and Mirman": (
        "time: discrete\nstates: k = 0.01\ncontrols: c in (0, inf)\ndynamics: k(+1) = k^0.3 - c\n"
        "maximize: log(c)\ndiscount factor: 0.95",
        {
            "final(k)": SAVED ** (1 / 0.7),
            "at(k, 3)": BROCK_MIRMAN[3],
            "discounted(k)": BROCK_MIRMAN @ 0.95 ** np.arange(400),
            "initial(shadow(k))": 0.3 / (1 - SAVED) / 0.01,
        },
    ),
    "regulator in periods": (
        "time: discrete\nstates: x = 1\ncontrols: u\ndynamics: x(+1) = x + u\nminimize: x^2 + u^2",
        {"initial(u)": -1 / GOLDEN, "integral(x)": GOLDEN, "initial(shadow(x))": 2 * GOLDEN},
    ),
    "invest then consume in periods": (
        "time: discrete\nstates: x = 1\ncontrols: u in [0, 1]\ndynamics: x(+1) = x + 0.3*u*x\n"
        "maximize: (1 - u)*x\nhorizon: 10",
        {"final(x)": 1.3**6, "integral(u)": 6, "when(u < 0.5)": 6},
    ),
    "a kink in periods": (
        "time: discrete\nstates: x = 2.5\ncontrols: u in [-1, 1]\ndynamics: x(+1) = x + u\n"
        "minimize: abs(x) + 0.1*abs(u)\nhorizon: 6",
        {"integral(x)": 4.5, "integral(u)": -2.5, "at(u, 2)": -0.5},
    ),
    "a ceiling at the end": (
        "time: discrete\nstates: x = 0\ncontrols: u\ndynamics: x(+1) = x + u\nminimize: (u - 1)^2\n"
        "horizon: 5\nconstraints: cap: x <= 2",
        {"integral(mu_cap)": 1.2, "discounted(mu_cap)": 1.2, "peak(u)": 0.4},
    ),
}
PROBLEMS = {name: (text, CONTINUOUS[name]) for name, (text, _) in (SMOOTH | ROUGH).items()} | DISCRETE
RUNS = [(name, "auto") for name in PROBLEMS]
RUNS += [(name, "bvp") for name in ("regulator", "cake", "ramsey", "budget", "Brock and Mirman")]
RUNS += [("regulator in periods", "grid"), ("Brock and Mirman", "grid"), ("cake", "grid")]


def with_reports(text, formulas):
    return epidsl.parse(text + "\nreports:\n" + "".join(f"  r{i} = {f}\n" for i, f in enumerate(formulas)))


def errors_and_estimates(name, **options):
    """The solution, and for each report its formula, true error, estimate and scale."""
    text, exact = PROBLEMS[name]
    solution = epidsl.solve(with_reports(text, exact), **options)
    assert solution.status == "solved", solution.reason
    rows = zip(exact.items(), solution.reports.values(), solution.report_errors.values(), strict=True)
    return solution, [(f, abs(found - value), error, abs(value) or 1) for (f, value), found, error in rows]


if __name__ == "__main__":
    rows = [row for name, method in RUNS for row in errors_and_estimates(name, method=method)[1]]
    ratios = [true_error / estimate for _, true_error, estimate, scale in rows if true_error >= 1e-8 * scale]
    print(f"{len(rows)} reports in {len(RUNS)} solves; {len(ratios)} are off by over 1e-8 of their scale")
    print(f"true error over estimate: at worst {max(ratios):.2g}, median {np.median(ratios):.2g}")
