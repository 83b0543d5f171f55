"""Lengthening an infinite horizon until it no longer matters, and searching over a free one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epidsl.numeric.discrete.direct import Direct
from epidsl.numeric.discrete.path import Path
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import MOST_OF_THE_WEIGHT

_AGREEMENT = 1e-4
_LONG = 1500
_REMOTE = 1e9
_LATEST_FREE_END = 4000


@dataclass(frozen=True)
class Cut:
    """A solution on some horizon, with no end effect up to `shown`. `error` is its change from `shorter`."""

    path: Path
    shown: int
    error: float
    shorter: Path | None = None


def settled(
    starts: Starts,
    path: Path,
    lengthened: Callable[[Path, int], Path | None],
    longest: int,
    is_enough: Callable[[Cut], bool],
) -> Cut:
    """The first of ever longer solutions that is enough, or else the last. Raises Diverges."""
    cut, changes = Cut(path, path.end // 2, np.nan), list[float]()
    while (end := _next_end(starts, path.end)) <= max(longest, 2 * path.end * (not changes)):
        if (longer := lengthened(path, end)) is None:
            break
        changes.append(longer.objective - path.objective)
        error = abs(changes[-1]) / starts.size(longer)
        cut = Cut(longer, free_of_end_effects(starts, path, longer), error, path)
        if is_enough(cut):
            return cut
        if cut.error > 1e-2 and _diverges(starts, path, longer, changes):
            raise Diverges
        path = longer
    return cut


def _diverges(starts: Starts, short: Path, long: Path, changes: list[float]) -> bool:
    """Not before discounting bites, nor if the objective worsens though some policy keeps it finite."""
    problem = starts.problem
    if _is_still_to_fade(problem, long):
        return False
    explodes = abs(long.objective) > 100 * max(abs(short.objective), starts.stake)
    if not (explodes or _keeps_growing(changes, 3)):
        return False
    return problem.sign * changes[-1] > 0 or not starts.has_finite_policy(long.end)


def _is_still_to_fade(problem: Problem, path: Path) -> bool:
    """By discounting that has not stopped, or by the date alone, as in a payoff of `0.999^t*u`."""
    points, period = path.points(problem.system), 2 * path.end // 3  # clear of end effects
    exprs, held = (
        [problem.model.discount_factor, problem.payoff],
        (path.states[:, period], path.controls[:, period]),
    )
    (factor, payoff), (_, remote) = (
        problem.probe.values(exprs, *held, t)[:, 0] for t in (float(period), _REMOTE)
    )
    if factor < 1 - 1 / _REMOTE and points.discount[-1] > 1e-2:
        return True
    return bool(_REMOTE * abs(remote) < 1e-2 * period * abs(payoff))


def _next_end(starts: Starts, end: int) -> int:
    rate = starts.probe.discount_rate
    weighty = -math.log(MOST_OF_THE_WEIGHT) / math.log1p(rate) if rate > 0 else math.inf
    if end >= _LONG:
        return math.ceil(np.clip(weighty, 1.5 * end, 5 * end))
    # Capital keeps every period in play, so a horizon far short of those that matter cannot be the last.
    return (4 if starts.probe.can_grow_steadily.any() and 10 * end < weighty < math.inf else 2) * end


def _keeps_growing(changes: list[float], count: int) -> bool:
    recent = np.array(changes[-count:])
    return len(recent) == count and bool((recent[1:] / recent[:-1] > 0.99).all())


def free_of_end_effects(starts: Starts, short: Path, long: Path) -> int:
    """The short path shows how far back an end effect reaches. The long one is given twice that margin."""
    before, after = (path.states[:, : short.end + 1] for path in (short, long))
    sizes = np.maximum(np.maximum.accumulate(abs(after), axis=1), 1e-3 * starts.state_size[:, None])
    effects = abs(before - after) / sizes
    # A tail is exact at rest, and errs in proportion to the way that the states still have to go.
    if 2 * _way_to_go(long) * max(effects.max(initial=0.0) / _way_to_go(short), 1) <= _AGREEMENT:
        return long.end
    apart = (effects > _AGREEMENT).any(axis=0)
    agreed = int(np.argmax(apart)) - 1 if apart.any() else short.end
    return max(min(short.end, long.end - 2 * (short.end - agreed)), agreed, short.end // 4)


def _way_to_go(path: Path) -> float:
    """The largest gap between a last state and the tail's mean, as a share of that state."""
    if path.tail is None:
        return math.inf
    last = path.states[:, -1]
    return float((abs(path.tail.mean - last) / np.maximum(abs(last), 1e-300)).max(initial=1e-300))


class FreeEnd:
    """The best whole number of periods: a widening scan, then bisection around the best that it found."""

    def __init__(self, direct: Direct) -> None:
        self.direct, self.problem = direct, direct.problem
        self.paths: dict[int, Path | None] = {}

    def search(self) -> tuple[Cut, list[Path]] | None:
        """The best solution, with what ending a period sooner or later would gain. Raises Diverges."""
        ends = [1]
        while ends[-1] < min(max(self.problem.first_end, 3 * self._best(ends)), _LATEST_FREE_END):
            ends.append(math.ceil(1.5 * ends[-1]))
        best = self._best(ends)
        if self.paths[best] is None:
            return None
        if best == ends[-1]:
            return self._never_ending(ends), []
        low, high = max([0, *(end for end in ends if end < best)]), ends[ends.index(best) + 1]
        while high - low > 2:
            trial = (low + best) // 2 if best - low > high - best else (best + high + 1) // 2
            if self._value(trial) > self._value(best):
                low, high = (low, best) if trial < best else (best, high)
                best = trial
            else:
                low, high = (trial, high) if trial < best else (low, trial)
        known = filter(None, [self.paths[best]])
        path, *rivals = self.direct.starts.distinct([*known, *self.direct.optima(best)])
        nearby = (self.direct.solve(path.stretched(end)) for end in (best - 1, best + 1) if end)
        gains = [self.problem.sign * (other.objective - path.objective) for other in nearby if other]
        return Cut(path, best, max([0.0, *gains]) / self.direct.starts.size(path)), rivals

    def _best(self, ends: list[int]) -> int:
        """The last, while none is feasible."""
        best = max(ends, key=self._value)
        return best if self.paths[best] else ends[-1]

    def _never_ending(self, ends: list[int]) -> Cut:
        if _keeps_growing(np.diff([self._value(end) for end in ends[-4:]]).tolist(), 3):
            raise Diverges
        path = self.paths[ends[-1]]
        assert path is not None
        return Cut(path, path.end, np.nan)

    def _value(self, end: int) -> float:
        if end not in self.paths:
            solved = [path for path in self.paths.values() if path]
            nearest = min(solved, key=lambda path: abs(path.end - end), default=None)
            warm = nearest and self.direct.solve(nearest.stretched(end))
            self.paths[end] = warm or next(iter(self.direct.optima(end, most_starts=1)), None)
        path = self.paths[end]
        return self.problem.sign * path.objective if path else -np.inf
