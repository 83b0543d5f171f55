"""One budget bounds a whole solve: in work, so that results repeat, and in seconds if the user asks.

Each iterative method calls `spend` once a step, and gives up when it is refused. The searches above them keep
their best answer whenever a solve gives up, so they unwind with that answer in hand, and then check it.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from epidsl.interrupts import asked_to_finish
from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.runs.outcome import Check, Outcome

# A unit of work is one unknown taken through one iteration, and takes about a microsecond. The hardest
# bundled scenario needs a third of this.
MOST_WORK = 3e8
_WORK_OF_A_STEP = 1000  # setting up an iteration costs about as much as this many unknowns do


@dataclass
class _Budget:
    time_limit: float
    deadline: float
    work_left: float
    refusal: tuple[str, str] | None = None  # what ran out and what to try, once a method has been stopped


_current = ContextVar[_Budget | None]("budget", default=None)


def within_budget(run: Callable[[], Outcome], time_limit: float | None = None) -> Outcome:
    """Return the outcome of `run`, which says so if it was cut short. Nested runs share one budget."""
    seconds = math.inf if time_limit is None else time_limit
    budget = _current.get() or _Budget(seconds, time.monotonic() + seconds, MOST_WORK)
    token = _current.set(budget)
    try:
        outcome = run()
    finally:
        _current.reset(token)
    return _cut_short(outcome, *budget.refusal) if budget.refusal else outcome


def spend(unknowns: float, steps: int = 1) -> bool:
    """Charge for `steps` iterations on so many unknowns, and return whether the budget allows them."""
    if is_spent():
        return False
    if budget := _current.get():
        budget.work_left -= steps * (unknowns + _WORK_OF_A_STEP)
    return True


def is_spent() -> bool:
    """Return whether to stop. Ask only with work still to do, since a yes marks the run as cut short."""
    budget = _current.get()
    if budget is None:
        return False
    if budget.refusal is None and budget.work_left <= 0:
        hint = "loosen --tol, bound the controls, or give a `guess:`"
        budget.refusal = "the work allowed for one solve was used up", hint
    if budget.refusal is None and time.monotonic() >= budget.deadline:
        hint = "allow more time with --time-limit, or loosen --tol"
        budget.refusal = f"the time limit of {budget.time_limit:g} s was reached", hint
    if budget.refusal is None and asked_to_finish.is_set():
        budget.refusal = "the run was stopped by Ctrl-C", "let it run to its end, or loosen --tol"
    return budget.refusal is not None


@contextmanager
def suspended() -> Iterator[None]:
    """Let the work inside finish whatever is left, as the checks of an answer that was cut short must."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def seconds_left() -> float:
    """Return the time to the deadline, for native code that cannot call `spend` as it goes."""
    budget = _current.get()
    return budget.deadline - time.monotonic() if budget else math.inf


def was_cut_short(outcome: Outcome) -> bool:
    return "finished" in outcome.checks


def _cut_short(outcome: Outcome, cause: str, hint: str) -> Outcome:
    """A search that was stopped proves nothing, not even that the problem is infeasible or unbounded."""
    has_answer = bool(outcome.paths)
    consequence = "; this is the best answer so far" if has_answer else " before any answer was found"
    return replace(
        outcome,
        status="inaccurate" if has_answer else "failed",
        reason=Diagnostic(cause + consequence, outcome.model.source, hint),
        checks={**outcome.checks, "finished": Check("the run was not cut short", 1.0, 0.0, hint)},
    )
