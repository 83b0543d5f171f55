"""Carrying out one run in a worker, and keeping only what figures and pictures need of it."""

import math
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import epidsl
from epidsl.numeric.evaluation.arrays import Array
from epidsl.replication.formulas import NoValue, Term, Value, value_among
from epidsl.replication.papers import Table
from epidsl.replication.runs import carry_out

Named = Mapping[str, Value]
Paths = Mapping[str, Array]


@dataclass(frozen=True, kw_only=True)
class Task:
    folder: Path
    name: str
    run: Table
    terms: tuple[Term, ...]
    keeps_paths: bool = False
    draws_map: bool = False


@dataclass(frozen=True, kw_only=True)
class Readings:
    """Each of a task's terms has either a value or a problem. Only solved runs leave paths or a map."""

    values: dict[Term, Value] = field(default_factory=dict)
    problems: dict[Term, str] = field(default_factory=dict)
    paths: Mapping[str, Paths] = field(default_factory=dict)  # by part
    policy_map: bytes = b""

    @classmethod
    def lost(cls, task: Task, reason: str) -> "Readings":
        return cls(problems=dict.fromkeys(task.terms, f"run '{task.name}' failed: {reason}"))


class Reader:
    """The job that `studies.workers` hands to each process."""

    def runner(self) -> "Reader":
        return self

    def result(self, task: Task) -> Readings:
        """Whatever goes wrong in one run is a miss of its figures, and leaves the others alone."""
        try:
            return _readings(task)
        except (epidsl.ModelError, NoValue) as error:
            return Readings.lost(task, str(error).partition("\n")[0])
        except Exception as error:
            return Readings.lost(task, f"{type(error).__name__}: {error}")


def _readings(task: Task) -> Readings:
    has_paths = task.run.keys().isdisjoint({"sweep", "steady_states"})
    reported = [term for term in task.terms if has_paths and not term.part and term.expression != "status"]
    names = {term: f"figure_{number}" for number, term in enumerate(reported)}
    result = carry_out(task.run, task.folder, {name: term.expression for term, name in names.items()})
    parts = _PARTS[type(result)](result)

    values, problems = {}, {}
    for term in task.terms:
        try:
            values[term] = _value(term, parts, names.get(term))
        except NoValue as reason:
            problems[term] = f"run '{task.name}': {reason}"
    draws_map = task.draws_map and result.status == "solved"
    return Readings(
        values=values,
        problems=problems,
        paths=_paths(result) if task.keeps_paths else {},
        policy_map=_policy_map(result) if draws_map else b"",
    )


def _value(term: Term, parts: Mapping[str, Named], report: str | None) -> Value:
    if (named := parts.get(_part_name(term.part))) is None:
        raise NoValue(f"it has no result [{term.part}]")
    if named["status"] != "solved" and term.expression != "status":
        raise NoValue(f"its status is {named['status']} ({named.get('reason') or 'no reason was given'})")
    if report and report not in named:
        raise NoValue(f"it has no value for {term.expression}")
    return named[report] if report else value_among(term.expression, named)


def _part_name(part: object) -> str:
    """A sweep's points go by their values, however these are written."""
    try:
        return f"{float(str(part)):.6g}"
    except ValueError:
        return str(part)


def _known(values: Mapping[str, Any]) -> dict[str, Value]:
    return {
        name: value if isinstance(value, str) else float(value)
        for name, value in values.items()
        if isinstance(value, str) or (value is not None and math.isfinite(value))
    }


def _solution_parts(solution: epidsl.Solution) -> dict[str, Named]:
    state = {"status": solution.status, "reason": solution.reason and solution.reason.message}
    rival = solution.other_optima[0].objective if solution.other_optima else None
    search = {"rival": rival, "rivals": len(solution.other_optima)}
    return {
        "": _known({**solution.reports, **state}),
        "search": _known({**solution.parameters, **solution.details, **search, **state}),
    }


def _comparison_parts(comparison: epidsl.Comparison) -> dict[str, Named]:
    reasons = [side.reason.message for side in (comparison.first, comparison.second) if side.reason]
    state = {"status": comparison.status, "reason": "; ".join(reasons)}
    # A wedge has no value in the last period of a discrete run.
    late = {name: wedge.paths["external"][-2] for name, wedge in comparison.wedges.items()}
    return {"": _known({**comparison.reports, **state}), "wedges": _known({**late, **state})}


def _steady_parts(found: epidsl.SteadyStates) -> dict[str, Named]:
    endemic = [state for state in found if state.kind == "endemic"]
    whole = {**found.parameters, "R0": found.R0, "endemic": len(endemic), "status": "solved"}
    states = {str(number): state for number, state in enumerate(endemic, start=1)}
    if found and found[0].kind == "disease-free":
        states["free"] = found[0]
    parts: dict[str, Named] = {name: _known(whole | _of_steady(state)) for name, state in states.items()}
    return parts | {"": parts["1"] if len(endemic) == 1 else _known(whole)}


def _of_steady(state: epidsl.SteadyState) -> dict[str, Any]:
    values = {**state.values, "welfare": state.welfare, "stability": state.stability}
    values |= {f"slope_{name}": slope for name, slope in state.slopes.items()}
    # One of each complex pair. Rounding keeps noise from ordering roots that share a real part.
    roots = sorted((z for z in state.eigenvalues if z.imag >= 0), key=lambda z: (round(z.real, 7), z.imag))
    for number, root in enumerate(roots, start=1):
        values |= {f"re_{number}": root.real, f"im_{number}": root.imag}
    return values


def _sweep_parts(sweep: epidsl.Sweep) -> dict[str, Named]:
    """A point with a single endemic steady state stands for that one."""
    points: dict[str, list[Mapping[str, Any]]] = {}
    for row in sweep.rows:
        points.setdefault(_part_name(row[sweep.columns[0]]), []).append(row)
    parts: dict[str, Named] = {}
    for name, rows in points.items():
        endemic = [row for row in rows if row.get("kind") == "endemic"]
        first, *rivals = endemic or rows
        values = {"status": first["status"]} if rivals else first
        parts[name] = _known({**values, "endemic": len(endemic)})
    return parts


_PARTS: dict[type, Callable[[Any], dict[str, Named]]] = {
    epidsl.Solution: _solution_parts,
    epidsl.Comparison: _comparison_parts,
    epidsl.SteadyStates: _steady_parts,
    epidsl.Sweep: _sweep_parts,
}


def _paths(result: epidsl.Solution | epidsl.Comparison | epidsl.Sweep) -> dict[str, Paths]:
    if isinstance(result, epidsl.Sweep):
        points = [point for point in _sweep_parts(result).values() if point["status"] == "solved"]
        names = {name for point in points for name, value in point.items() if isinstance(value, float)}
        return {"": {name: np.array([point.get(name, np.nan) for point in points]) for name in names}}
    sides = (
        {"": result} if isinstance(result, epidsl.Solution) else {"": result.first, "second": result.second}
    )
    return {part: _solution_paths(side) for part, side in sides.items() if side.status == "solved"}


def _solution_paths(solution: epidsl.Solution) -> Paths:
    paths = {"t": solution.t, **solution.paths}
    if solution.method == "grid" and len(states := solution.model.states) == 1:
        paths["value"] = solution.value({states[0].name: solution[states[0].name]})
    return paths


def _policy_map(solution: epidsl.Solution) -> bytes:
    """As bytes, since a worker may be ended at any moment and must leave nothing in the user's folder."""
    with tempfile.TemporaryDirectory() as folder:
        picture = Path(folder, "map.png")
        solution.plot_policy(picture)
        return picture.read_bytes()
