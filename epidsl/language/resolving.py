"""Giving the named expressions their meaning: parameters, definitions, functions and reports."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import sympy

from epidsl.language.arithmetic import undefined
from epidsl.language.builtin_functions import BUILTINS
from epidsl.language.faults import Faults
from epidsl.language.limits import require_room_for_calls
from epidsl.language.scope import Scope
from epidsl.language.translating import CONSTANT, REPORT, Context, Translator
from epidsl.language.tree import Item, Node
from epidsl.language.usage import ALONG_PATH, FROM_SOLUTION, Role, Usage
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import Source, refusal
from epidsl.model.parts import Definition, Parameter, Report, UserFunction

_Part = TypeVar("_Part")


def naming(item: Item) -> dict[str, Any]:
    return {"name": item.name, "source": item.source, "description": item.description}


class Values(Mapping[str, float]):
    """This notes which values are read, and so which ones the checks rest on."""

    def __init__(self) -> None:
        self.known: dict[str, float] = {}
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> float:
        self.read.add(name)
        return self.known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.known)

    def __len__(self) -> int:
        return len(self.known)


class Resolver:
    """This holds the named expressions, and reads the other sections' expressions in their light."""

    def __init__(self, items: list[Item], faults: Faults) -> None:
        self.faults = faults
        self.scope = Scope(items)
        self.translator = Translator(self.scope)
        self.usage = Usage(self.translator)
        self.parameters: list[Parameter] = []
        self.definitions: list[Definition] = []
        self.functions: list[UserFunction] = []
        self.values = Values()
        self.formulas: dict[str, sympy.Expr] = {}  # of the parameters and constant definitions
        self._reports: list[tuple[Item, sympy.Expr]] = []
        self._failed: set[tuple[object, Source]] = set()
        faults.extend(self.scope.collisions())
        ordered = self.scope.in_dependency_order(faults)
        if self.scope.functions:
            require_room_for_calls(
                dict.fromkeys(item for item in (*ordered, *self.scope.items) if item.value)
            )
        for item in ordered:
            if not self.build(self._declare, [item]):
                self.scope.faulty.add(item.name)

    def build(self, make: Callable[[Item], _Part], items: Iterable[Item | None]) -> list[_Part]:
        """Return what `make` returns for each item that is sound. The others' errors are noted."""
        parts = []
        for item in filter(None, items):
            # The other members of a family would fail alike, each after a search for a hint.
            if (make, item.source) not in self._failed:
                self._failed.add((make, item.source))
                with self.faults.gathering():
                    parts.append(make(item))
                    self._failed.remove((make, item.source))
        return parts

    def expression(self, node: Node, roles: Collection[Role], what: str, hint: str = "") -> sympy.Expr:
        expr = self.translator.number(node)
        self.usage.allow(expr, node, roles, what, hint)
        return expr

    def along_path(self, node: Node, what: str) -> sympy.Expr:
        expr = self.expression(node, ALONG_PATH, what)
        if expr in (sympy.oo, -sympy.oo):
            raise refusal(f"{what} cannot be infinite", node.source, "give it a finite value")
        return expr

    def value(self, expr: sympy.Expr, node: Node) -> float:
        """Return the value of an expression in parameters and constant definitions."""
        value = evaluate(expr, self.values)
        if math.isnan(value):
            raise undefined(node)
        return value

    def constant(self, node: Node, what: str) -> tuple[sympy.Expr, float]:
        """Return an expression in parameters alone, and its value."""
        self.expression(node, (), what, "it may use parameters")
        expr = self.translator.number(node, CONSTANT)
        return expr, self.value(expr, node)

    def value_if_constant(self, node: Node) -> float | None:
        expr = self.translator.number(node)
        return None if self.usage.roles(expr) else self.value(self.translator.without_calls(expr, node), node)

    def reports(self) -> list[Report]:
        """Return the reports.

        Call it once the constraints are known, since a report may read their multipliers.
        """
        for item, expr in self._reports:
            with self.faults.gathering():
                self.usage.require_one_number(expr, item.expression, "a report")
                self.usage.require_objective(expr, item)
        return [Report(expr=expr, **naming(item)) for item, expr in self._reports]

    def _declare(self, item: Item) -> None:
        if item.kind == "parameter":
            self._parameter(item)
        elif item.kind == "definition":
            self._definition(item)
        elif item.kind == "function":
            self._function(item)
        else:
            self._reports.append((item, self.translator.number(item.expression, REPORT)))

    def _parameter(self, item: Item) -> None:
        hint = "an expression of states or controls belongs under 'definitions:'"
        expr = self.expression(item.expression, {Role.TIME}, "a parameter", hint)
        if self.usage.roles(expr):
            self.translator.varying.add(item.name)
            self.usage.define(item, expr)
            self.definitions.append(Definition(expr=expr, origin="parameter", **naming(item)))
            return
        if not expr.is_Number:
            expr = self.translator.number(item.expression, CONSTANT)
        self.parameters.append(Parameter(expr=expr, value=self._work_out(item, expr), **naming(item)))

    def _work_out(self, item: Item, expr: sympy.Expr) -> float:
        value = evaluate(expr, self.values.known)
        if math.isnan(value):
            raise undefined(item.expression)
        self.formulas[item.name], self.values.known[item.name] = expr, value
        return value

    def _definition(self, item: Item) -> None:
        is_policy = item.node.kind == "control"
        expr = (
            self.along_path(item.expression, "a policy")
            if is_policy
            else self.translator.number(item.expression)
        )
        self.usage.define(item, expr)
        if self._needs_a_run(item, expr):
            return
        if not self.usage.roles(expr):
            self._work_out(item, self.translator.without_calls(expr, item.expression))
        origin: Any = "control" if is_policy else "definition"
        self.definitions.append(Definition(expr=expr, origin=origin, **naming(item)))

    def _function(self, item: Item) -> None:
        if item.name in BUILTINS or item.name == "shadow":
            raise refusal(f"'{item.name}' is a built-in function", item.source, "choose another name")
        arguments: dict[str, sympy.Dummy] = {}
        for index, node in enumerate(item.arguments):
            if node.text in arguments:
                raise refusal(f"two arguments are named '{node.text}'", node.source, "rename one")
            # A fixed index keeps a function equal to itself in every model made by `set`.
            arguments[node.text] = sympy.Dummy(node.text, dummy_index=index, real=True)
        expr = self.translator.number(item.expression, Context(arguments=arguments))
        if not self._needs_a_run(item, expr):
            self.functions.append(
                UserFunction(arguments=tuple(arguments.values()), expr=expr, **naming(item))
            )

    def _needs_a_run(self, item: Item, expr: sympy.Expr) -> bool:
        """Return whether a definition needs a finished run.

        It then has no path, and is written out wherever it is used.
        """
        if self.usage.roles(expr) & {Role.RUN, *FROM_SOLUTION}:
            self.translator.inlined.add(item.key)
        return item.key in self.translator.inlined
