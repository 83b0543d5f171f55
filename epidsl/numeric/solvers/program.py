"""A large sparse nonlinear program is made of small functions, each applied at many points.

Objective and constraints are `B f(A w) + C w`, with sparse constant A, B and C. Derivatives follow from
those of the small functions, so building the program for a new mesh costs almost nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from epidsl.numeric import budget
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.evaluation.sparse import Index
from epidsl.numeric.solvers.active_set import solve_on_active_set
from epidsl.numeric.solvers.banded import Unsuitable
from epidsl.numeric.solvers.blocks import (
    OBJECTIVE_ROW,
    Block,
    Entries,
    Iterate,
    Kernel,
    Statement,
    Verdict,
)
from epidsl.numeric.solvers.derivatives import Evaluator
from epidsl.numeric.solvers.interior import Aims, InteriorPoint, Recogniser
from epidsl.numeric.solvers.projection import project_on_bounds
from epidsl.numeric.solvers.steps import Steps
from epidsl.numeric.solvers.surplus import solve_despite_surplus
from epidsl.numeric.solvers.wiring import Wiring

_MOST_BANDED_ITERATIONS = {True: 150, False: 300}  # warm and cold; a solve that takes more has jammed

_optimizer = ContextVar("optimizer", default="auto")


@contextmanager
def using_optimizer(name: str) -> Iterator[None]:
    """Send every program inside the block to IPOPT if `name` is "ipopt", and else only the awkward ones."""
    token = _optimizer.set(name)
    try:
        yield
    finally:
        _optimizer.reset(token)


@dataclass(frozen=True)
class Answer:
    """An answer is unscaled. Its Lagrangian is the objective, `multipliers` times rows, and the bounds."""

    verdict: Verdict
    values: Array
    rows: Array
    multipliers: Array
    bound_multipliers: Array
    iterations: int


class _Table:
    """A table has a column for each variable or row. The arrays given are copied at once."""

    def __init__(self, height: int) -> None:
        self._room, self.count = np.empty((height, 1024)), 0

    def add(self, *rows: ArrayLike) -> Index:
        """Return the new columns' numbers, in the shape that the arrays broadcast to."""
        spread, first = np.broadcast(*rows), self.count
        self.count += spread.size
        if self.count > self._room.shape[1]:
            self._room = np.concatenate([self._room, np.empty((len(rows), self.count))], axis=1)
        for row, values in zip(self._room[:, first : self.count], rows, strict=True):
            row.reshape(spread.shape)[...] = values
        return np.arange(first, self.count).reshape(spread.shape)

    @property
    def whole(self) -> Array:
        return self._room[:, : self.count]


class Program:
    """A program minimises row 0. Everything is stated in its own units, with a typical size beside it."""

    def __init__(self, objective_scale: float, spare: list[Wiring] | None = None) -> None:
        """A cold solve leaves its wiring in `spare`, since the next start is often on the same mesh."""
        self._spare = [] if spare is None else spare
        self._variables, self._rows = _Table(5), _Table(3)
        self._rows.add(objective_scale, -np.inf, np.inf)
        self._expected: list[tuple[Index, Array | float]] = []
        self._blocks: list[Block] = []
        self._linear = Entries()
        self._constraints, self._leeway = np.empty(0, int), 0.0
        self._determined, self._stage_weights = Entries(), np.ones(1)
        self.add_linear, self.aims = self._linear.add, Aims()

    def variables(
        self,
        guess: ArrayLike,
        scale: ArrayLike = 1.0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        stage: ArrayLike = np.nan,
    ) -> Index:
        """Add variables. `stage` counts through time, and rows that link only neighbours are quick."""
        return self._variables.add(guess, scale, lower, upper, stage)

    def constants(self, values: ArrayLike) -> Index:
        return self.variables(values, 1.0, values, values)

    def rows(self, scale: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> Index:
        return self._rows.add(scale, lower, upper)

    def determine(self, rows: Index, states: Index) -> None:
        """Name the rows that are the equations of these states, and that can be solved for them."""
        self._determined.add(rows, states)

    def weigh_stages(self, weights: Array) -> None:
        """Say how much each stage counts in the objective, up to 1. Later ones count as the last does."""
        self._stage_weights = weights

    def expect(self, rows: Index, multipliers: Array | float) -> None:
        """Guess some rows' multipliers. A warm solve need not fit any, if all are guessed."""
        self._expected.append((rows, multipliers))

    def allow_surplus(self, rows: Sequence[Index], leeway: float) -> None:
        """Name the user's constraints, whose equalities may be surplus and disagree by `leeway`, scaled."""
        self._constraints, self._leeway = np.concatenate([part.ravel() for part in rows]), leeway

    def block(self, kernel: Kernel, count: int, settings: Array) -> Block:
        self._blocks.append(Block(kernel, count, settings))
        return self._blocks[-1]

    @np.errstate(all="ignore")
    def solve(
        self, warm: bool, patience: float = np.inf, is_known: Recogniser | None = None, insist: bool = True
    ) -> Answer:
        """Solve it. `is_known` sees the variables, rows and duality gap near the end, and may stop it.

        Unless told to `insist`, it does not call on IPOPT where the quick methods give up.
        """
        if budget.is_spent():
            return self._no_answer("stopped")
        program = self.statement()
        scale, row_scale = program.scale, program.row_scale
        limits = program.lower, program.upper, *(self._rows.whole[1:] / row_scale)[:, program.imposed]
        if np.isnan(np.concatenate(limits)).any():
            return self._no_answer("not a number")
        self._spare[:] = [wiring for wiring in self._spare if not warm and wiring.fits(program)]
        evaluator, most = Evaluator(program, *self._spare), int(min(patience, 250 if warm else 400))
        self._spare[:] = [] if warm else [evaluator.wiring]
        recognise = is_known and (
            lambda values, rows, gap: is_known(
                values * scale, rows * row_scale, gap * row_scale[OBJECTIVE_ROW]
            )
        )
        try:
            found = _by_stages(evaluator, warm, most, recognise, self._multipliers(program), self.aims)
        except Unsuitable:
            found, insist = None, True
        if found is None and budget.is_spent():
            return self._no_answer("stopped")
        if found is None and not insist:
            return self._no_answer("stalled", evaluator.linearisations)
        if found is None:
            targets = self._constraints[(program.row_lower == program.row_upper)[self._constraints]]
            found = solve_despite_surplus(evaluator, targets, self._leeway, warm, most)
            found = replace(found, iterations=found.iterations + evaluator.linearisations)
        if found.verdict == "known":
            return self._no_answer("known", found.iterations)
        rows = project_on_bounds(evaluator, found)
        multipliers = np.zeros(len(row_scale))
        multipliers[OBJECTIVE_ROW], multipliers[program.imposed] = 1.0, found.multipliers
        return Answer(
            found.verdict,
            np.clip(evaluator.values * scale, *self._variables.whole[2:4]),
            rows * row_scale,
            multipliers * row_scale[0] / row_scale,
            found.bound_multipliers * row_scale[0] / scale,
            found.iterations,
        )

    def _multipliers(self, program: Statement) -> Array | None:
        """Return the scaled multipliers that were guessed, or None if that of an equality is missing."""
        guessed = np.where(program.row_lower == program.row_upper, np.nan, 0.0)
        y = np.zeros(len(guessed))
        for rows, multipliers in self._expected:
            guessed[rows] = multipliers * program.row_scale[rows] / program.row_scale[OBJECTIVE_ROW]
        y[OBJECTIVE_ROW], y[program.imposed] = 1.0, guessed[program.imposed]
        return y if np.isfinite(y).all() else None

    def _no_answer(self, verdict: Verdict, iterations: int = 0) -> Answer:
        rows = np.full(self._rows.count, np.nan)
        return Answer(
            verdict, self._variables.whole[0], rows, rows, np.zeros(self._variables.count), iterations
        )

    def statement(self) -> Statement:
        scale, row_scale = self._variables.whole[1], self._rows.whole[0]
        guess, lower, upper = self._variables.whole[[0, 2, 3]] / scale
        guess = np.where(lower == upper, lower, guess)
        stages, (least, most) = self._variables.whole[4], self._rows.whole[1:] / row_scale
        determined, (rows, states, _) = np.full(len(row_scale), -1), self._determined.triplets()
        determined[rows] = states
        last = len(self._stage_weights) - 1
        weights = np.append(self._stage_weights, 1.0)[np.nan_to_num(stages.clip(0, last), nan=-1).astype(int)]
        variables = scale, guess, lower, upper, stages, weights
        return Statement(self._blocks, self._linear, *variables, row_scale, least, most, determined)


def _by_stages(
    evaluator: Evaluator, warm: bool, most: int, is_known: Recogniser | None, y: Array | None, aims: Aims
) -> Iterate | None:
    """Return the optimum by the banded methods, or None where they give up. Raises Unsuitable."""
    program = evaluator.program
    is_staged = np.isfinite(program.stages[program.free]).any()
    if _optimizer.get() == "ipopt" or program.is_overdetermined or not is_staged:
        raise Unsuitable
    steps = Steps(evaluator)
    if (
        warm
        and not len(steps.slack_rows)
        and (found := solve_on_active_set(steps, program.guess[program.free], y))
    ):
        return found
    return InteriorPoint(steps, warm, aims, y if warm else None).solve(
        min(most, _MOST_BANDED_ITERATIONS[warm]), is_known
    )
