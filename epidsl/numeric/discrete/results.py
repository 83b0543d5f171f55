"""From a solution in discrete time to the outcome that a user reads, lengthened if its reports need that."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.discrete.ddp.chattering import chatters
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.search import Found, Search
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.answer import Answer
from epidsl.numeric.runs.atoms import Atom
from epidsl.numeric.runs.outcome import Outcome, Rival, status_of
from epidsl.numeric.runs.periods import Periods, select
from epidsl.numeric.runs.reports import Reporter
from epidsl.numeric.verify.evidence import Evidence, Reading, Step

_MOST_LENGTHENINGS = 2


def outcome_of(form: Restated, search: Search, method: str, found: Found) -> Outcome:
    """Return the outcome on the original of `form`, whose own model the search has solved."""
    ties = search.ties(found) if found.passed else []
    evidence = _evidence(form, search.problem, found, ties)
    for _ in range(_MOST_LENGTHENINGS if found.passed else 0):
        if "horizon" not in evidence.to_refine(search.tol) or not (longer := search.lengthened(found)):
            break
        found, evidence = longer, _evidence(form, search.problem, longer, ties)
    path, run = found.cut.path, evidence.answer.run
    shown = [*form.variable_names, *run.start().extras]

    def paths(t: Array) -> dict[str, Array]:
        rows = run.paths(t)
        return {name: rows[name] for name in shown if name in rows}

    status, reason = status_of(found.checks, form.model.source)
    outcome = Outcome(
        model=form.original,
        status=status,
        method=method,
        agent=search.problem.agent,
        objective=path.objective,
        t=found.run.points.t,
        paths=paths(found.run.points.t),
        multipliers=evidence.answer.multipliers,
        atoms=run.atoms,
        checks=found.checks,
        other_optima=tuple(Rival(rival.objective, rival.name) for rival in found.rivals),
        reason=reason,
        warnings=(*search.problem.conditions.gaps, *_switching(search.problem, found.run)),
        details={"horizon": path.end, "start": path.name},
        sampler=paths,
        answer=_answer(form, search, path),
    )
    return evidence.stated_in(outcome)


def _switching(problem: Problem, run: Periods) -> Iterator[Diagnostic]:
    """Yield a warning for each control that is switched to and fro, in a pattern that is one of many."""
    controls, sizes = run.points.controls, problem.probe.control_size
    is_linear = np.array([control in problem.linear_controls for control in problem.model.controls], bool)
    # At a linear cost, a few pulses can already be timed in many ways that are each a local optimum.
    is_switched = chatters(controls, sizes) | (chatters(controls, sizes, many=5) & is_linear)
    for control in compress(problem.model.controls, is_switched):
        name, alike = control.name, "equilibria" if problem.agent == "private" else "about as good"
        yield Diagnostic(
            f"{name} chatters: it is switched every few periods, and other such patterns may be {alike}",
            control.source,
            f"read its mean over some periods, or add a cost in {name}^2 for a steady policy",
            "warning",
        )


def _evidence(form: Restated, problem: Problem, found: Found, ties: list[tuple[Path, Path]]) -> Evidence:
    def reading(path: Path) -> Reading:
        run = found.run
        if path is not found.cut.path:
            run = replace(
                path.run(problem.system, min(run.end, path.end) if run.infinite else None), rest=run.rest
            )
        return _reading(form, problem, path, run)

    answer = reading(found.cut.path)
    steps = {"method": Step(reading(found.second), answer)} if found.second else {}
    if shorter := found.cut.shorter:
        # The end bends the longer path as it bent the shorter, only that much later.
        steps["horizon"] = Step(reading(shorter), answer, found.run.end - found.cut.path.end + shorter.end)
    return Evidence(answer, steps, [Step(reading(one), reading(other)) for one, other in ties])


def _reading(form: Restated, problem: Problem, path: Path, run: Periods) -> Reading:
    def priced(points: Points | None) -> Points | None:
        return points and replace(points, extras=form.prices(points))

    named = [f"mu_{constraint.name}" for constraint in problem.model.constraints if constraint.name]
    last = {name: float(path.prices[name][-1]) for name in named if name in path.prices}
    atoms = {name: (Atom(float(path.end), mass),) for name, mass in last.items() if mass and not run.infinite}
    public = Periods(
        run.system, priced(run.points) or run.points, run.infinite, priced(run.later), priced(run.rest), atoms
    )
    return Reading(
        public, path.objective, {name: path.numbers[name] for name in named if name in path.numbers}
    )


def _answer(form: Restated, search: Search, path: Path) -> Answer:
    system = search.problem.system
    points = path.points(system)

    def sample(t: Array, side: Array) -> Points:
        chosen = select(points, np.rint(t).astype(int))
        return form.in_original_variables(system, replace(chosen, extras=form.prices(chosen)))

    def earned(end: float) -> float:
        return Reporter(Periods(system, points)).objective() if search.problem.infinite else path.objective

    return Answer(points.t, sample, earned, search.starts.size(path))
