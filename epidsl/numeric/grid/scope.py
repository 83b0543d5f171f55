"""What the grid method can take, and how large a grid it can afford."""

import math
from collections.abc import Sequence

import numpy as np

from epidsl.model.diagnostics import Diagnostic, ModelError, Source, refusal
from epidsl.model.expressions import Functional
from epidsl.model.model import Model
from epidsl.numeric.grid.domain import Ranges
from epidsl.numeric.grid.formulas import Formulas
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.stages import Calendar
from epidsl.numeric.problem.switching import random_switches

# Work is counted in nodes of a continuous-time problem with one control.
MOST_WORK = 6e6
FEWEST_PARTS = 4  # three grids, to compare two extrapolations

_TOLERANCE = 5e-3  # a first-order scheme reaches little more within the work allowed
_THREE_STATE_TOLERANCE = 2e-2  # three axes leave few nodes for each
_MOST_STATES = 3  # the nodes grow as a power of the number of states
_MOST_NODES_AT_ONCE = 1.2e6  # bounds the memory of one stage's factorisation
_MOST_NODES = 8e6  # bounds the memory of the tables, which are kept for every stage
_STAGE_OVERHEAD = 5000  # the fixed cost of a stage, in nodes
_FIRST_CELLS = {False: (1, 64, 24, 10), True: (1, 32, 14, 6)}  # by whether there are stages, and by dimension


def grid_tolerance(model: Model) -> float:
    """Return the default, which is looser where three axes leave few nodes for each."""
    may_have_three = len(model.states) >= _MOST_STATES and all(s.initial is not None for s in model.states)
    with np.errstate(all="ignore"):
        has_three = (
            may_have_three and model.objective is not None and len(Problem(model).kept) >= _MOST_STATES
        )
    return _THREE_STATE_TOLERANCE if has_three else _TOLERANCE


def require_recursive(model: Model) -> None:
    """Refuse a model whose value is not a function of the present state and time."""
    assert model.objective is not None
    errors = [
        (f"the constant control {c.name}", c.source, "fix it with --fix")
        for c in model.controls
        if c.constant
    ]
    errors += [
        (f"the constraint {c.label} on a whole run", c.source, "carry the total as a state with a bound")
        for c in model.constraints
        if not c.along_path
    ]
    if model.objective.is_whole:
        hint = "write it as a payoff per unit of time, plus a `terminal value:`"
        errors.append(("an objective made of report functions", model.objective.source, hint))
    if model.horizon.kind == "free":
        errors.append(("a free horizon", model.horizon.source, "give a fixed or an infinite one"))
    if model.terminal_value and model.terminal_value.expr.has(Functional):
        errors.append(("report functions in a terminal value", model.terminal_value.source, "use the states"))
    if model.terminal_value and model.horizon.kind == "infinite":
        errors.append(
            ("a terminal value without an end", model.terminal_value.source, "write it as a payoff")
        )
    ends = [model.terminal_value] if model.terminal_value else []
    controls = {control.name for control in model.controls}
    errors += [
        ("a control in a terminal value", end.source, "use the states")
        for end in ends
        if model.depends_on(end.expr) & controls
    ]
    errors += [
        ("a control in a dated reset", switch.source, "use the states")
        for switch in model.switches
        if switch.kind == "date" and any(model.depends_on(expr) & controls for _, expr in switch.resets)
    ]
    if errors:
        raise ModelError(
            Diagnostic(f"the grid method cannot take {what}", source, f"{hint}, or {_other_way(model)}")
            for what, source, hint in errors
        )


def require_solvable(problem: Problem, calendar: Calendar, ranges: Ranges) -> None:
    model, count = problem.model, len(problem.kept)
    if count > _MOST_STATES:
        shown = ", ".join(problem.names[:6]) + (", ..." if count > 6 else "")
        message = (
            f"a grid over the {count} states that matter here ({shown}) would need 40^{count}, or about "
            f"10^{count * math.log10(40):.0f} nodes; the grid method takes at most {_MOST_STATES} states"
        )
        raise refusal(message, model.source, _other_way(model))
    sizes = [(first_cells(problem, calendar) * FEWEST_PARTS + 1) ** count] * len(problem.regimes)
    if work(problem, calendar, sizes, FEWEST_PARTS) > MOST_WORK:
        stages = calendar.count(FEWEST_PARTS)
        message = (
            f"the grid is too large: it would need {sum(sizes) * stages:,} nodes ({sum(sizes):,} at each of "
            f"{stages:,} times), each with a search over {len(model.controls)} control(s)"
        )
        raise refusal(message, model.source, _other_way(model))
    if problem.agent == "private" and any(
        Formulas.of(problem, r).agent_moves_states for r in problem.regimes
    ):
        message = "the grid method solves for private agents only where every state is an aggregate one"
        raise refusal(
            message, model.source, f"write each law as aggregate(...), or {_other_way(model, 'bvp')}"
        )
    if not calendar.is_finite and problem.probe.discount_rate < 0 and model.discount:
        raise refusal("the grid method cannot take negative discounting for ever", model.discount.source)
    for name, (low, high) in ranges.items():
        source = Source("--range", text=(text := f"{name}={low:g}:{high:g}"), width=len(text))
        if name not in problem.names:
            raise refusal(
                f"'{name}' is not an axis of the grid", source, f"its axes are {', '.join(problem.names)}"
            )
        if not low <= (start := problem.start[problem.kept[problem.names.index(name)]]) <= high:
            raise refusal(f"the range leaves out the initial value of {name}, {start:g}", source, "widen it")


def first_cells(problem: Problem, calendar: Calendar) -> int:
    """Return the number of cells along each axis of the coarsest grid."""
    return _FIRST_CELLS[calendar.count(1) > 1][len(problem.kept)]


def work(problem: Problem, calendar: Calendar, sizes: Sequence[int], parts: int) -> float:
    """Return the work for meshes of these sizes, which is infinite if they would not fit in memory."""
    stages, controls = calendar.count(parts), len(problem.model.controls)
    if sum(sizes) > _MOST_NODES_AT_ONCE or sum(sizes) * stages > _MOST_NODES:
        return math.inf
    search = max(3.0 ** min(controls - 1, 50), 0.2) * (2 if problem.is_discrete else 1)
    # A step in time starts from the next one's values, and so needs fewer iterations.
    iterations = (not calendar.is_finite) + (stages - 1) * (0.25 if problem.is_discrete else 0.5)
    return search * iterations * sum(size + _STAGE_OVERHEAD for size in sizes)


def _other_way(model: Model, method: str = "collocation") -> str:
    if random_switches(model):
        return "give each random switch a known date (`at 60`), which needs no grid"
    return f"use --method {method}"
