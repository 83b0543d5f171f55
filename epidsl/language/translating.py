"""From the nodes of an expression to sympy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import sympy
from sympy.core.function import AppliedUndef

from epidsl.language import arithmetic
from epidsl.language.arithmetic import Shapes, quoted
from epidsl.language.builtin_functions import BUILTINS
from epidsl.language.faults import already_reported, each
from epidsl.language.limits import MOST_WRITTEN_OUT
from epidsl.language.name_errors import declared_as, unknown_function, unknown_name, wrong_count
from epidsl.language.parsing import DEEPEST_NESTING
from epidsl.language.scope import Scope, cycle
from epidsl.language.tree import STATE_KINDS, Item, Key, Node, SeriesNode
from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import ModelError, refusal
from epidsl.model.expressions import TIME, Series, shadow_symbol, symbol
from epidsl.model.parts import DataSeries

_RELATIONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq}
_CONDITIONS = ("comparison", "conjunction", "disjunction", "negation")


@dataclass(frozen=True)
class Context:
    """A context says how names are read.

    - `named`: as symbols, except that a report is written out;
    - `report`: as symbols;
    - `constant`: definitions and functions are written out, which leaves parameters;
    - `initial`: likewise, at t = 0, with each state standing for its initial value.
    """

    mode: Literal["named", "report", "constant", "initial"] = "named"
    arguments: Mapping[str, sympy.Expr] = field(default_factory=dict)
    inside: tuple[Item, ...] = ()  # the declarations being written out
    keeps_calls: bool = True

    @property
    def keeps_names(self) -> bool:
        return self.mode in ("named", "report")


NAMED, REPORT, CONSTANT, INITIAL = Context(), Context("report"), Context("constant"), Context("initial")


class Translator:
    """This substitutes by translating a declaration again, so the guards on arithmetic always apply."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.shapes = Shapes()
        self.calls: dict[sympy.Basic, sympy.Expr] = {}  # each call of a user's function, written out
        self.inlined: set[Key] = set()  # definitions and functions that need a finished run
        self.varying: set[str] = set()  # parameters that depend on time
        self.series: dict[DataSeries, int] = {}
        self._written: dict[tuple[Key, str], sympy.Expr] = {}
        self._depth = 0
        self._has_calls = False
        self._written_nodes = 0

    def number(self, node: Node, context: Context = NAMED) -> sympy.Expr:
        if self._depth > 0:
            return self._guarded(node, context)
        self._written_nodes, self._has_calls = 0, False
        expr = self._guarded(node, context)
        if self._has_calls:  # solvers write calls out, unguarded, and f(9)^f(9) may then be 9^9^9^9
            self._written_nodes = 0
            self._guarded(node, replace(context, keeps_calls=False))
        return expr

    def _guarded(self, node: Node, context: Context) -> sympy.Expr:
        self._written_nodes += bool(context.inside)
        if self._depth > DEEPEST_NESTING or self._written_nodes > MOST_WRITTEN_OUT:
            raise arithmetic.too_large(context.inside[0].node if context.inside else node)
        self._depth += 1
        try:
            return self.shapes.checked(self._number(node, context), node)
        except (ArithmeticError, TypeError):  # sympy's own complaints, such as 1.0/0.0
            raise arithmetic.undefined(node) from None
        finally:
            self._depth -= 1

    def _number(self, node: Node, context: Context) -> sympy.Expr:
        parts = node.children
        match node.kind:
            case "NUMBER":
                return arithmetic.literal(node)
            case "NAME":
                return self._name(node, context)
            case "group":
                return self.number(parts[1], context)
            case "signed":
                operand = self.number(parts[1], context)
                return -operand if parts[0].kind == "MINUS" else operand
            case "sum" | "product":
                return self._chain(node, context)
            case "power":
                base, exponent = each(lambda part: self.number(part, context), parts)
                return self.shapes.power(base, exponent, node)
            case "call":
                return self._call(node, context)
            case "series" if isinstance(node, SeriesNode):
                if context.mode == "initial":
                    return sympy.Float(node.data.at(0))
                return Series(self.series.setdefault(node.data, len(self.series)), TIME)
            case "STRING":
                raise refusal("a text cannot stand in an expression", node.source, "remove the quotes")
        hint = f"write if({node.text if len(node.text) < 40 else 'condition'}, 1, 0) to count it as 1 or 0"
        raise refusal(f"{quoted(node)} is a condition, where a number is needed", node.source, hint)

    def _chain(self, node: Node, context: Context) -> sympy.Expr:
        first, *rest = each(lambda part: self.number(part, context), node.children[::2])
        signed = list(zip((sign.kind for sign in node.children[1::2]), rest, strict=True))
        if node.kind == "sum":
            return arithmetic.total([first, *(-term if sign == "MINUS" else term for sign, term in signed)])
        if any(sign == "DIVIDE" and factor.is_Number and factor.is_zero for sign, factor in signed):
            raise arithmetic.undefined(node)
        return arithmetic.product([first, *(f**-1 if sign == "DIVIDE" else f for sign, f in signed)])

    def condition(self, node: Node, context: Context) -> sympy.Basic:
        parts = node.children
        if node.kind == "group":
            return self.condition(parts[1], context)
        if node.kind not in _CONDITIONS:
            hint = "compare it with something, as in x > 0"
            raise refusal(f"{quoted(node)} is a number, where a condition is needed", node.source, hint)
        if node.kind == "negation":
            return sympy.Not(self.condition(parts[1], context))
        if node.kind == "comparison":
            sides = each(lambda side: self.number(side, context), parts[::2])
            links = zip(parts[1::2], sides, sides[1:], strict=False)
            return sympy.And(*(self._compare(sign.text, left, right) for sign, left, right in links))
        join = sympy.And if node.kind == "conjunction" else sympy.Or
        return join(*each(lambda part: self.condition(part, context), parts))

    def _compare(self, sign: str, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        relation = _RELATIONS[sign](left, right, evaluate=False)
        if self.shapes.of(relation).is_number:
            return sympy.true if evaluate(relation, {}) else sympy.false
        return relation

    def _name(self, node: Node, context: Context) -> sympy.Expr:
        name, scope = node.text, self.scope
        if name in context.arguments:
            return context.arguments[name]
        if name in scope.faulty:
            raise already_reported()
        if item := scope.values.get(name) or scope.reports.get(name):
            return self.written_out(item, context) if self._is_written_out(item, context) else symbol(name)
        if name == TIME.name:
            return sympy.S.Zero if context.mode == "initial" else TIME
        if name == "objective" or name in scope.multipliers:
            return symbol(name)
        if name == "pi":
            return sympy.pi
        if name.lower() == "inf":
            return sympy.oo
        if name.removeprefix("mu_") in scope.faulty:
            raise already_reported()
        raise unknown_name(node, scope, context.arguments)

    def _is_written_out(self, item: Item, context: Context) -> bool:
        if item.kind == "report":
            return context.mode != "report"
        if item.kind in STATE_KINDS:
            return context.mode == "initial"
        if context.keeps_names:
            return item.key in self.inlined
        return item.kind == "definition" or item.name in self.varying

    def written_out(self, item: Item, context: Context) -> sympy.Expr:
        if item in context.inside:
            members = list(context.inside[context.inside.index(item) :])
            self.scope.faulty.update(member.name for member in members)
            raise ModelError([cycle(members)])
        if item.kind in STATE_KINDS and self.scope.is_keyword(item, "steady"):
            message = f"'{item.name}' starts at a steady state, so its initial value is not known here"
            raise refusal(message, (*context.inside, item)[0].source, "write '= steady' here too")
        key = item.key, context.mode
        if key not in self._written:
            self._written[key] = self.number(
                item.expression, Context(context.mode, {}, (*context.inside, item))
            )
        return self._written[key]

    def without_calls(self, expr: sympy.Expr, node: Node) -> sympy.Expr:
        """Return `expr`, which was read from `node`, with each call of a user's function written out."""
        return self.number(node, Context(keeps_calls=False)) if expr.has(AppliedUndef) else expr

    def _call(self, node: Node, context: Context) -> sympy.Expr:
        name, arguments = node.children[0], list(node.children[2:-1])
        builtin = BUILTINS.get(name.text.lower())
        if function := self.scope.functions.get(name.text):
            return self._user_call(function, node, arguments, context)
        if name.text.lower() == "shadow":
            if [argument.kind for argument in arguments] != ["NAME"]:
                raise refusal("'shadow' takes the name of one state", node.source, "write shadow(S)")
            return shadow_symbol(
                declared_as(arguments[0].text, STATE_KINDS, arguments[0].source, self.scope).name
            )
        if builtin is None:
            if name.text in self.scope.faulty:
                raise already_reported()
            raise unknown_function(name, arguments, self.scope, name.text in context.arguments)
        if not builtin.takes(len(arguments)):
            raise wrong_count(node, arguments, builtin.usage)
        condition = arguments[0] if builtin.starts_with_condition else None
        if condition and len(arguments) == 3 and context.inside:
            # With f(x) = if(x > 0, log(x), 0), f(0) must not work out log(0).
            holds = self.condition(condition, context)
            if holds in (sympy.true, sympy.false):
                return self.number(arguments[1 if holds else 2], context)
        return builtin.build(
            *each(
                lambda part: (self.condition if part is condition else self.number)(part, context), arguments
            )
        )

    def _user_call(self, function: Item, call: Node, arguments: list[Node], context: Context) -> sympy.Expr:
        names = [argument.text for argument in function.arguments]
        if function.name in self.scope.faulty:
            raise already_reported()
        if len(arguments) != len(names):
            raise wrong_count(call, arguments, f"{function.name}({', '.join(names)})")
        values = each(lambda argument: self.number(argument, context), arguments)
        bound = Context(context.mode, dict(zip(names, values, strict=True)), (*context.inside, function))
        try:
            body = self.number(function.expression, bound)
        except ModelError as error:
            # The body is sound by itself, so the fault lies with this call.
            raise ModelError(replace(found, source=call.source) for found in error.errors[:1]) from None
        if (
            context.inside
            or not (context.keeps_names and context.keeps_calls)
            or function.key in self.inlined
        ):
            return body
        applied = sympy.Function(function.name, real=True)(*values)
        self.calls[applied] = body
        self._has_calls = True
        self.shapes.stands_for(applied, body)
        return applied
