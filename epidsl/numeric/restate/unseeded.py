"""Holding at zero an epidemic that has no seed, as in a baseline run with `--set I=0`.

Left to its equations it would grow from any rounding error, and downwards too, which an optimiser welcomes.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import shadow_symbol
from epidsl.model.parts import Definition
from epidsl.numeric.evaluation.arrays import Array, Mask, column
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.trajectory import Trajectory

_MOST_GROWTH = 20.0  # in logs, over a finite horizon


class _Held(Definition):
    """A compartment that is always empty."""


def with_unseeded_held(probe: Probe) -> Probe:
    model = probe.system.model
    if model.switches:
        return probe
    empty = _stays_empty(probe)
    # The solvers need one state at least.
    if not empty.any() or empty.all() or not _is_explosive(probe, empty):
        return probe
    held = {
        state.name: _Held(name=state.name, source=state.source, expr=sympy.S.Zero)
        for state, is_empty in zip(model.states, empty, strict=True)
        if is_empty
    }
    ends = ([None if end in held else end for end in (flow.origin, flow.target)] for flow in model.flows)
    flows = (
        replace(flow, origin=a, target=b) for flow, (a, b) in zip(model.flows, ends, strict=True) if a or b
    )
    return Probe.of(
        replace(
            model,
            states=tuple(state for state in model.states if state.name not in held),
            definitions=(*held.values(), *model.definitions),
            flows=tuple(flows),
            infected=(),
            guesses=tuple(guess for guess in model.guesses if guess.name not in held),
        )
    )


def with_held_shadows(run: Trajectory) -> Trajectory | None:
    """NaN, since the first case would start an epidemic. None if nothing is held."""
    held = [shadow_symbol(d.name).name for d in run.system.model.definitions if isinstance(d, _Held)]

    def sample(t: Array, side: Array) -> Points:
        points = run.sample(t, side)
        return replace(points, extras={**points.extras, **dict.fromkeys(held, np.full(len(t), np.nan))})

    return replace(run, sample=sample) if held else None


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
    stated = column([system.lower(law) for law in probe.laws])
    while empty.any():
        inputs = ca.vertcat(system.x[np.flatnonzero(empty).tolist()], system.p)
        values = ca.SX(ca.DM(np.append(np.zeros(empty.sum()), system.parameters)))
        laws = ca.substitute(stated, inputs, values)
        if (kept := empty & [laws[i].is_zero() for i in range(len(empty))]).sum() == empty.sum():
            break
        empty = kept
    return empty
