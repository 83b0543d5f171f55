"""Holding at zero an epidemic that has no seed, as in a baseline run with `--set I=0`.

Left to its equations it would grow from any rounding error, and downwards too, which an optimiser welcomes.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import shadow_symbol
from epidsl.model.parts import Definition
from epidsl.numeric.evaluation.arrays import Mask, column
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate.restated import Prices, Restated

_MOST_GROWTH = 20.0  # in logs, over a finite horizon


def hold_unseeded(form: Restated) -> Restated:
    """Make definitions of the compartments that stay empty. Their shadow values are NaN."""
    model = form.model
    if model.switches:
        return form
    probe = form.probe
    empty = _stays_empty(probe)
    # The solvers need one state at least.
    if not empty.any() or empty.all() or not _is_explosive(probe, empty):
        return form
    held = {
        state.name: Definition(name=state.name, source=state.source, expr=sympy.S.Zero)
        for state, is_empty in zip(model.states, empty, strict=True)
        if is_empty
    }
    ends = ([None if end in held else end for end in (flow.origin, flow.target)] for flow in model.flows)
    flows = (
        replace(flow, origin=a, target=b) for flow, (a, b) in zip(model.flows, ends, strict=True) if a or b
    )
    restated = replace(
        model,
        states=tuple(state for state in model.states if state.name not in held),
        definitions=(*held.values(), *model.definitions),
        flows=tuple(flows),
        infected=(),
        guesses=tuple(guess for guess in model.guesses if guess.name not in held),
    )

    def way_back(points: Points) -> Prices:
        # The first case would start an epidemic, so the objective has no slope there.
        return {**points.extras, **{shadow_symbol(n).name: np.full(len(points.t), np.nan) for n in held}}

    return form.into(restated, way_back)


def _is_explosive(probe: Probe, empty: Mask) -> bool:
    """Whether a seed would outgrow discounting, and for long enough to magnify rounding errors."""
    seeds = 1e-9 * probe.size[empty]
    seeded = probe.start[:, None] + np.eye(len(empty))[:, empty] * seeds
    slopes = probe.values(probe.laws, seeded, probe.controls_at(0.0))[empty] / seeds
    rate = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0)).real.max() - probe.discount_rate
    return bool(rate > (_MOST_GROWTH / probe.fixed_end if probe.fixed_end else 0))


def _stays_empty(probe: Probe) -> Mask:
    """Shown by the formulas and not by samples, which could miss a brief import of cases."""
    system, empty = probe.system, (probe.start == 0) & probe.is_compartment
    empty &= ~(abs(probe.values(probe.laws, probe.start, probe.controls_at(0.5))[:, 0]) > 0)  # filled at once
    if not empty.any():
        return empty
    stated = column([system.lower(law) for law in probe.laws])
    while empty.any():
        inputs = ca.vertcat(system.x[np.flatnonzero(empty).tolist()], system.p)
        values = ca.SX(ca.DM(np.append(np.zeros(empty.sum()), system.parameters)))
        laws = ca.substitute(stated, inputs, values)
        if (kept := empty & [laws[i].is_zero() for i in range(len(empty))]).sum() == empty.sum():
            break
        empty = kept
    return empty
