"""The library leaves the caller's modules and signal handlers as they were."""

import signal
import subprocess
import sys
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest

import epidsl
from epidsl.interrupts import keeping_interrupts, raise_if_interrupted
from epidsl.symbolic.time_limit import run_within

REGULATOR = "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: x^2 + u^2\nhorizon: 1"


def run(script):
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_solve_leaves_the_interpreter_as_it_was():
    run(f"""
import gc, importlib.util, sys, epidsl
def settings():
    return gc.get_threshold(), gc.isenabled(), sys.getrecursionlimit()
before = settings()
model = epidsl.parse({REGULATOR!r})
assert epidsl.solve(model).status == "solved" and "<math" in model._repr_html_()
assert settings() == before
assert not [name for name, module in sys.modules.items() if type(module).__module__.startswith("epidsl")]
assert importlib.util.find_spec("sympy.tensor.tensor").origin
assert {{"scipy.linalg", "scipy.linalg._flapack"}} <= set(sys.modules)
""")


def test_a_process_of_our_own_skips_most_of_sympy_and_scipy_yet_both_work():
    run(f"""
import sys, epidsl.own_process
epidsl.own_process.claim()
assert epidsl.solve(epidsl.parse({REGULATOR!r})).status == "solved"
assert not {{"sympy.combinatorics", "sympy.solvers", "scipy.linalg", "numpy.ma.core"}} & set(sys.modules)
from sympy.tensor.tensor import *
import scipy.linalg, sympy
space = TensorIndexType("L")
a, b = (TensorHead(name, [space])(TensorIndex("i", space)) for name in "ab")
assert isinstance(sympy.Add(a, b), sympy.tensor.tensor.TensAdd)
assert scipy.linalg.solve([[2.0]], [4.0]) == 2
import numpy as np
assert np.median(np.ma.masked_invalid([1, np.nan, 3]).compressed()) == 2 and np.ma.is_masked(np.ma.masked)
""")


def test_the_core_of_sympy_is_given_the_real_names_or_ones_that_nothing_is_an_instance_of():
    run("""
import epidsl.own_process
from epidsl.own_process import deferred_sympy as deferred
epidsl.own_process.claim()
import sympy as first
given = {name: getattr(first, name) for names in deferred._LOADED.values() for name in names.split()}
x, y = first.Symbol("x", positive=True), first.Symbol("y", positive=True)
assert first.exp(-x * y).diff(x) == -y * first.exp(-x * y) and deferred._PLACEHOLDERS
assert first.exp(2 * first.log(x)) == x**2  # which needs the rest
import sympy
assert sympy is not first and sympy.integrate(sympy.factorial(3) * x, (x, 0, 1)) == 3
assert all(getattr(sympy, name) is value for name, value in given.items())
reals = map(deferred._real, deferred._PLACEHOLDERS.values())
assert not [real for real in reals if deferred._is_loaded(real.__module__)]
""")


@pytest.fixture
def handle():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    before = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, before)


def raising(error):
    def handler(*_):
        raise error

    return handler


@pytest.mark.parametrize("error", [TimeoutError("late"), RuntimeError("late"), SystemExit(3)], ids=repr)
@pytest.mark.parametrize("function", [epidsl.solve, epidsl.steady_states, epidsl.derive])
def test_an_exception_that_was_dropped_on_the_way_still_comes_out(handle, function, error):
    class Path:
        def __fspath__(self):
            with suppress(BaseException):  # as CasADi does
                signal.raise_signal(signal.SIGTERM)
            return "starter"

    handle(handler := raising(error))
    with pytest.raises(type(error)) as caught:
        function(Path())
    assert caught.value is error and signal.getsignal(signal.SIGTERM) is handler


def test_a_time_limit_is_not_taken_for_a_file_that_cannot_be_written(handle, tmp_path, monkeypatch):
    run = epidsl.simulate(epidsl.parse(REGULATOR).fix(u=0))
    handle(raising(TimeoutError()))  # which is an OSError
    monkeypatch.setattr("os.replace", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(TimeoutError):
        run.to_csv(tmp_path / "paths.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_a_solve_ends_with_the_handlers_exception_wherever_the_signal_finds_it(handle):
    model = epidsl.parse(REGULATOR)
    epidsl.solve(model)
    before = signal.getsignal(signal.SIGALRM)
    try:
        for step in range(1, 41):
            signal.signal(signal.SIGALRM, raising(error := RuntimeError(step)))
            with pytest.raises(RuntimeError) as caught:
                signal.setitimer(signal.ITIMER_REAL, step * 5e-4)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    assert epidsl.solve(model).status == "solved"
            assert caught.value is error
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_the_exception_passes_handlers_of_ordinary_errors_and_is_then_forgotten(handle):
    handle(raising(TimeoutError()))
    reached = []

    @keeping_interrupts
    def work():
        with suppress(Exception):
            signal.raise_signal(signal.SIGTERM)
        reached.append("further work")

    with pytest.raises(TimeoutError):
        work()
    assert not reached
    raise_if_interrupted()


def test_a_handler_that_sets_another_keeps_it_and_that_one_is_heard(handle):
    second = raising(TimeoutError())
    handle(lambda *_: handle(second))

    @keeping_interrupts
    def work():
        for _ in range(2):
            with suppress(BaseException):
                signal.raise_signal(signal.SIGTERM)

    with pytest.raises(TimeoutError):
        work()
    assert signal.getsignal(signal.SIGTERM) is second


def test_the_limit_on_symbolic_work_does_not_cut_a_handler_short(handle, monkeypatch):
    finished = []

    def make_calls():
        for _ in range(2000):
            (lambda: 0)()

    def handler(*_):
        finished.append("begun")  # which uses up the time, by the clock below
        make_calls()
        finished.append("ended")

    def work():
        signal.raise_signal(signal.SIGTERM)
        make_calls()

    monkeypatch.setattr("epidsl.symbolic.time_limit.time", SimpleNamespace(thread_time=finished.__len__))
    handle(handler)
    with pytest.raises(TimeoutError):
        keeping_interrupts(run_within)(0.5, work)
    assert finished == ["begun", "ended"]
