"""The sentences that go with the conditions. Formulas stay sympy objects, for each format to set."""

from collections.abc import Callable, Iterable

import sympy

from epidsl.model.expressions import TIME, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Control
from epidsl.symbolic.concavity import Concavity
from epidsl.symbolic.conditions import Conditions
from epidsl.symbolic.euler import EulerEquation
from epidsl.symbolic.names import next_period
from epidsl.symbolic.problem import reachable_bounds
from epidsl.symbolic.tidy import equation

Prose = tuple[str | sympy.Basic, ...]

INTERIOR: Prose = ("While the control is between its bounds:",)
LINEAR: Prose = ("The Hamiltonian is linear in these controls, with the slopes:",)
MASS: Prose = ("counting also any mass that the multiplier puts on single dates",)
NO_EFFECT: Prose = ("at the margin, this control changes nothing that counts",)
OMITTED: Prose = ("Some members of large groups. Add --full, or full=True in Python, to see every one.",)
TOO_LONG = "Some formulas would be too long written out, and keep their definitions named."


def listed(items: Iterable[sympy.Basic]) -> Prose:
    """`a, b and c`."""
    parts: list[str | sympy.Basic] = [part for item in items for part in (", ", item)]
    if len(parts) > 2:
        parts[-2] = " and "
    return tuple(parts[1:])


def problem(conditions: Conditions, shown: Callable[[sympy.Expr], sympy.Expr]) -> list[Prose]:
    """What is chosen by whom, and how to read the conditions."""
    model = conditions.original
    assert model.objective is not None
    who = "The planner" if conditions.agent == "planner" else "A private agent"
    period = "period" if model.clock == "discrete" else "unit of time"
    aim: Prose = (f"{who} {model.objective.sense}s ", shown(model.objective.expr))
    aim += () if model.objective.is_whole else (f" per {period}",)
    if model.discount:
        aim += (f", with the discount {model.discount.form} ", shown(model.discount.expr))
    if model.horizon.expr is not None:
        aim += (", until ", equation(TIME, shown(model.horizon.expr)))
    else:
        aim += (", for ever" if model.horizon.kind == "infinite" else ", and chooses when to stop",)
    if model.terminal_value and model.horizon.kind != "infinite":
        aim += (", with the terminal value ", shown(model.terminal_value.expr))
    paragraphs = [(*aim, ".")]
    if conditions.agent == "private":
        paragraphs.append(
            ("Aggregates are held fixed in each derivative, and then equal the agent's own values.",)
        )
    for costate in conditions.costates[:1]:
        state = symbol(model.states[0].name)
        reading: Prose = (
            costate.symbol,
            " is the current-value derivative of the objective-to-go in ",
            state,
        )
        if model.clock == "discrete":
            reading += (", and ", next_period(state), " is next period's value")
        paragraphs.append((*reading, "."))
    return paragraphs


def jumps(conditions: Conditions) -> Prose:
    if conditions.model.clock == "continuous" and any(c.on_states_only for c in conditions.path_constraints):
        return (
            "The shadow values may also jump where a constraint on the states alone starts or stops binding.",
        )
    return ()


def idle(costate: sympy.Symbol) -> Prose:
    return ("so ", equation(costate), " throughout")


def value(conditions: Conditions) -> Prose:
    if conditions.value is None:
        return ()
    return (
        "The agent moves the discount rate, so the objective-to-go ",
        conditions.value.symbol,
        " matters.",
    )


def end(model: Model) -> Prose:
    return () if model.horizon.kind == "infinite" else ("At the end:",)


def validity(euler: EulerEquation, model: Model) -> Prose:
    bounded = [c.symbol for c in model.controls if c.name in euler.controls and reachable_bounds(c)]
    clauses: Prose = ()
    if bounded:
        clauses = (
            *listed(bounded),
            " is between its bounds" if len(bounded) == 1 else " are between their bounds",
        )
    if euler.needs_slack:
        clauses += (" and " if bounded else "", "no inequality binds")
    return ("while ", *clauses) if clauses else ()


def no_arc(euler: EulerEquation, conditions: Conditions) -> Prose:
    """Say what follows when the two sides of an Euler equation can never be equal."""
    where = validity(euler, conditions.model)
    if not where:
        return ("the conditions have no solution: these would have to be equal",)
    is_singular = all(c.is_linear for c in conditions.controls if c.control.name in euler.controls)
    links_periods = conditions.model.clock == "discrete" and euler.name in conditions.model.laws
    return (
        f"no {'singular' if is_singular else 'interior'} arc exists: these would have to be equal ",
        *where,
        " for two periods running" if links_periods else "",
    )


def switching(control: Control, sign: int, may_be_singular: bool) -> Prose:
    high, low = ("positive", "negative")[::sign]
    at_zero = "where it stays at zero, the arc is singular" if may_be_singular else "it cannot stay at zero"
    return (
        *(control.symbol, " goes to ", control.bounds.upper, f" where this is {high} and to "),
        *(control.bounds.lower, f" where it is {low}; {at_zero}"),
    )


def concavity(found: Concavity, sign: int) -> Prose:
    shape = "concave" if sign > 0 else "convex"
    if found.verdict == "yes":
        signs = [
            (sympy.Ge if side > 0 else sympy.Le)(price, 0, evaluate=False) for price, side in found.signs
        ]
        because = (", as the first-order conditions imply ", *listed(signs)) if signs else ()
        return (f"Yes: the Hamiltonian is {shape} in the states and controls together", *because, ".")
    if found.verdict == "no":
        together = " together" if len(found.variables) > 1 else ""
        return (
            f"No: the Hamiltonian is not {shape} in ",
            *listed(found.variables),
            f"{together}, unless the shadow values cancel that curvature exactly. "
            "A path that meets these conditions need not be optimal.",
        )
    return (f"Not known: the Hamiltonian was shown neither to be {shape} nor not to be.",)
