"""Solve seeded variants of epidemic models: python benchmarks/variants.py [--seeds 0:100] [FEATURE ...]

Each variant gets a process of its own, and its time is that process's CPU time with the start-up of the
command added. Seeds below 1000 are for tuning, and the rest for reporting. Needs Linux or macOS.
"""

import argparse
import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
CHECKOUT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(CHECKOUT))

from generated.drawing import Draw, draw  # noqa: E402
from generated.judging import MARGIN, Judge  # noqa: E402
from generated.writing import Variant  # noqa: E402

import epidsl  # noqa: E402

MOST_LOCKDOWNS, LEAST_SOLVED, MOST_TAIL = 30, 0.993, 4
_WARM_UP = "states: x = 1\ncontrols: u\ndynamics: x' = u\nminimize: x^2 + u^2\nhorizon: 1"


def timed_solve(text: str, agent: str, limit: float) -> dict:
    """Solve a model in a forked process, which is ended after `limit` seconds of CPU time."""

    def work() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (round(limit) + 1,) * 2)
        began = time.process_time()
        try:
            found = epidsl.solve(epidsl.parse(text), agent=agent)
            row = {"status": found.status, "objective": found.objective}
            row["reason"] = found.reason.message if found.reason else ""
        except epidsl.ModelError as error:
            row = {"status": "refused", "reason": error.errors[0].message}
        sender.send(row | {"seconds": time.process_time() - began})

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return {"status": "stopped", "reason": "out of time, or it crashed", "seconds": limit}
    finally:
        process.join()


def lockdown_seconds() -> tuple[float, float]:
    """Return the CPU time of the command `solve lockdown`, and the part of it that is start-up."""
    whole, text = [], (CHECKOUT / "models" / "lockdown" / "lockdown.epi").read_text()
    subprocess.run([sys.executable, "-m", "compileall", "-q", CHECKOUT / "epidsl"], check=True)
    for _ in range(3):
        command = [sys.executable, "-m", "epidsl", "solve", "lockdown"]
        usage = os.wait4(subprocess.Popen(command, cwd=CHECKOUT, stdout=subprocess.DEVNULL).pid, 0)[2]
        whole.append(usage.ru_utime + usage.ru_stime)
    epidsl.solve(epidsl.parse(_WARM_UP))  # so that the forks find the libraries loaded
    own = statistics.median(timed_solve(text, "planner", 60)["seconds"] for _ in range(3))
    return statistics.median(whole), statistics.median(whole) - own


def beaten_by(drawn: Draw, objective: float, limit: float) -> str:
    """Return what does better than a planner's optimum: a simple policy, or its answer in other units."""
    if better := Judge(Variant(drawn)).better_policy(objective):
        return f"{better[0]} costs {better[1]:.7g}"
    unit = drawn.unit if drawn.is_discrete else "year" if drawn.unit == "day" else "day"
    other = replace(drawn, unit=unit, people=1e6 if drawn.people == 1 else 1)
    found = timed_solve(Variant(other).text, drawn.agent, limit)
    cost = found["objective"] * drawn.people / other.people if found["status"] == "solved" else objective
    return f"in other units it costs {cost:.7g}" if cost < objective * (1 - MARGIN) else ""


def summary(name: str, rows: list[dict]) -> str:
    seconds, solved = sorted(row["seconds"] for row in rows), sum(row["is_met"] for row in rows)
    beaten = sum(bool(row.get("beaten")) for row in rows)
    times = " | ".join(f"{each:.2f}" for each in (statistics.median(seconds), _tail(rows), seconds[-1]))
    return f"| {name} | {len(rows)} | {solved / len(rows):.1%} | {beaten} | {times} |"


def _tail(rows: list[dict]) -> float:
    return sorted(row["seconds"] for row in rows)[int(0.95 * (len(rows) - 1) + 0.5)]


def _seeds(text: str) -> list[int]:
    ranges = ([*map(int, part.split(":"))] for part in text.split(","))
    return [seed for ends in ranges for seed in (range(*ends) if len(ends) > 1 else ends)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("features", nargs="*", metavar="FEATURE", help="such as discrete, or no-seasons")
    parser.add_argument("--seeds", type=_seeds, default="1000:1300", help="such as 0:100 or 3,17")
    parser.add_argument("--show", action="store_true", help="print the models instead of solving them")
    parser.add_argument("--no-judge", action="store_true", help="skip simple policies and other units")
    parser.add_argument("--limit", type=float, help="CPU seconds for each (default: 30 times lockdown)")
    parser.add_argument("--rows", type=Path, help="also write a line of JSON for each variant here")
    options = parser.parse_args()
    draws = [
        drawn
        for drawn in map(draw, options.seeds)
        if all((f.removeprefix("no-") in drawn.features) != f.startswith("no-") for f in options.features)
    ]
    if not draws:
        parser.error("no seed has those features")
    if options.show:
        print("\n".join(Variant(drawn).text for drawn in draws))
        return 0

    lockdown, start_up = lockdown_seconds()
    limit, rows = options.limit or MOST_LOCKDOWNS * lockdown, []
    for drawn in draws:
        row = {"seed": drawn.seed, "features": drawn.features}
        row |= timed_solve(Variant(drawn).text, drawn.agent, limit)
        row["seconds"] += start_up
        row["is_met"] = row["status"] == "solved" and row["seconds"] <= MOST_LOCKDOWNS * lockdown
        if row["status"] == "solved" and drawn.agent == "planner" and not options.no_judge:
            row["beaten"] = beaten_by(drawn, row["objective"], limit)
        rows.append(row)
        notes = " ".join([*drawn.features, "|", row["reason"], row.get("beaten", "")])
        print(
            f"{drawn.seed} {row['status']} {row['seconds']:.1f} s {row.get('objective')} {notes}",
            file=sys.stderr,
        )
        if options.rows:
            options.rows.write_text("".join(json.dumps(each) + "\n" for each in rows))

    print(f"`solve lockdown` takes {lockdown:.2f} s, of which {start_up:.2f} s are start-up.\n")
    print("| feature | variants | solved in time | beaten | median, s | 95th percentile | slowest |")
    print("|---" * 7 + "|")
    for feature in sorted({feature for row in rows for feature in row["features"]}):
        print(summary(feature, [row for row in rows if feature in row["features"]]))
    print(summary("all", rows))
    is_quick = _tail(rows) <= MOST_TAIL * statistics.median(row["seconds"] for row in rows)
    is_reliable = sum(row["is_met"] for row in rows) >= LEAST_SOLVED * len(rows)
    return 0 if is_quick and is_reliable and not any(row.get("beaten") for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
