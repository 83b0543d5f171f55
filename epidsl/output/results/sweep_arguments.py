"""Arguments of a sweep that do not go together."""

from collections.abc import Iterable, Mapping

from epidsl.output.errors import bad_argument
from epidsl.studies.sweeps.sweep import Machines


def check_combination(
    over: object,
    scenarios: object,
    samples: int,
    seed: int | None,
    simulate: bool,
    steady: bool,
    until: float | None,
    machines: Machines,
) -> None:
    if not isinstance(over, Mapping | None):
        raise bad_argument(
            f"over must be a dict of values by name, not {over!r:.60}", 'as in {"beta": [1, 2]}'
        )
    if not isinstance(scenarios, bool | Iterable | None):
        raise bad_argument(f"scenarios must be True or a list of their names, not {scenarios!r:.60}")
    if not (over or scenarios or samples):
        raise bad_argument(
            "there is nothing to sweep over", "give --over NAME=a,b,c, --scenarios or --samples N"
        )
    if seed is not None and not samples:
        raise bad_argument("a seed has no use without samples", "add --samples N")
    if steady and (simulate or until is not None):
        other = "--simulate" if simulate else "--until"
        raise bad_argument(f"--steady and {other} do not go together", "a sweep does one thing at each point")
    given = [name for name in ("workers", "scheduler", "client") if getattr(machines, name) is not None]
    if machines.worker_wait is not None and given in ([], ["workers"]):
        raise bad_argument("a wait for workers has no use without a cluster", "add --scheduler ADDRESS")
    if len(given) > 1:
        raise bad_argument(f"give either {given[0]} or {given[1]}", "each says where the points are computed")
    if machines.scheduler is not None and not (
        isinstance(machines.scheduler, str) and machines.scheduler.strip()
    ):
        raise bad_argument(
            f"scheduler must be an address, not {machines.scheduler!r}", "as in tcp://HOST:PORT"
        )
    if machines.client is not None and not hasattr(machines.client, "nthreads"):
        kind = type(machines.client).__name__
        raise bad_argument(f"client must be a Dask client, not a {kind}", "give an address as scheduler")
