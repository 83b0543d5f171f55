"""Making a state of a difference of states that must stay non-negative, such as the untraced `I - Q`.

As a difference it is lost in rounding once it is small. As a state it can be scaled, bounded or kept in logs.
"""

from dataclasses import replace
from functools import partial

import sympy

from epidsl.model.expressions import shadow_symbol, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Constraint, Definition, Formula, State
from epidsl.model.rewriting import rewrite_expressions
from epidsl.numeric.problem.system import Points
from epidsl.numeric.restate.restated import Prices, Restated


def make_difference_a_state(form: Restated) -> Restated:
    """Restate the first constraint that keeps one state above the sum of some others."""
    model = form.model
    for constraint in model.constraints if not model.switches else ():
        if found := _difference(model, constraint):
            return form.into(_restated(model, constraint, *found), partial(_own_prices, *found))
    return form


def _own_prices(whole: State, parts: list[State], points: Points) -> Prices:
    """Return the shadow values of the whole and its parts. One more in a part is one less in the rest."""
    prices = dict(points.extras)
    rest = prices[shadow_symbol(whole.name).name] = prices.pop(shadow_symbol(_name(whole, parts)).name)
    for name in (shadow_symbol(part.name).name for part in parts):
        prices[name] = prices[name] - rest
    return prices


def _name(whole: State, parts: list[State]) -> str:
    return " less ".join(state.name for state in (whole, *parts))


def _difference(model: Model, constraint: Constraint) -> tuple[State, list[State]] | None:
    """The whole and its parts, if the constraint says that one state is at least the sum of some others."""
    definitions = {definition.symbol: definition.expr for definition in model.definitions}
    room = (-constraint.excess.xreplace(definitions)).as_coefficients_dict()
    wholes, parts = ([state for state in model.states if room.get(state.symbol) == sign] for sign in (1, -1))
    if (
        constraint.name
        or constraint.relation == "=="
        or len(wholes) != 1
        or not 0 < len(parts) == len(room) - 1
    ):
        return None
    bounds = wholes[0].bounds
    is_implied = bounds.lower.is_infinite or (
        bounds.lower == 0 and all(part.bounds.lower == 0 for part in parts)
    )
    return (wholes[0], parts) if is_implied and bounds.upper.is_infinite else None


def _restated(model: Model, constraint: Constraint, whole: State, parts: list[State]) -> Model:
    name = _name(whole, parts)
    total = symbol(name) + sympy.Add(*(part.symbol for part in parts))
    changed = rewrite_expressions(
        replace(model, constraints=tuple(other for other in model.constraints if other is not constraint)),
        lambda expr: expr.xreplace({whole.symbol: total}),
    )
    laws = changed.laws
    terms = sympy.Add.make_args(laws[whole.name] - sympy.Add(*(laws[part.name] for part in parts)))
    rest = State(
        name=name,
        source=constraint.source,
        initial=whole.initial - sympy.Add(*(part.initial for part in parts)),
        bounds=Bounds(lower=sympy.S.Zero),
        is_compartment=whole.is_compartment,
        # Multiplying out lets the parts' own outflows cancel exactly.
        law=Formula(
            expr=sympy.Add(*(sympy.expand_mul(term, deep=False) for term in terms)), source=whole.source
        ),
    )
    states = [
        rest
        if state.name == whole.name
        else replace(state, law=Formula(expr=laws[state.name], source=state.source))
        for state in changed.states
    ]
    defined = Definition(name=whole.name, expr=total, source=whole.source)
    guessed = {guess.name: guess for guess in model.guesses}
    if (guess := guessed.pop(whole.name, None)) and all(part.name in guessed for part in parts):
        left = guess.expr - sympy.Add(*(guessed[part.name].expr for part in parts))
        guessed[name] = replace(guess, name=name, expr=left)
    return replace(
        changed,
        states=tuple(states),
        flows=(),
        infected=(),
        definitions=(defined, *changed.definitions),
        guesses=tuple(guessed.values()),
    )
