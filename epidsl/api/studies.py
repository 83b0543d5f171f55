"""Several runs at a time: two side by side, or a table of many."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, get_args

from epidsl.api.arguments import (
    METHODS,
    OPTIMIZERS,
    ModelLike,
    as_model,
    check_tolerance,
    checked_time_limit,
    checked_until,
    checked_worker_wait,
    chosen_tolerance,
    version,
    whole_number,
)
from epidsl.interrupts import keeping_interrupts
from epidsl.language.inputs import InputFile
from epidsl.model.model import Agent
from epidsl.output.errors import bad_argument, require_choice
from epidsl.output.files import PathLike, output_path
from epidsl.output.text.progress import terminal_progress
from epidsl.studies.extremes import blaming_extremes

if TYPE_CHECKING:
    from epidsl.output.results.comparison import Comparison
    from epidsl.output.results.sweep import Sweep

_MOST_WORKERS = 1024


@keeping_interrupts
def compare(
    model: ModelLike,
    other: ModelLike | None = None,
    *,
    agent: Agent = "planner",
    other_agent: Agent | None = None,
    against: str | None = None,
    reports: Mapping[str, str] | None = None,
    method: str = "auto",
    tol: float | None = None,
    optimizer: str = "auto",
    time_limit: float | None = None,
) -> "Comparison":
    """Set the planner beside private agents, or `model` beside `other`, such as `model.fix(L=0)`.

    `other_agent` is by default `agent` if there is another model, and otherwise the other agent. `against`
    names a state at which to compare the policies. `reports` are expressions over both sides, by name.
    `time_limit` holds for each side.
    """
    if other_agent is None:
        other_agent = agent if other is not None else "planner" if agent == "private" else "private"
    for chosen in (agent, other_agent):
        require_choice("agent", chosen, get_args(Agent))
    require_choice("method", method, METHODS)
    check_tolerance(tol)
    require_choice("optimizer", optimizer, OPTIMIZERS)
    time_limit = checked_time_limit(time_limit)
    if not isinstance(against, str | None):
        raise bad_argument(f"against must be the name of a state, not {against!r}")
    if not isinstance(reports, Mapping | None):
        raise bad_argument(f"reports must be a dict of expressions by name, not {reports!r}")
    model = as_model(model)

    from epidsl.output.results.comparison import Comparison
    from epidsl.studies.comparisons import comparison

    first = comparison.Side(model, agent)
    second = comparison.Side(model if other is None else as_model(other), other_agent)
    tol = chosen_tolerance(tol, method, first.model, second.model)
    with terminal_progress("Comparing") as progress, blaming_extremes(first.model, second.model):
        compared = comparison.compare(
            first,
            second,
            against=against,
            reports=reports or {},
            method=method,
            tol=tol,
            progress=progress,
            optimizer=optimizer,
            time_limit=time_limit,
        )
    return Comparison(compared, version=version(), method=method, tol=tol)


@keeping_interrupts
def sweep(
    model: ModelLike,
    over: Mapping[str, float | str | Iterable[float | str]] | None = None,
    *,
    scenarios: bool | Sequence[str] = False,
    samples: int | None = None,
    seed: int | None = None,
    simulate: bool = False,
    steady: bool = False,
    until: float | None = None,
    method: str = "auto",
    agent: Agent = "planner",
    tol: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    optimizer: str = "auto",
    time_limit: float | None = None,
    worker_wait: float | None = None,
) -> "Sweep":
    """Solve, simulate or find the steady states at every combination of `over`, `scenarios` and `samples`.

    `over` gives each name its values, as a sequence or as text such as "0.1:0.5:9". Points run on all
    cores, or on Dask given a `scheduler` address or a `client`. One that fails is a row that says why. With a
    `checkpoint` file, finished points are saved as they come and are not computed again.
    `time_limit` holds for each point. `worker_wait` is how many seconds a cluster may be without workers.
    """
    from epidsl.output.results.sweep import Sweep
    from epidsl.output.results.sweep_arguments import check_combination
    from epidsl.studies.sweeps.axes import MOST_POINTS, inputs_of_axes, read_axes
    from epidsl.studies.sweeps.job import Job
    from epidsl.studies.sweeps.points import make_plan
    from epidsl.studies.sweeps.sweep import Machines, kind_of_work, run_sweep

    require_choice("method", method, METHODS)
    require_choice("agent", agent, get_args(Agent))
    check_tolerance(tol)
    require_choice("optimizer", optimizer, OPTIMIZERS)
    time_limit = checked_time_limit(time_limit)
    until = checked_until(until)
    samples = 0 if samples is None else whole_number("samples", samples, 1, MOST_POINTS)
    seed = None if seed is None else whole_number("seed", seed, 0, 2**64 - 1)
    workers = None if workers is None else whole_number("workers", workers, 1, _MOST_WORKERS)
    machines = Machines(workers, scheduler, client, checked_worker_wait(worker_wait))
    check_combination(over, scenarios, samples, seed, simulate, steady, until, machines)
    model = as_model(model)
    plan = make_plan(model, read_axes(model, over or {}), scenarios, samples, seed or 0)
    kind = "steady" if steady else kind_of_work(model, plan, must_simulate=simulate or until is not None)
    tol = chosen_tolerance(tol, method if kind == "solve" else "collocation", model)
    job = Job(
        model=model,
        kind=kind,
        agent=agent,
        method=method,
        tol=tol,
        until=until,
        version=version(),
        optimizer=optimizer,
        time_limit=time_limit,
    )
    inputs = inputs_of_axes(plan.axes)
    saved_in = None if checkpoint is None else output_path(checkpoint, model, inputs)
    inputs += [InputFile.at("checkpoint", saved_in)] if saved_in else []
    with terminal_progress("Sweeping") as progress:
        return Sweep(run_sweep(job, plan, machines, saved_in, progress), inputs)
