"""What one small agent can move, and the limits that therefore are not its own to keep."""

import sympy

from epidsl.model.model import Model
from epidsl.symbolic.calculus import Calculus


class Reach:
    """An agent moves its controls, and each state whose law reads something that it moves."""

    def __init__(self, model: Model) -> None:
        self._calculus = Calculus(model, "private")
        self._moved = {control.symbol for control in model.controls}
        resets = [reset for switch in model.switches for reset in switch.resets]
        changes, symbols = (
            [*model.laws.items(), *resets],
            {state.name: state.symbol for state in model.states},
        )
        while new := {symbols[name] for name, expr in changes if self.includes(expr)} - self._moved:
            self._moved |= new

    def includes(self, expr: sympy.Expr) -> bool:
        return not self._moved.isdisjoint(self._calculus.reads(expr))
