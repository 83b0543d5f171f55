"""An interior-point method stops just short of its bounds, so its answer is projected onto them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.blocks import OBJECTIVE_ROW, Iterate
from epidsl.numeric.solvers.derivatives import Evaluator

_REACHES = (1e-3, 1e-5, 1e-7, 1e-9)  # scaled distances to a bound, the boldest tried first
_OBJECTIVE_CHANGE, _ROW_CHANGE = 1e-3, 1e-6  # scaled changes that are too small for any check to see
_LOSS = 1e-5  # the change in the objective once the rows are made good at their multipliers


def project_on_bounds(evaluator: Evaluator, found: Iterate) -> Array:
    """Leave the evaluator on the bounds that can be reached without harm, and return the rows there."""
    program = evaluator.program
    x, lower, upper = (values[program.free] for values in (found.values, program.lower, program.upper))
    nearest = np.where(x - lower < upper - x, lower, upper)
    room, rows = abs(nearest - x), evaluator.rows(x)
    if not ((room > 0) & (room < _REACHES[0])).any():
        return rows

    # Far into a discounted future the barrier holds variables further off, and a row matters less.
    allowed, is_equality = np.full(len(rows), _ROW_CHANGE), program.row_lower == program.row_upper
    allowed[program.imposed[is_equality[program.imposed] & (abs(found.multipliers) < 1e-2)]] *= 20

    def choices() -> Iterator[NDArray[np.bool_]]:
        yield room < _REACHES[0]
        # One variable that a row is very sensitive to should not hold back the others.
        is_pressed = room < np.minimum(abs(found.bound_multipliers[program.free]), _REACHES[0])
        if (is_pressed & (room > 0)).any():
            evaluator.rows(x)
            pattern = evaluator.wiring.jacobian
            is_harmless = abs(evaluator.slopes()) * room[pattern.columns] <= _ROW_CHANGE / 10
            is_pressed[pattern.columns[~is_harmless & (pattern.rows != OBJECTIVE_ROW)]] = False
            yield from (is_pressed | (room < reach) for reach in _REACHES[1:])
        yield from (room < reach for reach in _REACHES[1:])

    for chosen in choices():
        projected = evaluator.rows(np.where(chosen, nearest, x))
        change = projected - rows
        loss = change[OBJECTIVE_ROW] + found.multipliers @ change[program.imposed]
        is_free = abs(loss) <= _LOSS and abs(change[OBJECTIVE_ROW]) <= _OBJECTIVE_CHANGE
        if is_free and (abs(change) <= allowed)[1:].all():
            projected[OBJECTIVE_ROW] = rows[OBJECTIVE_ROW]
            return projected
    return evaluator.rows(x)
