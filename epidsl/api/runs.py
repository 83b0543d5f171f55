"""One run of a model: solved, simulated, or read from a file."""

import os
from functools import partial
from typing import cast, get_args

from epidsl.api.arguments import (
    METHODS,
    OPTIMIZERS,
    ModelLike,
    as_model,
    by_regime,
    check_tolerance,
    checked_time_limit,
    checked_until,
    chosen_tolerance,
    version,
    whole_number,
)
from epidsl.interrupts import keeping_interrupts
from epidsl.language.inputs import InputFile
from epidsl.model.model import Agent
from epidsl.numeric.budget import within_budget
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE
from epidsl.output.errors import bad_argument, require_choice
from epidsl.output.files import PathLike
from epidsl.output.results.grid_arguments import Ranges, Switches, checked_ranges, checked_switches
from epidsl.output.results.solution import Solution
from epidsl.output.text.progress import terminal_progress
from epidsl.studies.calibration import prepared
from epidsl.studies.extremes import blaming_extremes

_MOST_INTERVALS = 100_000


@keeping_interrupts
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
    optimizer: str = "auto",
    time_limit: float | None = None,
) -> Solution:
    """Find the optimal policy of a model, given as a `Model`, a path or a bundled model's name.

    `tol` is the relative error in the objective that the checks allow: by default 1e-5, but more on a grid.
    `intervals` fixes a uniform mesh in place of the one that refines itself, and `ranges` the ends of a
    grid's axes. `switches` gives the dates on which random switches to each regime happen along the paths.
    `start` is a solution, or the path of a saved one, to try beside the solver's own starts.
    With `optimizer="ipopt"` every nonlinear program goes to IPOPT, as a second opinion. After `time_limit`
    seconds the search stops, and the best answer so far is checked and returned as `inaccurate`.
    Bad input raises `ModelError`; a solve that fails does not raise, so read the solution's `status`.
    """
    require_choice("method", method, METHODS)
    require_choice("agent", agent, get_args(Agent))
    check_tolerance(tol)
    require_choice("optimizer", optimizer, OPTIMIZERS)
    time_limit = checked_time_limit(time_limit)
    if intervals is not None:
        intervals = whole_number("intervals", intervals, 1, _MOST_INTERVALS)
    ends, dates = checked_ranges(ranges), checked_switches(switches)
    inputs, start = start_inputs(start), as_solution(start)
    with blaming_extremes(given := as_model(model)):
        model = prepared(given, agent)
    tol = chosen_tolerance(tol, "grid" if ends or (dates and model.controls) else method, model)

    from epidsl.studies.chance.solving import solve_with_chances as solver

    with terminal_progress("Solving") as progress, blaming_extremes(model):
        run = partial(
            solver,
            method=method,
            agent=agent,
            tol=tol,
            intervals=intervals,
            progress=progress,
            ranges=ends,
            switches=dates,
            optimizer=optimizer,
        )
        if start is None:
            outcome = within_budget(partial(run, model), time_limit)
        else:
            from epidsl.studies.restart import solved_from

            outcome = within_budget(partial(solved_from, start, model, run), time_limit)
    return Solution.from_outcome(
        outcome,
        version=version(),
        inputs=inputs,
        method=method,
        agent=agent,
        tol=tol,
        intervals=intervals,
        ranges={name: list(pair) for name, pair in ends.items()},
        switches=by_regime(dates),
        optimizer=None if optimizer == "auto" else optimizer,
        time_limit=time_limit,
    )


@keeping_interrupts
def simulate(
    model: ModelLike,
    *,
    until: float | None = None,
    tol: float | None = None,
    switches: Switches | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Run a model that has no free control, up to its horizon or to the time `until`.

    After `time_limit` seconds the run stops, and the paths so far are returned as `inaccurate`.
    """
    time_limit = checked_time_limit(time_limit)
    check_tolerance(tol)
    until, dates = checked_until(until), checked_switches(switches)
    tol = DEFAULT_TOLERANCE if tol is None else float(tol)
    with blaming_extremes(given := as_model(model)):
        model = prepared(given)

    from epidsl.studies.chance.solving import simulate_with_chances as simulator

    with terminal_progress("Simulating") as progress, blaming_extremes(model):
        run = partial(simulator, model, until=until, tol=tol, progress=progress, switches=dates)
        outcome = within_budget(run, time_limit)
    return Solution.from_outcome(
        outcome, version=version(), until=until, tol=tol, switches=by_regime(dates), time_limit=time_limit
    )


@keeping_interrupts
def load_solution(path: PathLike) -> Solution:
    """Read what `Solution.save` wrote, or what `to_json` or `--json` gave for a solve or a simulation."""
    from epidsl.output.saved.reading import read_solution

    return read_solution(path)


def as_solution(start: Solution | PathLike | None) -> Solution | None:
    if not isinstance(start, Solution | str | os.PathLike | None):
        raise bad_argument(f"start must be a solution or the path of a saved one, not {type(start).__name__}")
    return start if isinstance(start, Solution | None) else load_solution(start)


def start_inputs(start: Solution | PathLike | None) -> list[InputFile]:
    """Return the file that is read for a start, if there is one."""
    is_path = isinstance(start, str | os.PathLike) and "\0" not in os.fspath(start)
    return [InputFile.at("starting solution", cast(PathLike, start))] if is_path else []
