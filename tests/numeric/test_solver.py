import os
import signal
import threading

import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.problem.system import System
from epidsl.numeric.solve import Solver
from tests.numeric.known_answers import REGULATOR


def test_models_that_differ_only_in_values_share_what_was_compiled():
    model = epidsl.load("logistic")
    built = System(model).shared("mark", object)
    assert System(model.set(psi=100, y=0.01)).shared("mark", object) is built
    assert System(model.fix(a=1)).shared("mark", object) is not built


def test_a_run_of_solves_notices_where_another_optimum_takes_over():
    model = epidsl.parse('extends: "logistic"\nparameters: cure = 600\nhorizon: cure')
    solver = Solver()
    values = [solver.solve(model.set(cure=day)).objective for day in (600, 730)]
    assert values == approx([-109.9379, -127.05], abs=0.01)


def test_each_solve_in_a_run_uses_its_own_values():
    model = epidsl.parse("parameters: T = 1\n" + REGULATOR + "horizon: T")
    solver = Solver()
    values = [solver.solve(model.set(T=end, x=start)).objective for end, start in ((1, 1), (3, 2), (0.5, -1))]
    assert values == approx([np.tanh(1), 4 * np.tanh(3), np.tanh(0.5)], rel=1e-6)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_is_not_swallowed_by_the_optimiser():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT))
    # A shell starts background jobs with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Solver(progress=lambda message: timer.ident or timer.start()).solve(epidsl.load("tracing"))
    finally:
        signal.signal(signal.SIGINT, inherited)
