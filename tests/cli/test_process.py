"""What only a real process shows: imports, descriptors, terminals and signals."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from epidsl.resources import shipped

EPIDSL = [sys.executable, "-m", "epidsl"]

# Stands in for `solve`: one compiled call that would take hours and never looks for signals.
ENDLESS_SOLVE = """
import casadi, os
from epidsl.output.text.progress import terminal_progress
def run(options):
    x = casadi.SX.sym("x")
    endless = casadi.Function("step", [x], [casadi.sin(x)])
    for _ in range(4):
        y = casadi.MX.sym("y")
        endless = casadi.Function("many", [y], [endless.fold(1000)(y)])
    with terminal_progress("Solving") as progress:
        if progress:
            progress("[red]busy")
        else:
            os.write(2, b"busy\\n")
        endless(1)
"""


def with_solve(replacement):
    script = (
        f"{replacement}\n"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from epidsl.cli.commands import solve; solve.run = run\n"
        "from epidsl.cli.main import main; main()"
    )
    return [sys.executable, "-c", script, "solve", "any"]


@pytest.fixture
def start(tmp_path):
    started = []

    def start_process(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **variables):
        env = {**os.environ, "PYTHONPATH": str(shipped("models").parent), **variables}
        started.append(subprocess.Popen(arguments, cwd=tmp_path, env=env, stdout=stdout, stderr=stderr))
        return started[-1]

    yield start_process
    for process in started:
        with process:
            process.kill()


def test_help_imports_nothing_heavy(start):
    out, err = start([*EPIDSL, "solve", "--help"], PYTHONPROFILEIMPORTTIME="1").communicate(timeout=60)
    imported = {line.rpartition("|")[2].strip() for line in err.decode().splitlines()}
    assert b"--scenario" in out and "argparse" in imported
    assert not imported & {"sympy", "casadi", "lark", "numpy", "rich", "scipy", "pandas", "matplotlib"}


def test_what_compiled_code_prints_stays_out_of_the_json(start):
    noisy = (
        "import ctypes\nfrom epidsl.cli.reply import Reply\ndef run(options):\n"
        "    ctypes.CDLL(None).puts(b'banner')\n    return Reply(data=lambda: {'format': 1})"
    )
    out, err = start([*with_solve(noisy), "--json"]).communicate(timeout=60)
    assert (json.loads(out), err) == ({"format": 1}, b"banner\n")


def test_ctrl_c_stops_compiled_code(start):
    process = start([*with_solve(ENDLESS_SOLVE), "--json"])
    assert process.stderr.readline() == b"busy\n"
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.3)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=20)
    assert (process.returncode, json.loads(out)["status"], err) == (
        130,
        "interrupted",
        b"epidsl: interrupted\n",
    )


PRESSED_AFTER_A_START = """
import os, signal, time
from epidsl.cli.commands.solve import run
from epidsl.interrupts import asked_to_finish
from epidsl.numeric.collocation.refinement import Refiner
def pressed(self, *arguments, solve=Refiner.solve, **options):
    found = solve(self, *arguments, **options) if {has_answer} else None
    for _ in range(0 if asked_to_finish.is_set() else {presses}):
        os.kill(os.getpid(), signal.SIGINT)
        asked_to_finish.wait()
    time.sleep(60 * ({presses} - 1))
    return found or solve(self, *arguments, **options)
Refiner.solve = pressed
"""


@pytest.mark.parametrize(
    ("has_answer", "presses", "status"),
    [(True, 1, "inaccurate"), (False, 1, "interrupted"), (True, 2, "interrupted")],
)
def test_ctrl_c_gives_the_best_answer_so_far_unless_pressed_again(start, has_answer, presses, status):
    script = PRESSED_AFTER_A_START.format(has_answer=has_answer, presses=presses)
    process = start([*with_solve(script)[:-1], "sir_private", "--json"])
    out, err = process.communicate(timeout=50)
    reply = json.loads(out)
    assert (process.returncode, reply["status"]) == (130, status)
    assert b"Ctrl-C again" in err
    if status == "inaccurate":
        assert "Ctrl-C; this is the best answer so far" in reply["reason"]["message"]
        assert {"objective", "finished"} <= reply["checks"].keys()


def test_a_terminal_shows_progress_and_is_left_clean_by_ctrl_c(start):
    screen, terminal = pty.openpty()
    process = start(with_solve(ENDLESS_SOLVE), stderr=terminal, TERM="xterm", TTY_INTERACTIVE="1")
    os.close(terminal)
    shown = b""
    while b"Solving: [red]busy" not in shown:
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    assert process.wait(20) == 130
    with suppress(OSError):
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert b"\x1b[2K\x1b[?25hepidsl: interrupted" in shown
    assert b"Traceback" not in shown and process.stdout.read() == b""


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_a_closed_pipe_is_left_quietly(start, form):
    reader, writer = os.pipe()
    os.close(reader)
    process = start([*EPIDSL, "check", "sir", *form], stdout=writer)
    os.close(writer)
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 141)


def test_an_ascii_terminal_gets_escapes(start, tmp_path):
    (tmp_path / "m.epi").write_text('extends: "sir"\ntitle: "Café"', encoding="utf-8")
    out, err = start([*EPIDSL, "check", "m.epi"], PYTHONIOENCODING="ascii").communicate(timeout=60)
    assert (out.splitlines()[0], err) == (rb'title: "Caf\xe9"', b"")
