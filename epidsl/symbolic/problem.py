"""A model's objective and constraints in the standard form of optimal control.

With `sign` +1 for `maximize` and -1 for `minimize`, every constraint enters as
`- sign * multiplier * excess`. So an inequality's multiplier is never negative, and it measures how much the
objective improves when the constraint is loosened.
"""

from dataclasses import dataclass
from typing import Literal

import sympy

from epidsl.model.diagnostics import Diagnostic, Source, refusal
from epidsl.model.expressions import (
    OBJECTIVE,
    TIME,
    At,
    Discounted,
    Final,
    Functional,
    If,
    Initial,
    Integral,
    Peak,
    Trough,
)
from epidsl.model.memo import memoised
from epidsl.model.parts import Constraint, Control, State
from epidsl.symbolic.calculus import ZERO, Calculus, with_arguments
from epidsl.symbolic.factors import can_be_overdrawn
from epidsl.symbolic.names import FreshNames


@dataclass(frozen=True, kw_only=True)
class PathConstraint:
    """`excess <= 0` (or `== 0`) holds at every time, with a current-value `multiplier` that moves over time.

    A constraint that no moving control enters also holds at the end of a finite horizon, with its own
    current-value `end_multiplier`: in discrete time, simply period T's. In continuous time the costates
    may also jump where such a constraint starts or stops binding.
    """

    label: str
    excess: sympy.Expr
    multiplier: sympy.Symbol
    is_equality: bool
    on_states_only: bool
    end_multiplier: sympy.Symbol | None
    origin: Literal["constraint", "bound", "peak"]
    source: Source
    constraint: Constraint | None = None  # the declaration, where `origin` is "constraint"


@dataclass(frozen=True, kw_only=True)
class EndConstraint:
    """`excess <= 0` (or `== 0`) holds in report functions, with a constant `multiplier` in time-0 value."""

    label: str
    excess: sympy.Expr
    multiplier: sympy.Symbol
    is_equality: bool
    constraint: Constraint


@dataclass(frozen=True, kw_only=True)
class Extreme:
    """A `peak` or `trough` is a constant `bound` on the path, whose discounted multipliers sum to `mass`."""

    bound: sympy.Symbol
    constraint: PathConstraint
    mass: sympy.Expr


class Problem:
    """This holds the parts of the objective, with the end constraints priced in.

    Each report function counts with a constant weight: the slope in it of the objective and of the priced
    end constraints. Where that weight, or a peak's level, depends on the run, it is a symbol of `constants`.
    """

    def __init__(self, calculus: Calculus, names: FreshNames) -> None:
        model = self.model = calculus.model
        if model.objective is None:
            hint = "add a `maximize:` or `minimize:` section"
            raise refusal(
                "this model has no objective, so it has no optimality conditions", model.source, hint
            )
        self.calculus, self.names, self.source = calculus, names, model.objective.source
        self.sign = 1 if model.objective.sense == "maximize" else -1
        self.moving_controls = frozenset(control.symbol for control in model.controls if not control.constant)

        self.discounted: sympy.Expr = ZERO  # per unit of time
        self.undiscounted: sympy.Expr = ZERO  # per unit of time
        self.terminal_value: sympy.Expr = model.terminal_value.expr if model.terminal_value else ZERO
        self.final: sympy.Expr = ZERO  # at the end, not discounted
        self.dated: list[tuple[sympy.Expr, sympy.Expr]] = []  # date, and what counts then, not discounted
        self.whole: sympy.Expr = ZERO  # the objective's report functions, and the priced end constraints
        self.weights: dict[Functional, sympy.Expr] = {}
        self.constants: dict[sympy.Symbol, sympy.Expr] = {}
        self.path_constraints: list[PathConstraint] = []
        self.end_constraints: list[EndConstraint] = []
        self.extremes: list[Extreme] = []
        self.gaps: list[Diagnostic] = []
        self.reads_values = False  # of parameters, to tell which way a peak is pushed

        if model.objective.is_whole:
            self.whole = model.objective.expr
        else:
            self.discounted = model.objective.expr
        self._add_constraints()
        self._add_state_bounds()
        self._add_report_functions()
        if self.calculus.reads(self.terminal_value + self.final) & self.moving_controls:
            self.leave_out("the effect of a control's last value on what counts at the end", self.source)

    def leave_out(self, what: str, source: Source) -> None:
        gap = Diagnostic(f"not derived: {what}", source, severity="warning")
        if gap not in self.gaps:
            self.gaps.append(gap)

    def slope_of_whole(self, variable: sympy.Basic) -> sympy.Expr:
        """Return the slope of `whole` in one report function or constant control, with the others fixed."""
        held = {node: sympy.Dummy(real=True) for node in _outermost(self.whole)}
        slope = self.calculus.derivative(self.whole.xreplace(held), held.get(variable, variable))
        return slope.xreplace({stand_in: node for node, stand_in in held.items()})

    def _add_constraints(self) -> None:
        constraints = self.model.constraints
        multipliers = {c.name: self.names.take(f"mu_{c.name}") for c in constraints if c.name}
        for number, constraint in enumerate(constraints, 1):
            multiplier = multipliers[constraint.name] if constraint.name else self.names.take(f"mu_{number}")
            label, excess, is_equality = constraint.label, constraint.excess, constraint.relation == "=="
            if constraint.probability is not None or excess.has(OBJECTIVE):
                self.leave_out(f"the terms of the constraint {constraint.text}", constraint.source)
            elif constraint.along_path:
                self._add_path_constraint(
                    label, excess, multiplier, "constraint", constraint.source, constraint
                )
            else:
                self.whole -= self.sign * multiplier * excess
                self.end_constraints.append(
                    EndConstraint(
                        label=label,
                        excess=excess,
                        multiplier=multiplier,
                        is_equality=is_equality,
                        constraint=constraint,
                    )
                )

    def _add_state_bounds(self) -> None:
        overdrawn = can_be_overdrawn(self.model)
        for state in self.model.states:
            is_automatic = state.is_compartment and state.bounds.lower == 0 and state.name not in overdrawn
            for side, excess in reachable_bounds(state):
                if not (side == "min" and is_automatic):
                    multiplier = self.names.take(bound_multiplier_name(state.name, side))
                    self._add_path_constraint(
                        f"{state.name} {side}", excess, multiplier, "bound", state.source
                    )

    def _add_path_constraint(
        self,
        label: str,
        excess: sympy.Expr,
        multiplier: sympy.Symbol,
        origin: Literal["constraint", "bound", "peak"],
        source: Source,
        constraint: Constraint | None = None,
    ) -> PathConstraint:
        reads = self.calculus.reads(excess)
        on_states_only = reads.isdisjoint(self.moving_controls)
        at_end = on_states_only and self.model.horizon.kind != "infinite"
        added = PathConstraint(
            label=label,
            excess=excess,
            multiplier=multiplier,
            is_equality=constraint is not None and constraint.relation == "==",
            on_states_only=on_states_only,
            end_multiplier=self.names.take("nu" + multiplier.name.removeprefix("mu")) if at_end else None,
            origin=origin,
            source=source,
            constraint=constraint,
        )
        self.path_constraints.append(added)
        return added

    def _add_report_functions(self) -> None:
        for node in _outermost(self.whole):
            slope = weight = self.slope_of_whole(node)
            if slope.has(Functional):
                weight = self.names.take(f"w_{len(self.constants) + 1}")
                self.constants[weight] = slope
            if any(argument.has(Functional) for argument in node.args):
                self.leave_out(f"the terms of {node}, which nests report functions", self.source)
            elif isinstance(node, Peak | Trough):
                self._add_extreme(node, weight, slope)
            elif self._add_sum(node, weight):
                self.weights[node] = weight
            else:
                self.leave_out(f"the terms of {node}", self.source)
        if any(choice.args[0].has(Functional) for choice in self.whole.atoms(If)):
            self.leave_out("what happens where an `if` on a report function changes branch", self.source)

    def _add_sum(self, node: Functional, weight: sympy.Expr) -> bool:
        """Count a report function that adds up values along the path.

        Return False if it is of another kind.
        """
        if not isinstance(node, Discounted | Integral | Final | Initial | At):
            return False
        counted = weight * node.args[0]
        if isinstance(node, Discounted):
            self.discounted += counted
        elif isinstance(node, Integral) and len(node.args) == 1:
            self.undiscounted += counted
        elif isinstance(node, Integral):
            self.undiscounted += If(sympy.Ge(TIME, node.args[1]) & sympy.Lt(TIME, node.args[2]), counted, 0)
        elif isinstance(node, Final):
            self.final += counted
        else:
            date = node.args[1] if isinstance(node, At) else ZERO
            if self.model.clock == "discrete":
                on_date = If(sympy.Eq(TIME, date), counted, 0)
                self.undiscounted += on_date
                if not self.calculus.reads(counted) & self.moving_controls and date != 0:
                    self.final += on_date
            elif self.calculus.reads(counted) & self.moving_controls:
                return False
            else:
                self.dated.append((date, counted))
        return True

    def _add_extreme(self, node: Peak | Trough, weight: sympy.Expr, slope: sympy.Expr) -> None:
        upward = 1 if isinstance(node, Peak) else -1
        if self._is_negative(-self.sign * upward * slope):
            self.leave_out(f"the terms of {node}, which is pushed outwards and so is no bound", self.source)
            return
        (path,) = node.args
        stem = f"{node.keyword}_{path.name}" if path.is_Symbol else node.keyword
        bound = self.names.take(stem, f"{stem}_level")
        self.constants[bound] = node
        label = f"{path} {'<=' if upward > 0 else '>='} {bound}"
        multiplier = self.names.take(f"mu_{stem}")
        constraint = self._add_path_constraint(
            label, upward * (path - bound), multiplier, "peak", self.source
        )
        self.extremes.append(Extreme(bound=bound, constraint=constraint, mass=-self.sign * upward * weight))

    def _is_negative(self, expr: sympy.Expr) -> bool:
        """Return whether `expr` is negative at the parameters' values.

        Report functions and the multipliers of inequalities count as positive.
        """
        hidden = {node: sympy.Dummy(positive=True) for node in _outermost(expr)}
        values = {parameter.symbol: sympy.Float(parameter.value) for parameter in self.model.parameters}
        values |= {
            c.multiplier: sympy.Dummy(positive=True) for c in self.end_constraints if not c.is_equality
        }
        expr = expr.xreplace(hidden)
        self.reads_values |= not self.model.depends_on(expr).isdisjoint(self.model.parameter_values)

        @memoised
        def valued(node: sympy.Basic) -> sympy.Basic:
            if (body := self.calculus.body(node)) is not None:
                return valued(body)
            return values[node] if node in values else with_arguments(node, valued)

        return bool(valued(expr).is_negative)


def reachable_bounds(part: State | Control) -> list[tuple[str, sympy.Expr]]:
    """Return the side, "min" or "max", and the excess of each bound that is finite and closed."""
    bounds = part.bounds
    sides = (
        ("min", bounds.lower - part.symbol, bounds.lower_open or bounds.lower.is_infinite),
        ("max", part.symbol - bounds.upper, bounds.upper_open or bounds.upper.is_infinite),
    )
    return [(side, excess) for side, excess, is_open in sides if not is_open]


def bound_multiplier_name(variable: str, side: str) -> str:
    """Return a name such as `mu_k_min`, or `mu_L_max[old]` for a member of a group."""
    stem, bracket, member = variable.partition("[")
    return f"mu_{stem}_{side}{bracket}{member}"


def _outermost(expr: sympy.Basic) -> list[Functional]:
    if isinstance(expr, Functional):
        return [expr]
    return list(dict.fromkeys(node for argument in expr.args for node in _outermost(argument)))
