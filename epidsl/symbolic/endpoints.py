"""The conditions that hold at single dates: at the end of the horizon, and where `at(...)` counts."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from epidsl.model.expressions import TIME, At, Final
from epidsl.symbolic.calculus import ONE, ZERO, without_aggregates
from epidsl.symbolic.lagrangian import Lagrangian


@dataclass(frozen=True, kw_only=True)
class Jump:
    """In continuous time, each costate in `falls` is higher by that much just before `date` than after."""

    date: sympy.Expr
    falls: Mapping[sympy.Symbol, sympy.Expr]


class Endpoints:
    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian, self.model, self.problem = lagrangian, lagrangian.model, lagrangian.problem
        self.derivative = lagrangian.calculus.derivative
        self._terms = [(ONE, lagrangian.terminal_value), (1 / lagrangian.discount, self.problem.final)]
        self._terms += [
            (-self.problem.sign * constraint.end_multiplier, constraint.excess)
            for constraint in self.problem.path_constraints
            if constraint.end_multiplier is not None
        ]

    def slope(self, variable: sympy.Symbol) -> sympy.Expr:
        """Return the current-value slope of all that counts at the end."""
        slopes = (price * self.derivative(quantity, variable) for price, quantity in self._terms)
        return without_aggregates(sympy.Add(*slopes))

    def free_end(self) -> sympy.Expr | None:
        if self.model.horizon.kind != "free":
            return None
        if self.lagrangian.is_discrete:
            self.problem.leave_out("the choice of the last period", self.model.horizon.source)
            return None
        return self._gain_from_going_on()

    def jumps(self) -> tuple[Jump, ...]:
        jumps = []
        for date in dict.fromkeys(date for date, _ in self.problem.dated if date != 0):
            counted = sympy.Add(*(expr for when, expr in self.problem.dated if when == date))
            falls = {
                self.lagrangian.costates[state.name][0]: without_aggregates(slope) / self.lagrangian.discount
                for state in self.model.states
                if (slope := self.derivative(counted, state.symbol)) != 0
            }
            jumps.append(Jump(date=date, falls=falls))
        return tuple(jumps)

    def terms_of(self, control: sympy.Symbol) -> sympy.Expr:
        """Return what a constant control adds to the objective other than through L, in time-0 value."""
        problem, horizon = self.problem, self.model.horizon
        total = problem.slope_of_whole(control)
        at_end = self.slope(control)
        if horizon.expr is not None and (stretch := self.derivative(horizon.expr, control)) != 0:
            if self.lagrangian.is_discrete:
                problem.leave_out(f"the effect of {control} on the number of periods", horizon.source)
            else:
                at_end += stretch * self._gain_from_going_on()
        if at_end != 0:
            total += Final(self.lagrangian.discount * at_end)
        for date, counted in problem.dated:
            if (slope := self.derivative(counted, control)) != 0:
                total += At(slope, date)
        dates = [date for node in problem.weights for date in node.args[1:]]
        if any(control in self.lagrangian.calculus.reads(date) for date in dates):
            problem.leave_out(f"the effect of {control} on the dates in report functions", problem.source)
        return without_aggregates(total)

    def _gain_from_going_on(self) -> sympy.Expr:
        """Return the current value of ending a moment later."""
        lagrangian = self.lagrangian
        # Where there is an objective-to-go, H already charges interest on it.
        interest = ZERO if lagrangian.value else self.model.discount_rate * lagrangian.terminal_value
        return without_aggregates(lagrangian.hamiltonian - interest) + self.slope(TIME)
