"""Many starts in each case search for every root of the equations of rest.

In each case, sample points are first moved onto the set where no state changes. That spreads them along
every branch of steady states of the dynamics, right up to its threshold. They are then priced, and Newton's
method goes on to the full conditions. Rounds repeat until one finds nothing new. A large model
also follows its dynamics from a few starts and looks between its roots. Where not every case is tried,
each root leads on to those with one empty state fewer.
"""

from itertools import combinations

import numpy as np

from epidsl.numeric.evaluation.arrays import Mask
from epidsl.numeric.steady.cases import Cases
from epidsl.numeric.steady.distinct import DistinctRoots, Root
from epidsl.numeric.steady.equations import RestEquations
from epidsl.numeric.steady.newton import NEARLY_ZERO, Batch, Newton, is_defined
from epidsl.numeric.steady.pricing import Pricing
from epidsl.numeric.steady.reproduction import wholly_susceptible

_SLACK = 1e-9  # ten times the tolerance of a root, so that rounding breaks no sign condition
_MOST_ROUNDS = 6  # of fresh starts, which bounds a search that keeps finding roots
_MOST_PIVOTS = 12  # changes of case from one start, since they may cycle
_MOST_INVADED = 64  # each invasion may find a root with further empty states to invade
_FEW_STATES = 6  # with more, random starts seldom lie near a root
_FOLLOWED_STARTS = 3  # following the dynamics costs many times a Newton solve
# Dense near the ends, where a repelling root lies close to a threshold.
_WAYPOINTS = 0.005, 0.05, 0.3, 0.7, 0.95, 0.995


class RootSearch:
    def __init__(self, equations: RestEquations) -> None:
        self.equations, self.newton = equations, Newton(equations)
        self._random = np.random.default_rng(0)
        self.cases = Cases(equations, self._random)
        self._anchor = wholly_susceptible(equations.model, equations.region.probe.start)
        self._found = DistinctRoots(self.newton, self._anchor)
        self.pricing = Pricing(self.newton)
        self._has_many_states = (~equations.accumulates[equations.states]).sum() > _FEW_STATES
        # Otherwise every case has starts enough, and no root need lead on to another case.
        self._is_thin = self._has_many_states or not self.cases.is_complete
        self.starts = 0
        self.is_settled = False

    def run(self, rounds: int = _MOST_ROUNDS) -> list[Root]:
        equations, cases = self.equations, self.cases.batch
        effort = int(np.clip(40_000 / equations.count**2, 60, 400))
        for done in range(rounds):
            each = int(np.clip(effort // len(cases), 6 if self.cases.is_complete else 3, 100))
            origin = np.repeat(np.arange(len(cases)), each)
            starts = self._sampled(cases[origin], anchored=np.arange(len(origin)) % each < 2)
            at_rest, reached = self._brought_to_rest(starts)
            resting = at_rest[reached]
            if self._has_many_states and done < 2:
                followed = self._followed(self._outbreaks() if done else self._ordinary_starts())
                resting = Batch.joined([resting, followed])
            is_new = self._add(resting)
            if done and not is_new and (self._found.roots or done > 2):
                self.is_settled = True
                break
            # Every other round goes to the cases in which the dynamics can rest at all.
            cases = cases[np.unique(origin[reached])] if reached.any() and not done % 2 else self.cases.batch
        if self._has_many_states:
            self._add_from(self._between_roots())
        if not self.cases.is_complete:
            self._invade()
        for root in self._found.roots:
            self._repopulate(root)
        return self._found.roots

    def _add(self, resting: Batch) -> bool:
        return self._found.add(self._optimal(self.pricing.fitted(resting)))

    def _add_from(self, starts: Batch) -> None:
        self.starts += len(starts)
        at_rest, reached = self._brought_to_rest(starts)
        if reached.any():
            self._add(at_rest[reached])

    def _between_roots(self) -> Batch:
        """Two roots that attract have one between them that repels, to which no path leads."""
        starts = [self.cases.batch[:0]]
        for a, b in combinations((root.point for root in self._found.roots[:_FOLLOWED_STARTS]), 2):
            both = Batch(a.z, a.free | b.free, a.enforced | b.enforced)[[0] * len(_WAYPOINTS)]
            both.z += np.outer(_WAYPOINTS, b.z - a.z)
            starts.append(both)
        return Batch.joined(starts)

    def _ordinary_starts(self) -> Batch:
        """Return a few starts with no empty state, one with most people infected, and one with none."""
        cases = self.cases.batch
        filled = cases.free[:, self.equations.states].sum(axis=1)
        fullest = np.resize(np.flatnonzero(filled == filled.max()), _FOLLOWED_STARTS)
        starts = self._sampled(cases[fullest], anchored=np.arange(len(fullest)) < 2)
        infected = [self.equations.names.index(name) for name in self.equations.model.infected]
        swamped = starts[[-1]]
        swamped.z[0, infected] = (
            self.equations.size[infected] / max(len(infected), 1) * swamped.free[0, infected]
        )
        return Batch.joined([starts, swamped, self.cases.healthy(starts[[0]])])

    def _outbreaks(self) -> Batch:
        """Return the first roots with a trace in each empty state, to find a branch near its threshold."""
        points = [root.point for root in self._found.roots[:_FOLLOWED_STARTS]]
        return self.cases.seeded(Batch.joined([self.cases.batch[:0], *points]), 1e-10)

    def _followed(self, starts: Batch) -> Batch:
        if not len(starts):
            return starts
        at_rest, reached = self._brought_to_rest(self.cases.drained(self.newton.settled(starts)))
        return at_rest[reached]

    def _invade(self) -> None:
        tried: list[Root] = []
        while fresh := [root for root in self._found.roots if root not in tried]:
            if len(tried) >= _MOST_INVADED:
                self.is_settled = False
                return
            fresh = fresh[: _MOST_INVADED - len(tried)]
            tried += fresh
            starts = Batch.joined([self.cases.invaded(root.point) for root in fresh])
            self._add_from(starts[np.unique(starts.free, axis=0, return_index=True)[1]])

    def _repopulate(self, root: Root) -> None:
        """Move along a continuum to where nobody has left for a compartment that only accumulates."""
        equations, x = self.equations, self.equations.states
        point, kept = root.point[[0]], ~equations.accumulates[x]
        for weights in equations.ceilings:
            moving = root.varies[x] & (weights > 0)
            missing = weights @ (self._anchor - point.z[0, x] * kept)
            if (present := weights @ (point.z[0, x] * moving)) > 0 and missing > _SLACK * present:
                point.z[0, x[moving]] *= 1 + missing / present
        if (point.z != root.z).any():
            point, solved = self.pricing.solve(point)
            if (solved & self.is_valid(point)).all():
                root.point = point

    def _sampled(self, cases: Batch, anchored: Mask) -> Batch:
        equations, states = self.equations, self.equations.states
        self.starts += len(cases)
        z = equations.sample(self._random, len(cases))
        inside = self._anchor > equations.lower[states]
        z[np.ix_(anchored, states[inside])] = self._anchor[inside]
        starts = Batch(np.where(cases.free, z, cases.z), cases.free, cases.enforced)
        lost = np.arange(len(starts))
        for _ in range(4):
            lost = lost[~self._is_defined(starts[lost])]
            if not len(lost):
                break
            nudged = starts[lost]
            nudged.z[:, states] = np.where(nudged.z[:, states] == 0, NEARLY_ZERO, nudged.z[:, states])
            redrawn = np.where(
                cases.free[lost], equations.sample(self._random, len(lost), 0.3), cases.z[lost]
            )
            starts.z[lost] = np.where(self._is_defined(nudged)[:, None], nudged.z, redrawn)
        return starts

    def _is_defined(self, batch: Batch) -> Mask:
        residuals, slopes = self.newton.measured(batch)
        return is_defined(residuals, slopes)

    def _brought_to_rest(self, starts: Batch) -> tuple[Batch, Mask]:
        equations = self.equations
        free, enforced = starts.free.copy(), starts.enforced.copy()
        free[:, equations.prices] = enforced[:, equations.adjoints] = False
        enforced[:, equations.controls] = enforced[:, equations.parameters] = False
        # Half of the starts keep the first guesses; the others may need to cross a threshold.
        free[np.ix_(np.arange(len(free)) % 4 < 2, equations.parameters)] = False
        ended, reached = self.newton.solve(Batch(starts.z, free, enforced), tolerance=1e-4)
        return Batch(ended.z, starts.free, starts.enforced), reached

    def _optimal(self, batch: Batch) -> Batch:
        """Return the valid roots reached from `batch`, changing case where a root shows its own is wrong."""
        found = []
        for _ in range(_MOST_PIVOTS if self._is_thin else 3):
            ended, solved = self.pricing.solve(batch)
            valid = solved & self.is_valid(ended)
            found.append(ended[valid])
            batch = self._next_cases(ended[~valid], solved[~valid])
            if not len(batch):
                break
        return Batch.joined(found)

    def _violations(self, batch: Batch) -> Mask:
        """Mark bounds held against the slope, broken constraints, and multipliers of the wrong sign."""
        equations, z = self.equations, batch.z
        residuals = self.newton.measured(batch)[0]
        wrong = np.zeros(z.shape, bool)
        u, mu = equations.controls, equations.multipliers
        gain = equations.sign * residuals[:, u]
        can_rise, can_fall = z[:, u] < equations.upper[u], z[:, u] > equations.lower[u]
        wrong[:, u] = ((gain > _SLACK) & can_rise) | ((gain < -_SLACK) & can_fall)
        signed = np.array([not constraint.is_equality for constraint in equations.constraints], bool)
        wrong[:, mu] = (residuals[:, mu] > _SLACK) | (signed & (z[:, mu] < -_SLACK * self.newton.size[mu]))
        return wrong

    def is_valid(self, batch: Batch) -> Mask:
        equations, region, x = self.equations, self.equations.region, self.equations.states
        z, kept, count = batch.z, ~equations.accumulates[x], len(region.size)
        chosen, free = z[:, :count], batch.free[:, :count]
        margin = np.where(region.reaches_upper, _SLACK, -_SLACK) * region.size
        inside = (chosen <= region.upper + margin) & (abs(chosen) < 1e15 * region.size)
        inside &= chosen - region.lower > 1e-15 * region.size
        valid = (inside | ~free).all(axis=1) & ~self._violations(batch).any(axis=1)
        totals = np.maximum(equations.ceilings @ region.probe.start, equations.ceilings @ self._anchor)
        valid &= ((z[:, x] * kept) @ equations.ceilings.T <= totals * (1 + _SLACK)).all(axis=1)
        # What was found beside an empty compartment must have a limit there, from any direction.
        is_nudged = z == NEARLY_ZERO
        is_extinct = is_nudged[:, x][:, kept & region.probe.is_compartment].all(axis=1)
        valid &= np.isfinite(equations.motion(np.where(is_nudged, 0, z)))[:, kept].all(axis=1) | ~is_extinct
        shrunk = 1e-20 * (1 + np.arange(equations.count))
        closer = Batch(np.where(is_nudged, shrunk * z, z), batch.free, batch.enforced)
        return valid & ((abs(self.newton.measured(closer)[0]) < 1e-7) | ~batch.enforced).all(axis=1)

    def _next_cases(self, batch: Batch, solved: Mask) -> Batch:
        equations, region, u, mu = (
            self.equations,
            self.equations.region,
            self.equations.controls,
            self.equations.multipliers,
        )
        wrong = self._violations(batch) & solved[:, None]
        # Where a bound and a constraint hold the same control, the multiplier can take up its slope.
        shared = batch[np.flatnonzero(wrong[:, u].any(axis=1) & batch.free[:, mu].any(axis=1))]
        shared.enforced[:, u] |= self._violations(shared)[:, u]
        if not self._is_thin:
            return shared
        z, free = batch.z.copy(), batch.free ^ wrong
        lower, upper, size = equations.lower[u], equations.upper[u], equations.size[u]
        at_floor = batch.free[:, u] & region.reaches_lower[u] & (z[:, u] - lower < 1e-4 * size)
        at_ceiling = batch.free[:, u] & region.reaches_upper[u] & (upper - z[:, u] < 1e-4 * size)
        released = np.where(wrong[:, u], np.clip(z[:, u], lower + 2e-3 * size, upper - 2e-3 * size), z[:, u])
        z[:, u] = np.select([at_floor, at_ceiling], [lower, upper], released)
        free[:, u] &= ~(at_floor | at_ceiling)
        z[:, mu] *= free[:, mu]
        changed = free != batch.free
        following = Batch(z, free, np.where(changed, free, batch.enforced))[
            np.flatnonzero(changed.any(axis=1))
        ]
        _, unlike = np.unique(following.free, axis=0, return_index=True)
        return Batch.joined([shared, self.cases.refitted(following[unlike[:30]])])
