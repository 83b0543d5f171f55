"""A short tour of the installed command, which touches every dependency. `.ci/other-versions` runs it."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pytest

# The value of this regulator is p*x^2, with p = tanh(T) on a horizon T.
REGULATOR = "states: x = 1\ncontrols: u in [-3, 3]\ndynamics: x' = u\nminimize: x^2 + u^2\n"
MODELS = {
    "finite": REGULATOR + "horizon: 1",
    "endless": REGULATOR + "discount rate: 1.5",  # p^2 + 1.5*p = 1
    "periods": REGULATOR.replace("x' = u", "x(+1) = x + u") + "time: discrete\nhorizon: 2",
    "decay": "parameters: a = 1\nstates: x = 1\ndynamics: x' = -a*x\nhorizon: 1\nreports: end = final(x)",
}


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path.parent / "cache"))
    for name, text in MODELS.items():
        Path(f"{name}.epi").write_text(text)


def output(arguments):
    done = subprocess.run(
        [sys.executable, "-m", "epidsl", *arguments.split()], capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def result(arguments):
    return json.loads(output(f"{arguments} --json"))


@pytest.mark.parametrize(
    ("arguments", "value", "tolerance"),
    [
        ("finite.epi --optimizer ipopt", math.tanh(1), 1e-5),
        ("endless.epi --method bvp", 0.5, 1e-5),
        ("endless.epi --method grid", 0.5, 1e-3),
        ("periods.epi", 1.5, 1e-5),
    ],
)
def test_each_method_finds_the_regulators_value(arguments, value, tolerance):
    assert result(f"solve {arguments}")["objective"] == pytest.approx(value, rel=tolerance)


def test_a_simulation_adds_up_its_payoff():
    # With u = -x, the state is exp(-t).
    assert result("simulate finite.epi --fix u=-x")["objective"] == pytest.approx(1 - math.exp(-2))


def test_a_published_model_is_solved_and_written_out():
    assert "solved" in output("solve lockdown --csv paths.csv --plot paths.png")
    assert Path("paths.csv").read_text().startswith("t,") and b"PNG" in Path("paths.png").read_bytes()[:4]


def test_a_report_holds_the_conditions_and_the_plots():
    output("report endless.epi -o page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("<math", "Costate equations", "<svg"))


def test_a_sweep_runs_in_workers():
    rows = result("sweep decay.epi --over a=1,2 --workers 2")["rows"]
    assert [row["end"] for row in rows] == pytest.approx([math.exp(-1), math.exp(-2)])


def test_a_sweep_runs_on_dask_and_gives_a_frame():
    from distributed import Client

    import epidsl

    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        frame = epidsl.sweep("decay.epi", {"a": [1, 2]}, client=client).to_frame()
    assert list(frame["end"]) == pytest.approx([math.exp(-1), math.exp(-2)])
