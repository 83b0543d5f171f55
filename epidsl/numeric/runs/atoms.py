"""Atoms: the parts of a multiplier that sit on single dates, and what they add to an integral.

The multiplier of a constraint on the states is a measure (Hartl, Sethi and Vickson 1995). Its density is a
path like any other. Its atoms are where the shadow values jump.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy

from epidsl.model.expressions import names_in
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.reports import NoValue, with_numbers

_SPIKE = 1e40  # a density so high that nothing else in an integrand counts beside it


class Atom(NamedTuple):
    """A multiplier's `mass` at one `time`, in current value."""

    time: float
    mass: float


Atoms = Mapping[str, tuple[Atom, ...]]


def atom_terms(
    system: System, atoms: Atoms, expr: sympy.Expr, points_at: Callable[[Array], Points]
) -> tuple[Array, Array, Array]:
    """Return the time of each atom that `expr` reads, what it adds to the integral, and the discount there.

    An atom is the limit of ever narrower spikes, so it counts at the integrand's slope far out in the
    multiplier. That is 1 for `mu`, and 0 for `if(mu > 0, 1, 0)`. Raises NoValue where it is infinite.
    """
    found = [np.empty((3, 0))]
    for name in (name for name, row in atoms.items() if row and name in names_in(expr)):
        times, masses = np.transpose(atoms[name])
        points = points_at(times)
        slope, further = (
            system.evaluate([expr], with_numbers(points, {name: height}))[0] / height
            for height in (_SPIKE, 10 * _SPIKE)
        )
        if not (abs(further) <= 1.001 * abs(slope)).all():
            raise NoValue(f"it grows faster than {name}, which has an atom at t = {times[0]:g}")
        found.append(np.array([times, further * masses, points.discount]))
    times, terms, discounts = np.hstack(found)
    return times, terms, discounts
