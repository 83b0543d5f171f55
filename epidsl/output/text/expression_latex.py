"""Conditions as LaTeX math. Whatever is long is set so that TeX can break the line inside it."""

import re
from collections.abc import Callable, Iterable
from functools import cache

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.precedence import PRECEDENCE, precedence

from epidsl.model.expressions import TIME, Abs, If, Node, Series, symbol
from epidsl.output.text.appendix import HAMILTONIAN, LAGRANGIAN, Limit
from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.appendix_text import ConditionPrinter, Subject
from epidsl.output.text.families import Omitted, SumOver
from epidsl.output.text.latex_text import escaped, name_parts
from epidsl.symbolic.calculus import PartialFunction
from epidsl.symbolic.names import NEXT

# In characters, roughly. Nothing wider goes into a fraction, a root or \left...\right, which cannot break.
_WIDEST_UNBROKEN = 44
_RELATIONS = {"==": "=", "!=": r"\ne", "<=": r"\le", ">=": r"\ge", "<": "<", ">": ">"}
_OPERATORS = ("log", "exp", "sin", "cos", "tan", "tanh", "sinh", "cosh", "min", "max")
_DECORATED = re.compile(r"(?P<name>.*?)(?P<rate>')?(?:\(\+(?P<ahead>\d)\))?")


class LatexPrinter(ConditionPrinter):
    printmethod = "_no_method"  # the nodes' own plain-text forms do not apply

    def __init__(self, subject: Subject, escape: Callable[[str], str] = escaped) -> None:
        """`escape` makes the user's own text safe inside a formula."""
        super().__init__(subject)
        self.subject, self._escape, self._width = subject, escape, cache(self._measure)
        model = subject.model
        self._dated = {TIME, *subject.along_path, *(state.symbol for state in model.states)}
        self._dated |= {control.symbol for control in model.controls if not control.constant}

    def formula(self, formula: sympy.Basic) -> str:
        parts = formula if isinstance(formula, sympy.Tuple) else [formula]
        return r",\quad ".join(map(self.doprint, parts))

    def prose(self, parts: Prose) -> str:
        return "".join(
            escaped(part) if isinstance(part, str) else f"${self.formula(part)}$" for part in parts
        )

    def name(self, name: str, date: str = "", *, is_rate: bool = False) -> str:
        base, subscripts = name_parts(name, self._escape)
        below = ",".join([*subscripts, date] if date else subscripts)
        return (rf"\dot{{{base}}}" if is_rate else base) + (f"_{{{below}}}" if below else "")

    def parenthesize(self, item: sympy.Basic, level: int, strict: bool = False) -> str:
        needs_brackets = isinstance(item, SumOver) or (
            precedence(item) <= level and not (item.is_Rational and item > 0)
        )
        return self._bracketed([item]) if needs_brackets else self._print(item)

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if isinstance(expr, sympy.Dummy):
            special = {HAMILTONIAN: r"\mathcal{H}", LAGRANGIAN: r"\mathcal{L}"}
            return special.get(expr) or self.name(expr.name)
        return self._call(expr) if isinstance(expr, sympy.Function) else super()._print(expr, **settings)

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        parts = _DECORATED.fullmatch(expr.name)
        assert parts is not None
        date = f"t+{parts['ahead']}" if parts["ahead"] else ""
        member = symbol(self._members.get(expr.name, expr.name))
        moves = expr != TIME and not self._dated.isdisjoint(self.subject.calculus.reads(member))
        if self.subject.model.clock == "discrete" and moves:
            date = "t"
        return self._quantity(parts["name"], date, is_rate=bool(parts["rate"]))

    def _quantity(self, name: str, date: str, *, is_rate: bool = False) -> str:
        if name not in self.partials:
            return self.name(name, date, is_rate=is_rate)
        partial = self.partials[name]
        mark = "d" if name.endswith("|total") else r"\partial"
        of, variable = self._quantity(partial.of, date), self.name(partial.variable, date)
        return rf"\frac{{{mark} {of}}}{{{mark} {variable}}}"

    def _function_name(self, name: str) -> str:
        function = self.subject.calculus.functions[name]
        if not isinstance(function, PartialFunction):
            return self.name(name.rstrip("'")) + "'" * name.count("'")
        of, variable = self._function_name(function.of), self.name(function.variable)
        if name == f"{function.of}'":
            return f"{of}'"
        if any(argument.name == function.variable for argument in function.arguments):
            return f"{{{of}}}_{{{variable}}}"
        return rf"\frac{{\partial {of}}}{{\partial {variable}}}"

    def _call(self, call: sympy.Function) -> str:
        first = call.args[0]
        if isinstance(call, AppliedUndef):
            return self._function_name(call.name) + self._bracketed(call.args)
        if isinstance(call, Series):
            return rf"\text{{{self._escape(self.subject.model.series[int(first)].label)}}}"
        if isinstance(call, SumOver):
            index, over = (self.name(part.name) for part in call.args[1:3])
            but = rf",\, {index} \ne {self.name(call.left_out)}" if call.left_out else ""
            return rf"\sum_{{{index} \in {over}{but}}} {self.parenthesize(first, PRECEDENCE['Add'])}"
        if isinstance(call, Omitted):
            return rf"\text{{[{first} more terms]}}"
        if isinstance(call, Abs | sympy.Abs):
            return self._bracketed(call.args, "||")
        if isinstance(call, Limit):
            return rf"\lim_{{t\to\infty}} {self.parenthesize(first, PRECEDENCE['Add'])}"
        if isinstance(call, sympy.exp) and self._width(first) <= _WIDEST_UNBROKEN / 2:
            return f"e^{{{self._print(first)}}}"
        if isinstance(call, If):
            test, then, otherwise = map(self._print, call.args)
            return rf"\bigl[{then} \text{{ if }} {test}, \text{{ else }} {otherwise}\bigr]"
        name = call.keyword if isinstance(call, Node) else type(call).__name__
        operator = f"\\{name}" if name in _OPERATORS else rf"\operatorname{{{self._escape(name)}}}"
        return operator + self._bracketed(call.args)

    def _print_Float(self, number: sympy.Float) -> str:
        digits, _, power = super()._print_Float(number).partition("e")
        return rf"{digits} \times 10^{{{int(power)}}}" if power else digits

    def _print_Rational(self, number: sympy.Rational) -> str:
        return str(number.p) if number.q == 1 else self._print_Mul(number)

    def _print_Infinity(self, _: sympy.Expr) -> str:
        return r"\infty"

    def _print_NegativeInfinity(self, _: sympy.Expr) -> str:
        return r"-\infty"

    def _print_Pi(self, _: sympy.Expr) -> str:
        return r"\pi"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "e"

    def _goes_below(self, factor: sympy.Expr) -> bool:
        exponent = factor.as_base_exp()[1]
        return bool(exponent.is_Number and exponent.is_negative)

    def _ratio(self, above: list[sympy.Expr], below: list[sympy.Expr]) -> str:
        def alone(factors: list[sympy.Expr]) -> str:
            return self._print(factors[0]) if len(factors) == 1 else self._product(factors) or "1"

        if not below:
            return self._product(above) or "1"
        if sum(map(self._width, below)) > _WIDEST_UNBROKEN:
            return rf"{self._product(above) or 1} \mathbin{{\big/}} \bigl({alone(below)}\bigr)"
        if sum(map(self._width, above)) > _WIDEST_UNBROKEN:
            return rf"\frac{{1}}{{{alone(below)}}}\,{self._product(above)}"
        return rf"\frac{{{alone(above)}}}{{{alone(below)}}}"

    def _product(self, factors: Iterable[sympy.Expr]) -> str:
        text, run = "", 0
        for factor in factors:
            part, run = self.parenthesize(factor, PRECEDENCE["Add"]), run + self._width(factor)
            # TeX may break after a dot, and a dot keeps two numbers apart.
            if text and (part[0].isdigit() or (run > _WIDEST_UNBROKEN and not factor.is_Add)):
                text, run = rf"{text} \cdot {part}", self._width(factor)
            else:
                text = rf"{text}\,{part}" if text else part
        return text

    def _print_Pow(self, expr: sympy.Pow, rational: bool = False) -> str:
        base, exponent = expr.args
        if exponent.is_Number and exponent.is_negative:
            return self._print_Mul(expr)
        if exponent is sympy.S.Half and self._width(base) <= _WIDEST_UNBROKEN:
            return rf"\sqrt{{{self._print(base)}}}"
        if self._width(exponent) > _WIDEST_UNBROKEN:
            return rf"\operatorname{{power}}{self._bracketed(expr.args)}"
        is_plain = (base.is_Symbol and base.name.removesuffix(NEXT) not in self.partials) or (
            base.is_Integer and base > 0
        )
        raised = (
            f"{exponent.p}/{exponent.q}" if exponent.is_Rational and exponent.q > 1 else self._print(exponent)
        )
        return f"{self._print(base) if is_plain else self._bracketed([base])}^{{{raised}}}"

    def _print_Relational(self, expr: sympy.Rel) -> str:
        return f"{self._print(expr.lhs)} {_RELATIONS[expr.rel_op]} {self._print(expr.rhs)}"

    def _print_And(self, expr: sympy.And) -> str:
        parts = (
            self._bracketed([part]) if isinstance(part, sympy.Or) else self._print(part) for part in expr.args
        )
        return r" \text{ and } ".join(parts)

    def _print_Or(self, expr: sympy.Or) -> str:
        return r" \text{ or } ".join(map(self._print, expr.args))

    def _print_Not(self, expr: sympy.Not) -> str:
        return rf"\text{{not }} {self._bracketed(expr.args)}"

    def _bracketed(self, items: Iterable[sympy.Basic], brackets: str = "()") -> str:
        listed = list(items)
        text = ", ".join(map(self._print, listed))
        if sum(map(self._width, listed)) > _WIDEST_UNBROKEN:
            return rf"\bigl{brackets[0]}{text}\bigr{brackets[1]}"
        if r"\frac" in text:
            return rf"\mathopen{{}}\left{brackets[0]}{text}\right{brackets[1]}"
        # Braces keep a short sum on one line.
        return brackets[0] + (f"{{{text}}}" if any(item.is_Add for item in listed) else text) + brackets[1]

    def _measure(self, expr: sympy.Basic) -> int:
        if expr.args:
            name = len(getattr(expr, "name", "") or getattr(expr, "keyword", ""))
            return name + sum(map(self._width, expr.args)) + len(expr.args) * (2 if expr.is_Add else 0) + 1
        return len(re.sub(r"\\math[a-z]+|(?<=\\.)[a-zA-Z]+|[\\{}_^ ]", "", self._print(expr)))
