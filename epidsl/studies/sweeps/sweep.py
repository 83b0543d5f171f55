"""Running a sweep: resuming it, sharing out its points, and gathering what comes back."""

import pickle
import tempfile
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi

from epidsl.model.diagnostics import Diagnostic, ModelError, refusal
from epidsl.model.model import Model
from epidsl.numeric.runs.outcome import Progress
from epidsl.studies.sweeps.checkpoint import Checkpoint
from epidsl.studies.sweeps.cluster import DEFAULT_WORKER_WAIT, ClusterLost, connected, run_on_cluster
from epidsl.studies.sweeps.fingerprint import fingerprint
from epidsl.studies.sweeps.job import Job, Kind
from epidsl.studies.sweeps.legs import Ledger, as_leg_end, in_legs
from epidsl.studies.sweeps.points import Plan, Point
from epidsl.studies.sweeps.results import Result
from epidsl.studies.sweeps.runs import Runs
from epidsl.studies.sweeps.workers import run_locally, usable_cores

_SHORTEST_SHARED_LEG = 5  # cutting a leg costs two full searches


@dataclass(frozen=True)
class Machines:
    """Where points are computed: by `client`, at the `scheduler`, or else by `workers` on this machine."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    worker_wait: float | None = None  # how many seconds a cluster may be without workers


@dataclass(frozen=True)
class Swept:
    """`resumed` counts the results that came from the checkpoint."""

    job: Job
    plan: Plan
    results: dict[Point, Result]
    resumed: int
    warnings: tuple[Diagnostic, ...]


def kind_of_work(model: Model, plan: Plan, must_simulate: bool) -> Kind:
    """A solve, if the points leave anything to choose."""
    fixed = {axis.name for axis in plan.axes if axis.is_control}
    free = [part for part in model.controls if fixed.isdisjoint([part.name, part.name.partition("[")[0]])]
    if must_simulate and free:
        name = free[0].name
        hint = f'fix it, as in --fix "{name}=0.5" or --over {name}=0,0.5, or leave out --simulate and --until'
        raise refusal(f"control {name} is free, so there is nothing to simulate", free[0].source, hint)
    return "solve" if free or (model.horizon.kind == "free" and not must_simulate) else "simulate"


def run_sweep(
    job: Job, plan: Plan, machines: Machines, checkpoint: Path | None, progress: Progress | None
) -> Swept:
    results: dict[Point, Result] = {}
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            saved = stack.enter_context(_checkpoint(checkpoint, job))
            results = saved.resume(plan.points)
        resumed = len(results)
        unsolved = sum(result.rows[0].status != "solved" for result in results.values())

        def say(note: str = "") -> None:
            if progress:
                notes = [
                    f"{resumed} resumed" * bool(resumed),
                    f"{unsolved} not solved" * bool(unsolved),
                    note,
                ]
                progress(", ".join([f"{len(results)} of {len(plan.points)} points", *filter(None, notes)]))

        say()
        tour = [point for point in plan.tour() if point not in results]
        client = (
            stack.enter_context(connected(machines.scheduler))
            if tour and machines.scheduler
            else machines.client
        )
        tour = in_legs(tour) if job.can_follow else tour
        try:
            while tour:
                ledger = Ledger()
                for computed in stack.enter_context(closing(_results(job, tour, machines, client, say))):
                    for point, result in ledger.settle(*computed):
                        results[point] = result
                        if saved:
                            saved.save(point, result)
                        unsolved += result.rows[0].status != "solved"
                    say()
                tour = ledger.unsettled()
        except ClusterLost as lost:
            (error,) = lost.errors
            advice = _how_to_resume(job, plan, results, checkpoint if saved and saved.is_writable else None)
            raise ModelError([replace(error, hint="; ".join(filter(None, (error.hint, advice))))]) from lost
    if all(result.rows[0].status == "invalid" for result in results.values()):
        # Then the input as a whole is bad, and the first point raises the error with its line and hint.
        job.runner().compute(*plan.points[0].applied_to(job.model))
    return Swept(job, plan, results, resumed, tuple(saved.warnings if saved else ()))


def _checkpoint(path: Path, job: Job) -> Checkpoint:
    # A point that the time limit cuts short is not saved, so the others hold under any limit.
    return Checkpoint(path, fingerprint((replace(job, time_limit=None), casadi.__version__)))


def _how_to_resume(job: Job, plan: Plan, results: dict[Point, Result], checkpoint: Path | None) -> str:
    """Say where the finished points are, having written them to a new checkpoint if there was none."""
    finished = {point: result for point, result in results.items() if not result.accident}
    if not finished:
        return "no point was finished, so run the sweep again"
    kept = f"{len(finished)} of {len(plan.points)} points are kept in"
    if checkpoint:
        return f"{kept} '{checkpoint}'; to resume, run the same sweep again, on a cluster or not"
    with suppress(OSError, ModelError):
        with tempfile.NamedTemporaryFile(prefix="epidsl-", suffix=".checkpoint", delete=False) as file:
            path = Path(file.name)
        with _checkpoint(path, job) as rescue:
            rescue.resume(())
            for point, result in finished.items():
                rescue.save(point, result)
        if rescue.is_writable:
            return f"{kept} '{path}'; to resume, run the sweep again with that file as its checkpoint"
    return "the finished points could not be written anywhere; name a checkpoint next time"


def _results(
    job: Job, tour: Sequence[Point], machines: Machines, client: Any, note: Callable[[str], None]
) -> Generator[tuple[Point, Result], None, None]:
    if client is not None:
        wait = DEFAULT_WORKER_WAIT if machines.worker_wait is None else machines.worker_wait
        return run_on_cluster(client, pickle.dumps(job), job.version, Runs(tour, as_leg_end), note, wait)
    if (workers := machines.workers) == 1:
        runner = job.runner()
        return ((point, runner.result(point)) for point in tour)
    kept = _SHORTEST_SHARED_LEG if any(point.is_inside_leg for point in tour) else 0
    return run_locally(
        pickle.dumps(job), Runs(tour, as_leg_end, kept), min(workers or usable_cores(), len(tour))
    )
