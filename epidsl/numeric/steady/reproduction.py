"""The basic reproduction number is taken in a wholly susceptible population."""

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.steady.equations import RestEquations
from epidsl.numeric.steady.newton import NEARLY_ZERO
from epidsl.symbolic.next_generation import infection_terms, is_new_infection


def wholly_susceptible(model: Model, start: Array) -> Array:
    """Return the initial states, with each connected population moved to its susceptible compartments."""
    index = {state.name: i for i, state in enumerate(model.states)}
    population = np.arange(len(start))
    susceptible = np.zeros(len(start), bool)
    for flow in model.flows:
        if flow.origin and flow.target:
            population[population == population[index[flow.target]]] = population[index[flow.origin]]
            susceptible[index[flow.origin]] |= is_new_infection(flow, model)
    moved = start.copy()
    moved[[index[name] for name in model.infected]] = 0
    for label in set(population[susceptible].tolist()):
        members = population == label
        weights = (start if start[members & susceptible].any() else np.ones(len(start))) * susceptible
        moved[members] = start[members].sum() * weights[members] / weights[members].sum()
    return moved


def reproduction_number(equations: RestEquations, z: Array) -> float:
    """Return the spectral radius of the next-generation matrix at `z`, or its limit where that is 0/0.

    Infinite if some infection never ends, or if the first cases infect without limit, as under `sqrt(I)`.
    """
    if not np.isnan(radius := _radius(equations, z)):
        return radius
    near, nearer = (
        _radius(equations, np.where(z == 0, gap, z)) for gap in (NEARLY_ZERO, 1e-20 * NEARLY_ZERO)
    )
    return np.inf if nearer > 1.01 * near else near


def _radius(equations: RestEquations, z: Array) -> float:
    model = equations.model
    infected = [equations.names.index(name) for name in model.infected]
    new, net_exits = infection_terms(model)
    slopes = equations.slopes(new + net_exits, z)[:, infected]
    if not np.isfinite(slopes).all():
        return np.nan
    births, exits = np.split(slopes, 2)
    try:
        return float(abs(np.linalg.eigvals(np.linalg.solve(exits, births))).max())
    except np.linalg.LinAlgError:
        return np.inf
