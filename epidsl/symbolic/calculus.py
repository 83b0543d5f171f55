"""Differentiation by the chain rule, through definitions and functions that stay named."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import sympy
from sympy.core.function import AppliedUndef

from epidsl.model.expressions import Abs, Aggregate, If, Max, Min, Series, symbol
from epidsl.model.memo import Memo, memoised
from epidsl.model.model import Agent, Model
from epidsl.model.parts import Definition, UserFunction

ZERO, ONE = sympy.S.Zero, sympy.S.One
PRIVATE = "|private"

# A definition's derivative with more symbols and numbers than this gets a name.
_LARGEST_INLINE = 8


@dataclass(frozen=True, kw_only=True)
class Partial(Definition):
    """This is the derivative of the definition `of` with respect to `variable`, named like `dF/dI`."""

    of: str
    variable: str


@dataclass(frozen=True, kw_only=True)
class PartialFunction(UserFunction):
    """This is the derivative of the function `of`, named like `u'`, or `U_c` if `U` has several arguments."""

    of: str
    variable: str


@lru_cache(maxsize=4096)
def without_aggregates(expr: sympy.Basic) -> sympy.Basic:
    """Return `expr` with each `aggregate(e)` read as `e`."""
    if isinstance(expr, Aggregate):
        return without_aggregates(expr.args[0])
    return with_arguments(expr, without_aggregates)


def with_arguments(node: sympy.Basic, rewrite: Callable[[sympy.Basic], sympy.Basic]) -> sympy.Basic:
    """Return `node` with each argument rewritten. The node is rebuilt only if one has changed."""
    arguments = tuple(map(rewrite, node.args))
    return node if arguments == node.args else node.func(*arguments)


def size(expr: sympy.Basic) -> int:
    """Return the number of symbols and numbers in `expr` as it is written, without writing it."""

    @memoised
    def count(node: sympy.Basic) -> int:
        return sum(map(count, node.args)) if node.args else 1

    return count(expr)


def depth(expr: sympy.Basic) -> int:
    """Return the number of levels in the tree of `expr`."""

    @memoised
    def levels(node: sympy.Basic) -> int:
        return 1 + max(map(levels, node.args), default=0)

    return levels(expr)


class Calculus:
    """This takes partial derivatives as `agent` sees them: a private agent holds every aggregate fixed.

    sympy's own `diff` is slower, and writes the slope of `x^n` as `n*x^n/x`, which fails at zero.
    """

    def __init__(self, model: Model, agent: Agent = "planner") -> None:
        self.model = model
        self.holds_aggregates = agent == "private"
        # Tells this agent's derivative from one of the same name that the model already holds.
        self._mark = PRIVATE if self.holds_aggregates else "|total"
        self.definitions = {definition.name: definition for definition in model.definitions}
        self.functions = {function.name: function for function in model.functions}
        self._reads: Memo[sympy.Basic, frozenset[sympy.Symbol]] = Memo()
        self._derivatives: Memo[tuple[sympy.Basic, sympy.Symbol], sympy.Expr] = Memo()
        self._terms: dict[sympy.Expr, dict[sympy.Symbol, list[sympy.Expr]]] = {}

    def reads(self, expr: sympy.Basic) -> frozenset[sympy.Symbol]:
        """Return the symbols, other than definitions, through which the agent can move `expr`."""
        return self._reads.of(expr, self._find_reads)

    def derivative(self, expr: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        if variable not in self.reads(expr):
            return ZERO
        return self._derivatives.of((expr, variable), lambda pair: self._differentiate(*pair))

    def nodes(self, exprs: Iterable[sympy.Basic]) -> Iterator[sympy.Basic]:
        """Yield each subexpression once, those inside definitions and functions too."""
        pending, seen = list(exprs), set()
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                yield node
                pending += node.args
                if node.is_Symbol and node.name in self.definitions and not node.is_Dummy:
                    pending.append(self.definitions[node.name].expr)
                elif isinstance(node, AppliedUndef):
                    pending.append(self.functions[node.name].expr)

    def body(self, expr: sympy.Basic) -> sympy.Expr | None:
        """Return what a definition or a call stands for, one level down. None for anything else."""
        if isinstance(expr, AppliedUndef):
            function = self.functions[expr.name]
            return function.expr.xreplace(dict(zip(function.arguments, expr.args, strict=True)))
        if expr.is_Symbol and not expr.is_Dummy and expr.name in self.definitions:
            return self.definitions[expr.name].expr
        return None

    def written_out(
        self, expr: sympy.Basic, only: Callable[[sympy.Basic], bool] = lambda node: True
    ) -> sympy.Basic:
        """Return `expr` with its definitions and calls replaced by what they stand for.

        The result can be very large, and so deep that sympy raises RecursionError on it.
        """

        @memoised
        def visit(node: sympy.Basic) -> sympy.Basic:
            body = self.body(node)
            return visit(body) if body is not None and only(node) else with_arguments(node, visit)

        return visit(expr)

    def extended_model(self, exprs: Iterable[sympy.Basic]) -> Model:
        """Return the model with the named derivatives that `exprs` use added after its own definitions."""
        used = {node.name for node in self.nodes(exprs) if node.is_Symbol or isinstance(node, AppliedUndef)}
        definitions = [*self.definitions.values()][len(self.model.definitions) :]
        functions = [*self.functions.values()][len(self.model.functions) :]
        return replace(
            self.model,
            definitions=self.model.definitions + tuple(part for part in definitions if part.name in used),
            functions=self.model.functions + tuple(part for part in functions if part.name in used),
        )

    def _find_reads(self, expr: sympy.Basic) -> frozenset[sympy.Symbol]:
        if isinstance(expr, Aggregate) and self.holds_aggregates:
            return frozenset()
        if expr.is_Symbol:
            body = self.body(expr)
            return frozenset([expr]) if body is None else self.reads(body)
        if isinstance(expr, AppliedUndef):
            function = self.functions[expr.name]
            inside = self.reads(function.expr)
            pairs = zip(function.arguments, expr.args, strict=True)
            passed = (self.reads(value) for argument, value in pairs if argument in inside)
            return inside.difference(function.arguments).union(*passed)
        return frozenset().union(*map(self.reads, expr.args))

    def _differentiate(self, expr: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        def slope(part: sympy.Expr) -> sympy.Expr:
            return self.derivative(part, variable)

        args = expr.args
        if expr.is_Symbol:
            return ONE if expr == variable else self._of_definition(self.definitions[expr.name], variable)
        if expr.is_Add:
            return sympy.Add(*map(slope, self._terms_by_variable(expr)[variable]))
        if expr.is_Mul:
            slopes = enumerate(map(slope, args))
            return sympy.Add(*(sympy.Mul(*args[:i], d, *args[i + 1 :]) for i, d in slopes if d is not ZERO))
        if expr.is_Pow:
            base, exponent = args
            by_base = sympy.Mul(exponent, base ** (exponent - 1), slope(base)) if slope(base) != 0 else ZERO
            return by_base + (expr * sympy.log(base) * slope(exponent) if slope(exponent) != 0 else ZERO)
        if isinstance(expr, If):
            return If(args[0], slope(args[1]), slope(args[2]))
        if isinstance(expr, Max | Min):
            first_wins = sympy.Gt if isinstance(expr, Max) else sympy.Lt
            return If(first_wins(*args, evaluate=False), slope(args[0]), slope(args[1]))
        if isinstance(expr, Abs):
            return If(sympy.Lt(args[0], 0, evaluate=False), -1, 1) * slope(args[0])
        if isinstance(expr, Series):
            return self._series_slope(int(args[0]), args[1]) * slope(args[1])
        if isinstance(expr, AppliedUndef):
            function = self.functions[expr.name]
            pairs = zip(function.arguments, args, strict=True)
            chain = [self._of_call(expr, name) * slope(value) for name, value in pairs if slope(value) != 0]
            return sympy.Add(
                *chain, ZERO if variable in function.arguments else self._of_call(expr, variable)
            )
        return expr.fdiff() * slope(args[0])

    def _terms_by_variable(self, total: sympy.Expr) -> dict[sympy.Symbol, list[sympy.Expr]]:
        """Sort a sum's terms by variable once, or the slopes of a sum over n groups would visit n^2 terms."""
        if total not in self._terms:
            terms = self._terms[total] = {}
            for term in total.args:
                for variable in self.reads(term):
                    terms.setdefault(variable, []).append(term)
        return self._terms[total]

    def _of_definition(self, definition: Definition, variable: sympy.Symbol) -> sympy.Expr:
        expr = self.derivative(definition.expr, variable)
        if size(expr) <= _LARGEST_INLINE:
            return expr
        of = definition.name
        name = f"d({of})/d{variable.name}" if isinstance(definition, Partial) else f"d{of}/d{variable.name}"
        if name in self.definitions and self.definitions[name].expr != expr:
            name += self._mark
        partial = Partial(name=name, source=definition.source, expr=expr, of=of, variable=variable.name)
        self.definitions.setdefault(name, partial)
        return symbol(name)

    def _of_call(self, call: AppliedUndef, variable: sympy.Symbol) -> sympy.Expr:
        """Return the slope in one of the function's arguments, or in a variable that its body reads."""
        function = self.functions[call.name]
        expr = self.derivative(function.expr, variable)
        if expr.free_symbols.isdisjoint(function.arguments):
            return expr
        if (variable,) == function.arguments:
            name = f"{function.name}'"
        elif variable in function.arguments:
            name = f"{function.name}{'' if isinstance(function, PartialFunction) else '_'}{variable.name}"
        else:
            name = f"d{function.name}/d{variable.name}"
        while name in self.functions and not self._is_function(name, function.arguments, expr):
            name += self._mark if isinstance(self.functions[name], PartialFunction) else "_"
        partial = PartialFunction(
            name=name,
            source=function.source,
            arguments=function.arguments,
            expr=expr,
            of=function.name,
            variable=variable.name,
        )
        self.functions.setdefault(name, partial)
        return sympy.Function(name, real=True)(*call.args)

    def _is_function(self, name: str, arguments: tuple[sympy.Dummy, ...], expr: sympy.Expr) -> bool:
        return (self.functions[name].arguments, self.functions[name].expr) == (arguments, expr)

    def _series_slope(self, index: int, time: sympy.Expr) -> sympy.Expr:
        name, series = f"series{index + 1}'", self.model.series[index]
        if name not in self.functions:
            date = sympy.Dummy("t", real=True)
            rows = pairwise(zip(series.times, series.values, strict=True))
            steps = [If((date >= a) & (date < b), (high - low) / (b - a), 0) for (a, low), (b, high) in rows]
            self.functions[name] = UserFunction(
                name=name, source=series.source, arguments=(date,), expr=sympy.Add(*steps)
            )
        return sympy.Function(name, real=True)(time)
