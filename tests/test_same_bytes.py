"""The same input gives the same bytes, whatever the hash seed, the date or the machine's speed."""

import itertools
import os
import subprocess
import sys
import time

import epidsl
from epidsl.resources import shipped

MODEL = """
parameters: beta = 0.5; gamma = 0.1; wane = 0.05; sigma = 0.3; rest = read("rest.csv")
compartments: S = 0.9; E = 0; I = 0.1; R = 0
flows: S -> E: beta*S*I; E -> I: sigma*E; I -> R: gamma*I; R -> S: rest*wane*R
infected: E, I
horizon: 5
reports: top = peak(I)
"""
SCRIPT = """
import epidsl, pathlib
solution = epidsl.report("../m.epi", "page.html").solution
solution.save("saved.json")
for ending in ("svg", "pdf", "eps"):
    solution.plot(f"paths.{ending}", names=["I"])
pathlib.Path("steady.json").write_text(epidsl.steady_states("../m.epi").to_json())
"""


def test_two_processes_write_the_same_files(tmp_path):
    (tmp_path / "m.epi").write_text(MODEL)
    (tmp_path / "rest.csv").write_text("1")
    written = []
    for seed in ("1", "2"):
        (folder := tmp_path / seed).mkdir()
        settings = {"PYTHONHASHSEED": seed, "SOURCE_DATE_EPOCH": f"{seed}00000000"}
        environment = os.environ | settings | {"PYTHONPATH": str(shipped("models").parent)}
        subprocess.run([sys.executable, "-c", SCRIPT], cwd=folder, env=environment, check=True)
        written.append({path.name: path.read_bytes() for path in folder.iterdir()})
    assert len(written[0]) == 6
    assert [name for name, content in written[0].items() if content != written[1][name]] == []


def test_a_slow_machine_finds_the_same_closed_forms(monkeypatch):
    model = epidsl.parse(MODEL.replace('read("rest.csv")', "1"))
    usual = epidsl.steady_states(model)
    assert len(usual[1].closed_forms) == 4
    expected, ticks = usual.to_json(), itertools.count()
    # Each step now seems to have taken a whole second by the time that the clock is first read again.
    monkeypatch.setattr(time, "thread_time", lambda: next(ticks) and 1.0)
    assert epidsl.steady_states(model).to_json() == expected
