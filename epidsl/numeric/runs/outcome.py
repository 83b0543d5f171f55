"""What a solver hands back: the answer and its evidence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.model.model import Agent, Model
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.answer import Answer
from epidsl.numeric.runs.atoms import Atoms

if TYPE_CHECKING:
    from epidsl.numeric.runs.trajectory import Trajectory

Status = Literal["solved", "inaccurate", "infeasible", "unbounded", "failed"]
Progress = Callable[[str], None]

DEFAULT_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Check:
    """One piece of evidence. `error` is relative, and NaN where it could not be measured."""

    description: str
    error: float
    tolerance: float
    advice: str = ""

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.tolerance)


def status_of(checks: Mapping[str, Check], source: Source) -> tuple[Status, Diagnostic | None]:
    """Return `solved` if there are checks and all hold; else `inaccurate`, with the first that does not."""
    if not checks:
        return "inaccurate", Diagnostic("nothing was checked", source)
    for check in checks.values():
        if not check.passed:
            figure = f"off by {check.error:.2g}, tolerance {check.tolerance:.2g}"
            figure = figure if np.isfinite(check.error) else "it could not be measured"
            return "inaccurate", Diagnostic(
                f"check failed: {check.description} ({figure})", source, check.advice
            )
    return "solved", None


@dataclass(frozen=True)
class Rival:
    """Another local optimum, reached from the start that `start` describes."""

    objective: float
    start: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcome:
    """The result of a solve or a simulation. Without an answer, `t` and `paths` are empty."""

    model: Model
    status: Status
    method: str
    agent: Agent = "planner"
    objective: float | None = None
    t: Array = field(default_factory=lambda: np.empty(0))
    paths: Mapping[str, Array] = field(default_factory=dict)
    reports: Mapping[str, float | None] = field(default_factory=dict)
    # The absolute error of each report, and None where the problem does not determine it.
    report_errors: Mapping[str, float | None] = field(default_factory=dict)
    multipliers: Mapping[str, float] = field(default_factory=dict)  # of named constraints not along the path
    multiplier_errors: Mapping[str, float | None] = field(default_factory=dict)
    path_errors: Mapping[str, float | None] = field(default_factory=dict)  # the largest, away from jumps
    atoms: Atoms = field(default_factory=dict)  # of the multipliers among the paths
    checks: Mapping[str, Check] = field(default_factory=dict)
    other_optima: tuple[Rival, ...] = ()
    reason: Diagnostic | None = None  # why the status is not `solved`, and what to try
    warnings: tuple[Diagnostic, ...] = ()
    broken_constraints: tuple[Diagnostic, ...] = ()
    details: Mapping[str, float | int | str] = field(default_factory=dict)  # mesh size, horizon, starts
    sampler: Callable[[Array], Mapping[str, Array]] | None = None  # every path, at any times of the run
    # Along the path, every symbol that the derived conditions use and the model does not declare.
    conditions_at: Callable[[Array], Mapping[str, Array | float]] | None = None
    runs: tuple["Trajectory", ...] = ()  # the optimum and its rivals, as starts for a neighbouring problem
    answer: Answer | None = None  # for the verifier
    feedback: Any = None  # the grid method's `Feedback`: the value and the policy at any state
    spells: tuple[tuple[float, int], ...] = ()  # from the grid method: when the path enters which regime
