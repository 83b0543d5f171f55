"""Chains of definitions are followed within Python's usual recursion limit, on every version of it."""

import math
import sys

import pytest

from epidsl import derive, parse, simulate, solve, steady_states
from epidsl.model.memo import memoised


def chain(links, link="(3*{0} + x)/4", first="x"):
    """Return definitions that end in `y`. With the usual link, each of them equals x."""
    lines = [f"y{i + 1} = {link.format(f'y{i}')}" for i in range(links)]
    return f"definitions: y0 = {first}\n  " + "\n  ".join(lines) + f"\n  y = y{links}\n"


def regulator(rest, law="x'"):
    return parse(f"states: x = 1\ncontrols: u\n{chain(250)}dynamics: {law} = u\nminimize: y^2 + u^2\n{rest}")


def test_the_deepest_chain_allowed_runs_and_leaves_the_recursion_limit_alone():
    before = sys.getrecursionlimit()
    model = parse(f"states: x = 1\n{chain(1660)}dynamics: x' = 1 - y/2\nhorizon: 2")
    assert simulate(model)["x"][-1] == pytest.approx(2 - 1 / math.e, rel=1e-6)
    assert sys.getrecursionlimit() == before


@pytest.mark.parametrize("method", ["collocation", "bvp"])
def test_a_regulator_has_its_riccati_value(method):
    best = solve(regulator("horizon: 1"), method=method)
    assert best.status == "solved" and best.objective == pytest.approx(math.tanh(1), rel=1e-6)


def test_in_discrete_time_nothing_is_paid_after_the_first_period():
    assert solve(regulator("time: discrete\nhorizon: 3", "x(+1)")).objective == pytest.approx(1)


def test_a_fixed_control_finds_its_place_in_the_chain():
    run = simulate(regulator("horizon: 1").fix(u="-y"))
    assert run["x"][-1] == pytest.approx(1 / math.e, rel=1e-6)


def test_conditions_are_derived_through_the_chain():
    found = derive(regulator("horizon: 1"), expand=True)
    assert str(found.euler["x"]) == "Eq(u', x)" and found.concave == "yes"


def test_a_steady_state_is_found_where_its_formula_is_too_deep_to_write():
    text = f"states: x = 1\n{chain(400, 'cos({0})', 'a')}parameters: a = 1\ndynamics: x' = y - x"
    (rest,) = steady_states(parse(text))
    assert math.cos(rest["x"]) == pytest.approx(rest["x"]) and rest.closed_forms == {}


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the recursion limit does not cover calls through C")
def test_a_reset_reads_the_chain():
    text = f"time: discrete\nstates: x = 1\n{chain(260, '{0}*x/2 + 1')}dynamics: x(+1) = x\nhorizon: 3\n"
    before = sys.getrecursionlimit()
    try:
        run = simulate(parse(text + "regimes: a: q = 1; b: q = 2\nswitches: a -> b: at 2 then x = y"))
    finally:
        sys.setrecursionlimit(before)
    assert list(run["x"]) == pytest.approx([1, 1, 2, 2])


def test_a_memo_refuses_a_circle():
    @memoised
    def follow(n):
        return follow((n + 1) % 7)

    with pytest.raises(RecursionError, match="depends on itself"):
        follow(0)
