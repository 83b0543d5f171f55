"""The entry point for optimising: picks the method and hands the model to it."""

from epidsl.model.diagnostics import refusal
from epidsl.model.model import Agent, Model
from epidsl.numeric.collocation.solver import solve_by_collocation
from epidsl.numeric.outcome import DEFAULT_TOLERANCE, Outcome, Progress
from epidsl.numeric.simulate import simulate
from epidsl.numeric.support import require_supported


def solve(
    model: Model,
    *,
    method: str = "auto",
    agent: Agent = "planner",
    tol: float = DEFAULT_TOLERANCE,
    intervals: int | None = None,
    progress: Progress | None = None,
) -> Outcome:
    require_supported(model)
    if method not in ("auto", "collocation"):
        raise refusal(f"method {method} is not supported yet", model.source, "use --method collocation")
    if agent != "planner":
        raise refusal("private agents are not supported yet", model.source)
    if model.objective is None:
        hint = "add `maximize:` or `minimize:`, or run the model with simulate"
        raise refusal("the model has no objective to optimise", model.source, hint)
    if not model.controls and model.horizon.kind != "free":
        return simulate(model, tol=tol, progress=progress, must_be_feasible=True)
    return solve_by_collocation(model, tol, intervals, progress or (lambda message: None))
