"""The quick solvers of staged programs, against IPOPT and against CasADi's own evaluation."""

from contextlib import nullcontext
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.collocation.transcription import Transcription
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.solvers import interior, steps
from epidsl.numeric.solvers import program as programs
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Kernel
from tests.numeric.known_answers import SIR, SMOOTH, search_for

EPIDEMIC = SIR + "controls: L in [0, 0.4]\nminimize: L^2 + 5*I\nhorizon: 120\n"
MODELS = {
    "bounds": EPIDEMIC,
    "a path constraint": EPIDEMIC + "constraints: I <= 0.2",
    "a total": SMOOTH["budget"][0],
    "a constant control": SMOOTH["constant control"][0],
}


def staged_program(text):
    search = search_for(epidsl.parse(text), intervals=12)
    return Transcription(search.setup, search.first_guesses[2], warm=False).program


@pytest.mark.parametrize("algebra", ["band", "fronts", "Riccati"])
@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_and_its_multipliers_are_ipopts(name, algebra, monkeypatch):
    program = staged_program(MODELS[name])
    with monkeypatch.context() as patch:
        patch.setattr(programs, "_by_stages", lambda *arguments: None)
        expected = program.solve(warm=False)
    monkeypatch.delattr(programs, "solve_despite_surplus")
    if algebra == "Riccati":
        monkeypatch.setattr(interior, "_BANDED_ITERATIONS", 0)
        monkeypatch.setattr(steps, "suppress", lambda *errors: nullcontext())  # so that it cannot fall back
    if algebra == "fronts":
        monkeypatch.setattr(steps, "_MANY_IN_A_STAGE", 0)
        monkeypatch.delattr(steps, "BandedSystem")
    found = program.solve(warm=False)
    assert found.verdict == expected.verdict == "converged"
    assert found.rows[OBJECTIVE_ROW] == approx(expected.rows[OBJECTIVE_ROW], rel=1e-9)
    assert found.values == approx(expected.values, abs=1e-3)
    assert found.multipliers == approx(expected.multipliers, abs=1e-5 * abs(expected.multipliers).max())


@pytest.mark.parametrize("warm", [False, True])
def test_a_maximum_does_not_pass_for_a_minimum(warm):
    x = ca.SX.sym("x")
    program = programs.Program(1.0)
    variables = program.variables(np.full(5, 1e-4), stage=np.arange(5))
    block = program.block(Kernel(x, ca.SX.sym("none", 0), (x**2 - 1) ** 2), 5, np.empty(0))
    block.feed(block.inputs[:, 0], variables)
    block.collect(OBJECTIVE_ROW, block.outputs)
    assert abs(program.solve(warm).values) == approx(1)


def test_starts_that_share_a_wiring_end_where_they_do_alone():
    search = search_for(epidsl.parse(MODELS["a path constraint"]), intervals=12)
    setup, guesses = search.setup, search.first_guesses
    alone = [Transcription(replace(setup), guess, False).program.solve(warm=False) for guess in guesses]
    wirings = []
    for guess, expected in zip(guesses, alone, strict=True):
        found = Transcription(setup, guess, False).program.solve(warm=False)
        wirings += setup.spare_wiring
        assert (found.iterations, found.values.tolist()) == (expected.iterations, expected.values.tolist())
    assert wirings == wirings[:1] * len(guesses)


def test_a_wiring_is_not_lent_to_a_program_with_other_settings():
    x, centre, spare = ca.SX.sym("x"), ca.SX.sym("centre"), []
    kernel = Kernel(x, centre, (x - centre) ** 2)
    for wanted in (1.0, 2.0):
        program = programs.Program(1.0, spare)
        block = program.block(kernel, 3, np.array([wanted]))
        block.feed(block.inputs[:, 0], program.variables(np.zeros(3), stage=np.arange(3)))
        block.collect(OBJECTIVE_ROW, block.outputs)
        assert program.solve(warm=False).values == approx(wanted)


def test_one_sharp_bend_does_not_stall_the_rest(monkeypatch):
    # The first variable sits on a steep summit until the second, which is nearly flat, has passed 3.
    monkeypatch.delattr(programs, "solve_despite_surplus")
    x = ca.SX.sym("x", 2)
    cost = 1e3 * ca.tanh(x[1] - 3) * x[0] ** 2 + 0.1 * (x[1] - 5) ** 2
    program = programs.Program(1.0)
    block = program.block(Kernel(x, ca.SX.sym("none", 0), cost), 1, np.empty(0))
    block.feed(block.inputs[0], program.variables(np.zeros(2), stage=0))
    block.collect(OBJECTIVE_ROW, block.outputs)
    assert program.solve(warm=False).values == approx([0, 5])


def test_many_points_at_once_give_what_casadi_gives_at_each():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    a, b = x[0], x[1]
    outputs = [
        ca.if_else(ca.logic_and(a < b, ca.logic_not(b == p[0])), ca.log(a), ca.fmax(a, b) / p[1]),
        ca.expm1(a) * ca.sqrt(b) - 2 * ca.tanh(a) + ca.fabs(b) ** (p[0] * p[1]),
        ca.sin(p[0]) + 1,
        b,
    ]
    points, shared = np.random.default_rng(0).normal(size=(2, 500)), np.array([0.3, 2.0])
    for extra in ([], [ca.erf(a)]):  # which numpy lacks
        function = ca.Function("f", [x, p], [ca.vertcat(*outputs, *extra)])
        expected = function.map(500)(points, shared).full()
        assert call_at_columns(function, points, shared)[0] == approx(expected, nan_ok=True)


def test_ipopt_takes_a_block_that_goes_into_no_row():
    x, program = ca.SX.sym("x"), programs.Program(1.0)
    variables, kernel = program.variables(np.zeros(1)), Kernel(x, ca.SX.sym("none", 0), (x - 2) ** 2)
    for weight in (1.0, 0.0):
        block = program.block(kernel, 1, np.empty(0))
        block.feed(block.inputs[:, 0], variables)
        block.collect(OBJECTIVE_ROW, block.outputs, weight)
    assert program.solve(warm=False).values == approx(2)
