"""Helpers for tests that watch other processes."""

import time

import psutil


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def worker_processes(parent):
    children = psutil.Process(parent.pid).children()
    return [child for child in children if "resource_tracker" not in " ".join(child.cmdline())]
