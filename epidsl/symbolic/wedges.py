"""The gap between the planner's conditions and a private agent's: the externality."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy

from epidsl.model.expressions import symbol
from epidsl.model.model import Model
from epidsl.symbolic.calculus import PRIVATE, ZERO
from epidsl.symbolic.lagrangian import Lagrangian
from epidsl.symbolic.names import NEXT


@dataclass(frozen=True, kw_only=True)
class Wedge:
    """A wedge is the planner's dL/d`name` less the agent's, at one point, in the user's sign.

    `static` is the effect on others at the agent's own shadow values: through the payoff, and through the
    laws of the states that the agent moves. `dynamic` comes from the planner's valuing the states
    differently; a state that no agent moves counts in it at the planner's whole shadow value.
    `at_same_values` is the gap when both use the planner's shadow values and multipliers.
    """

    name: str
    static: sympy.Expr
    dynamic: sympy.Expr
    at_same_values: sympy.Expr

    @property
    def total(self) -> sympy.Expr:
        return self.static + self.dynamic


@dataclass(frozen=True, kw_only=True, eq=False)
class Wedges:
    """Lower the formulas with `model`. Plain costates and multipliers are the planner's.

    `private` gives, for each symbol of the private conditions (`lambda_S`, `lambda_S(+1)`, `mu_icu`), the one
    that stands here for the agent's own value of it (`lambda_S|private`, `lambda_S|private(+1)`, ...).
    """

    model: Model
    controls: tuple[Wedge, ...]
    states: tuple[Wedge, ...]
    private: Mapping[sympy.Symbol, sympy.Symbol]


def wedges(model: Model) -> Wedges:
    """Derive the wedges. Raise ModelError where nothing is an aggregate."""
    variables = [part.symbol for part in (*model.controls, *model.states)]
    planner = Lagrangian(model, "planner")
    social = {variable: planner.slope(variable) for variable in variables}
    # Starting from the planner's named derivatives keeps the two sets of names apart.
    agent = Lagrangian(planner.calculus.extended_model(social.values()), "private")

    private = {price: _private_twin(price) for price in _prices(agent)}
    own_values = dict.fromkeys(_prices(planner), ZERO) | private
    for state in model.states:
        law = model.laws[state.name]
        if agent.calculus.reads(law).intersection(variables) <= {state.symbol}:
            own_values |= dict.fromkeys(planner.costates[state.name], ZERO)

    def wedge(variable: sympy.Symbol) -> Wedge:
        own = agent.slope(variable)
        gaps = {price: price - own_value for price, own_value in own_values.items()}
        unpriced = social[variable].xreplace(dict.fromkeys(own_values, ZERO))
        perceived = own.xreplace(own_values)
        return Wedge(
            name=variable.name,
            static=social[variable].xreplace(own_values) - perceived,
            dynamic=social[variable].xreplace(gaps) - unpriced + perceived - own.xreplace(private),
            at_same_values=social[variable] - own,
        )

    found = tuple(map(wedge, variables))
    split = len(model.controls)
    wedged = Wedges(model=model, controls=found[:split], states=found[split:], private=private)
    used = (expr for w in found for expr in (w.static, w.dynamic, w.at_same_values))
    return replace(wedged, model=agent.calculus.extended_model(used))


def _prices(lagrangian: Lagrangian) -> list[sympy.Symbol]:
    problem = lagrangian.problem
    dated = [*lagrangian.costates.values(), *([lagrangian.value] if lagrangian.value else [])]
    prices = [price for pair in dated for price in (pair if lagrangian.is_discrete else pair[:1])]
    return (
        prices
        + [c.multiplier for c in problem.path_constraints]
        + [c.multiplier for c in problem.end_constraints]
    )


def _private_twin(price: sympy.Symbol) -> sympy.Symbol:
    stem = price.name.removesuffix(NEXT)
    return symbol(stem + PRIVATE + price.name[len(stem) :])
