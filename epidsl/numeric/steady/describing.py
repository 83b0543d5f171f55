"""A root is described as a steady state in the model's own names."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.expressions import Discounted
from epidsl.model.parts import Control, State
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.steady.distinct import Root
from epidsl.numeric.steady.equations import RestEquations
from epidsl.numeric.steady.linearisation import linearise
from epidsl.numeric.steady.newton import NEARLY_ZERO, Batch, Newton
from epidsl.numeric.steady.pricing import Pricing
from epidsl.numeric.steady.results import Kind, RestPoint
from epidsl.numeric.steady.roots import RootSearch


def kind_of(equations: RestEquations, z: Array) -> Kind | None:
    infected = [equations.names.index(name) for name in equations.model.infected]
    if not infected:
        return None
    return (
        "endemic" if (z[infected] > NEARLY_ZERO)[~equations.accumulates[infected]].any() else "disease-free"
    )


def describe(
    search: RootSearch, roots: Sequence[Root], priced: RestEquations | None
) -> tuple[RestPoint, ...]:
    """Return the steady state. `priced` adds shadow values where the model has no free control."""
    equations, model = search.equations, search.equations.model
    if not roots:
        return ()
    z = np.array([root.z for root in roots])
    z[(abs(z) < 1e-13 * search.newton.size) & np.isinf(equations.lower)] = 0
    full = priced or equations
    if priced:
        z = _with_prices(priced, z)
    left_out = {equations.names[i] for i in np.flatnonzero(equations.accumulates)}
    shown = [part for part in model.definitions if left_out.isdisjoint(model.depends_on(part.expr))]
    definitions = _named(full, {part.name: part.symbol for part in shown}, z)
    slopes = _named(full, _slopes(full), z)
    welfare = _named(full, _welfare(equations, left_out), z)

    points = []
    for k, root in enumerate(roots):
        own = {name: value for name, value in zip(full.names, z[k], strict=True) if name not in left_out}
        chosen = {name: own[name] for name in equations.names[: len(equations.choices)] if name in own}
        between = {equations.names[i] for i in equations.controls if root.point.free[0, i]}
        linearisation = linearise(equations, root, search.newton.size)
        points.append(
            RestPoint(
                values=_known(chosen | definitions[k] | own),
                welfare=_known(welfare[k]).get("welfare"),
                kind=kind_of(equations, root.z),
                binding=tuple(_binding(equations, root)),
                slopes=_known({name: slope for name, slope in slopes[k].items() if name not in between}),
                continuum=tuple(equations.names[i] for i in np.flatnonzero(root.varies)),
                linearisation=linearisation,
                relations=tuple(equations.relations[i] for i in np.flatnonzero(root.point.enforced[0])),
                held=dict(_held(equations, root)),
                notes=(*_notes(equations, root), *_along_continuum(search, root, linearisation.stability)),
            )
        )
    return tuple(points)


def _named(equations: RestEquations, exprs: dict[str, sympy.Expr], z: Array) -> list[dict[str, float]]:
    values = equations.values(list(exprs.values()), z) if exprs else np.zeros((len(z), 0))
    return [dict(zip(exprs, row, strict=True)) for row in values]


def _slopes(equations: RestEquations) -> dict[str, sympy.Expr]:
    conditions = equations.conditions.controls if equations.conditions else ()
    return {c.control.name: equations.first_order(c) if c.control.constant else c.slope for c in conditions}


def _known(values: dict[str, float]) -> dict[str, float]:
    return {
        name: float(value) if abs(value) > 1e-60 else 0.0
        for name, value in values.items()
        if np.isfinite(value)
    }


def _welfare(equations: RestEquations, left_out: set[str]) -> dict[str, sympy.Expr]:
    model = equations.model
    if model.objective is None or model.discount is None:
        return {}
    payoff = model.objective.expr
    if isinstance(payoff, Discounted):
        payoff = payoff.args[0]
    elif model.objective.is_whole:
        return {}
    if not left_out.isdisjoint(model.depends_on(payoff)):
        return {}
    return {"welfare": payoff / (1 - model.discount_factor if equations.is_discrete else model.discount_rate)}


def _with_prices(equations: RestEquations, states: Array) -> Array:
    """NaN stands for the shadow values where they are not finite and unique."""
    newton, adjoints = Newton(equations), equations.adjoints
    pricing = Pricing(newton)
    z = np.zeros((len(states), equations.count))
    z[:, equations.states] = states
    unknown = np.zeros(z.shape, bool)
    unknown[:, adjoints] = True
    batch, solved = pricing.solve(pricing.fitted(Batch(z, unknown, unknown)))
    slopes = np.nan_to_num(equations(z)[1][:, adjoints[:, None], adjoints])
    solved &= np.linalg.slogdet(slopes)[0] != 0
    batch.z[(abs(batch.z) < 1e-13 * newton.size) & unknown] = 0
    batch.z[np.ix_(~solved, equations.prices)] = np.nan
    return batch.z


def _binding(equations: RestEquations, root: Root) -> Iterator[str]:
    free = root.point.free[0]
    for i in equations.controls[~free[equations.controls]]:
        yield f"{equations.names[i]} {'min' if root.z[i] == equations.lower[i] else 'max'}"
    yield from (c.label for c, i in zip(equations.constraints, equations.multipliers, strict=True) if free[i])


def _held(equations: RestEquations, root: Root) -> Iterator[tuple[str, sympy.Expr]]:
    parts: tuple[State | Control, ...] = (*equations.model.states, *equations.model.controls)
    for i in np.flatnonzero(~root.point.free[0] & ~equations.accumulates):
        if i >= len(parts) or abs(root.z[i]) <= NEARLY_ZERO:
            yield equations.names[i], sympy.S.Zero
        else:
            bounds = parts[i].bounds
            yield equations.names[i], bounds.lower if root.z[i] == equations.lower[i] else bounds.upper


def _along_continuum(search: RootSearch, root: Root, stability: str) -> Iterator[str]:
    equations = search.equations
    moving = np.flatnonzero(root.varies)
    for point in root.members:
        other = linearise(equations, replace(root, point=point), search.newton.size).stability
        if other != stability:
            where = ", ".join(f"{equations.names[i]} = {point.z[0, i]:.3g}" for i in moving)
            yield f"stability changes along the continuum: {other} at {where}, for one"
            return


def _notes(equations: RestEquations, root: Root) -> Iterator[str]:
    conditions = equations.conditions
    if loose := [equations.names[i] for i in np.flatnonzero(root.loose_prices)]:
        yield f"the conditions do not determine {', '.join(loose)}; one solution is shown"
    if conditions is None:
        for constraint in equations.model.constraints:
            if constraint.along_path:
                left, right, excess = equations.values(
                    [constraint.left, constraint.right, constraint.excess], root.point.z
                )[0]
                if (abs(excess) if constraint.relation == "==" else excess) > 1e-8 * (abs(left) + abs(right)):
                    yield f"breaks the constraint {constraint.label}"
    elif conditions.agent == "planner" and not root.point.free[0, equations.multipliers].any():
        curvature = equations.sign * np.diag(equations.dated_slopes(root.z)[0])
        for i in equations.controls[root.point.free[0, equations.controls]]:
            if curvature[i] > 0:
                yield f"{equations.names[i]} fails the second-order condition, so staying here is not optimal"
