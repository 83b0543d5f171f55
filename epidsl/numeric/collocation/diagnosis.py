"""Telling whether a problem that collocation could not solve is infeasible or unbounded."""

from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Constraint, Control, Horizon
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.refinement import Diverges
from epidsl.numeric.collocation.search import Hint, Search
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate import relaxations as neighbours
from epidsl.numeric.runs.constraints import bounds_as_constraints, constraint_size
from epidsl.numeric.runs.outcome import Outcome

_FENCED_EFFORT = 40_000  # a runaway shows long before its optimum is resolved


def infeasibility(search: Search) -> Diagnostic | Hint | None:
    """The constraints at fault, or else a feasible start, from the policy that breaks them least."""
    model, probe = search.problem.model, search.problem.probe
    points = search.first_guesses[0].path.at_nodes((0.0, 1.0))
    bounds = [bound for bound in bounds_as_constraints(model) if not _holds_anyway(probe, bound)]
    attempts = [(model, [*model.constraints])] if model.constraints else []
    attempts += [(neighbours.without_state_bounds(model), [*model.constraints, *bounds])] if bounds else []
    for kept, relaxed in attempts:
        sizes = [constraint_size(probe.system, constraint, points) for constraint in relaxed]
        if least := _optimum(search, neighbours.elastic_model(kept, relaxed, sizes), verify=True):
            slacks = least.path.u.values[0, 0, len(model.controls) :]
            return neighbours.constraints_at_fault(relaxed, sizes, slacks) or _feasible_start(model, least)
    return None


def conflicting_equalities(search: Search, outcome: Outcome) -> Diagnostic | None:
    """Return the constraints at fault, if an answer met its equalities only within a coarse mesh's leeway."""
    has_equalities = any(constraint.relation == "==" for constraint in search.problem.model.constraints)
    if not has_equalities or outcome.checks["constraints"].passed:
        return None
    cause = infeasibility(search)
    return cause if isinstance(cause, Diagnostic) else None


def unboundedness(search: Search) -> Diagnostic | None:
    """Fences are put around what is unlimited and moved out. The objective must keep improving as much."""
    optima = []
    for reach in neighbours.FENCES:
        fenced = _fenced(search, reach)
        if fenced.controls == search.problem.model.controls or not (optimum := _optimum(search, fenced)):
            return None
        optima.append(optimum)
    near, _, far = (optimum.path.at_nodes((0.5,)).controls for optimum in optima)
    return neighbours.runaway_control(fenced, [optimum.cost for optimum in optima], near, far)


def _optimum(search: Search, model: Model, verify: bool = False) -> Candidate | None:
    other = Search(Probe.of(model), 1e-3, None, search.refiner.progress)
    if not verify:
        with other.refiner.within(_FENCED_EFFORT):
            return next(iter(other.rough_optima(other.first_guesses)), None)
    try:
        found = other.run()
    except Diverges:
        return None
    return found[0].candidate if found else None


def _feasible_start(model: Model, least: Candidate) -> Hint:
    def sample(t: Array, side: Array) -> Points:
        found = least.path.sample(t, side)
        return replace(found, controls=found.controls[: len(model.controls)])

    return Hint("a feasible policy", least.path.edges, sample)


def _holds_anyway(probe: Probe, bound: Constraint) -> bool:
    i = [state.symbol for state in probe.system.model.states].index(bound.left)
    return bound.relation == ">=" and not np.isfinite(probe.state_bounds[0][i])


def _fenced(search: Search, reach: float) -> Model:
    probe, duration = search.problem.probe, search.starts.end
    model = neighbours.fenced_model(probe.system.model, probe.control_bounds, probe.control_size, reach)
    if model.horizon.kind != "free":
        return model
    source = model.horizon.source
    bounds = Bounds(lower=sympy.Float(1e-3 * duration), upper=sympy.Float(duration * reach**0.5))
    end = Control(name="the horizon", source=source, bounds=bounds, constant=True)
    return replace(
        model, controls=(*model.controls, end), horizon=Horizon(kind="finite", source=source, expr=end.symbol)
    )
