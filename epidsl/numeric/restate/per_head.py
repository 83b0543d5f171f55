"""Restating a control that drains a state as a rate per head of that state.

With `X' = ... - T`, writing `T = v*X` lets X be kept in logs. That is the only way to follow X to 1e-20
under a cost such as `(T/X)^2`. It cannot describe a path on which X reaches zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from epidsl.model.parts import Bounds, Constraint, Control
from epidsl.model.rewriting import define_controls
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.restate.restated import Restated


class _Drain(NamedTuple):
    """The place of a state, and whether the payoff blows up as that state is emptied."""

    state: int
    has_pole: bool


def is_needed(probe: Probe) -> bool:
    """Return whether the payoff blows up as a drained state empties."""
    return any(drain.has_pole for drain in _drains(probe).values())


def drain_per_head(form: Restated) -> Restated:
    """Restate each control that drains a state. A bound of it, other than zero, becomes a constraint."""
    model, probe = form.model, form.probe
    policies, rates, limits = {}, [], []
    for j, (i, _) in _drains(probe).items():
        control, state = model.controls[j], model.states[i]
        lower, upper = (sympy.S.Zero if bound[j] == 0 else None for bound in probe.control_bounds)
        bounds = Bounds(
            lower=-sympy.oo if lower is None else lower, upper=sympy.oo if upper is None else upper
        )
        rates.append(Control(name=f"{control.name} per {state.name}", source=control.source, bounds=bounds))
        policies[control.name] = rates[-1].symbol * state.symbol
        for relation, bound, zero in (
            (">=", control.bounds.lower, lower),
            ("<=", control.bounds.upper, upper),
        ):
            if zero is None and not bound.is_infinite:
                text, left = f"{control.name} {relation} {bound}", control.symbol
                limits.append(
                    Constraint(left=left, relation=relation, right=bound, text=text, source=control.source)  # type: ignore[arg-type]
                )
    if not policies:
        return form
    model = define_controls(model, policies)
    controls, constraints = (*model.controls, *rates), (*model.constraints, *limits)
    return form.into(replace(model, controls=controls, constraints=constraints))


def _drains(probe: Probe) -> dict[int, _Drain]:
    """Return, by its place, each control that alone could take a state below zero that must stay above it.

    A pole in the payoff is as firm as a bound, since no path with a value can cross it.
    """
    model, (lower, upper) = probe.system.model, probe.control_bounds
    may_rest = (lower <= 0) & (upper >= 0) & ~np.array([control.constant for control in model.controls], bool)
    found: dict[int, _Drain] = {}
    for i in np.flatnonzero((probe.start > 0) & ~probe.stays_positive).tolist():
        emptied = np.where(np.arange(len(probe.start)) == i, 1e-30 * probe.start, probe.start)
        for controls in map(probe.controls_at, (0.5, 0.1, 0.9)):
            if not (rate := probe.values(probe.laws, emptied, controls)[i, 0]) < -1e-20 * probe.start[i]:
                continue
            drain = _Drain(i, _has_pole(probe, i, controls))
            for j in (
                np.flatnonzero(may_rest).tolist() if drain.has_pole or probe.state_bounds[0][i] == 0 else ()
            ):
                idle = np.where(np.arange(len(lower)) == j, 0, controls)
                if probe.values(probe.laws, emptied, idle)[i, 0] > 1e-9 * rate:
                    found.setdefault(j, drain)
            break
    return found


def _has_pole(probe: Probe, i: int, controls: Array) -> bool:
    states = np.repeat(probe.start[:, None], 2, axis=1)
    states[i] *= [1e-10, 1e-20]
    small, tiny = abs(probe.values(probe.payoff, states, controls)).sum(axis=0)
    return not tiny <= 100 * small
