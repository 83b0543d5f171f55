"""The declarations that a model holds. Members of a group are plain parts with names like `S[young]`."""

import math
import re
from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import sympy

from epidsl.model.diagnostics import Source
from epidsl.model.expressions import Functional, symbol


def family_of(name: str) -> str:
    """Return a member's family: `S` for `S[young]`, and `S -> I` for a flow between members."""
    return re.sub(r"\[[^][]*\]", "", name) if "[" in name else name


@dataclass(frozen=True, kw_only=True)
class Named:
    name: str
    source: Source
    description: str = ""

    @property
    def symbol(self) -> sympy.Symbol:
        return symbol(self.name)


@dataclass(frozen=True, kw_only=True)
class Formula:
    expr: sympy.Expr
    source: Source


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """Bounds are expressions of parameters alone.

    A bound that moves is stored as a path constraint instead.
    """

    lower: sympy.Expr = -sympy.oo
    upper: sympy.Expr = sympy.oo
    lower_open: bool = False
    upper_open: bool = False


@dataclass(frozen=True, kw_only=True)
class Parameter(Named):
    expr: sympy.Expr
    value: float = math.nan


@dataclass(frozen=True, kw_only=True)
class State(Named):
    """A compartment's bounds are [0, inf). `initial` uses parameters alone, or is None for `= steady`."""

    initial: sympy.Expr | None
    is_compartment: bool = False
    bounds: Bounds = Bounds()
    law: Formula | None = None  # from `dynamics:`; a compartment moves by flows


@dataclass(frozen=True, kw_only=True)
class Control(Named):
    bounds: Bounds = Bounds()
    constant: bool = False


@dataclass(frozen=True, kw_only=True)
class Definition(Named):
    """A definition is a named expression.

    Fixed controls and parameters that change over time become definitions too.
    """

    expr: sympy.Expr
    origin: Literal["definition", "control", "parameter"] = "definition"


@dataclass(frozen=True, kw_only=True)
class UserFunction(Named):
    arguments: tuple[sympy.Dummy, ...]
    expr: sympy.Expr


@dataclass(frozen=True, kw_only=True)
class Flow:
    """A flow is the total moved per unit of time. An end that is None is the outside world."""

    origin: str | None
    target: str | None
    expr: sympy.Expr
    source: Source


@dataclass(frozen=True, kw_only=True)
class Objective(Formula):
    sense: Literal["maximize", "minimize"]

    @property
    def is_whole(self) -> bool:
        """Return whether it is built from report functions, and so is not a payoff per unit of time."""
        return self.expr.has(Functional)


@dataclass(frozen=True, kw_only=True)
class Discount(Formula):
    form: Literal["rate", "factor"]


@dataclass(frozen=True, kw_only=True)
class Horizon:
    """`expr` is the end of a finite horizon, in parameters and constant controls."""

    kind: Literal["finite", "infinite", "free"]
    source: Source
    expr: sympy.Expr | None = None


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """A constraint reads `left relation right`.

    `text` is how the user wrote it; `name` is empty unless they gave one.
    """

    left: sympy.Expr
    relation: Literal["<=", ">=", "=="]
    right: sympy.Expr
    text: str
    source: Source
    name: str = ""
    probability: sympy.Expr | None = None  # a chance constraint's level, in parameters

    @property
    def excess(self) -> sympy.Expr:
        """Return what is at most zero where an inequality holds, and zero where an equality does."""
        return self.right - self.left if self.relation == ">=" else self.left - self.right

    @property
    def along_path(self) -> bool:
        return not (self.left.has(Functional) or self.right.has(Functional))

    @property
    def label(self) -> str:
        return self.name or self.text


@dataclass(frozen=True, kw_only=True)
class Report(Named):
    expr: sympy.Expr


@dataclass(frozen=True, kw_only=True)
class Scenario(Named):
    settings: tuple[tuple[str, str], ...]  # name and expression text, as `--set` takes them


@dataclass(frozen=True, kw_only=True)
class Guess(Named):
    """A guess is a control's path in time and states, or a state's path in time."""

    expr: sympy.Expr


@dataclass(frozen=True, kw_only=True)
class DataSeries:
    label: str
    times: tuple[float, ...]
    values: tuple[float, ...]
    source: Source

    def at(self, time: float) -> float:
        """Return the value, linear between rows, and constant before the first and after the last."""
        after = min(max(bisect(self.times, time), 1), len(self.times) - 1)
        (start, end), (low, high) = self.times[after - 1 : after + 1], self.values[after - 1 : after + 1]
        return low + (high - low) * min(max((time - start) / (end - start), 0), 1)


@dataclass(frozen=True, kw_only=True)
class Calibration(Named):
    """The parameter `name` takes the value at which `left == right` in a steady state."""

    left: sympy.Expr
    right: sympy.Expr
    steady_state: Literal["any", "disease-free", "endemic"] = "any"
    agent: Literal["planner", "private"] = "planner"


@dataclass(frozen=True, kw_only=True)
class Regime(Named):
    """`settings` are the parameters that it sets; `values` holds every parameter's value while it lasts."""

    settings: tuple[tuple[str, sympy.Expr], ...]
    values: Mapping[str, float] = field(hash=False)


@dataclass(frozen=True, kw_only=True)
class Switch:
    """`expr` and the resets are read in `origin`, before the jump. A date uses parameters alone."""

    origin: str
    target: str
    kind: Literal["rate", "probability", "date"]
    expr: sympy.Expr
    source: Source
    resets: tuple[tuple[str, sympy.Expr], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Uncertain(Named):
    """This is the distribution of the parameter `name`.

    Its arguments use parameters alone, at their own values.
    """

    distribution: Literal["normal", "uniform", "lognormal"]
    arguments: tuple[sympy.Expr, sympy.Expr]
