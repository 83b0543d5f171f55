"""Telling whether a problem that collocation could not solve is infeasible or unbounded."""

from dataclasses import replace
from functools import partial

import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Control, Horizon
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.search import Hint, Search
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate import relaxations
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.search.diagnosis import Diverges, Optimum, least_breach, runaway
from epidsl.numeric.search.thresholds import FENCED_EFFORT, ROUGH


def infeasibility(search: Search) -> Diagnostic | Hint | None:
    """Return the constraints at fault, or else a feasible start."""
    trial = search.first_guesses[0].path.at_nodes((0.0, 1.0))
    cause = least_breach(search.problem.probe, trial, partial(_optimum, search, verify=True))
    return _feasible_start(search.problem.model, cause) if isinstance(cause, Candidate) else cause


def conflicting_equalities(search: Search, outcome: Outcome) -> Diagnostic | None:
    """Return the constraints at fault, if an answer met its equalities only within a coarse mesh's leeway."""
    has_equalities = any(constraint.relation == "==" for constraint in search.problem.model.constraints)
    if not has_equalities or outcome.checks["constraints"].passed:
        return None
    cause = infeasibility(search)
    return cause if isinstance(cause, Diagnostic) else None


def unboundedness(search: Search) -> Diagnostic | None:
    """Return the control that can improve the objective without limit, if there is one."""
    return runaway(search.problem.model, partial(_fenced, search), partial(_optimum, search))


def _optimum(search: Search, model: Model, verify: bool = False) -> Optimum[Candidate] | None:
    other = Search(Probe.of(model), ROUGH, None, search.refiner.progress)
    try:
        if verify:
            best = found[0].candidate if (found := other.run()) else None
        else:
            # Wider fences make trials quicker and their first horizon shorter, which would pass for a gain.
            guesses = (
                other.starts.guesses(search.starts.end) if other.problem.infinite else other.first_guesses
            )
            with other.refiner.within(FENCED_EFFORT):
                best = next(iter(other.rough_optima(guesses)), None)
    except Diverges:
        return None
    return Optimum(best.cost, best.path.at_nodes((0.5,)).controls, best) if best else None


def _feasible_start(model: Model, least: Candidate) -> Hint:
    def sample(t: Array, side: Array) -> Points:
        found = least.path.sample(t, side)
        return replace(found, controls=found.controls[: len(model.controls)])

    return Hint("a feasible policy", least.path.edges, sample)


def _fenced(search: Search, reach: float) -> Model:
    probe, duration = search.problem.probe, search.starts.end
    model = relaxations.fenced_model(probe.system.model, probe.control_bounds, probe.control_size, reach)
    if model.horizon.kind != "free":
        return model
    source = model.horizon.source
    bounds = Bounds(lower=sympy.Float(1e-3 * duration), upper=sympy.Float(duration * reach**0.5))
    end = Control(name="the horizon", source=source, bounds=bounds, constant=True)
    return replace(
        model, controls=(*model.controls, end), horizon=Horizon(kind="finite", source=source, expr=end.symbol)
    )
