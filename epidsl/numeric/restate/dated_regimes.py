"""Regimes that switch at known dates, restated as parameters that change over time."""

import sys
from dataclasses import replace
from typing import Literal, TypeVar

import sympy

from epidsl.model.constants import evaluate
from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import TIME, If, names_in, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Constraint, Control, Definition, Formula, Regime, State, Switch
from epidsl.numeric.restate.restated import Restated
from epidsl.symbolic.calculus import Calculus, depth

_Bounded = TypeVar("_Bounded", State, Control)


def merge_dated_regimes(form: Restated) -> Restated:
    """Restate a model whose switches all have dates."""
    return form.into(with_dated_regimes(form.model))


def with_dated_regimes(model: Model) -> Model:
    """A model with one regime, if all of its switches have known dates; any other model comes back as it is.

    In continuous time the switches that reset states stay, each with its date as a number.
    """
    if not model.regimes or any(switch.kind != "date" for switch in model.switches):
        return model
    visited, switches = _history(model)
    changing = [p for p in model.parameters if len({regime.values[p.name] for regime in visited}) > 1]
    values = [{p.symbol: sympy.Float(regime.values[p.name]) for p in changing} for regime in visited]
    definitions = []
    for parameter in changing:
        expr = values[-1][parameter.symbol]
        for switch, before in reversed(list(zip(switches, values, strict=False))):
            expr = If(sympy.Lt(TIME, switch.expr), before[parameter.symbol], expr)
        definitions.append(
            Definition(
                name=parameter.name,
                source=parameter.source,
                description=parameter.description,
                expr=expr,
                origin="parameter",
            )
        )
    limits: list[Constraint] = []
    states = [
        replace(s, initial=None if s.initial is None else s.initial.xreplace(values[0])) for s in model.states
    ]
    horizon = model.horizon
    phased = replace(
        model,
        parameters=tuple(
            replace(p, expr=p.expr.xreplace(values[0])) for p in model.parameters if p not in changing
        ),
        definitions=(*definitions, *model.definitions),
        states=tuple(_widened(state, visited, set(values[0]), limits) for state in states),
        controls=tuple(_widened(control, visited, set(values[0]), limits) for control in model.controls),
        horizon=replace(horizon, expr=horizon.expr and horizon.expr.xreplace(values[0])),
        regimes=(),
        switches=_resetting(model, switches),
    )
    phased = replace(phased, constraints=(*model.constraints, *limits))
    return _resets_in_laws(phased) if model.clock == "discrete" else phased


def joined_switches(model: Model, first: Switch, second: Switch) -> Switch:
    """One switch for two on the same date. The second reads its own regime, and what the first has left."""
    left = {symbol(name): expr for name, expr in first.resets}
    later = {name: _as_read_by(model, second, expr).xreplace(left) for name, expr in second.resets}
    return replace(first, target=second.target, resets=tuple((dict(first.resets) | later).items()))


def _as_read_by(model: Model, switch: Switch, expr: sympy.Expr) -> sympy.Expr:
    """With definitions written out, and the values of the regime that `switch` leaves."""
    _make_room_to_write_out(model, expr)
    expr = Calculus(model).written_out(expr)
    own = next(regime.values for regime in model.regimes if regime.name == switch.origin)
    changing = [name for name in own if any(regime.values[name] != own[name] for regime in model.regimes)]
    return expr.xreplace({symbol(name): sympy.Float(own[name]) for name in changing})


def _make_room_to_write_out(model: Model, expr: sympy.Expr) -> None:
    """Raise Python's recursion limit if need be. Nowhere else is a chain of definitions kept as one tree."""
    depths: dict[str, int] = {}
    for name, formula in (*((d.name, d.expr) for d in model.definitions), ("", expr)):
        formula = model.inline_functions(formula)
        depths[name] = depth(formula) + max((depths.get(used, 0) for used in names_in(formula)), default=0)
    frames = 6 * depths[""]  # as many as sympy takes for a level
    if frames + 400 > sys.getrecursionlimit():
        sys.setrecursionlimit(frames + 1000)


def _resetting(model: Model, taken: list[Switch]) -> tuple[Switch, ...]:
    """At most one for each date. In discrete time a reset joins the law of the period before its date."""
    is_discrete = model.clock == "discrete"
    by_date: dict[sympy.Expr, Switch] = {}
    for switch in taken:
        if is_discrete:
            read = [(n, _as_read_by(model, switch, e).xreplace({TIME: TIME + 1})) for n, e in switch.resets]
            switch = replace(switch, resets=tuple(read))
        date = sympy.ceiling(switch.expr) if is_discrete else switch.expr
        by_date[date] = joined_switches(model, by_date[date], switch) if date in by_date else switch
    return tuple(switch for switch in by_date.values() if switch.resets)


def _history(model: Model) -> tuple[list[Regime], list[Switch]]:
    """The regimes that are visited, and the switches between them with their dates as numbers."""
    regimes = {regime.name: regime for regime in model.regimes}
    visited, taken, now = [model.regimes[0]], list[Switch](), 0.0
    waiting = list(model.switches)
    while True:
        ahead = [(evaluate(s.expr, visited[-1].values), s) for s in waiting if s.origin == visited[-1].name]
        for date, switch in ahead:
            if date <= 0 and switch.resets and not taken:
                raise refusal(
                    "a reset at t = 0 is an initial value", switch.source, "set the initial value instead"
                )
        ahead = [(date, switch) for date, switch in ahead if now <= date < float("inf")]
        if not ahead:
            return visited, taken
        now, switch = min(ahead, key=lambda dated: dated[0])
        waiting.remove(switch)
        visited.append(regimes[switch.target])
        taken.append(replace(switch, expr=sympy.Float(now)))


def _widened(
    part: _Bounded, visited: list[Regime], changing: set[sympy.Symbol], limits: list[Constraint]
) -> _Bounded:
    """A bound that changes is set to its widest, and kept exactly by a constraint, which joins `limits`."""
    bounds = part.bounds
    for side, widest in (("lower", min), ("upper", max)):
        relation: Literal["<=", ">="] = ">=" if side == "lower" else "<="
        bound = getattr(bounds, side)
        if bound.free_symbols & changing:
            text = f"{part.name} {relation} {bound}"
            limits.append(
                Constraint(left=part.symbol, relation=relation, right=bound, text=text, source=part.source)
            )
            bounds = replace(
                bounds, **{side: sympy.Float(widest(evaluate(bound, r.values) for r in visited))}
            )
    return replace(part, bounds=bounds)


def _resets_in_laws(model: Model) -> Model:
    """The state at a switch's date is the reset of what the law would have given."""
    laws = dict(model.laws)
    for switch in model.switches:
        arriving = {state.symbol: laws[state.name] for state in model.states}
        for name, expr in switch.resets:
            laws[name] = If(
                sympy.Eq(TIME + 1, sympy.ceiling(switch.expr)), expr.xreplace(arriving), laws[name]
            )
    states = tuple(
        state
        if laws[state.name] == model.laws[state.name]
        else replace(state, law=Formula(expr=laws[state.name], source=state.source))
        for state in model.states
    )
    return replace(model, states=states, switches=())
