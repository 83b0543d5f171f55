"""Restating a control that drains a state as a rate per head of that state.

With `X' = ... - T`, writing `T = v*X` lets X be kept in logs. That is the only way to follow X to 1e-20
under a cost such as `(T/X)^2`. It cannot describe a path on which X reaches zero.
"""

from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.parts import Bounds, Constraint, Control
from epidsl.model.rewriting import define_controls
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.restate.restated import Restated


def drains(probe: Probe) -> dict[int, int]:
    """For each control that alone could take a positive state below zero, that state; by position."""
    model, (lower, _) = probe.system.model, probe.control_bounds
    found: dict[int, int] = {}
    middling = probe.controls_at(0.5)
    floored = (probe.state_bounds[0] == 0) & (probe.start > 0) & ~probe.stays_positive
    for i in np.flatnonzero(floored):
        emptied = np.where(np.arange(len(probe.start)) == i, 1e-30 * probe.start, probe.start)
        rate = probe.values(probe.laws, emptied, middling)[i, 0]
        for j in np.flatnonzero(lower == 0):
            idle = np.where(np.arange(len(lower)) == j, 0, middling)
            if (
                not model.controls[j].constant
                and rate < 0
                and probe.values(probe.laws, emptied, idle)[i, 0] > 1e-9 * rate
            ):
                found.setdefault(int(j), int(i))
    return found


def is_needed(probe: Probe) -> bool:
    """Whether the payoff blows up as a drained state empties."""
    for i in drains(probe).values():
        states = np.repeat(probe.start[:, None], 2, axis=1)
        states[i] *= [1e-10, 1e-20]
        small, tiny = abs(probe.values(probe.payoff, states, probe.controls_at(0.5))).sum(axis=0)
        if not tiny <= 100 * small:
            return True
    return False


def drain_per_head(form: Restated) -> Restated:
    """Restate each control that drains a state. Its upper bound becomes a constraint."""
    model, probe = form.model, form.probe
    policies, rates, limits = {}, [], []
    for j, i in drains(probe).items():
        control, state = model.controls[j], model.states[i]
        rate = Control(
            name=f"{control.name} per {state.name}", source=control.source, bounds=Bounds(lower=sympy.S.Zero)
        )
        policies[control.name] = rate.symbol * state.symbol
        rates.append(rate)
        if not (upper := control.bounds.upper).is_infinite:
            text = f"{control.name} <= {upper}"
            limits.append(
                Constraint(left=control.symbol, relation="<=", right=upper, text=text, source=control.source)
            )
    if not policies:
        return form
    model = define_controls(model, policies)
    controls, constraints = (*model.controls, *rates), (*model.constraints, *limits)
    return form.into(replace(model, controls=controls, constraints=constraints))
