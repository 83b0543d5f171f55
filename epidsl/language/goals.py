"""What is asked of a run: objective, discounting, horizon, constraints, calibration targets and guesses."""

import math
from typing import Any

import sympy

from epidsl.language.faults import each
from epidsl.language.name_errors import declared_as
from epidsl.language.resolving import Resolver, naming
from epidsl.language.translating import CONSTANT
from epidsl.language.tree import STATE_KINDS, Item, Node
from epidsl.language.usage import ALONG_PATH, Role
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.parts import Calibration, Constraint, Discount, Formula, Guess, Horizon, Objective

_RELATIONS: dict[str, Any] = {"<": "<=", "<=": "<=", ">": ">=", ">=": ">=", "==": "=="}
_NEEDS_OBJECTIVE = "add 'maximize:' or 'minimize:'"


class Goals:
    def __init__(self, resolver: Resolver, clock: str, source: Source) -> None:
        self._resolver, self._usage, self._clock = resolver, resolver.usage, clock
        scope = self._scope = resolver.scope
        build = resolver.build
        self._lacks_objective = not scope.get("objective") and not scope.may_hide("maximize", "minimize")
        self.objective = next(iter(build(self._objective, [scope.get("objective")])), None)
        self.discount = next(iter(build(self._discount, [scope.get("discount")])), None)
        horizons = build(self._horizon, [scope.get("horizon")])
        self.horizon = horizons[0] if horizons else Horizon(kind="infinite", source=source)
        self._horizon_is_known = bool(horizons) or not (scope.get("horizon") or scope.may_hide("horizon"))
        self.terminal_value = next(iter(build(self._terminal_value, [scope.get("terminal value")])), None)
        self.constraints = [
            c for chain in build(self._constraints, scope.of_kind("constraint")) for c in chain
        ]
        self.calibrations = build(self._calibration, scope.of_kind("calibration"))
        self.guesses = build(self._guess, scope.of_kind("guess"))

    def _objective(self, item: Item) -> Objective:
        (expr,) = self._path_or_whole([item.expression], item.expression, "an objective")
        sense: Any = item.kind
        return Objective(expr=expr, sense=sense, source=item.source)

    def _path_or_whole(self, sides: list[Node], node: Node, what: str) -> list[sympy.Expr]:
        exprs = each(lambda side: self._resolver.expression(side, {*ALONG_PATH, Role.RUN}, what), sides)
        together = sympy.Tuple(*exprs)
        if Role.RUN in self._usage.roles(together):
            self._usage.require_one_number(together, node, f"{what} with a report function")
        return exprs

    def _discount(self, item: Item) -> Discount:
        node = item.expression
        expr = self._resolver.along_path(node, f"the {item.kind}")
        value = self._resolver.value_if_constant(node)
        is_factor = item.kind == "discount factor"
        least = 0 if is_factor else -1 if self._clock == "discrete" else -math.inf
        if value is not None and not least < value < math.inf:
            hint = "a rate of 0.05 is a factor of about 0.95"
            raise refusal(
                f"the {item.kind} is {value:g}, but must be finite and above {least}", node.source, hint
            )
        return Discount(expr=expr, form="factor" if is_factor else "rate", source=item.source)

    def _horizon(self, item: Item) -> Horizon:
        resolver, node = self._resolver, item.expression
        if self._scope.is_keyword(item, "infinite", "infinity"):
            return Horizon(kind="infinite", source=item.source)
        if self._scope.is_keyword(item, "free"):
            if self._lacks_objective:
                raise refusal(
                    "a free horizon needs an objective to choose it by", item.source, _NEEDS_OBJECTIVE
                )
            return Horizon(kind="free", source=item.source)
        hint = "to end when something happens, write 'horizon: free' and a final(...) constraint"
        resolver.expression(node, {Role.CONSTANT_CONTROL}, "the horizon", hint)
        value = resolver.value_if_constant(node)
        if value == math.inf:
            return Horizon(kind="infinite", source=item.source)
        if value is not None and value <= 0:
            raise refusal(f"the horizon is {value:g}, but must be above 0", node.source, "time starts at 0")
        if value is not None and self._clock == "discrete" and not math.isclose(value, round(value)):
            message = f"the horizon is {value:g}, but must be a whole number of periods"
            raise refusal(message, node.source, f"time is discrete; try {math.ceil(value)}")
        return Horizon(kind="finite", expr=resolver.translator.number(node, CONSTANT), source=item.source)

    def _terminal_value(self, item: Item) -> Formula | None:
        node = item.expression
        expr = self._resolver.translator.number(node)
        if Role.RUN in self._usage.roles(expr):
            hint = "it is read at the end, so write D for final(D)"
            raise refusal("the terminal value cannot depend on a report function", node.source, hint)
        self._resolver.along_path(node, "the terminal value")
        if expr.is_zero:
            return None
        if self._lacks_objective:
            hint = f"{_NEEDS_OBJECTIVE}; 'maximize: 0' leaves the terminal value alone"
            raise refusal("a terminal value needs an objective", item.source, hint)
        if self.horizon.kind == "infinite" and self._horizon_is_known:
            hint = "give a 'horizon:', or drop it; in a variant, write 'terminal value: 0'"
            raise refusal("a terminal value needs an end, but the horizon is infinite", item.source, hint)
        return Formula(expr=expr, source=item.source)

    def _constraints(self, item: Item) -> list[Constraint]:
        node = _ungrouped(item.expression)
        if node.kind != "comparison":
            hint = "write one with <=, >= or ==; give each its own line in place of 'and'"
            raise refusal("a constraint must be a comparison", node.source, hint)
        if item.name and len(node.children) > 3:
            hint = "split it in two, each with its own name"
            raise refusal(
                f"'{item.name}' names two constraints, which have a multiplier each", item.source, hint
            )
        constraints = []
        for start in range(0, len(node.children) - 1, 2):
            first, sign, second = node.children[start : start + 3]
            left, right = self._path_or_whole([first, second], node, "a constraint")
            constraint = Constraint(
                left=left,
                relation=_RELATIONS[sign.text],
                right=right,
                text=f"{first.text} {sign.text} {second.text}",
                name=item.name,
                probability=self._probability(item, sign),
                source=item.source,
            )
            if item.name and constraint.along_path:
                self._usage.role[f"mu_{item.name}"] = Role.PATH_MULTIPLIER
            constraints.append(constraint)
        return constraints

    def _probability(self, item: Item, sign: Node) -> sympy.Expr | None:
        chance = item.node.child("chance")
        if chance is None:
            return None
        if not self._scope.of_kind("uncertain") and not self._scope.may_hide("uncertain"):
            hint = "give a parameter's distribution under 'uncertain:', as in tau ~ normal(0.11, 0.01)"
            raise refusal("this constraint has a probability, but nothing is uncertain", chance.source, hint)
        if sign.text == "==":
            raise refusal("an equation cannot hold with a probability", sign.source, "write <= or >=")
        if len(_ungrouped(item.expression).children) > 3:
            hint = "split it in two, each with its own probability"
            raise refusal("a probability belongs to one comparison", chance.source, hint)
        node = chance.children[-1]
        expr, level = self._resolver.constant(node, "a probability")
        if not 0 < level < 1:
            message = f"the probability is {level:g}, but must be above 0 and below 1"
            raise refusal(message, node.source, "write 0.95, or 95%")
        return expr

    def _calibration(self, item: Item) -> Calibration:
        node = _ungrouped(item.expression)
        declared_as(item.name, ("parameter",), item.node.children[0].children[0].source, self._scope)
        if item.name in self._resolver.translator.varying:
            message = f"'{item.name}' changes over time, so it cannot be calibrated"
            raise refusal(message, item.source, "calibrate a constant parameter that it is built on")
        if node.kind != "comparison" or [sign.text for sign in node.children[1::2]] != ["=="]:
            raise refusal("a target must be one equation", node.source, f"write {item.name}: left == right")
        roles, hint = {*ALONG_PATH, Role.SHADOW}, "a target holds in a steady state"
        left, right = each(
            lambda side: self._resolver.expression(side, roles, "a target", hint), node.children[::2]
        )
        self._usage.require_objective(sympy.Tuple(left, right), item)
        where = item.node.child("steady_state")
        words = {word.kind for word in where.children} if where else set()
        return Calibration(
            left=left,
            right=right,
            steady_state="endemic" if "ENDEMIC" in words else "disease-free" if "DISEASE" in words else "any",
            agent="private" if "PRIVATE" in words else "planner",
            **naming(item),
        )

    def _guess(self, item: Item) -> Guess:
        guessed = declared_as(item.name, ("control", *STATE_KINDS), item.node.children[0].source, self._scope)
        roles = {Role.TIME, Role.STATE} if guessed.kind == "control" else {Role.TIME}
        hint = "a control's guess may use time and states, and a state's guess time alone"
        return Guess(
            expr=self._resolver.expression(item.expression, roles, "this guess", hint), **naming(item)
        )


def _ungrouped(node: Node) -> Node:
    while node.kind == "group":
        node = node.children[1]
    return node
