"""The sweep command, and what is left when it is killed."""

import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from epidsl.resources import shipped
from tests.processes import wait_until, worker_processes

SIMULATIONS = ["sweep", "model.epi", "--fix", "u=0", "--over", "a=0:1:40"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return lambda: list((tmp_path / "cache").rglob("*.checkpoint"))


def test_a_sweep_of_solves_writes_its_files(command, cache):
    answer = command(
        "sweep", "model.epi", "--over=x=1,2,oops", "--workers=1", "--json", "--csv=t.csv", "--plot=t.png"
    )
    assert (answer.status, answer.data["status"], cache()) == (0, "partial", [])
    assert [row["objective"] for row in answer.data["rows"]][:2] == pytest.approx(
        [math.tanh(1), 4 * math.tanh(1)]
    )
    assert Path("t.csv").read_text().startswith("x,status,objective,end,")
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_with_no_point_solved_the_status_is_one(command):
    answer = command("sweep", "model.epi", "--fix", "u=x^2", "--over", "x=5", "--workers", "1")
    assert answer.status == 1 and "without bound" in answer.out and "1 failed" in answer.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--over a", "NAME=VALUES"),
        ("--over a=1 --over a=2", "twice"),
        ("--over aa=1", "did you mean 'a'"),
        ("--over a=oops --workers 1", "oops"),
        ("--over a=1 --csv t --checkpoint t", "same file"),
        ("--over a=1 --checkpoint model.epi", "model file"),
        ("--over a=1 --checkpoint nowhere/saved", "no folder"),
    ],
)
def test_bad_input_leaves_nothing_behind(command, cache, arguments, words):
    answer = command("sweep", "model.epi", *arguments.split())
    assert (answer.status, cache(), list(Path().glob("t"))) == (2, [], []) and words in answer.err


def test_a_cache_that_cannot_be_written_only_warns(command):
    Path("cache").touch()
    answer = command("sweep", "model.epi", "--over", "u=0", "--workers", "1")
    assert answer.status == 0 and "--checkpoint" in answer.err


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_sweep_takes_its_workers_along_and_resumes(command, cache, ending):
    program = (
        "import signal; signal.signal(2, signal.default_int_handler); import epidsl.cli.main as m; m.main()"
    )
    env = {**os.environ, "PYTHONPATH": str(shipped("models").parent)}
    arguments = [sys.executable, "-c", program, *SIMULATIONS, "--workers", "2"]
    with subprocess.Popen(arguments, env=env, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            wait_until(lambda: cache() and cache()[0].read_bytes().count(b"\n") > 3)
            children, workers = psutil.Process(process.pid).children(), worker_processes(process)
            # Ctrl-C goes to the whole group of processes, and a kill to just one.
            (os.killpg if ending == signal.SIGINT else os.kill)(process.pid, ending)
            complaints = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert len(workers) == 2 and complaints == (b"epidsl: interrupted\n" if ending == signal.SIGINT else b"")
    wait_until(lambda: all(map(has_ended, children)))
    saved = cache()[0].read_bytes().count(b"\n") - 1

    data = command(*SIMULATIONS, "--workers", "1", "--json").data
    assert 3 <= saved == data["resumed"] < 40 and cache() == []
    assert [row["end"] for row in data["rows"]] == pytest.approx([math.exp(i / 39) for i in range(40)])


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
