"""The entry point for optimising: picks the method and hands the model to it."""

from dataclasses import dataclass, field, replace

from epidsl.model.diagnostics import refusal
from epidsl.model.model import Agent, Model
from epidsl.numeric.collocation.search import Hint
from epidsl.numeric.collocation.solver import solve_by_collocation
from epidsl.numeric.outcome import DEFAULT_TOLERANCE, Outcome, Progress
from epidsl.numeric.phases import with_dated_regimes
from epidsl.numeric.simulate import simulate
from epidsl.numeric.support import require_supported
from epidsl.symbolic.conditions import derive_conditions


@dataclass
class Solver:
    """Solves one model after another. The optima of each are further starts for the next, if it is alike."""

    method: str = "auto"
    agent: Agent = "planner"
    tol: float = DEFAULT_TOLERANCE
    intervals: int | None = None
    progress: Progress = field(default=lambda message: None)
    _last: Outcome | None = field(default=None, init=False)

    def solve(self, model: Model) -> Outcome:
        require_supported(model)
        if model.objective is None:
            hint = "add `maximize:` or `minimize:`, or run the model with simulate"
            raise refusal("the model has no objective to optimise", model.source, hint)
        if self.agent == "private":
            derive_conditions(model, self.agent)  # refuses a model with no externality
        outcome = replace(self._dispatch(model), model=model)
        self._last = outcome if outcome.runs else self._last
        return outcome

    def _dispatch(self, model: Model) -> Outcome:
        if self.method == "grid":
            raise refusal("method grid is not supported yet", model.source, "use --method collocation")
        if not model.controls and model.horizon.kind != "free":
            outcome = simulate(model, tol=self.tol, progress=self.progress, must_be_feasible=True)
            return replace(outcome, agent=self.agent)
        if model.clock == "discrete":
            return self._discrete(with_dated_regimes(model))
        return self._continuous(with_dated_regimes(model))

    def _discrete(self, model: Model) -> Outcome:
        if self.intervals is not None:
            raise refusal("a discrete-time model has periods, not a mesh", model.source, "leave out --intervals")

        from epidsl.numeric.discrete.solver import solve_discrete

        return solve_discrete(model, self.method, self.agent, self.tol, self.progress)

    def _continuous(self, model: Model) -> Outcome:
        if self.agent == "planner" and self.method != "bvp":
            return solve_by_collocation(model, self.tol, self.intervals, self.progress, self._hints(model))
        if self.method == "collocation":
            message = "collocation optimises one objective, and an equilibrium is not the optimum of any"
            raise refusal(message, model.source, "use --method bvp, or leave the method out")

        from epidsl.numeric.bvp.solver import solve_conditions

        return solve_conditions(model, self.agent, self.tol, self.intervals, self.progress)

    def _hints(self, model: Model) -> list[Hint]:
        runs = self._last.runs if self._last else ()
        return [Hint.of("a neighbouring optimum", run) for run in runs if _alike(run.system.model, model)]


def _alike(first: Model, second: Model) -> bool:
    names = ([part.name for part in (*model.states, *model.controls)] for model in (first, second))
    return next(names) == next(names) and first.horizon.kind == second.horizon.kind


def solve(
    model: Model,
    *,
    method: str = "auto",
    agent: Agent = "planner",
    tol: float = DEFAULT_TOLERANCE,
    intervals: int | None = None,
    progress: Progress | None = None,
) -> Outcome:
    return Solver(method, agent, tol, intervals, progress or (lambda message: None)).solve(model)
