"""What a sweep does at each point, and the doing of it in whichever process has the point."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from epidsl import own_process
from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.model.expressions import Final
from epidsl.model.model import Agent, Model
from epidsl.model.parts import Report
from epidsl.numeric.budget import was_cut_short, within_budget
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.solve import Link, Solver
from epidsl.numeric.support import unsupported_chances
from epidsl.studies.calibration import calibrated, prepared
from epidsl.studies.chance.solving import (
    has_chances,
    simulate_with_chances,
    solve_with_chances,
    with_certainty,
)
from epidsl.studies.extremes import blaming_extremes
from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.results import Result, Row, Sketch

Kind = Literal["solve", "simulate", "steady"]


@dataclass(frozen=True, kw_only=True)
class Job:
    """All that a result depends on, apart from its point. `version` is that of epidsl."""

    model: Model
    kind: Kind
    agent: Agent
    method: str
    tol: float
    until: float | None
    version: str
    optimizer: str = "auto"
    time_limit: float | None = None  # for each point

    @property
    def can_follow(self) -> bool:
        """Whether a point's optima may be followed to the next, as collocation does."""
        is_direct = self.agent == "planner" and self.method in ("auto", "collocation")
        return self.kind == "solve" and self.model.clock == "continuous" and is_direct

    def runner(self) -> "Runner":
        return Runner(self)


class Runner:
    """Keeps one solver, so that each point starts from the one before."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._solver, self._last_key = self._new_solver(), ""

    def result(self, point: Point) -> Result:
        """Whatever goes wrong at the point is its row."""
        own_process.collect_garbage()
        drawn: dict[str, float] = {}
        is_linked, self._last_key = point.after and point.after == self._last_key, ""
        link: Link = "none" if not is_linked else "followed" if point.is_inside_leg else "confirmed"
        try:
            model, drawn = point.applied_to(self.job.model)
            result, self._last_key = self.compute(model, drawn, link), point.key
            return replace(result, drawn=drawn)
        except ModelError as error:
            return Result([Row("invalid", reason=_text(error.errors))], drawn)
        except MemoryError:
            reason = "ran out of memory"
        except Exception as error:
            reason = f"this is a bug in epidsl, not in your model: {type(error).__name__}: {error}"
        self._solver = self._new_solver()
        return replace(Result.lost(" ".join(reason.split())), drawn=drawn)

    def compute(self, model: Model, drawn: dict[str, float], link: Link = "none") -> Result:
        with blaming_extremes(given := model.set(drawn)):
            return self._computed(given, bool(drawn), link)

    def _computed(self, given: Model, is_drawn: bool, link: Link) -> Result:
        job = self.job
        model = calibrated(given) if job.kind == "steady" else prepared(given, job.agent)
        model = with_certainty(model) if is_drawn else model
        if job.kind == "steady":
            result = Result(_steady_rows(model, job.agent))
        else:
            outcome = within_budget(lambda: self._outcome(model, link), job.time_limit)
            is_late = job.time_limit is not None and was_cut_short(outcome)
            result = replace(_result(outcome), link=self._solver.link, accident=is_late)
        found = {part.name: model.parameter_values[part.name] for part in given.calibrations}
        return replace(result, rows=[replace(row, values=row.values | found) for row in result.rows])

    def _outcome(self, model: Model, link: Link) -> Outcome:
        job = self.job
        if job.kind == "simulate":
            return simulate_with_chances(_with_some_reports(model), until=job.until, tol=job.tol)
        if has_chances(model):
            self._solver.link = "none"
            return solve_with_chances(
                model, method=job.method, agent=job.agent, tol=job.tol, optimizer=job.optimizer
            )
        return self._solver.solve(model, link)

    def _new_solver(self) -> Solver:
        job = self.job
        return Solver(method=job.method, agent=job.agent, tol=job.tol, optimizer=job.optimizer)


def _with_some_reports(model: Model) -> Model:
    """A simulation that reports nothing would leave its row empty, so it reports where the states end."""
    finals = (Report(name=f"final({s.name})", expr=Final(s.symbol), source=s.source) for s in model.states)
    return model if model.reports else replace(model, reports=tuple(finals))


def _result(outcome: Outcome) -> Result:
    model, paths = outcome.model, outcome.paths
    values: dict[str, float | None] = {"objective": outcome.objective} if model.objective else {}
    values |= {part.name: float(paths[part.name][0]) for part in model.controls if part.constant and paths}
    values |= {**outcome.reports, **outcome.multipliers}
    if model.controls and paths:
        values["other_optima"] = len(outcome.other_optima)
    reason, warnings = _text(filter(None, [outcome.reason])), _text(outcome.warnings)
    row = Row(outcome.status, values, reason, warnings, errors=dict(outcome.report_errors))
    shown = {name: paths[name] for name in _main_names(model) if paths}
    return Result([row], sketch=Sketch.of(outcome.t, shown) if paths else None)


def _steady_rows(model: Model, agent: Agent) -> list[Row]:
    from epidsl.numeric.steady.search import find_steady_states

    if model.controls and (errors := unsupported_chances(model)):
        raise ModelError(errors)
    found = find_steady_states(model, agent)
    shared = {"R0": found.reproduction_number} if model.infected else {}
    rows = []
    for point in found.points:
        values: dict[str, float | None] = {
            name: point.values[name] for name in _main_names(model) if name in point.values
        }
        values |= {"objective": point.welfare} if model.objective else {}
        continuum = [f"one of a continuum, along which {', '.join(point.continuum)} vary"] * bool(
            point.continuum
        )
        notes = "; ".join([*continuum, *point.notes])
        values = {**values, **shared, **point.values}
        rows.append(Row("solved", values, "", notes, point.stability, point.kind or ""))
    return rows or [Row("solved", shared, warnings="no steady state was found")]


def _main_names(model: Model) -> list[str]:
    fixed = [part for part in model.definitions if part.origin == "control"]
    return [part.name for part in (*model.controls, *fixed, *model.states)]


def _text(diagnostics: Iterable[Diagnostic]) -> str:
    return "; ".join(dict.fromkeys(diagnostic.message for diagnostic in diagnostics))
