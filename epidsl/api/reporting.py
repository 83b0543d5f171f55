"""The page that gathers what the other public functions find."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, get_args

from epidsl.api.analyses import derive, steady_states
from epidsl.api.arguments import (
    METHODS,
    OPTIMIZERS,
    ModelLike,
    as_model,
    by_regime,
    check_tolerance,
    checked_time_limit,
    checked_until,
    version,
)
from epidsl.api.runs import as_solution, simulate, solve, start_inputs
from epidsl.interrupts import keeping_interrupts
from epidsl.model.model import Agent
from epidsl.output.errors import bad_argument, require_choice
from epidsl.output.files import PathLike
from epidsl.output.results.grid_arguments import Switches, checked_switches
from epidsl.output.results.solution import Solution

if TYPE_CHECKING:
    from epidsl.output.html.report import Report


@keeping_interrupts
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
    optimizer: str = "auto",
    time_limit: float | None = None,
) -> "Report":
    """Write one HTML page on a model, its conditions, its steady states and its solution.

    A model with no free control is simulated, up to `until`. The other keywords are those of `solve`. A part
    that cannot be made says why on the page, so read the result's `status`.
    """
    from epidsl.output.html.report import Analyses, report_path, write_report

    require_choice("method", method, METHODS)
    require_choice("agent", agent, get_args(Agent))
    check_tolerance(tol)
    require_choice("optimizer", optimizer, OPTIMIZERS)
    time_limit = checked_time_limit(time_limit)
    until, dates = checked_until(until), by_regime(checked_switches(switches))
    given, inputs, start = as_model(model), start_inputs(start), as_solution(start)
    target = report_path(path, given, inputs)
    chooses = bool(given.controls) or given.horizon.kind == "free"
    if chooses and until is not None:
        raise bad_argument("until ends a simulation, but this model is solved", "fix its controls first")
    if not chooses and start is not None:
        raise bad_argument("a start is of no use, since no control is free", "leave it out")

    @cache
    def run(who: Agent) -> Solution:
        if not chooses:
            return simulate(given, until=until, tol=tol, switches=dates, time_limit=time_limit)
        # Collocation optimises one objective, so it cannot find an equilibrium.
        chosen = "auto" if (who, method) == ("private", "collocation") else method
        solution = solve(
            given,
            method=chosen,
            agent=who,
            tol=tol,
            switches=dates,
            start=start,
            optimizer=optimizer,
            time_limit=time_limit,
        )
        return replace(solution, _inputs=tuple(inputs))

    if method != "auto" or dates or start is not None:
        run(agent)  # a keyword that does not suit the model is bad input, and no page is written
    analyses = Analyses(
        run,
        lambda who: derive(given, agent=who),
        lambda who: steady_states(given, agent=who),
        version(),
    )
    return write_report(target, given, agent, analyses)
