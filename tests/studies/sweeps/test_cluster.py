"""A real Dask scheduler and its workers, each a process of its own on the loopback address."""

import asyncio
import json
import logging
import math
import os
import pickle
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor

import psutil
import pytest
from distributed import Client

import epidsl
from epidsl.resources import shipped
from epidsl.studies.sweeps import cluster
from epidsl.studies.sweeps.runs import Runs
from tests.processes import wait_until, worker_processes

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
BASE = """
sets: group = a, b
parameters: scale = 1; rate[group] = read("rates.csv")
states: x[group] = 1
dynamics: x[g]' = -scale*rate[g]*x[g]
horizon: 1
"""


@pytest.fixture
def dask(tmp_path):
    """Starts a scheduler or a worker, in a folder that holds nothing of the model."""
    started, folder = [], tmp_path / "machines"
    folder.mkdir()

    def start(role, *arguments):
        env = {
            **os.environ,
            "PYTHONPATH": str(shipped("models").parent),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
        }
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *LOOPBACK]
        started.append(subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL))
        return started[-1]

    start.scheduler = start("scheduler", "--port", "0", "--scheduler-file", "address.json")
    written = folder / "address.json"
    wait_until(lambda: written.exists() and written.read_text().rstrip().endswith("}"))
    start.address = json.loads(written.read_text())["address"]
    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def model(tmp_path):
    """Its files, a base and a table among them, are gone before any worker sees it."""
    folder = tmp_path / "user"
    folder.mkdir()
    (folder / "rates.csv").write_text("group,rate\na,1\nb,2\n")
    (folder / "base.epi").write_text(BASE)
    (folder / "model.epi").write_text('extends: "base.epi"\nreports: end = final(x[b])')
    loaded = epidsl.load(folder / "model.epi")
    shutil.rmtree(folder)
    return loaded


def test_a_sweep_outlives_a_worker(dask, model, tmp_path, monkeypatch):
    doomed, other = (dask("worker", dask.address, "--no-nanny", "--nthreads", "1") for _ in range(2))
    saved = tmp_path / "saved"
    with Client(dask.address, set_as_default=False) as client, ThreadPoolExecutor() as background:
        client.wait_for_workers(2, timeout=120)
        running = background.submit(
            epidsl.sweep, model, {"scale": "0:1:40"}, scheduler=dask.address, checkpoint=saved
        )
        wait_until(lambda: running.done() or (saved.exists() and saved.read_bytes().count(b"\n") > 4))
        (helper,) = worker_processes(doomed)
        doomed.kill()
        assert saved.read_bytes().count(b"\n") < 30
        found = running.result(timeout=120)
        assert found.status == "solved"
        assert found["end"] == pytest.approx([math.exp(-2 * scale) for scale in found["scale"]])
        wait_until(lambda: not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE)
        assert worker_processes(other) == []

        assert epidsl.sweep(model, {"scale": [1, "oops"]}, client=client)["status"] == ["solved", "invalid"]
        monkeypatch.setattr(epidsl, "__version__", "0.0.1")
        with pytest.raises(epidsl.ModelError, match="same release"):
            epidsl.sweep(model, {"scale": [1]}, client=client)
        assert client.status == "running"


def test_a_scheduler_without_workers_and_one_that_goes_away(dask, model, monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [caplog.handler])
    with pytest.raises(epidsl.ModelError, match="no worker for 0.1 seconds"):
        epidsl.sweep(model, {"scale": [1]}, scheduler=dask.address, worker_wait=0.1)

    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 2)
    with cluster.connected(dask.address) as client, pytest.raises(epidsl.ModelError, match="was lost"):
        list(cluster.run_on_cluster(client, b"", "", Runs(["point"]), lambda note: dask.scheduler.kill()))
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []


def test_an_address_at_which_nothing_listens(model, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as reserved, pytest.raises(epidsl.ModelError, match="cannot reach a Dask scheduler"):
        reserved.bind(("127.0.0.1", 0))
        epidsl.sweep(model, {"scale": [1]}, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_without_dask_the_error_says_what_to_install(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(epidsl.ModelError, match=r"\[cluster\]"):
        epidsl.sweep(model, {"scale": [1]}, scheduler="unused")


class DyingClient:
    """Computes two points on the spot. Then its method `failing` raises `error`, as Dask's may."""

    status = "closed"

    def __init__(self, failing, error):
        self.failing, self.error, self.left = failing, error, 2

    def nthreads(self):
        return {"worker": 1}

    def submit(self, _, lane, version, job, point, **placing):
        future = Future()
        if self.left:
            self.left -= 1
            future.set_result(pickle.dumps(pickle.loads(job).runner().result(pickle.loads(point))))
        elif self.failing == "submit":
            raise self.error
        else:
            future.status = "cancelled"
            future.set_exception(self.error)
        return future


@pytest.mark.parametrize(
    ("failing", "error", "checkpoint"),
    [
        ("submit", RuntimeError("the client is closed"), "saved"),
        ("submit", asyncio.CancelledError(), None),
        ("result", AttributeError("no scheduler"), None),
    ],
)
def test_a_lost_scheduler_costs_no_finished_point(model, tmp_path, monkeypatch, failing, error, checkpoint):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(epidsl.ModelError, match="was lost") as raised:
        epidsl.sweep(model, {"scale": "1:4:4"}, client=DyingClient(failing, error), checkpoint=checkpoint)
    kept = re.fullmatch("2 of 4 points are kept in '(.*)'; to resume, .*", raised.value.errors[0].hint)[1]
    found = epidsl.sweep(model, {"scale": "1:4:4"}, workers=1, checkpoint=kept)
    assert found.resumed == 2
    assert found["end"] == pytest.approx([math.exp(-2 * scale) for scale in (1, 2, 3, 4)], rel=1e-5)


@pytest.mark.parametrize(
    "arguments", [{"worker_wait": 5}, {"worker_wait": -1, "client": DyingClient("", "")}]
)
def test_a_wait_that_makes_no_sense_is_refused(model, arguments):
    with pytest.raises(epidsl.ModelError, match="wait"):
        epidsl.sweep(model, {"scale": [1]}, **arguments)
