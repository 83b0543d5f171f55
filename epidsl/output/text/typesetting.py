"""Formulas are laid out here for LaTeX and MathML alike, so that a line can break inside what is long."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cache

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.precedence import PRECEDENCE, precedence

from epidsl.model.expressions import TIME, Abs, If, Node, Series, symbol
from epidsl.output.text.appendix import HAMILTONIAN, LAGRANGIAN, Limit
from epidsl.output.text.appendix_text import ConditionPrinter, Subject
from epidsl.output.text.expression_text import in_sum_order
from epidsl.output.text.families import Omitted, SumOver
from epidsl.symbolic.calculus import PartialFunction
from epidsl.symbolic.names import NEXT

# In characters, roughly. Nothing wider goes into a fraction, a root or tall brackets, which cannot break.
_WIDEST_UNBROKEN = 44
_DECORATED = re.compile(r"(?P<name>.*?)(?P<rate>')?(?:\(\+(?P<ahead>\d)\))?")


def name_words(name: str) -> list[str]:
    """Return the base and the subscripts of a name such as `lambda_S[young]` or `xi2`."""
    stem, _, members = name.removesuffix("]").partition("[")
    words = re.split(r"(?<=[^_])_(?=[^_])", stem)
    if (numbered := re.fullmatch(r"([A-Za-z]+)(\d+)", words[0])) and len(words) == 1:
        words = list(numbered.groups())
    return [*words, *filter(None, map(str.strip, members.split(",")))]


class MathPrinter(ConditionPrinter, ABC):
    """Walks the tree and chooses among `forms`, which each format spells in its own markup."""

    printmethod = "_no_method"  # the nodes' own plain-text forms do not apply
    forms: Mapping[str, str]  # each has a `%s` for every part

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.subject, self._width = subject, cache(self._measure)
        model = subject.model
        self._dated = {TIME, *subject.along_path, *(state.symbol for state in model.states)}
        self._dated |= {control.symbol for control in model.controls if not control.constant}

    @abstractmethod
    def word(self, word: str) -> str:
        """Return one part of a name."""

    @abstractmethod
    def text(self, text: str) -> str:
        """Return the user's own text, made safe inside a formula."""

    @abstractmethod
    def operator(self, name: str) -> str:
        """Return the name of a built-in function."""

    @abstractmethod
    def visible_length(self, markup: str) -> int:
        """Return roughly how many characters a name or a number shows."""

    def form(self, form: str, *parts: str) -> str:
        return self.forms[form] % parts

    def formula(self, formula: sympy.Basic) -> str:
        parts = formula if isinstance(formula, sympy.Tuple) else [formula]
        return self.form("wide comma").join(map(self.doprint, parts))

    def name(self, name: str, date: str = "", *, is_rate: bool = False) -> str:
        base, *subscripts = map(self.word, name_words(name))
        below = self.form("tight comma").join([*subscripts, date] if date else subscripts)
        base = self.form("rate", base) if is_rate else base
        return self.form("subscript", base, below) if below else base

    def parenthesize(self, item: sympy.Basic, level: int, strict: bool = False) -> str:
        needs_brackets = isinstance(item, SumOver) or (
            precedence(item) <= level and not (item.is_Rational and item > 0)
        )
        return self._bracketed([item]) if needs_brackets else self._print(item)

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if isinstance(expr, sympy.Dummy):
            return self.form(expr.name) if expr in (HAMILTONIAN, LAGRANGIAN) else self.name(expr.name)
        return self._call(expr) if isinstance(expr, sympy.Function) else super()._print(expr, **settings)

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        parts = _DECORATED.fullmatch(expr.name)
        assert parts is not None
        date = self.form("periods ahead", self._number(parts["ahead"])) if parts["ahead"] else ""
        member = symbol(self._members.get(expr.name, expr.name))
        moves = expr != TIME and not self._dated.isdisjoint(self.subject.calculus.reads(member))
        if self.subject.model.clock == "discrete" and moves:
            date = self.word("t")
        return self._quantity(parts["name"], date, is_rate=bool(parts["rate"]))

    def _quantity(self, name: str, date: str, *, is_rate: bool = False) -> str:
        if name not in self.partials:
            return self.name(name, date, is_rate=is_rate)
        partial = self.partials[name]
        kind = "total derivative" if name.endswith("|total") else "partial derivative"
        return self.form(kind, self._quantity(partial.of, date), self.name(partial.variable, date))

    def _function_name(self, name: str) -> str:
        function = self.subject.calculus.functions[name]
        if not isinstance(function, PartialFunction):
            return self.name(name.rstrip("'")) + self.form("prime") * name.count("'")
        of, variable = self._function_name(function.of), self.name(function.variable)
        if name == f"{function.of}'":
            return of + self.form("prime")
        is_argument = any(argument.name == function.variable for argument in function.arguments)
        return self.form("slope in argument" if is_argument else "partial derivative", of, variable)

    def _call(self, call: sympy.Function) -> str:
        first = call.args[0]
        if isinstance(call, AppliedUndef):
            return self._function_name(call.name) + self._bracketed(call.args)
        if isinstance(call, Series):
            return self.text(self.subject.model.series[int(first)].label)
        if isinstance(call, SumOver):
            index, over = (self.name(part.name) for part in call.args[1:3])
            but = self.form("but", index, self.name(call.left_out)) if call.left_out else ""
            return self.form("sum", index, over, but) + self.parenthesize(first, PRECEDENCE["Add"])
        if isinstance(call, Omitted):
            return self.form("omitted", str(first))
        if isinstance(call, Abs | sympy.Abs):
            return self._bracketed(call.args, "||")
        if isinstance(call, Limit):
            return self.form("limit") + self.parenthesize(first, PRECEDENCE["Add"])
        if isinstance(call, sympy.exp) and self._width(first) <= _WIDEST_UNBROKEN / 2:
            return self.form("power", self.word("e"), self._print(first))
        if isinstance(call, If):
            test, then, otherwise = map(self._print, call.args)
            return self.form("if", then, test, otherwise)
        name = call.keyword if isinstance(call, Node) else type(call).__name__
        return self.operator(name) + self._bracketed(call.args)

    def _number(self, digits: object) -> str:
        size = self.form("number", str(digits).removeprefix("-"))
        return self.form("negative") + size if str(digits).startswith("-") else size

    def _print_Float(self, number: sympy.Float) -> str:
        digits, _, power = super()._print_Float(number).partition("e")
        if not power:
            return self._number(digits)
        scale = self.form("power", self._number(10), self._number(int(power)))
        return self._number(digits) + self.form("times") + scale

    def _print_Rational(self, number: sympy.Rational) -> str:
        return self._number(number.p) if number.q == 1 else self._print_Mul(number)

    _print_Integer = _print_Zero = _print_Rational

    def _print_Infinity(self, _: sympy.Expr) -> str:
        return self.form("infinity")

    def _print_NegativeInfinity(self, _: sympy.Expr) -> str:
        return self.form("negative") + self.form("infinity")

    def _print_Pi(self, _: sympy.Expr) -> str:
        return self.word("pi")

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return self.word("e")

    def _print_Add(self, expr: sympy.Add, order: str | None = None) -> str:
        terms = in_sum_order(self._in_order(expr.args))
        first, *rest = (self._bracketed([term]) if term.is_Add else self._print(term) for term in terms)
        negative, plus, minus = map(self.form, ("negative", "+", "-"))
        signed = (
            minus + part[len(negative) :] if part.startswith(negative) else plus + part for part in rest
        )
        return first + "".join(signed)

    def _negated(self, text: str) -> str:
        return self.form("negative") + text

    def _goes_below(self, factor: sympy.Expr) -> bool:
        exponent = factor.as_base_exp()[1]
        return bool(exponent.is_Number and exponent.is_negative)

    def _ratio(self, above: list[sympy.Expr], below: list[sympy.Expr]) -> str:
        one = self._number(1)

        def alone(factors: list[sympy.Expr]) -> str:
            return self._print(factors[0]) if len(factors) == 1 else self._product(factors) or one

        if not below:
            return self._product(above) or one
        if sum(map(self._width, below)) > _WIDEST_UNBROKEN:
            divisor = self.form("long brackets", "(", alone(below), ")")
            return (self._product(above) or one) + self.form("long slash") + divisor
        if sum(map(self._width, above)) > _WIDEST_UNBROKEN:
            return self.form("fraction", one, alone(below)) + self.form("thin space") + self._product(above)
        return self.form("fraction", alone(above), alone(below))

    def _product(self, factors: Iterable[sympy.Expr]) -> str:
        text, run = "", 0
        for factor in factors:
            part, run = self.parenthesize(factor, PRECEDENCE["Add"]), run + self._width(factor)
            # A line may break after a dot, and a dot keeps two numbers apart.
            base = factor.base if factor.is_Pow and factor.exp is not sympy.S.Half else factor
            starts_with_digit = (base.is_Integer or factor.is_Float) and base > 0
            if text and (starts_with_digit or (run > _WIDEST_UNBROKEN and not factor.is_Add)):
                text, run = text + self.form("dot") + part, self._width(factor)
            else:
                text = text + self.form("thin space") + part if text else part
        return text

    def _print_Pow(self, expr: sympy.Pow, rational: bool = False) -> str:
        base, exponent = expr.args
        if exponent.is_Number and exponent.is_negative:
            return self._print_Mul(expr)
        if exponent is sympy.S.Half and self._width(base) <= _WIDEST_UNBROKEN:
            return self.form("root", self._print(base))
        if self._width(exponent) > _WIDEST_UNBROKEN:
            return self.operator("power") + self._bracketed(expr.args)
        if exponent.is_Rational and exponent.q > 1:
            raised = self._number(exponent.p) + self.form("slash") + self._number(exponent.q)
        else:
            raised = self._print(exponent)
        is_name = base.is_Symbol and base.name.removesuffix(NEXT) not in self.partials
        if is_name or (base.is_Integer and base > 0):
            return self.form("power", self._print(base), raised)
        if self._width(base) > _WIDEST_UNBROKEN:
            return self.form("power of long brackets", self._print(base), raised)
        return self.form("power", self._bracketed([base]), raised)

    def _print_Relational(self, expr: sympy.Rel) -> str:
        return self._print(expr.lhs) + self.form(expr.rel_op) + self._print(expr.rhs)

    def _print_And(self, expr: sympy.And) -> str:
        parts = (
            self._bracketed([part]) if isinstance(part, sympy.Or) else self._print(part) for part in expr.args
        )
        return self.form("and").join(parts)

    def _print_Or(self, expr: sympy.Or) -> str:
        return self.form("or").join(map(self._print, expr.args))

    def _print_Not(self, expr: sympy.Not) -> str:
        return self.form("not") + self._bracketed(expr.args)

    def _bracketed(self, items: Iterable[sympy.Basic], brackets: str = "()") -> str:
        listed = list(items)
        text = self.form("comma").join(map(self._print, listed))
        if sum(map(self._width, listed)) > _WIDEST_UNBROKEN:
            form = "long brackets"
        elif self.forms["fraction"].partition("%s")[0] in text:
            form = "tall brackets"
        else:
            form = "unbroken brackets" if any(item.is_Add for item in listed) else "brackets"
        return self.form(form, brackets[0], text, brackets[1])

    def _measure(self, expr: sympy.Basic) -> int:
        if expr.args:
            name = len(getattr(expr, "name", "") or getattr(expr, "keyword", ""))
            return name + sum(map(self._width, expr.args)) + len(expr.args) * (2 if expr.is_Add else 0) + 1
        return self.visible_length(self._print(expr))
