"""Time whole epidsl commands, start-up included: python benchmarks/run.py [--runs N] [WORD ...]

Every run is a fresh process. The cases take turns, so that a busy moment falls on all of them alike.
The exit status is 1 if a command fails or a case misses its bar. Needs Linux or macOS.
"""

import argparse
import os
import platform
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Case:
    """`command` and `against`, its yardstick, are what follows `epidsl`. Paths start at the checkout."""

    command: str
    max_mib: float | None = None
    max_seconds: float | None = None
    against: str | None = None
    max_ratio: float | None = None


CASES = (
    Case("solve lockdown", max_mib=400),
    Case("solve age_groups", max_mib=2048, against="solve lockdown", max_ratio=20),
    Case("solve lockdown --method grid", max_mib=1024, against="solve lockdown", max_ratio=5),
    Case("sweep lockdown --over vsl=10:40:8", max_mib=400, against="solve lockdown"),
    Case("solve capacity_chance", against="solve capacity"),
    Case("solve sais", max_mib=600, against="solve lockdown", max_ratio=5),
    Case("solve sais --agent private", max_mib=600, against="solve lockdown", max_ratio=5),
    *(
        Case(f"{command} {model}", against=f"check {model}", max_ratio=3)
        for model in ("lockdown", "tracing", "logistic", "waning", "sais", "capacity", "capacity_daily")
        for command in ("derive", "steady")
    ),
    Case("check lockdown"),
    Case("simulate lockdown --fix L=0", against="check lockdown"),
    Case("--help"),
)


@dataclass(frozen=True)
class Cost:
    seconds: float
    mib: float


def measure(command: str) -> Cost:
    """Wall time, and the peak resident memory of the largest process."""
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "epidsl", *shlex.split(command)],
            cwd=CHECKOUT,
            stdout=output,
            stderr=output,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            printed = output.read().decode(errors="replace")
            sys.exit(f"`epidsl {command}` exited with {process.returncode}:\n{printed}")
    return Cost(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def measure_in_turns(commands: list[str], runs: int) -> dict[str, Cost]:
    """Each command's median time and highest memory, after one round that warms the file cache."""
    rounds = [{command: measure(command) for command in commands} for _ in range(runs + 1)][1:]
    return {
        command: Cost(
            statistics.median(costs[command].seconds for costs in rounds),
            max(costs[command].mib for costs in rounds),
        )
        for command in commands
    }


def judge(case: Case, costs: dict[str, Cost]) -> tuple[str, bool]:
    """The case's line of the table, and whether it meets its bars."""
    cost = costs[case.command]
    ratio = cost.seconds / costs[case.against].seconds if case.against else 0.0
    notes = [f"{ratio:.2f} x `{case.against}`"] if case.against else []
    bars = (
        (cost.seconds, case.max_seconds, "s"),
        (cost.mib, case.max_mib, "MiB"),
        (ratio, case.max_ratio, "x"),
    )
    verdicts = {f"{bar:g} {unit}": value <= bar for value, bar, unit in bars if bar is not None}
    notes += [f"{'within' if met else 'OVER'} {bar}" for bar, met in verdicts.items()]
    return f"{cost.seconds:8.2f}  {cost.mib:8.0f}  {'; '.join(notes)}".rstrip(), all(verdicts.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "words", nargs="*", metavar="WORD", help="only the cases whose command has every word"
    )
    parser.add_argument("--runs", type=int, default=5, help="timed runs of each case (default: 5)")
    options = parser.parse_args()
    cases = [case for case in CASES if all(word in case.command for word in options.words)]
    if not cases or options.runs < 1:
        parser.error("nothing to run")

    commands = [command for case in cases for command in (case.command, case.against) if command]
    costs = measure_in_turns(list(dict.fromkeys(commands)), options.runs)
    results = [judge(case, costs) for case in cases]

    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}; median of {options.runs} runs")
    width = max(len(case.command) for case in cases)
    print(f"{'epidsl':{width}}  {'seconds':>8}  {'peak MiB':>8}")
    for case, (line, _) in zip(cases, results, strict=True):
        print(f"{case.command:{width}}  {line}")
    return 0 if all(met for _, met in results) else 1


if __name__ == "__main__":
    sys.exit(main())
