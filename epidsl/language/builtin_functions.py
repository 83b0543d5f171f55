"""The functions that the language provides."""

from collections.abc import Callable
from typing import NamedTuple

import sympy

from epidsl.language.arithmetic import exponential
from epidsl.model import expressions as nodes


class Builtin(NamedTuple):
    """`counts` are the numbers of arguments it takes; none stands for two or more."""

    build: Callable[..., sympy.Expr]
    usage: str
    counts: tuple[int, ...] = (1,)
    starts_with_condition: bool = False

    def takes(self, count: int) -> bool:
        return count in self.counts if self.counts else count >= 2


def _nested(pair: type[nodes.Node]) -> Callable[..., sympy.Expr]:
    def build(*arguments: sympy.Expr) -> sympy.Expr:
        half = len(arguments) // 2
        return pair(build(*arguments[:half]), build(*arguments[half:])) if half else arguments[0]

    return build


def _aggregate(argument: sympy.Expr) -> sympy.Expr:
    return argument if argument.is_Number else nodes.Aggregate(argument)


BUILTINS = {
    "exp": Builtin(exponential, "exp(x)"),
    "log": Builtin(sympy.log, "log(x)"),
    "ln": Builtin(sympy.log, "ln(x)"),
    "sqrt": Builtin(sympy.sqrt, "sqrt(x)"),
    "sin": Builtin(sympy.sin, "sin(x)"),
    "cos": Builtin(sympy.cos, "cos(x)"),
    "tanh": Builtin(sympy.tanh, "tanh(x)"),
    "abs": Builtin(nodes.Abs, "abs(x)"),
    "min": Builtin(_nested(nodes.Min), "min(a, b, ...); the lowest value over time is trough(e)", ()),
    "max": Builtin(_nested(nodes.Max), "max(a, b, ...); the highest value over time is peak(e)", ()),
    "if": Builtin(nodes.If, "if(condition, a, b)", (3,), starts_with_condition=True),
    "aggregate": Builtin(_aggregate, "aggregate(e)"),
    "initial": Builtin(nodes.Initial, "initial(e)"),
    "final": Builtin(nodes.Final, "final(e)"),
    "at": Builtin(nodes.At, "at(e, time)", (2,)),
    "peak": Builtin(nodes.Peak, "peak(e)"),
    "trough": Builtin(nodes.Trough, "trough(e)"),
    "peak_time": Builtin(nodes.PeakTime, "peak_time(e)"),
    "when": Builtin(nodes.When, "when(condition)", starts_with_condition=True),
    "integral": Builtin(nodes.Integral, "integral(e) or integral(e, from, to)", (1, 3)),
    "discounted": Builtin(nodes.Discounted, "discounted(e)"),
}
FUNCTION_NAMES = (*BUILTINS, "shadow")
