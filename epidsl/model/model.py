"""The immutable model that every solver reads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Protocol

import sympy
from sympy.core.function import AppliedUndef

from epidsl.interrupts import keeping_interrupts
from epidsl.model import display
from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.model.expressions import names_in, with_exponents_rejoined
from epidsl.model.parts import (
    Calibration,
    Constraint,
    Control,
    DataSeries,
    Definition,
    Discount,
    Flow,
    Formula,
    Guess,
    Horizon,
    Objective,
    Parameter,
    Regime,
    Report,
    Scenario,
    State,
    Switch,
    Uncertain,
    UserFunction,
)

Setting = float | str | Sequence["Setting"]
Agent = Literal["planner", "private"]


class Editor(Protocol):
    """An editor makes variants of a model. The language layer supplies it, since a setting may be text."""

    def set(self, model: "Model", settings: Mapping[str, Setting]) -> "Model": ...

    def fix(self, model: "Model", policies: Mapping[str, Setting]) -> "Model": ...

    def free(self, model: "Model") -> "Model": ...

    def scenario(self, model: "Model", name: str) -> "Model": ...


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """A model has been checked. Parameters, definitions and reports each come after those that they use."""

    source: Source
    editor: Editor
    horizon: Horizon
    title: str = ""
    clock: Literal["continuous", "discrete"] = "continuous"
    time_unit: str = ""
    time_source: Source | None = None
    sets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    parameters: tuple[Parameter, ...] = ()
    states: tuple[State, ...] = ()
    controls: tuple[Control, ...] = ()
    definitions: tuple[Definition, ...] = ()
    functions: tuple[UserFunction, ...] = ()
    flows: tuple[Flow, ...] = ()
    infected: tuple[str, ...] = ()
    objective: Objective | None = None
    discount: Discount | None = None
    terminal_value: Formula | None = None
    constraints: tuple[Constraint, ...] = ()
    reports: tuple[Report, ...] = ()
    scenarios: tuple[Scenario, ...] = ()
    guesses: tuple[Guess, ...] = ()
    series: tuple[DataSeries, ...] = ()
    data_files: tuple[str, ...] = ()  # where the data came from; the model no longer needs them
    calibrations: tuple[Calibration, ...] = ()
    regimes: tuple[Regime, ...] = ()  # the model starts in the first, whose values `parameters` carry
    switches: tuple[Switch, ...] = ()
    uncertain: tuple[Uncertain, ...] = ()
    warnings: tuple[Diagnostic, ...] = field(default=())

    @keeping_interrupts
    def set(self, settings: Mapping[str, Setting] | None = None, /, **named: Setting) -> "Model":
        """Return a new model with parameters or initial values changed, each to a number or an expression."""
        return self.editor.set(self, {**(settings or {}), **named})

    @keeping_interrupts
    def fix(self, policies: Mapping[str, Setting] | None = None, /, **named: Setting) -> "Model":
        """Return a new model in which controls are numbers, or expressions of time and states."""
        return self.editor.fix(self, {**(policies or {}), **named})

    @keeping_interrupts
    def scenario(self, name: str) -> "Model":
        """Return a new model with a scenario's settings."""
        return self.editor.scenario(self, name)

    def __repr__(self) -> str:
        states, controls = (", ".join(part.name for part in parts) for parts in (self.states, self.controls))
        return f"<Model {self.title or self.source.file}: states {states}; controls {controls or 'none'}>"

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @cached_property
    def parameter_values(self) -> dict[str, float]:
        return {parameter.name: parameter.value for parameter in self.parameters}

    @property
    def policy_names(self) -> list[str]:
        """Return the free controls, then those that were fixed."""
        fixed = [definition.name for definition in self.definitions if definition.origin == "control"]
        return [control.name for control in self.controls] + fixed

    @cached_property
    def laws(self) -> dict[str, sympy.Expr]:
        """Return each state's rate of change in continuous time, or its next value in discrete time."""
        terms: dict[str | None, list[sympy.Expr]] = {}
        for flow in self.flows:
            terms.setdefault(flow.origin, []).append(-flow.expr)
            terms.setdefault(flow.target, []).append(flow.expr)
        carried = 1 if self.clock == "discrete" else 0
        return {
            state.name: state.law.expr
            if state.law
            else sympy.Add(carried * state.symbol, *terms.get(state.name, ()))
            for state in self.states
        }

    @cached_property
    def discount_rate(self) -> sympy.Expr:
        if self.discount is None:
            return sympy.S.Zero
        if self.discount.form == "rate":
            return self.discount.expr
        return 1 / self.discount.expr - 1 if self.clock == "discrete" else -sympy.log(self.discount.expr)

    @cached_property
    def discount_factor(self) -> sympy.Expr:
        if self.discount is not None and self.discount.form == "factor":
            return self.discount.expr
        return 1 / (1 + self.discount_rate) if self.clock == "discrete" else sympy.exp(-self.discount_rate)

    def inline_functions(self, expr: sympy.Basic) -> sympy.Basic:
        """Return `expr` with every call of a user's function written out; definitions stay named."""
        functions = {function.name: function for function in self.functions}

        def body(call: AppliedUndef) -> sympy.Expr:
            function = functions[call.name]
            arguments = dict(zip(function.arguments, call.args, strict=True))
            return with_exponents_rejoined(self.inline_functions(function.expr).xreplace(arguments))

        return expr.replace(lambda node: isinstance(node, AppliedUndef), body) if functions else expr

    def depends_on(self, expr: sympy.Basic) -> frozenset[str]:
        """Return every name that `expr` reads, directly or through definitions and functions."""
        return self._reach(names_in(self.inline_functions(expr)), self._definition_reach)

    @cached_property
    def _definition_reach(self) -> dict[str, frozenset[str]]:
        reach: dict[str, frozenset[str]] = {}
        for definition in self.definitions:
            reach[definition.name] = self._reach(names_in(self.inline_functions(definition.expr)), reach)
        return reach

    @staticmethod
    def _reach(names: Iterable[str], known: Mapping[str, frozenset[str]]) -> frozenset[str]:
        direct = frozenset(names)
        return direct.union(*(known.get(name, ()) for name in direct))
