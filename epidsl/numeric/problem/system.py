"""A model's variables as CasADi symbols, and its expressions as functions of many points at once."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import TIME, names_in, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Control, State
from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.evaluation.calls import call_at_columns
from epidsl.numeric.problem.lowering import Lowering

_Built = TypeVar("_Built")


@dataclass(frozen=True)
class Points:
    """Points hold a run at n times. States and controls have a row each, in the model's order.

    `extras` holds further named rows (`lambda_S`, `mu_icu`) or single numbers (reports).
    """

    t: Array
    side: Array
    states: Array
    controls: Array
    discount: Array
    extras: Mapping[str, Array | float] = field(default_factory=dict)


class _Compiled:
    """Keeps what is built from a model's formulas alone, and so serves for any values of its parameters."""

    def __init__(self, model: Model) -> None:
        self.t, self.side = ca.SX.sym("t"), ca.SX.sym("side")
        self.x = ca.SX.sym("x", len(model.states))
        self.u = ca.SX.sym("u", len(model.controls))
        self.p = ca.SX.sym("p", len(model.parameters))
        self.built: dict[Hashable, Any] = {}


_RECENT: dict[Hashable, _Compiled] = {}
_MOST_RECENT = 12  # models: one solve passes through several restatements, and a comparison through more


def _compiled(model: Model) -> _Compiled:
    functions = [
        (f.name, f.expr.xreplace({argument: symbol(f"#{i}") for i, argument in enumerate(f.arguments)}))
        for f in model.functions
    ]
    formulas: tuple[Any, ...] = (
        *((part.name, type(part)) for part in (*model.parameters, *model.states)),
        *(model.controls, model.definitions, *functions, *model.laws.values(), model.series, model.switches),
        *(
            model.clock,
            model.objective,
            model.discount,
            model.terminal_value,
            model.constraints,
            model.horizon,
        ),
    )
    known = _RECENT.pop(formulas, None)
    compiled = _RECENT[formulas] = known or _Compiled(model)
    for stale in list(_RECENT)[:-_MOST_RECENT]:
        _RECENT.pop(stale, None)
    return compiled


class System:
    """A system holds the symbols `t, side, x, u, p` of a model, with `lower` to build on them."""

    def __init__(self, model: Model) -> None:
        self.model, compiled = model, _compiled(model)
        self.t, self.side, self.x, self.u, self.p = (
            compiled.t,
            compiled.side,
            compiled.x,
            compiled.u,
            compiled.p,
        )
        self._built = compiled.built
        self.parameters: Array = np.array([parameter.value for parameter in model.parameters], float)
        self.lower = Lowering(model, self.bindings(), self.side)
        self.names = self.lower.bindings.keys() | {definition.name for definition in model.definitions}

    def shared(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Return what `build` gives, built once for all models that differ only in their values."""
        if key not in self._built:
            if len(self._built) > 2000:
                self._built.clear()
            self._built[key] = build()
        return self._built[key]

    def bindings(self, x: ca.SX | None = None, u: ca.SX | None = None) -> dict[str, ca.SX]:
        """Return what each name stands for, with states or controls replaced where given."""
        model = self.model
        groups = (
            (model.parameters, self.p),
            (model.states, self.x if x is None else x),
            (model.controls, self.u if u is None else u),
        )
        names = {
            part.name: value
            for parts, values in groups
            for part, value in zip(parts, values.elements(), strict=False)
        }
        return {TIME.name: self.t, **names}

    def evaluate(self, exprs: Sequence[sympy.Basic], points: Points) -> Array:
        """Return a row of values for each expression, with a column for each point."""
        if not exprs:
            return np.empty((0, len(points.t)))
        function, extra_names = self.function(exprs)
        extras = np.empty((len(extra_names), len(points.t)))
        for row, name in zip(extras, extra_names, strict=True):
            row[:] = points.extras[name]
        times = points.t[None], points.side[None]
        return call_at_columns(function, *times, points.states, points.controls, self.parameters, extras)[0]

    def function(self, exprs: Sequence[sympy.Basic]) -> tuple[ca.Function, list[str]]:
        """Return a function of `t, side, x, u, p` and a vector of extras, and the names of those extras."""
        return self.shared(tuple(exprs), lambda: self._function(exprs))

    def constants(self, exprs: Sequence[sympy.Basic]) -> Array:
        """Return the values of expressions in parameters alone."""
        nowhere = np.zeros(1)
        states, controls = np.zeros((self.x.numel(), 1)), np.zeros((self.u.numel(), 1))
        return self.evaluate(exprs, Points(nowhere, nowhere, states, controls, nowhere))[:, 0]

    @cached_property
    def initial_state(self) -> Array:
        return self.constants([state.initial for state in self.model.states])

    @cached_property
    def state_bounds(self) -> tuple[Array, Array]:
        return self._bounds(self.model.states)

    @cached_property
    def control_bounds(self) -> tuple[Array, Array]:
        return self._bounds(self.model.controls)

    def _bounds(self, parts: Sequence[State | Control]) -> tuple[Array, Array]:
        return (
            self.constants([part.bounds.lower for part in parts]),
            self.constants([part.bounds.upper for part in parts]),
        )

    def _function(self, exprs: Sequence[sympy.Basic]) -> tuple[ca.Function, list[str]]:
        names = sorted(set().union(*map(names_in, exprs)) - self.names)
        extras, lower = ca.SX.sym("extra", len(names)), self.lower
        if names:
            more = {name: extras[i] for i, name in enumerate(names)}
            lower = Lowering(self.model, {**lower.bindings, **more}, self.side)
        inputs = [self.t, self.side, self.x, self.u, self.p, extras]
        return ca.Function("values", inputs, [column([*map(lower, exprs)])]), names
