"""An interior-point method stops a hair short of its bounds. Users want L = 0, not 1e-11."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate
from epidsl.numeric.solvers.derivatives import Evaluator

_HAIRS = (1e-3, 1e-5, 1e-7, 1e-9)
_OBJECTIVE_CHANGE, _ROW_CHANGE = 1e-3, 1e-6
_LOSS = 1e-5  # the change in the objective once the rows are made good at their multipliers


def snap_to_bounds(evaluator: Evaluator, found: Iterate) -> Array:
    """Leaves the evaluator on the bounds that can be reached without harm, and gives the rows there."""
    program = evaluator.program
    x, lower, upper = (values[program.free] for values in (found.values, program.lower, program.upper))
    nearest = np.where(x - lower < upper - x, lower, upper)
    room, rows = abs(nearest - x), evaluator.rows(x)
    if not ((room > 0) & (room < _HAIRS[0])).any():
        return rows

    # Far into a discounted future the barrier holds variables further off, and a row matters less.
    allowed, is_equality = np.full(len(rows), _ROW_CHANGE), program.row_lower == program.row_upper
    allowed[program.imposed[is_equality[program.imposed] & (abs(found.multipliers) < 1e-2)]] *= 20

    def choices() -> Iterator[NDArray[np.bool_]]:
        yield room < _HAIRS[0]
        # One variable that a row is very sensitive to should not hold back the others.
        is_pressed = room < np.minimum(abs(found.bound_multipliers[program.free]), _HAIRS[0])
        if (is_pressed & (room > 0)).any():
            evaluator.rows(x)
            pattern = evaluator.wiring.jacobian
            is_harmless = abs(evaluator.slopes()) * room[pattern.columns] <= _ROW_CHANGE / 10
            is_pressed[pattern.columns[~is_harmless & (pattern.rows != OBJECTIVE_ROW)]] = False
            yield from (is_pressed | (room < hair) for hair in _HAIRS[1:])
        yield from (room < hair for hair in _HAIRS[1:])

    for chosen in choices():
        snapped = evaluator.rows(np.where(chosen, nearest, x))
        change = snapped - rows
        loss = change[OBJECTIVE_ROW] + found.multipliers @ change[program.imposed]
        is_free = abs(loss) <= _LOSS and abs(change[OBJECTIVE_ROW]) <= _OBJECTIVE_CHANGE
        if is_free and (abs(change) <= allowed)[1:].all():
            snapped[OBJECTIVE_ROW] = rows[OBJECTIVE_ROW]
            return snapped
    return evaluator.rows(x)
