"""Restating a control whose bounds move with time as a share of its range.

The range may close, as with `T in [0, Tbar]` while Tbar is still 0. As a constraint that leaves an
interior-point method no room, and trial policies would ignore it.
"""

from dataclasses import replace

import sympy

from epidsl.model.expressions import TIME
from epidsl.model.parts import Bounds, Constraint
from epidsl.model.rewriting import define_controls
from epidsl.numeric.restate.restated import Restated


def fix_moving_bounds(form: Restated) -> Restated:
    """Restate each control that has two finite bounds, of which one moves with time alone."""
    model = form.model
    moving = {part.name for part in (*model.states, *model.controls)}
    unit_range = Bounds(lower=sympy.S.Zero, upper=sympy.S.One)

    def is_timetable(constraint: Constraint) -> bool:
        used = model.depends_on(constraint.right)
        return constraint.along_path and not constraint.name and TIME.name in used and moving.isdisjoint(used)

    policies, shares, used_up = {}, [], list[Constraint]()
    for control in model.controls:
        # The language stores such a bound as a constraint at the control's own place in the file.
        own = [
            c for c in model.constraints if c.left == control.symbol and c.source.line == control.source.line
        ]
        limits = {c.relation: c for c in own if is_timetable(c) and c.source.file == control.source.file}
        lower = limits[">="].right if ">=" in limits else control.bounds.lower
        upper = limits["<="].right if "<=" in limits else control.bounds.upper
        if limits and not (control.constant or lower.is_infinite or upper.is_infinite):
            bounds = replace(
                unit_range, lower_open=control.bounds.lower_open, upper_open=control.bounds.upper_open
            )
            shares.append(replace(control, name=f"share of {control.name}", bounds=bounds))
            policies[control.name] = lower + (upper - lower) * shares[-1].symbol
            used_up += limits.values()
    if not policies:
        return form
    model = define_controls(model, policies)
    constraints = tuple(constraint for constraint in model.constraints if constraint not in used_up)
    return form.into(replace(model, controls=(*model.controls, *shares), constraints=constraints))
