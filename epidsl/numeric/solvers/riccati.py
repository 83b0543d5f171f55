"""The Newton system of an optimal control problem is solved exactly by a Riccati recursion.

The rows that determine a stage's states are solved for them, which leaves a linear-quadratic problem in the
controls (Rao, Wright and Rawlings 1998). That costs about twice what a band does. In return no stiffness on
those rows drowns a faint curvature in rounding, as it does once an epidemic has faded by many orders.
The other rows keep their stiffness, and variables and rows that reach across all time form a border.
"""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.scipy_routines import blas, lapack
from epidsl.numeric.evaluation.sparse import Index, summed
from epidsl.numeric.solvers.banded import (
    MOST_ENTRIES,
    WIDEST_BORDER,
    BandedSystem,
    Unsuitable,
    corner_inverse,
)
from epidsl.numeric.solvers.wiring import Wiring


class RiccatiSystem(BandedSystem):
    """This is a `NewtonSystem` that meets the states' own equations exactly. Raises Unsuitable."""

    def _factors(self, wiring: Wiring, rows: Index, columns: Index) -> "Riccati":
        factors = Riccati(wiring, rows, columns)
        self.exact_rows = np.flatnonzero(factors.is_exact)
        return factors


class Riccati:
    """A stage's window holds what it reads of the stage before, then its controls, and then its states."""

    def __init__(self, wiring: Wiring, rows: Index, columns: Index) -> None:
        program, hessian = wiring.program, wiring.hessian
        stages = np.floor(program.stages[program.free])
        self.size, timed, row_count = len(stages), int(np.isfinite(stages).sum()), len(program.row_scale)
        stage = np.unique(stages[:timed], return_inverse=True)[1]
        count, is_timed = stage[-1] + 1, columns < timed
        first, last = np.full(row_count, count - 1), np.zeros(row_count, int)
        np.minimum.at(first, rows[is_timed], stage[columns[is_timed]])
        np.maximum.at(last, rows[is_timed], stage[columns[is_timed]])
        self.first = np.full(row_count, timed - 1)
        np.minimum.at(self.first, rows, columns)
        is_imposed = np.zeros(row_count, bool)
        is_imposed[program.imposed] = True
        is_long = is_imposed & (last - first > 1)
        determined = np.append(wiring.position, -1)[program.determined]
        self.is_exact = is_imposed & (determined >= 0)
        self._timed, self._long = timed, np.flatnonzero(is_long)
        self._border = self.size - timed + len(self._long)

        in_band, is_local = hessian.rows < timed, is_timed & ~is_long[rows]
        owners = np.append(last[rows[is_local]], stage[hessian.rows[in_band]])
        read = np.append(columns[is_local], hessian.columns[in_band])
        is_carried, is_state = np.zeros(timed, bool), np.zeros(timed, bool)
        is_carried[read[stage[read] < owners]] = is_state[determined[self.is_exact]] = True
        is_in_step = (last[self.is_exact] == stage[determined[self.is_exact]]).all()
        is_near = (owners - stage[read] <= 1).all() and not (is_long & self.is_exact).any()
        if self._border > WIDEST_BORDER or not (is_in_step and is_near and self.is_exact.any()):
            raise Unsuitable

        (carry_slot, carried), (control_slot, controls), (state_slot, states) = (
            _slots(stage, chosen) for chosen in (is_carried, ~is_state, is_state)
        )
        is_soft = is_imposed & ~is_long & ~self.is_exact
        row_slot, soft = _slots(last, is_soft)
        row_slot[self.is_exact] = soft + state_slot[determined[self.is_exact]]
        self._carried, self._chosen, self._soft = carried, carried + controls, soft
        self._shape = count, height, width = count, soft + states, carried + controls + states
        if count * width**2 > MOST_ENTRIES:
            raise Unsuitable
        own_slot = np.where(is_state, self._chosen + state_slot, carried + control_slot)

        def slot(variables: Index, owner: Index) -> Index:
            return np.where(stage[variables] < owner, carry_slot[variables], own_slot[variables])

        self._places = stage * width + own_slot
        self._local = np.flatnonzero(is_soft | self.is_exact)
        self._row_places = (last * height + row_slot)[self._local]
        owner, self._in_blocks = last[rows[is_local]], is_local
        self._jacobian_places = (owner * height + row_slot[rows[is_local]]) * width + slot(
            columns[is_local], owner
        )
        owner, self._in_band = stage[hessian.rows[in_band]], in_band
        below, beside = (slot(each[in_band], owner) for each in hessian[:2])
        self._hessian_places = (owner * width + below) * width + beside
        self._halves = np.where(below == beside, 0.5, 1.0)
        # A slot that a stage does not use gets a unit diagonal, and stays at zero.
        unused = np.ones(count * width)
        unused[self._places] = 0
        self._unused = unused.reshape(count, width) * (np.arange(width) >= carried)
        self._passed_on = np.zeros((count, carried, width))
        self._passed_on[stage[is_carried], carry_slot[is_carried], own_slot[is_carried]] = 1
        self._wiring, self._rows, self._columns, self._is_long = wiring, rows, columns, is_long

    def assemble(self, hessian: Array, jacobian: Array, stiffness: Array) -> None:
        count, height, width = self._shape
        soft, chosen = self._soft, self._chosen
        blocks = summed(self._jacobian_places, jacobian[self._in_blocks], count * height * width)
        blocks = blocks.reshape(self._shape)
        self._soft_rows, self._stiffness = blocks[:, :soft], self._by_stage(stiffness[self._local])[:, :soft]
        lower = summed(self._hessian_places, self._halves * hessian[self._in_band], count * width**2)
        self._hessian = (lower := lower.reshape(count, width, width)) + lower.swapaxes(1, 2)
        if soft:
            self._hessian += (self._soft_rows * self._stiffness).swapaxes(1, 2) @ self._soft_rows
        square = blocks[:, soft:, chosen:] + self._unused[:, chosen:, None] * np.eye(width - chosen)
        try:
            self._inverse = np.linalg.inv(square)
        except np.linalg.LinAlgError:
            self._inverse = np.full_like(square, np.nan)
        self._basis = np.empty((count, width, chosen))
        self._basis[:, :chosen] = np.eye(chosen)
        self._basis[:, chosen:] = -self._inverse @ blocks[:, soft:, :chosen]
        self._motion = self._passed_on @ self._basis
        if self._border:
            self._assemble_border(hessian, jacobian, stiffness)

    def factorise(self, diagonal: Array) -> bool:
        """Factorise with `diagonal` added to the Hessian, and return whether the step goes downhill."""
        (count, _, width), carried = self._shape, self._carried
        added = self._unused.copy()
        added.flat[self._places] = diagonal[: self._timed]
        self._shifted = self._hessian.copy()
        self._shifted.reshape(count, -1)[:, :: width + 1] += added
        self._condensing = self._basis.swapaxes(1, 2) @ self._shifted
        costs = self._condensing @ self._basis
        gains, ahead = np.empty((count, self._chosen - carried, carried)), np.zeros((count, carried, carried))
        factors, indefinite, self._negatives = np.empty_like(costs[:, carried:, carried:]), {}, 0
        value, symmetric_product, solve = ahead[-1], blas().dsymm, lapack().dposv
        for k in range(count - 1, -1, -1):
            motion, cost, ahead[k] = self._motion[k], costs[k], value
            cost += motion.T.dot(symmetric_product(1.0, value, motion))
            factors[k], gain, failure = solve(cost[carried:, carried:], cost[carried:, :carried])
            if failure:
                # Each long row may rule out one direction of negative curvature.
                if self._negatives >= len(self._long) or not np.isfinite(cost).all():
                    return False
                roots, vectors = np.linalg.eigh(cost[carried:, carried:])
                self._negatives += int(np.count_nonzero(roots <= 0))
                indefinite[k], factors[k] = (vectors / roots) @ vectors.T, np.eye(len(roots))
                gain = indefinite[k] @ cost[carried:, :carried]
            gains[k], value = gain, cost[:carried, :carried] - cost[:carried, carried:].dot(gain)
        if not np.isfinite(costs).all():
            return False
        self._ahead = np.triu(ahead) + np.triu(ahead, 1).swapaxes(1, 2)
        self._control_inverse = (root := np.linalg.inv(np.triu(factors))) @ root.swapaxes(1, 2)
        for k, inverse in indefinite.items():
            self._control_inverse[k] = inverse
        self._policy = np.concatenate([np.broadcast_to(np.eye(carried), ahead.shape), -gains], axis=1)
        # Both recursions in the closed loop are substitutions in one triangular band.
        band, i, j = np.zeros((count, carried, 2 * carried)), *np.indices((carried, carried))
        band[:, j, carried + i - j] = -self._motion @ self._policy
        self._closed_loop = band.reshape(-1, 2 * carried).T
        return not self._border or self._factorise_border(diagonal[self._timed :])

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """Return the x and y for which `H x + J'y = -gradient` and `J x - y/D = -residual`."""
        timed, spare = self._timed, self.size - self._timed
        inner = self._solve_in_time(np.concatenate([gradient[:timed], residual[self._local]]))
        x, y = np.empty(self.size), np.zeros(len(residual))
        if self._border:
            outer = np.concatenate([gradient[timed:], residual[self._long]])
            outer = -self._corner_inverse @ (outer + self._edges @ inner)
            inner, x[timed:], y[self._long] = inner + outer @ self._reach, outer[:spare], outer[spare:]
        x[:timed], y[self._local] = inner[:timed], inner[timed:]
        return x, y

    def _by_stage(self, by_row: Array) -> Array:
        count, height, _ = self._shape
        return summed(self._row_places, by_row, count * height).reshape(count, height, 1)

    def _solve_in_time(self, right: Array) -> Array:
        """Solve without the border. Both `right` and the result list the variables and then the rows."""
        (count, _, width), carried, chosen, soft = self._shape, self._carried, self._chosen, self._soft
        gradient = summed(self._places, right[: self._timed], count * width).reshape(count, width, 1)
        residual, substitute = self._by_stage(right[self._timed :]), lapack().dtbtrs
        pulls, moves = self._stiffness * residual[:, :soft], np.zeros((count, width, 1))
        gradient += self._soft_rows.swapaxes(1, 2) @ pulls
        moves[:, chosen:] = -self._inverse @ residual[:, soft:]
        drift, back = self._passed_on @ moves, self._motion.swapaxes(1, 2)
        slopes = (
            self._condensing @ moves + self._basis.swapaxes(1, 2) @ gradient + back @ (self._ahead @ drift)
        )
        own, later = (self._policy.swapaxes(1, 2) @ slopes).reshape(-1, 1), np.zeros_like(drift)
        later[:-1] = substitute(self._closed_loop, own, "L", "T", "U")[0].reshape(drift.shape)[1:]
        controls = -self._control_inverse @ (slopes + back @ later)[:, carried:]
        pushes = np.zeros_like(drift)
        pushes[1:] = (self._motion[:, :, carried:] @ controls + drift)[:-1]
        passed = substitute(self._closed_loop, pushes.reshape(-1, 1), "L", "N", "U")[0].reshape(drift.shape)
        choices = self._policy @ passed
        choices[:, carried:] += controls
        moves += self._basis @ choices
        prices = self._ahead @ (self._passed_on @ moves) + later
        forces = self._shifted @ moves + gradient + self._passed_on.swapaxes(1, 2) @ prices
        multipliers = np.empty_like(residual)
        multipliers[:, :soft] = self._stiffness * (self._soft_rows @ moves) + pulls
        multipliers[:, soft:] = -self._inverse.swapaxes(1, 2) @ forces[:, chosen:]
        return np.concatenate([moves.ravel()[self._places], multipliers.ravel()[self._row_places]])

    def _assemble_border(self, hessian: Array, jacobian: Array, stiffness: Array) -> None:
        timed, inner = self._timed, self._timed + len(self._local)
        total, pattern = inner + self._border, self._wiring.hessian
        variable_place = np.append(np.arange(timed), np.arange(inner, inner + self.size - timed))
        row_place = np.zeros(len(stiffness), int)
        row_place[self._local] = np.arange(timed, inner)
        row_place[self._long] = np.arange(total - len(self._long), total)
        one = np.append(variable_place[pattern.rows[~self._in_band]], row_place[self._rows[~self._in_blocks]])
        other = variable_place[np.append(pattern.columns[~self._in_band], self._columns[~self._in_blocks])]
        values = np.append(hessian[~self._in_band], jacobian[~self._in_blocks])
        places = (np.maximum(one, other) - inner) * total + np.minimum(one, other)
        border = summed(places, values, self._border * total).reshape(self._border, total)
        self._edges, self._corner = border[:, :inner], border[:, inner:] + np.tril(border[:, inner:], -1).T
        self._long_stiffness = stiffness[self._long]

    def _factorise_border(self, diagonal: Array) -> bool:
        self._reach = np.array([self._solve_in_time(edge) for edge in self._edges])
        corner = self._corner + np.diag(np.append(diagonal, -1 / self._long_stiffness))
        self._corner_inverse, negatives = corner_inverse(corner + self._reach @ self._edges.T)
        return negatives >= 0 and negatives + self._negatives == len(self._long)


def _slots(stage: Index, chosen: Array) -> tuple[Index, int]:
    """Return each chosen item's number within its stage, and the most that a stage has, or else one."""
    items = np.flatnonzero(chosen)
    items, slots = items[np.argsort(stage[items], kind="stable")], np.zeros(len(stage), int)
    slots[items] = np.arange(len(items)) - np.searchsorted(stage[items], stage[items])
    return slots, int(slots.max()) + 1
