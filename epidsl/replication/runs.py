"""From a run's description to a call of the public function that it names."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import epidsl
from epidsl.replication.formulas import NoValue
from epidsl.replication.papers import Table

FUNCTIONS = ("solve", "simulate", "steady_states", "compare", "sweep")

_OWN_KEYS = {*FUNCTIONS, "add", "scenario", "set", "fix", "other", "least"}
_SEARCH_ACCURACY = 1e-6


def carry_out(run: Table, folder: Path, reports: Mapping[str, str]) -> Any:
    """The function's result. It has the `reports` as well as those of the model."""
    (function,) = (name for name in FUNCTIONS if name in run)
    arguments = arguments_of(run)
    if function == "compare":
        other = run.get("other") and _model(run["other"], folder / run["other"]["model"], {})
        return epidsl.compare(_model(run, folder / run[function], {}), other, reports=reports, **arguments)
    model = _model(run, folder / run[function], reports)
    if function == "sweep":
        return epidsl.sweep(model, workers=1, **arguments)  # other runs keep the other cores busy
    if "least" in run:
        return _at_least_value(lambda changed: getattr(epidsl, function)(changed, **arguments), model, run)
    return getattr(epidsl, function)(model, **arguments)


def with_options(run: Table, optimizer: str, time_limit: float | None) -> Table:
    """Return the run with those of the two options that its function takes."""
    if "steady_states" in run:
        return run
    return {**run, "time_limit": time_limit, **({} if "simulate" in run else {"optimizer": optimizer})}


def arguments_of(run: Table) -> dict[str, Any]:
    return {key: value for key, value in run.items() if key not in _OWN_KEYS}


def _model(changes: Table, stem: Path, reports: Mapping[str, str]) -> epidsl.Model:
    # By its path, since a file in the working directory would come before a bundled name.
    lines = [f'extends: "{stem.as_posix()}.epi"', changes.get("add", "")]
    lines += [f"reports: {name} = {expression}" for name, expression in reports.items()]
    model = epidsl.parse("\n".join(lines), name=f"<variant of {stem.name}>")
    if "scenario" in changes:
        model = model.scenario(changes["scenario"])
    return model.set(changes.get("set")).fix(changes.get("fix"))


def _at_least_value(
    call: Callable[[epidsl.Model], epidsl.Solution], model: epidsl.Model, run: Table
) -> epidsl.Solution:
    """The run at the least value of a parameter at which a report, which rises with it, reaches a level."""
    from scipy.optimize import brentq

    name, (low, high), report, level = (run["least"][key] for key in ("of", "within", "report", "reaches"))

    @cache
    def run_at(value: float) -> epidsl.Solution:
        return call(model.set({name: value}))

    def excess(value: float) -> float:
        solution = run_at(value)
        if solution.status != "solved" or (found := solution.reports[report]) is None:
            raise NoValue(f"{report} is not known at {name} = {value:g}")
        return found - level

    if not excess(low) < 0 <= excess(high):
        raise NoValue(f"{report} does not pass {level:g} between {name} = {low:g} and {high:g}")
    if run["least"].get("whole"):
        return run_at(low + bisect_left(range(low, high), True, key=lambda value: excess(value) >= 0))
    return run_at(brentq(excess, low, high, rtol=_SEARCH_ACCURACY))
