"""Run the races: python benchmarks/run.py [--runs N] [GROUP ...]

Every run is a fresh process. It exits with 1 if a command fails or a bar is missed. Needs Linux or macOS.
"""

import argparse
import os
import platform
import statistics
import sys

from measuring import Cost, Entrant, measure_in_turns, typical
from races import RACES, Race

GROUPS = list(dict.fromkeys(race.group for race in RACES))


def judged(race: Race, costs: dict[Entrant, list[Cost]]) -> tuple[list[str], bool]:
    """The race's row of the table, and whether it meets its bars."""
    ours = typical(costs[race.ours])
    bars = [(ours.mib, race.most_mib, " MiB"), (ours.seconds, race.most_seconds, " s")]
    other = ratios = ""
    if race.against:
        theirs, pairs = typical(costs[race.against]), zip(costs[race.ours], costs[race.against], strict=True)
        ratio = statistics.median(mine.seconds / rival.seconds for mine, rival in pairs)
        other, ratios = described(theirs), f"{ratio:.2f}"
        if race.memory_too:
            ratio, ratios = max(ratio, ours.mib / theirs.mib), f"{ratios}; memory {ours.mib / theirs.mib:.2f}"
        bars.insert(0, (ratio, race.bar, ""))
    verdicts = {f"{bar:g}{unit}": value <= bar for value, bar, unit in bars if bar is not None}
    shown = ", ".join(bar if is_met else f"{bar} MISSED" for bar, is_met in verdicts.items())
    return [race.name, described(ours), other, ratios, shown], all(verdicts.values())


def described(cost: Cost) -> str:
    return f"{cost.seconds:.3g} s, {cost.mib:.0f} MiB" + (
        "" if cost.error is None else f", error {cost.error:.0e}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)} (default: all)")
    parser.add_argument(
        "--runs", type=int, default=5, help="timed runs of each race, tripled for `again` (default: 5)"
    )
    options = parser.parse_args()
    if options.runs < 1 or not set(options.groups) <= set(GROUPS):
        parser.error(f"give one run or more, and groups among {', '.join(GROUPS)}")
    races = [race for race in RACES if race.group in (options.groups or GROUPS)]

    results = {}
    counts = {race: 1 if race.once else options.runs * (3 if race.scatters else 1) for race in races}
    for runs in dict.fromkeys(counts.values()):
        heat = [race for race in races if counts[race] == runs]
        entrants = (entrant for race in heat for entrant in (race.ours, race.against) if entrant)
        costs = measure_in_turns(list(dict.fromkeys(entrants)), runs)
        results |= {race: judged(race, costs) for race in heat}

    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}; medians of {options.runs} runs\n")
    for row in (
        ["race", "epidsl", "against", "ratio", "bar"],
        ["---"] * 5,
        *(results[race][0] for race in races),
    ):
        print(f"| {' | '.join(row)} |")
    return 0 if all(is_met for _, is_met in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
