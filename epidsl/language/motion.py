"""The parts that move: states and controls with their bounds, flows and laws of motion."""

import math
from typing import Literal

import sympy

from epidsl.language.faults import already_reported, each
from epidsl.language.name_errors import declared_as
from epidsl.language.resolving import Resolver, naming
from epidsl.language.translating import CONSTANT, INITIAL
from epidsl.language.tree import STATE_KINDS, Item, Node, flow_ends
from epidsl.language.usage import ALONG_PATH, Role
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import Diagnostic, refusal
from epidsl.model.expressions import TIME, symbol
from epidsl.model.parts import Bounds, Constraint, Control, Flow, Formula, State

_ROUNDING = 1e-12  # 1 - 0.9 - 0.1 is a little below zero


class Motion:
    def __init__(self, resolver: Resolver) -> None:
        self._resolver = resolver
        scope = self._scope = resolver.scope
        time = scope.get("time")
        self.clock: Literal["continuous", "discrete"] = (
            "discrete" if time and time.node.child("DISCRETE") else "continuous"
        )
        self.moving_bounds: list[Constraint] = []
        self.warnings: list[Diagnostic] = []
        self._laws = dict(resolver.build(self._law, scope.of_kind("law")))
        self.states = resolver.build(self._state, scope.of_kind(*STATE_KINDS))
        self.controls = resolver.build(self._control, scope.of_kind("control"))
        self.flows = resolver.build(self._flow, scope.of_kind("flow"))
        self.infected = list(dict.fromkeys(resolver.build(self._infected, scope.of_kind("infected"))))
        resolver.build(self._require_law, scope.of_kind("state"))
        resolver.build(
            self._check_policy, [i for i in scope.of_kind("definition") if i.node.kind == "control"]
        )

    def _form(self, name: str) -> str:
        return f"{name}(+1) = ..." if self.clock == "discrete" else f"{name}' = ..."

    def _law(self, item: Item) -> tuple[str, Formula]:
        name, mark = item.node.children[:2]
        if declared_as(item.name, STATE_KINDS, name.source, self._scope).kind == "compartment":
            hint = f"move it with 'flows:', or declare '{item.name}' under 'states:'"
            raise refusal(
                f"'{item.name}' is a compartment, so it cannot have a law of motion", name.source, hint
            )
        if mark.kind == "next_period" and mark.children[2].text != "1":
            raise refusal(
                "a law of motion looks one period ahead", mark.source, f"write {item.name}(+1) = ..."
            )
        if (mark.kind == "PRIME") == (self.clock == "discrete") and not self._scope.may_hide("time"):
            other = "continuous" if self.clock == "discrete" else "discrete"
            hint = f"write {self._form(item.name)}, or declare 'time: {other}'"
            raise refusal(
                f"this law is written for {other} time, but time is {self.clock}", item.source, hint
            )
        expr = self._resolver.along_path(item.expression, "a law of motion")
        return item.name, Formula(expr=expr, source=item.source)

    def _require_law(self, item: Item) -> None:
        scope = self._scope
        if scope.get("law", item.name) or scope.may_hide("law") or item.name in scope.faulty:
            return
        if all(law.name in scope.states for law in scope.of_kind("law")):  # else a misspelt one is reported
            hint = (
                f"add {self._form(item.name)} under 'dynamics:', or make it a compartment, which flows move"
            )
            raise refusal(f"the state '{item.name}' has no law of motion", item.source, hint)

    def _state(self, item: Item) -> State:
        is_compartment = item.kind == "compartment"
        bounds = Bounds(lower=sympy.S.Zero) if is_compartment else self._bounds(item)
        return State(
            initial=None if self._scope.is_keyword(item, "steady") else self._initial(item, bounds),
            is_compartment=is_compartment,
            bounds=bounds,
            law=self._laws.get(item.name),
            **naming(item),
        )

    def _initial(self, item: Item, bounds: Bounds) -> sympy.Expr:
        resolver, node = self._resolver, item.expression
        hint = "it may use parameters and the other initial values"
        if resolver.expression(node, ALONG_PATH, "an initial value").has(TIME):
            raise refusal("an initial value cannot depend on time", node.source, hint)
        expr = resolver.translator.written_out(item, INITIAL)
        resolver.usage.allow(expr, node, (), "an initial value", hint)
        value = resolver.value(expr, node)
        if math.isinf(value):
            raise refusal(f"the initial value of '{item.name}' is infinite", node.source, "give a finite one")
        if item.kind == "compartment" and value < 0:
            if value > -_ROUNDING:
                return sympy.S.Zero
            message = f"the compartment '{item.name}' starts at {value:g}, below zero"
            raise refusal(message, node.source, "a quantity that may be negative belongs under 'states:'")
        if not self._admits(bounds, value):
            message = f"'{item.name}' starts at {value:g}, outside its bounds"
            raise refusal(message, node.source, f"they are {self._interval(bounds)}")
        return expr

    def _control(self, item: Item) -> Control:
        return Control(bounds=self._bounds(item), constant=bool(item.node.child("CONSTANT")), **naming(item))

    def _check_policy(self, item: Item) -> None:
        bounds = self._bounds(item)
        value = self._resolver.value_if_constant(item.expression)
        if value is not None and not self._admits(bounds, value):
            message = f"'{item.name}' is fixed at {value:g}, outside its bounds"
            hint = f"they are {self._interval(bounds)}"
            self.warnings.append(Diagnostic(message, item.expression.source, hint, "warning"))

    def _bounds(self, item: Item) -> Bounds:
        node = item.node.child("bounds")
        if node is None:
            return Bounds()
        opening, low, high, closing = node.children
        lower, upper = each(lambda side: self._bound(item, side, side is low), (low, high))
        bounds = Bounds(
            lower=lower,
            upper=upper,
            lower_open=opening.kind == "LPAR" and lower != -sympy.oo,
            upper_open=closing.kind == "RPAR" and upper != sympy.oo,
        )
        least, most = self._limits(bounds)
        if least > most or (least == most and (math.isinf(least) or not self._admits(bounds, least))):
            message = f"no value of '{item.name}' lies in {self._interval(bounds)}"
            raise refusal(message, node.source, "the lower bound comes first, and must be below the upper")
        return bounds

    def _bound(self, item: Item, node: Node, is_lower: bool) -> sympy.Expr:
        resolver = self._resolver
        expr = resolver.expression(node, ALONG_PATH, "a bound")
        if not resolver.usage.roles(expr):
            expr = resolver.translator.number(node, CONSTANT)
            value = resolver.value(expr, node)
            return sympy.Float(value) if math.isinf(value) else expr
        relation: Literal["<=", ">="] = ">=" if is_lower else "<="
        text = f"{item.name} {relation} {node.text}"
        self.moving_bounds.append(
            Constraint(left=symbol(item.name), relation=relation, right=expr, text=text, source=node.source)
        )
        return -sympy.oo if is_lower else sympy.oo

    def _limits(self, bounds: Bounds) -> tuple[float, float]:
        return evaluate(bounds.lower, self._resolver.values), evaluate(bounds.upper, self._resolver.values)

    def _admits(self, bounds: Bounds, value: float) -> bool:
        least, most = self._limits(bounds)
        slack = _ROUNDING * abs(value) if math.isfinite(value) else 0
        above = value > least if bounds.lower_open else value + slack >= least
        return above and (value < most if bounds.upper_open else value - slack <= most)

    def _interval(self, bounds: Bounds) -> str:
        least, most = self._limits(bounds)
        return f"{'(' if bounds.lower_open else '['}{least:g}, {most:g}{')' if bounds.upper_open else ']'}"

    def _flow(self, item: Item) -> Flow:
        ends = []
        with self._resolver.faults.gathering():
            ends = each(self._end, flow_ends(item.node.children[0]))
        expr = self._resolver.along_path(item.expression, "a flow")
        if not ends:
            raise already_reported()
        origin, target = ends
        if origin == target:
            hint = "write S -> I, or leave one end empty for the outside world"
            raise refusal("a flow needs two different ends", item.node.children[0].source, hint)
        if origin and self._looks_per_head(item, expr, origin):
            message = f"the flow {item.name} does not depend on '{origin}', so it looks like a rate per head"
            hint = f"a flow is the total moved; multiply a rate per head by {origin}"
            self.warnings.append(Diagnostic(message, item.expression.source, hint, "warning"))
        return Flow(origin=origin, target=target, expr=expr, source=item.source)

    def _end(self, end: Node | None) -> str | None:
        hints = {"state": "declare it under 'compartments:', or move it by its law under 'dynamics:'"}
        return declared_as(end.text, ("compartment",), end.source, self._scope, hints).name if end else None

    def _looks_per_head(self, item: Item, expr: sympy.Expr, origin: str) -> bool:
        """Doses that a control hands out, or cases imported on given dates, are plausible totals."""
        usage = self._resolver.usage
        if self.warnings and self.warnings[-1].source == item.expression.source:
            return False  # one warning serves a family
        if usage.reaches(expr, origin) or expr.has(TIME) or expr.is_zero:
            return False
        if usage.roles(expr) & {Role.CONTROL, Role.CONSTANT_CONTROL}:
            return False
        seen, pending = {item}, [item]
        while pending:  # a fixed control, or the origin multiplied by a zero, shows only in the text
            for used in self._scope.uses(pending.pop()):
                if used.node.kind == "control" or used.name == origin:
                    return False
                if used.kind in ("definition", "function") and used not in seen:
                    seen.add(used)
                    pending.append(used)
        return True

    def _infected(self, item: Item) -> str:
        return declared_as(item.name, STATE_KINDS, item.source, self._scope).name
