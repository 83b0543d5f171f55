"""The entry point for optimising: picks the method and hands the model to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from epidsl.interrupts import keeping_interrupts
from epidsl.model.diagnostics import refusal
from epidsl.model.model import Agent, Model
from epidsl.numeric.budget import is_spent, within_budget
from epidsl.numeric.choice import reason_for
from epidsl.numeric.collocation.continuation import Branches
from epidsl.numeric.collocation.search import Hint
from epidsl.numeric.collocation.solver import solve_by_collocation
from epidsl.numeric.problem.switching import Requests, events_of, random_switches
from epidsl.numeric.restate.order import restated
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.constraints import without_idle_constraints
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE, Outcome, Progress
from epidsl.numeric.search.fences import solved_within_fences
from epidsl.numeric.solvers.program import using_optimizer
from epidsl.numeric.support import require_supported
from epidsl.numeric.triggers.scope import is_a_rule
from epidsl.numeric.verify.verifier import verified
from epidsl.symbolic.conditions import derive_conditions

Link = Literal["followed", "confirmed", "none"]


@dataclass
class Solver:
    """Solves one model after another. The optima of each are further starts for the next, if it is alike."""

    method: str = "auto"
    agent: Agent = "planner"
    tol: float = DEFAULT_TOLERANCE
    intervals: int | None = None
    progress: Progress = field(default=lambda message: None)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    switches: Requests = ()
    optimizer: str = "auto"
    link: Link = field(default="none", init=False)  # how the last solve stands to the one before
    _last: Outcome | None = field(default=None, init=False)
    _branches: Branches | None = field(default=None, init=False)
    _ahead: tuple[Branches, Link] | None = field(default=None, init=False)

    @keeping_interrupts
    def solve(self, model: Model, link: Link = "none") -> Outcome:
        """`link` asks to follow the last model's optima in place of fresh starts, or to confirm them."""
        self._ahead = (self._branches, link) if self._branches and link != "none" else None
        self._branches, self.link = None, "none"
        require_supported(model)
        if model.objective is None:
            hint = "add `maximize:` or `minimize:`, or run the model with simulate"
            raise refusal("the model has no objective to optimise", model.source, hint)
        if self.agent == "private":
            derive_conditions(model, self.agent)  # refuses a model with no externality
        with using_optimizer(self.optimizer):
            outcome = within_budget(
                lambda: replace(self._dispatch(without_idle_constraints(model)), model=model)
            )
        if outcome.method not in ("simulation", "search"):  # which `simulate` has verified
            outcome = verified(outcome, self.tol)
        if self.method == "auto":
            why = reason_for(model, outcome.method, self.agent)
            outcome = replace(outcome, details={"why": why, **outcome.details})
        self._last = outcome if outcome.runs else self._last
        return replace(outcome, answer=None)

    def _dispatch(self, model: Model) -> Outcome:
        if self.method == "grid" or self.ranges:
            return self._on_grid(model)
        if not model.controls and model.horizon.kind != "free":
            from epidsl.numeric.simulate import simulate

            outcome = simulate(
                model, tol=self.tol, progress=self.progress, must_be_feasible=True, switches=self.switches
            )
            return replace(outcome, agent=self.agent)
        if self.switches:
            return self._on_grid(model)
        form = restated(model, "bvp" if self.agent == "private" or self.method == "bvp" else "collocation")
        if random_switches(form.model):
            return self._on_grid(model)
        if (self.method, self.agent, self.intervals) == ("auto", "planner", None) and is_a_rule(model):
            return self._by_search(form)
        return self._along_a_path(form)

    def _by_search(self, form: Restated) -> Outcome:
        """A path that only crosses fixed thresholds may suit collocation, which gives shadow values too."""
        from epidsl.numeric.triggers.solver import is_beaten, solve_by_search

        searched, needs_search = solve_by_search(restated(form.original, "search"), self.tol, self.progress)
        if needs_search or is_spent():
            return searched
        followed = self._along_a_path(form)
        is_sound = verified(replace(followed, model=form.original), self.tol).status == "solved"
        return followed if is_sound and not is_beaten(followed, searched, self.tol) else searched

    def _along_a_path(self, form: Restated) -> Outcome:
        solve = self._discrete if form.model.clock == "discrete" else self._continuous
        is_direct = self.agent == "planner" and self.method != "bvp"
        return (solved_within_fences(form, solve) if is_direct else None) or solve(form)

    def _on_grid(self, model: Model) -> Outcome:
        events, random = events_of(model, self.switches), random_switches(model)
        if self.method not in ("auto", "grid"):
            what = (
                "--range"
                if self.ranges
                else "--switch"
                if events
                else "a random switch after which payoffs go on"
            )
            source = model.source if self.ranges else random[0].source
            raise refusal(f"{what} needs the grid method, not {self.method}", source, "leave the method out")
        if self.intervals is not None:
            raise refusal("the grid method picks its own spacing", model.source, "leave out --intervals")

        from epidsl.numeric.grid.solver import solve_on_grid

        return solve_on_grid(model, self.agent, self.tol, self.ranges, events, self.progress)

    def _discrete(self, form: Restated) -> Outcome:
        if self.intervals is not None:
            raise refusal(
                "a discrete-time model has periods, not a mesh", form.model.source, "leave out --intervals"
            )

        from epidsl.numeric.discrete.solver import solve_discrete

        return solve_discrete(form, self.method, self.agent, self.tol, self.progress)

    def _continuous(self, form: Restated) -> Outcome:
        if self.agent == "planner" and self.method != "bvp":
            return self._by_collocation(form)
        if self.method == "collocation":
            message = "collocation optimises one objective, and an equilibrium is not the optimum of any"
            raise refusal(message, form.model.source, "use --method bvp, or leave the method out")

        from epidsl.numeric.bvp.solver import solve_conditions

        return solve_conditions(form, self.agent, self.tol, self.intervals, self.progress)

    def _by_collocation(self, form: Restated) -> Outcome:
        before, link = self._ahead or (None, "none")
        moved = before and before.continued_to(form)
        if moved and link == "followed" and (outcome := moved.outcome()):
            self._branches, self.link = moved, "followed"
            return outcome

        def keep(branches: Branches) -> None:
            self._branches, self.link = (
                branches,
                "confirmed" if moved and moved.foretell(branches) else "none",
            )

        hints = [Hint.of("a neighbouring optimum", run) for run in (self._last.runs if self._last else ())]
        return solve_by_collocation(form, self.tol, self.intervals, self.progress, hints, keep)
