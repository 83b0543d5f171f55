"""Telling why a problem could not be solved: infeasible, unbounded, or undefined somewhere."""

from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.numeric.discrete.direct import Direct
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.restate import relaxations as neighbours
from epidsl.numeric.runs.constraints import bounds_as_constraints, constraint_size
from epidsl.numeric.runs.periods import select


def undefined(direct: Direct) -> Diagnostic | None:
    """Where the model has no value under any of the policies tried."""
    system = direct.problem.system
    guess = direct.starts.guesses(direct.problem.first_end)[0]
    return first_fault(system, select(guess.points(system), slice(-1)))


def infeasibility(direct: Direct) -> Diagnostic | Path | None:
    """The constraints at fault, or else a feasible start, from the policy that breaks them least."""
    problem = direct.problem
    model, probe = problem.model, problem.probe
    points = direct.starts.guesses(problem.first_end)[0].points(problem.system)
    safe = {state.symbol for state, kept in zip(model.states, probe.stays_positive, strict=True) if kept}
    bounds = [
        b
        for b in bounds_as_constraints(model)
        if not (b.left in safe and b.relation == ">=" and b.right == 0)
    ]
    attempts = [(model, [*model.constraints])] if model.constraints else []
    attempts += [(neighbours.without_state_bounds(model), [*model.constraints, *bounds])] if bounds else []
    for kept, relaxed in attempts:
        sizes = [constraint_size(problem.system, constraint, points) for constraint in relaxed]
        if least := _optimum(direct, neighbours.elastic_model(kept, relaxed, sizes)):
            controls, slacks = np.split(least.controls, [len(model.controls)])
            feasible = Path(states=least.states, controls=controls, name="a feasible policy")
            return neighbours.constraints_at_fault(relaxed, sizes, slacks[:, 0]) or feasible
    return None


def unboundedness(direct: Direct) -> Diagnostic | None:
    """Fences are put around what is unlimited and moved out. The objective must keep improving as much."""
    problem, optima = direct.problem, []
    for reach in neighbours.FENCES:
        fenced = neighbours.fenced_model(
            problem.model, problem.probe.control_bounds, problem.probe.control_size, reach
        )
        if fenced.controls == problem.model.controls or not (optimum := _optimum(direct, fenced)):
            return None
        optima.append(optimum)
    costs = [-problem.sign * optimum.objective for optimum in optima]
    return neighbours.runaway_control(fenced, costs, optima[0].controls, optima[-1].controls)


def _optimum(direct: Direct, model: Model) -> Path | None:
    other = Direct(Starts(Problem(replace(model, guesses=()), is_cut=True)), direct.progress)
    return next(iter(other.optima(direct.problem.first_end, most_starts=3)), None)
