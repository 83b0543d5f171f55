import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from epidsl.symbolic.time_limit import run_within


def stubborn():
    def step():
        return any(n > 1 for n in range(5))

    while True:
        with suppress(Exception):
            step()


def test_work_that_finishes_gives_its_result_or_its_error():
    assert run_within(5, lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        run_within(5, lambda: 1 / 0)


def test_work_that_swallows_exceptions_is_stopped_on_any_thread():
    tracer = sys.gettrace()
    with pytest.raises(TimeoutError):
        run_within(0.02, stubborn)
    assert sys.gettrace() is tracer
    with ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(run_within, 0.02, stubborn).exception(timeout=20), TimeoutError)
