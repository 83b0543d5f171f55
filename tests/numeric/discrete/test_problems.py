"""Forms of objective and constraint, against finite differences and the other method; and honest failures."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.discrete.checks import condition_checks, recursion_checks
from epidsl.numeric.discrete.deviation import deviation_check
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.search import Search
from epidsl.numeric.discrete.starts import Starts

SIR = """
time: discrete
parameters: beds = 0.2; budget = 8; N = 1
compartments: S = 0.99*N; I = 0.01*N; R = 0
controls: L in [0, 0.7]
flows: S -> I: 0.5*(1 - L)*S*aggregate(I)/N; I -> R: 0.15*I
"""
SHORT = SIR + "horizon: 50\n"
STOCK = "time: discrete\nstates: k = 1\ncontrols: c in (0, inf)\ndynamics: k(+1) = k - c\n"


def solved(model, **options):
    solution = epidsl.solve(epidsl.parse(model) if isinstance(model, str) else model, **options)
    assert solution.status == "solved", solution.reason
    return solution


def slope(model, name, value, step):
    below, above = (solved(model.set({name: value + side})).objective for side in (-step, step))
    return (above - below) / (2 * step)


@pytest.mark.parametrize(("goal", "sign"), [("minimize: L^2 + 5*I", -1), ("maximize: -L^2 - 5*I", 1)])
def test_prices_are_slopes_of_the_objective(goal, sign):
    limits = "constraints: icu: I <= beds; cash: integral(L) <= budget\nreports: worth = discounted(mu_icu)"
    model = epidsl.parse(f"{SHORT}{goal}\ndiscount rate: 0.01\n{limits}").set(budget=5.5)
    solution = solved(model)
    assert solution["lambda_I"][0] == approx(slope(model, "I", 0.01, 1e-6), rel=1e-4)
    assert solution.multipliers["mu_cash"] == approx(sign * slope(model, "budget", 5.5, 1e-4), rel=1e-4)
    assert solution.reports["worth"] == approx(sign * slope(model, "beds", 0.2, 1e-6), rel=1e-3)
    assert solution.multipliers["mu_cash"] > 0 < solution.reports["worth"]


@pytest.mark.parametrize(
    "rest",
    [
        "minimize: peak(I) + integral(L^2)/100",
        "maximize: final(S)\nconstraints: integral(L) <= budget",
        "minimize: integral(L^2) + 100*(1 - final(S))^2 + at(I, 30)",
        "minimize: if(t >= 10 and t < 17, 0.1, 1)*L^2 + 5*I",
        "maximize: 1 - L^2\ndiscount factor: 0.99 - 0.1*I",
    ],
)
def test_the_methods_agree_and_a_simulation_confirms_them(rest):
    direct, stacked = (solved(SHORT + rest, method=method) for method in ("collocation", "bvp"))
    assert direct.objective == approx(stacked.objective, rel=1e-6)
    policy = " + ".join(f"if(t == {t}, {level}, 0)" for t, level in enumerate(direct["L"]))
    assert epidsl.simulate(direct.model.fix(L=policy)).objective == approx(direct.objective, rel=1e-7)


def test_a_kink_is_worth_what_its_smooth_restatement_is():
    kinked = solved(SHORT + "minimize: L^2 + 20*max(I - 0.1, 0)")
    smooth = solved(SHORT + "controls: over in [0, 1]\nminimize: L^2 + 20*over\nconstraints: over >= I - 0.1")
    assert kinked.objective == approx(smooth.objective, rel=2e-5)


def test_units_do_not_matter():
    model = epidsl.parse(SIR + "horizon: 120\nminimize: N*L^2 + 5*I").set(I="1e-7*N")
    shares, heads = solved(model), solved(model.set(N=3e8))
    assert heads.objective == approx(3e8 * shares.objective, rel=1e-8)
    assert heads["L"] == approx(shares["L"], abs=1e-6)


def test_rival_optima_are_listed():
    solution = solved("""
        time: discrete
        states: x = 0
        controls: u in [-2, 2] constant
        dynamics: x(+1) = x + u
        minimize: (u^2 - 1)^2 + u/10
        horizon: 1
        """)
    best, rival = sorted((u**2 - 1) ** 2 + u / 10 for u in np.roots([4, 0, -4, 0.1]))[:2]
    assert [solution.objective, *(other.objective for other in solution.other_optima)] == approx(
        [best, rival]
    )


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (SHORT + "minimize: L\nconstraints: icu: I <= 0.005", "infeasible", "icu is broken at t = 0"),
        (SHORT + "minimize: L\nconstraints: icu: I <= 0.05; cash: integral(L) <= 1", "infeasible", "cash"),
        (STOCK + "maximize: log(c)\nhorizon: 5", "unbounded", "c is pushed further"),
        (STOCK + "minimize: k^2 + (c - 0.1)^2", "unbounded", "diverges"),
        (SHORT + "maximize: log(5 - t) - L^2", "failed", "at t = 5"),
    ],
)
def test_a_problem_without_a_solution_is_named(text, status, words):
    solution = epidsl.solve(epidsl.parse(text))
    assert solution.status == status
    assert words in solution.reason.message


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (STOCK + "maximize: log(c)", {"agent": "private"}, "no externality"),
        (SHORT + "minimize: L^2 + I", {"agent": "private", "method": "collocation"}, "--method bvp"),
        (SIR + "minimize: L^2 + I\nhorizon: free", {"method": "bvp"}, "--method collocation"),
        (SHORT + "minimize: L^2 + I", {"intervals": 10}, "not a mesh"),
        (SHORT + "minimize: when(I < 0.001)", {}, "horizon: free"),
    ],
)
def test_what_does_not_apply_is_refused_with_a_way_out(text, options, words):
    with pytest.raises(epidsl.ModelError, match=words):
        epidsl.solve(epidsl.parse(text), **options)


@pytest.fixture(scope="module")
def planner():
    search = Search(Problem(epidsl.parse(SHORT + "minimize: L^2 + 20*I")), 1e-5, lambda message: None)
    return search.starts, search.by_transcription(None).cut.path


def test_a_private_agent_would_deviate_from_the_planners_allocation(planner):
    starts, path = planner
    assert deviation_check(starts, path, 1e-5).passed
    assert deviation_check(Starts(Problem(starts.problem.model, "private")), path, 1e-5).error > 1e-2
    assert solved(starts.problem.model, agent="private").objective > path.objective


def test_the_checks_notice_a_wrong_answer(planner):
    starts, path = planner

    def failed(wrong):
        checks = recursion_checks(starts, wrong, wrong.end, 1e-5) | condition_checks(starts, wrong, 1e-5)
        return {name for name, check in checks.items() if not check.passed}

    assert failed(path) == set()
    assert failed(replace(path, controls=0.9 * path.controls)) >= {"objective", "first_order"}
    assert "costates" in failed(replace(path, prices={name: 1.1 * row for name, row in path.prices.items()}))
