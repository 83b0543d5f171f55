"""The public functions that run a model. Each imports its solver when called, to keep start-up short."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from importlib import import_module
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, get_args

from epidsl.language.loading import load
from epidsl.model.diagnostics import ModelError
from epidsl.model.model import Agent, Model
from epidsl.numeric.outcome import DEFAULT_TOLERANCE
from epidsl.output.errors import bad_argument, require_choice
from epidsl.output.files import PathLike, output_path
from epidsl.output.grid_arguments import Ranges, Switches, checked_ranges, checked_switches
from epidsl.output.progress import terminal_progress
from epidsl.output.solution import Solution
from epidsl.studies.calibration import calibrated, prepared

if TYPE_CHECKING:
    from epidsl.output.comparison import Comparison
    from epidsl.output.derivation import Derivation
    from epidsl.output.html.report import Report
    from epidsl.output.steady import SteadyStates
    from epidsl.output.sweep import Sweep

ModelLike = Model | str | os.PathLike[str]

_METHODS = ("auto", "collocation", "bvp", "grid")
_SMALLEST_TOLERANCE = 1e-14
_MOST_INTERVALS = 100_000
_MOST_WORKERS = 1024


def solve(
    model: ModelLike,
    *,
    method: str = "auto",
    agent: Agent = "planner",
    tol: float | None = None,
    intervals: int | None = None,
    ranges: Ranges | None = None,
    switches: Switches | None = None,
    start: Solution | PathLike | None = None,
) -> Solution:
    """Find the optimal policy of a model, given as a `Model`, a path or a bundled model's name.

    `tol` is the relative error in the objective that the checks allow: by default 1e-5, but more on a grid.
    `intervals` fixes a uniform mesh in place of the one that refines itself, and `ranges` the ends of a
    grid's axes. `switches` gives the dates on which random switches to each regime happen along the paths.
    `start` is a solution, or the path of a saved one, to try beside the solver's own starts.
    Bad input raises `ModelError`; a solve that fails does not raise, so read the solution's `status`.
    """
    require_choice("method", method, _METHODS)
    require_choice("agent", agent, get_args(Agent))
    _check_tolerance(tol)
    if intervals is not None:
        intervals = _whole_number("intervals", intervals, 1, _MOST_INTERVALS)
    ends, dates = checked_ranges(ranges), checked_switches(switches)
    start = _as_solution(start)
    model = prepared(_as_model(model), agent)
    tol = _tolerance(tol, "grid" if ends or (dates and model.controls) else method, model)

    from epidsl.studies.chance.solving import solve_with_chances as solver

    with terminal_progress("Solving") as progress:
        run = partial(
            solver,
            method=method,
            agent=agent,
            tol=tol,
            intervals=intervals,
            progress=progress,
            ranges=ends,
            switches=dates,
        )
        if start is None:
            outcome = run(model)
        else:
            from epidsl.studies.restart import solved_from

            outcome = solved_from(start, model, run)
    return Solution.from_outcome(
        outcome,
        version=_version(),
        method=method,
        agent=agent,
        tol=tol,
        intervals=intervals,
        ranges={name: list(pair) for name, pair in ends.items()},
        switches=_by_regime(dates),
    )


def simulate(
    model: ModelLike,
    *,
    until: float | None = None,
    tol: float | None = None,
    switches: Switches | None = None,
) -> Solution:
    """Run a model that has no free control, up to its horizon or to the time `until`."""
    _check_tolerance(tol)
    until, dates = _checked_until(until), checked_switches(switches)
    tol = DEFAULT_TOLERANCE if tol is None else float(tol)
    model = prepared(_as_model(model))

    from epidsl.studies.chance.solving import simulate_with_chances as simulator

    with terminal_progress("Simulating") as progress:
        outcome = simulator(model, until=until, tol=tol, progress=progress, switches=dates)
    return Solution.from_outcome(
        outcome, version=_version(), until=until, tol=tol, switches=_by_regime(dates)
    )


def load_solution(path: PathLike) -> Solution:
    """Read what `Solution.save` wrote, or what `to_json` or `--json` gave for a solve or a simulation."""
    from epidsl.output.saved.reading import read_solution

    return read_solution(path)


def derive(model: ModelLike, *, agent: Agent = "planner", expand: bool = False) -> "Derivation":
    """The optimality conditions, as sympy objects. `expand` writes definitions and functions out."""
    require_choice("agent", agent, get_args(Agent))
    model = _as_model(model)

    from epidsl.numeric.support import in_one_regime, unsupported_chances
    from epidsl.output.derivation import Derivation

    if errors := unsupported_chances(model):
        raise ModelError(errors)
    return Derivation(in_one_regime(model), agent, expand)


def steady_states(model: ModelLike, *, agent: Agent = "planner") -> "SteadyStates":
    """Every steady state of the optimal system, or of the dynamics where no control is free, and R0."""
    require_choice("agent", agent, get_args(Agent))
    model = calibrated(_as_model(model))

    from epidsl.numeric.steady.search import find_steady_states
    from epidsl.output.steady import SteadyStates

    return SteadyStates(find_steady_states(model, agent))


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
) -> "Comparison":
    """Set the planner beside private agents, or `model` beside `other`, such as `model.fix(L=0)`.

    `other_agent` is by default `agent` if there is another model, and otherwise the other agent. `against`
    names a state at which to compare the policies. `reports` are expressions over both sides, by name.
    """
    if other_agent is None:
        other_agent = agent if other is not None else "planner" if agent == "private" else "private"
    for chosen in (agent, other_agent):
        require_choice("agent", chosen, get_args(Agent))
    require_choice("method", method, _METHODS)
    _check_tolerance(tol)
    if not isinstance(against, str | None):
        raise bad_argument(f"against must be the name of a state, not {against!r}")
    if not isinstance(reports, Mapping | None):
        raise bad_argument(f"reports must be a dict of expressions by name, not {reports!r}")
    model = _as_model(model)

    from epidsl.output.comparison import Comparison
    from epidsl.studies import comparison

    first = comparison.Side(model, agent)
    second = comparison.Side(model if other is None else _as_model(other), other_agent)
    tol = _tolerance(tol, method, first.model, second.model)
    with terminal_progress("Comparing") as progress:
        compared = comparison.compare(
            first,
            second,
            against=against,
            reports=reports or {},
            method=method,
            tol=tol,
            progress=progress,
        )
    return Comparison(compared, version=_version(), method=method, tol=tol)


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
) -> "Sweep":
    """Solve, simulate or find the steady states at every combination of `over`, `scenarios` and `samples`.

    `over` gives each name its values, as a sequence or as text such as "0.1:0.5:9". Points run on all
    cores, or on Dask given a `scheduler` address or a `client`. One that fails is a row that says why. With a
    `checkpoint` file, finished points are saved as they come and are not computed again.
    """
    from epidsl.output.sweep import Sweep
    from epidsl.output.sweep_arguments import check_combination
    from epidsl.studies.axes import MOST_POINTS, read_axes
    from epidsl.studies.job import Job
    from epidsl.studies.points import make_plan
    from epidsl.studies.sweep import Machines, kind_of_work, run_sweep

    require_choice("method", method, _METHODS)
    require_choice("agent", agent, get_args(Agent))
    _check_tolerance(tol)
    until = _checked_until(until)
    samples = 0 if samples is None else _whole_number("samples", samples, 1, MOST_POINTS)
    seed = None if seed is None else _whole_number("seed", seed, 0, 2**64 - 1)
    workers = None if workers is None else _whole_number("workers", workers, 1, _MOST_WORKERS)
    machines = Machines(workers, scheduler, client)
    check_combination(over, scenarios, samples, seed, simulate, steady, until, machines)
    model = _as_model(model)
    plan = make_plan(model, read_axes(model, over or {}), scenarios, samples, seed or 0)
    kind = "steady" if steady else kind_of_work(model, plan, must_simulate=simulate or until is not None)
    tol = _tolerance(tol, method if kind == "solve" else "collocation", model)
    job = Job(model=model, kind=kind, agent=agent, method=method, tol=tol, until=until, version=_version())
    saved_in = None if checkpoint is None else output_path(checkpoint, model)
    with terminal_progress("Sweeping") as progress:
        return Sweep(run_sweep(job, plan, machines, saved_in, progress))


def report(
    model: ModelLike,
    path: PathLike,
    *,
    agent: Agent = "planner",
    method: str = "auto",
    tol: float | None = None,
    until: float | None = None,
    switches: Switches | None = None,
    start: Solution | PathLike | None = None,
) -> "Report":
    """Write one HTML page on a model, its conditions, its steady states and its solution.

    A model with no free control is simulated, up to `until`. The other keywords are those of `solve`. A part
    that cannot be made says why on the page, so read the result's `status`.
    """
    from epidsl.output.html.report import Analyses, report_path, write_report

    require_choice("method", method, _METHODS)
    require_choice("agent", agent, get_args(Agent))
    _check_tolerance(tol)
    until, dates = _checked_until(until), _by_regime(checked_switches(switches))
    given, start = _as_model(model), _as_solution(start)
    target = report_path(path, given)
    chooses = bool(given.controls) or given.horizon.kind == "free"
    if chooses and until is not None:
        raise bad_argument("until ends a simulation, but this model is solved", "fix its controls first")
    if not chooses and start is not None:
        raise bad_argument("a start is of no use, since no control is free", "leave it out")

    @cache
    def run(who: Agent) -> Solution:
        if not chooses:
            return simulate(given, until=until, tol=tol, switches=dates)
        # Collocation optimises one objective, so it cannot find an equilibrium.
        chosen = "auto" if (who, method) == ("private", "collocation") else method
        return solve(given, method=chosen, agent=who, tol=tol, switches=dates, start=start)

    if method != "auto" or dates or start is not None:
        run(agent)  # a keyword that does not suit the model is bad input, and no page is written
    analyses = Analyses(
        run,
        lambda who: derive(given, agent=who),
        lambda who: steady_states(given, agent=who),
        _version(),
    )
    return write_report(target, given, agent, analyses)


def _version() -> str:
    # By name, since the package lists `replicate`, which lies in a layer above this one.
    return str(import_module("epidsl").__version__)


def _as_model(model: ModelLike) -> Model:
    if isinstance(model, Model):
        return model if model.states else model.set()  # the stand-in for a model that was not saved refuses
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"expected a Model, a path or a bundled model's name, not {type(model).__name__}")
    return load(model)


def _as_solution(start: Solution | PathLike | None) -> Solution | None:
    if not isinstance(start, Solution | str | os.PathLike | None):
        raise bad_argument(f"start must be a solution or the path of a saved one, not {type(start).__name__}")
    return start if isinstance(start, Solution | None) else load_solution(start)


def _by_regime(dates: list[tuple[str, float]]) -> dict[str, list[float]]:
    return {regime: [date for name, date in dates if name == regime] for regime, _ in dates}


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _whole_number(name: str, value: int, least: int, most: int) -> int:
    if not (_is_number(value) and isinstance(value, Integral) and least <= value <= most):
        raise bad_argument(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def _checked_until(until: float | None) -> float | None:
    if until is not None and not (_is_number(until) and 0 < until < math.inf):
        raise bad_argument(f"until must be a finite time above 0, not {until!r}")
    return None if until is None else float(until)


def _tolerance(given: float | None, method: str, *models: Model) -> float:
    from epidsl.numeric.choice import default_tolerance

    return max(default_tolerance(model, method) for model in models) if given is None else float(given)


def _check_tolerance(tol: float | None) -> None:
    if tol is not None and not (_is_number(tol) and _SMALLEST_TOLERANCE <= tol < 1):
        raise bad_argument(
            f"tol must be a number from {_SMALLEST_TOLERANCE:g} to below 1, not {tol!r}",
            f"it is a relative error; the default is {DEFAULT_TOLERANCE:g}",
        )
