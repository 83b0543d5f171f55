"""Shadow values from their derived laws, swept backwards along a given path."""

from dataclasses import replace

import casadi as ca
import numpy as np

from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.evaluation.arrays import Mask, column
from epidsl.numeric.problem.lowering import Lowering
from epidsl.numeric.simulation.recursion import Recurrence


def with_swept_shadows(problem: Problem, path: Path, unknown: Mask) -> Path:
    """`unknown` marks, by state and period, the shadow values to replace. A price that is missing is zero."""
    system, conditions, adjoints = problem.derived, problem.conditions, problem.conditions.adjoints
    names = [adjoint.symbol.name for adjoint in adjoints]
    priced = [*names, *(limit.multiplier.name for limit in conditions.path_constraints)]
    path = replace(
        path,
        prices={name: np.zeros(path.end + 1) for name in priced} | dict(path.prices),
        numbers={limit.multiplier.name: 0.0 for limit in conditions.end_constraints} | dict(path.numbers),
    )
    shadows = np.reshape([path.prices[name] for name in names], (len(names), path.end + 1))
    replaced = ~np.isfinite(shadows)
    replaced[: len(unknown)] |= unknown
    if not replaced.any():
        return path

    points = problem.with_symbols(path)
    key = "costates", *points.extras, *(adjoint.law for adjoint in adjoints)
    earlier = system.shared(key, lambda: _costate_steps(problem, list(points.extras)))
    values = np.array([np.broadcast_to(row, path.end + 1) for row in points.extras.values()])
    backwards = (
        rows[:, -2::-1] for rows in (points.t[None], path.states, path.controls, values, replaced, shadows)
    )
    last = np.nan_to_num(shadows[:, -1], posinf=0, neginf=0)
    swept = earlier(last, system.parameters, *backwards)
    return replace(path, prices={**path.prices, **dict(zip(names, swept[:, ::-1], strict=True))})


def _costate_steps(problem: Problem, extra_names: list[str]) -> Recurrence:
    system, adjoints = problem.derived, problem.conditions.adjoints
    later, flags, kept = (ca.SX.sym(name, len(adjoints)) for name in ("later", "flags", "kept"))
    extras = {name: ca.SX.sym("extra") for name in extra_names}
    following = {adjoint.next.name: later[i] for i, adjoint in enumerate(adjoints)}
    lower = Lowering(problem.conditions.model, system.bindings() | extras | following)
    earlier = ca.densify(ca.if_else(flags, column([lower(adjoint.law) for adjoint in adjoints]), kept))
    inputs = [later, system.p, system.t, system.x, system.u, column([*extras.values()]), flags, kept]
    return Recurrence(ca.Function("costates", inputs, [earlier], {"cse": True}))
