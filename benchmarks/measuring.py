"""Running programs as whole processes that take turns, so that a busy moment falls on all of them alike."""

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
PEERS = CHECKOUT / "benchmarks" / "peers"
PEERS_VENV = Path(os.environ.get("EPIDSL_PEERS", CHECKOUT / ".venv-peers"))


@dataclass(frozen=True)
class Entrant:
    """`command` starts with `epidsl`, `python` or `peer`, the Python of the peers' own environment.

    One that gives an answer prints JSON with it under `key`. With `own_time` it also prints the `seconds` to
    count, in place of those of its whole process.
    """

    command: str
    exact: float | None = None
    key: tuple[str, ...] = ("answer",)
    own_time: bool = False


@dataclass(frozen=True)
class Cost:
    """`mib` is the peak resident memory of the largest process, and `error` is relative."""

    seconds: float
    mib: float
    error: float | None


def measure_in_turns(entrants: list[Entrant], runs: int) -> dict[Entrant, list[Cost]]:
    _prepare(entrants)
    costs: dict[Entrant, list[Cost]] = {entrant: [] for entrant in entrants}
    commands = dict.fromkeys(entrant.command for entrant in entrants)
    for run in range(runs):
        for command in commands:
            print(f"run {run + 1} of {runs}: {command}", file=sys.stderr)
            sharing = [entrant for entrant in entrants if entrant.command == command]
            # A child starts with its parent's peak memory, which reading a long answer would raise for good.
            with ProcessPoolExecutor(1) as fresh:
                for entrant, cost in zip(sharing, fresh.submit(_costs, sharing).result(), strict=True):
                    costs[entrant].append(cost)
    return costs


def _costs(entrants: list[Entrant]) -> list[Cost]:
    """From one run of the command that they share."""
    measured = _run(entrants[0].command)
    return [_cost(entrant, *measured) for entrant in entrants]


def typical(costs: list[Cost]) -> Cost:
    """The median time, and the worst memory and error."""
    errors = [cost.error for cost in costs if cost.error is not None]
    seconds = statistics.median(cost.seconds for cost in costs)
    return Cost(seconds, max(cost.mib for cost in costs), max(errors, default=None))


def _prepare(entrants: list[Entrant]) -> None:
    """Compile bytecode as pip does, install the peers, and bring the libraries into the file cache."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", CHECKOUT / "epidsl"], check=True)
    _run("epidsl solve lockdown")
    if any(entrant.command.startswith("peer ") for entrant in entrants):
        if not PEERS_VENV.exists():
            subprocess.run([sys.executable, "-m", "venv", PEERS_VENV], check=True)
        _run(f"peer -m pip install -q -r {shlex.quote(str(PEERS / 'requirements.txt'))}")
        _run("peer -c 'import gekko, rockit, yapss'")


def _run(command: str) -> tuple[float, float, str]:
    program, *arguments = shlex.split(command)
    start = {
        "epidsl": [sys.executable, "-m", "epidsl"],
        "python": [sys.executable],
        "peer": [str(PEERS_VENV / "bin" / "python")],
    }[program]
    # More threads only slow these small matrices down, for every entrant.
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(CHECKOUT)}
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            start + arguments, cwd=CHECKOUT, env=environment, stdout=output, stderr=errors
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        for stream in (output, errors):
            stream.seek(0)
        printed, complaints = (stream.read().decode(errors="replace") for stream in (output, errors))
    if process.returncode:
        sys.exit(f"`{command}` exited with {process.returncode}:\n{printed[-2000:]}\n{complaints}")
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), printed


def _cost(entrant: Entrant, seconds: float, mib: float, printed: str) -> Cost:
    if entrant.exact is None:
        return Cost(seconds, mib, None)
    answer = data = json.loads(printed[printed.index("{") :])
    for key in entrant.key:
        answer = answer[int(key) if isinstance(answer, list) else key]
    return Cost(data["seconds"] if entrant.own_time else seconds, mib, abs(answer / entrant.exact - 1))
