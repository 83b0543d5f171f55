"""A search goes through cases, which say what bounds and constraints bind and what states are empty."""

import itertools
import math

import numpy as np

from epidsl.numeric.evaluation.arrays import Mask
from epidsl.numeric.steady.equations import LARGE, RestEquations
from epidsl.numeric.steady.newton import NEARLY_ZERO, RUN_OUT, Batch

_MOST_CORNERS = 54  # three controls and a constraint; beyond that, not all are listed
_MOST_FACES = 40  # the sets of empty states may double with each state


class Cases:
    """In `batch` each row is a case, and `z` holds the values of the unknowns that it fixes."""

    def __init__(self, equations: RestEquations, random: np.random.Generator) -> None:
        self.equations, self._random = equations, random
        self.is_complete = True
        self.can_empty = (
            equations.region.reaches_lower[equations.states] & ~equations.accumulates[equations.states]
        )
        self.batch = Batch.joined([self._faces(self._corner(choice)) for choice in self._choices()])

    def refitted(self, batch: Batch) -> Batch:
        """Return points whose controls changed case, with the states that then drain emptied or refilled."""
        equations, x = self.equations, self.equations.states
        floor, size = equations.lower[x], equations.size[x]
        points = [batch[:0]]
        for row in range(len(batch)):
            point = batch[[row]]
            was_empty = self.can_empty & ~point.free[:, x]
            point.free[:, x] |= was_empty
            point.z[:, x] = np.where(was_empty, floor + 0.01 * size, point.z[:, x])
            drains = self.can_empty & (equations.motion(point.z) < 0) & (point.z[:, x] - floor < 1e-3 * size)
            faces = self._closed(point, np.concatenate([was_empty, was_empty | drains]))
            points.append(self._emptied(point, np.unique(faces, axis=0)))
        return Batch.joined(points)

    def healthy(self, point: Batch) -> Batch:
        """Return the point with nobody infected."""
        infected = np.isin(self.equations.names[: len(self.can_empty)], self.equations.model.infected)
        return self._emptied(point, self._closed(point, infected[None]))

    def drained(self, batch: Batch) -> Batch:
        """Return the points with the states that have all but run out emptied."""
        equations, x = self.equations, self.equations.states
        gone = self.can_empty & (batch.z[:, x] - equations.lower[x] <= RUN_OUT * equations.size[x])
        points = (batch[[row]] for row in range(len(batch)))
        faces = (
            self._emptied(p, self._closed(p, empty[None])) for p, empty in zip(points, gone, strict=True)
        )
        return Batch.joined([batch[:0], *faces])

    def seeded(self, batch: Batch, share: float) -> Batch:
        """Return the points with `share` of its typical size in each state that was empty."""
        x, filled = self.equations.states, batch[np.arange(len(batch))]
        empty = self.can_empty & ~batch.free[:, x]
        filled.free[:, x] |= empty
        filled.z[:, x] += share * self.equations.size[x] * empty
        return filled

    def invaded(self, point: Batch) -> Batch:
        """Return the point once for each empty state, with a little in that and in those that it fills."""
        empty = self.can_empty & ~point.free[0, self.equations.states]
        if not empty.any():
            return point[:0]
        filled, fuller = self.seeded(point, 0.01), empty & ~np.eye(len(empty), dtype=bool)[empty]
        return self._emptied(filled, np.unique(self._closed(filled, fuller), axis=0))

    def _choices(self) -> list[tuple[int, ...]]:
        """Mark each control as -1, 0 or 1 (floor, between, ceiling), and each constraint that binds."""
        equations, region = self.equations, self.equations.region
        options = [
            [0] * int(region.lower[i] < region.upper[i])
            + [-1] * int(region.reaches_lower[i])
            + [1] * int(region.reaches_upper[i])
            for i in equations.controls
        ]
        options += [[1] if constraint.is_equality else [0, 1] for constraint in equations.constraints]
        if math.prod(map(len, options)) <= _MOST_CORNERS:
            return list(itertools.product(*options))
        self.is_complete = False
        count = len(equations.controls)
        slack = tuple(option[0] for option in options[count:])
        chosen = [tuple(side if side in o else o[0] for o in options[:count]) + slack for side in (0, -1, 1)]
        chosen += [
            (*chosen[0][:i], 1, *chosen[0][i + 1 :]) for i in range(count, min(len(options), count + 12))
        ]
        chosen += [tuple(map(self._random.choice, options[:count])) + slack for _ in range(6)]
        return list(dict.fromkeys(chosen))

    def _corner(self, choice: tuple[int, ...]) -> Batch:
        equations = self.equations
        z, free = np.zeros(equations.count), ~equations.accumulates
        z[equations.states], z[equations.parameters] = equations.region.probe.start, equations.guesses
        free[np.setdiff1d(equations.parameters, equations.targeted)] = False
        for i, side in zip(equations.controls, choice, strict=False):
            if side:
                z[i], free[i] = (equations.lower if side < 0 else equations.upper)[i], False
        binding = choice[len(equations.controls) :]
        free[equations.multipliers] = binding
        enforced = free.copy()
        for constraint, binds in zip(equations.constraints, binding, strict=True):
            if binds and constraint.origin == "bound" and constraint.label.endswith(" min"):
                i = equations.names.index(constraint.label.removesuffix(" min"))
                z[i], free[i] = equations.lower[i], False
        return Batch(z[None], free[None], enforced[None])

    def _faces(self, corner: Batch) -> Batch:
        """Return the corner once for each set of states that stay empty when they all are."""
        optional = self.can_empty & corner.free[0, self.equations.states]
        equations = self.equations
        infected = np.isin(equations.names[: len(optional)], equations.model.infected) & optional
        healthy, emptiest = self._closed(corner, np.array([infected, optional]))
        faces = {bytes(face): face for face in (optional & False, healthy, emptiest)}
        frontier, most = [emptiest], _MOST_FACES // (4 if equations.count > LARGE else 1)
        # With many groups, a continuum of disease-free states has too many ends to visit.
        skips_ends = optional.sum() > 6 and not self._changes(corner, healthy[None]).any()
        while frontier:
            if len(faces) > most:
                self.is_complete = False
                break
            fuller = [face & (np.arange(len(face)) != i) for face in frontier for i in np.flatnonzero(face)]
            closed = [*self._closed(corner, np.array(fuller))] if fuller else []
            closed = [face for face in closed if not (skips_ends and face[healthy].all())]
            frontier = list({bytes(face): face for face in closed if bytes(face) not in faces}.values())
            faces |= {bytes(face): face for face in frontier}
        return self._emptied(corner, np.array(list(faces.values())[:most]))

    def _emptied(self, corner: Batch, empty: Mask) -> Batch:
        states, batch = self.equations.states, corner[[0] * len(empty)]
        batch.z[:, states] = np.where(empty, self.equations.lower[states], batch.z[:, states])
        batch.free[:, states] &= ~empty
        return batch

    def _closed(self, corner: Batch, empty: Mask) -> Mask:
        """Return each set of empty states, less those that the others fill."""
        while (filled := empty & self._changes(corner, empty)).any():
            empty = empty & ~filled
        return empty

    def _changes(self, corner: Batch, empty: Mask) -> Mask:
        """Return, for each set of empty states, the states that move at every point tried."""
        equations, tries = self.equations, 3
        batch = self._emptied(corner, np.repeat(empty, tries, axis=0))
        z = np.where(batch.free, equations.sample(self._random, len(batch), spread=0), batch.z)
        change = equations.motion(z)
        undefined = np.isnan(change)
        if undefined.any():
            change = np.where(undefined, equations.motion(np.where(z == 0, NEARLY_ZERO, z)), change)
        moves = ~(abs(change) <= 1e-20 * equations.typical_change)
        return np.asarray(moves.reshape(len(empty), tries, -1).all(axis=1))
