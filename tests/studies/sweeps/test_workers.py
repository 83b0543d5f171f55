"""Worker processes: ones that crash, and scripts that start them."""

import importlib
import multiprocessing
import os
import pickle
import subprocess
import sys

from epidsl.resources import shipped
from epidsl.studies.sweeps.runs import Runs
from epidsl.studies.sweeps.workers import run_locally

# Stands in for a solver that crashes: always on "fatal", and on "unlucky" only the first time.
FRAGILE = """
import os, pathlib, signal

class Job:
    def runner(self):
        return self

    def result(self, point):
        mark = pathlib.Path(__file__).with_name("tried")
        if point == "fatal" or (point == "unlucky" and not mark.exists()):
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if point == "wrong":
            raise LookupError("no such thing")
        print("noise on stdout", flush=True)
        return point.upper()
"""

UNGUARDED = """
import multiprocessing
import epidsl

multiprocessing.set_start_method("spawn")
print("started")
print(epidsl.sweep("sir", {"beta": [0.2, 0.3]}, until=1, workers=2).status)
"""


def test_a_crash_is_retried_once_and_then_becomes_a_row(tmp_path, monkeypatch, capfd):
    (tmp_path / "fragile_job.py").write_text(FRAGILE)
    monkeypatch.syspath_prepend(tmp_path)
    job = pickle.dumps(importlib.import_module("fragile_job").Job())
    results = dict(run_locally(job, Runs(["a", "unlucky", "fatal", "wrong", "b"]), 1))
    lost = results.pop("fatal")
    assert "LookupError: no such thing" in results.pop("wrong").rows[0].reason
    assert capfd.readouterr() == ("", "")
    assert results == {"a": "A", "unlucky": "UNLUCKY", "b": "B"}
    assert (lost.accident, lost.rows[0].status) == (True, "failed")
    assert "worker process died" in lost.rows[0].reason


def test_a_script_needs_no_main_guard_and_nothing_is_imported_from_the_working_folder(tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    (folder / "random.py").write_text("print('imported')")
    (tmp_path / "study.py").write_text(UNGUARDED)
    env = {**os.environ, "PYTHONPATH": str(shipped("models").parent)}
    done = subprocess.run(
        [sys.executable, "../study.py"], cwd=folder, env=env, capture_output=True, timeout=120
    )
    assert (done.stdout, done.stderr) == (b"started\nsolved\n", b"")


def test_a_daemon_may_start_workers_too(tmp_path, monkeypatch):
    (tmp_path / "fragile_job.py").write_text(FRAGILE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)  # as in a Pool, or under Dask
    job = pickle.dumps(importlib.import_module("fragile_job").Job())
    assert dict(run_locally(job, Runs(["a"]), 1)) == {"a": "A"}
    assert multiprocessing.current_process().daemon and not multiprocessing.active_children()
