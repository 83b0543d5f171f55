"""Telling why a problem could not be solved: infeasible, unbounded, or undefined somewhere."""

from dataclasses import replace
from functools import partial

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.numeric.discrete.direct import Direct
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.problem.faults import first_fault
from epidsl.numeric.restate import relaxations
from epidsl.numeric.runs.periods import select
from epidsl.numeric.search.diagnosis import Optimum, least_breach, runaway


def undefined(direct: Direct) -> Diagnostic | None:
    """Return where the model has no value under the first policy tried, if anywhere."""
    system = direct.problem.system
    guess = direct.starts.guesses(direct.problem.first_end)[0]
    return first_fault(system, select(guess.points(system), slice(-1)))


def infeasibility(direct: Direct) -> Diagnostic | Path | None:
    """Return the constraints at fault, or else a feasible start."""
    problem = direct.problem
    trial = direct.starts.guesses(problem.first_end)[0].points(problem.system)
    cause = least_breach(problem.probe, trial, partial(_optimum, direct))
    if not isinstance(cause, Path):
        return cause
    controls = cause.controls[: len(problem.model.controls)]
    return Path(states=cause.states, controls=controls, name="a feasible policy")


def unboundedness(direct: Direct) -> Diagnostic | None:
    """Return the control that can improve the objective without limit, if there is one."""
    model, probe = direct.problem.model, direct.problem.probe
    fence = partial(relaxations.fenced_model, model, probe.control_bounds, probe.control_size)
    return runaway(model, fence, partial(_optimum, direct))


def _optimum(direct: Direct, model: Model) -> Optimum[Path] | None:
    other = Direct(Starts(Problem(replace(model, guesses=()), is_cut=True)), direct.progress)
    best = next(iter(other.optima(direct.problem.first_end, most_starts=3)), None)
    return Optimum(-other.problem.sign * best.objective, best.controls, best) if best else None
