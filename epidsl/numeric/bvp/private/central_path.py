"""A primal-dual interior-point method solves a mixed complementarity problem along its central path.

The barrier mu falls as in an optimiser, and makes each agent's choice a smooth reply to the prices. No
objective can judge a step, so it is cut until the error of the linearisation, taken through the same factors,
is small beside it (Deuflhard's natural monotonicity). Where steps stay short the controls get inertia, and
adjust towards their conditions as in a process of learning (pseudo-transient continuation).
"""

from typing import NamedTuple

import numpy as np

from epidsl.numeric import budget
from epidsl.numeric.bvp.private.stationarity import Stationarity
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import Index, largest, summed
from epidsl.numeric.solvers.blocks import Verdict
from epidsl.numeric.solvers.program import Answer


class _Start(NamedTuple):
    barrier: float  # as a share of the objective
    inertia: float
    margin: float  # the least room to a bound


_COLD, _WARM = _Start(1e-2, 0.1, 2e-2), _Start(1e-5, 0.0, 1e-3)  # a high barrier would undo a good guess
_LEAST_BARRIER, _TOLERANCE = 1e-10, 1e-8  # far below the limit of any check
_CONTRACTION, _NEGLIGIBLE = 0.5, 1e-2  # the linearisation may err by this share of a step, or by this at all
_OVERSHOOT = 3  # times the way to the nearest bound: those who get there are held, and delay nobody else
_SHORT, _LONG = 0.2, 0.6  # steps after which the inertia rises, and after which the barrier may fall
_LEAST_INERTIA, _MOST_INERTIA = 1e-3, 1e4  # from one that is just felt to one that freezes the policy
_FROZEN, _SINGULAR = 1e12, 1e-12  # inertias that hold a policy still, and that settle a tie
_PRESSED = 1e-5  # no unknown is moved further than this to put it on its bound


class _Step(NamedTuple):
    """A step makes `move`, which is the share `length` of Newton's. The bounds allowed `longest`."""

    move: Array
    functions: Array
    length: float
    longest: float
    error: float


class CentralPath:
    """`z` has the multiplier of each bound, and `room` the distance to it."""

    def __init__(self, problem: Stationarity, controls: Index, warm: bool) -> None:
        """`controls` are variables of the problem's program. A `warm` guess is close to a solution."""
        self.problem, lower, upper = problem, problem.lower, problem.upper
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self._bounded = np.concatenate([below, above])
        self._limits = np.concatenate([lower[below], upper[above]])
        self._sides = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._weights = problem.weights[self._bounded]
        self._masses, free = np.zeros(len(lower)), problem.unknowns(controls)
        self._masses[free] = problem.weights[free]
        self.mu, self.inertia, self._margin = _WARM if warm else _COLD

    @np.errstate(all="ignore")
    def solve(self, most_iterations: int) -> Answer:
        verdict, iterations = self._iterate(most_iterations) if self._start() else ("not a number", 0)
        v = self.v.copy()
        is_pressed = (verdict == "converged") & (self.room < np.minimum(self.z / self._weights, _PRESSED))
        v[self._bounded[is_pressed]] = self._limits[is_pressed]
        return self.problem.answer(verdict, v, self._force(self.z), iterations)

    def _start(self) -> bool:
        """Move inside the bounds, and find the shadow values of the guessed policy."""
        problem, v = self.problem, self.problem.guess.copy()
        v[problem.slacks] -= problem.functions(v)[problem.prices]
        margins = self._margin * np.minimum(1, (problem.upper - problem.lower)[self._bounded])
        least = problem.lower + self._spread(margins * (self._sides > 0))
        most = problem.upper - self._spread(margins * (self._sides < 0))
        self.v = v = np.clip(v, least, most)
        self.room = self._sides * (v[self._bounded] - self._limits)
        self.z = np.maximum(self.mu * self._weights / self.room, self._sides * problem.forces[self._bounded])
        v[problem.prices] = -self._force(self.z)[problem.slacks]
        unbalanced = (problem.functions(v) - problem.forces) * ~problem.is_multiplier
        held = self._spread(self.z / self.room) + _FROZEN * self._masses
        held[problem.prices] = _FROZEN
        if not problem.matrix.factorise(problem.jacobian(), held):
            return False
        v -= problem.matrix.solve(unbalanced) * problem.is_multiplier
        self.functions = problem.functions(v)
        pushes = self._sides * self.functions[self._bounded]
        self.z = np.maximum(self.z, pushes * (self.room < 1.01 * margins))
        return bool(np.isfinite(self.functions).all())

    def _iterate(self, most_iterations: int) -> tuple[Verdict, int]:
        for iteration in range(1, most_iterations + 1):
            if not budget.spend(len(self.v)):
                return "stopped", iteration
            jacobian = self.problem.jacobian()
            while not (self._factorise(jacobian) and (step := self._step())):
                self.inertia = 10 * max(self.inertia, _LEAST_INERTIA)
                if self.inertia > _MOST_INERTIA:
                    return "stalled", iteration
            self._take(step)
            gap = largest(self.z * self.room / self._weights)
            if self.mu <= _LEAST_BARRIER and gap < 100 * self.mu and self._residual() < _TOLERANCE:
                return "converged", iteration
            self._adapt(step, gap)
        return "stalled", most_iterations

    def _factorise(self, jacobian: Array) -> bool:
        self._diagonal = self._spread(self.z / self.room) + (self.inertia + _SINGULAR) * self._masses
        return self.problem.matrix.factorise(jacobian, self._diagonal)

    def _step(self) -> _Step | None:
        problem, scale = self.problem, np.maximum(1, abs(self.v)) * len(self.v) ** 0.5
        wanted = self._force(self.mu * self._weights / self.room) - self.functions
        newton, kept = problem.matrix.solve(wanted), max(0.95, 1 - self.mu**0.5)
        closing = np.max(-self._sides * newton[self._bounded] / self.room, initial=0.0)
        length = longest = 1 / max(1.0, closing / (_OVERSHOOT * kept))
        size = np.linalg.norm(newton / scale)
        for _ in range(8):
            move = length * newton
            move += self._force(np.maximum(-kept * self.room - self._sides * move[self._bounded], 0))
            functions = problem.functions(self.v + move)
            missed = length * wanted - self._diagonal * move - (functions - self.functions)
            error = float(np.linalg.norm(problem.matrix.solve(missed) / scale))
            if error <= max(allowed := _CONTRACTION * length * size, _NEGLIGIBLE):
                return _Step(move, functions, length, longest, error)
            length *= float(np.clip(np.nan_to_num(0.8 * allowed / error), 0.25, 0.6))
        return None

    def _take(self, step: _Step) -> None:
        z, opening = self.z, self._sides * step.move[self._bounded]
        dz = (step.length * (self.mu * self._weights - z * self.room) - z * opening) / self.room
        self.v, self.room, self.functions = self.v + step.move, self.room + opening, step.functions
        # A multiplier that would turn negative is put back near the central path, and holds up no other.
        self.z = np.maximum(z + dz, 1e-2 * np.maximum(z, self.mu * self._weights / self.room))

    def _residual(self) -> float:
        """Return the largest residual, with each stage's conditions taken per unit of time."""
        problem = self.problem
        units = np.where(problem.is_multiplier, 1.0, np.minimum(problem.weights + 1e-4, 1.0))
        rounding = max(1.0, 1e-2 * largest(self.v[problem.is_multiplier]))
        return largest((self.functions - self._force(self.z)) / units) / rounding

    def _adapt(self, step: _Step, gap: float) -> None:
        """Adapt the inertia, and after a sound step lower the barrier, but not far below that or the gap."""
        if step.length > _LONG and step.error < 5 * _NEGLIGIBLE:
            is_exact = step.length > 0.95 and step.error < 0.1 * _NEGLIGIBLE
            least = max(_LEAST_BARRIER, 1e-2 * self.inertia, 1e-3 * gap)
            self.mu = min(self.mu, max(least, self.mu * (0.03 if is_exact else 0.2)))
        if step.length == step.longest > _LONG / 2:
            self.inertia = self.inertia / 4 if self.inertia > _LEAST_INERTIA / 10 else 0.0
        elif step.length < min(_SHORT, step.longest):
            self.inertia = min(max(2 * self.inertia, _LEAST_INERTIA), _MOST_INERTIA / 10)

    def _spread(self, by_bound: Array) -> Array:
        return summed(self._bounded, by_bound, len(self.problem.lower))

    def _force(self, by_bound: Array) -> Array:
        """Return the net force on each unknown of bounds that push inwards."""
        return self._spread(self._sides * by_bound)
