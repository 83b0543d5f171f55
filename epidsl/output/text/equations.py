"""A model as `check` shows it: variants merged, groups written out, and flows summed into laws of motion."""

from collections.abc import Iterable, Iterator

import sympy

from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Calibration, Constraint, Control, Named, State, Switch, family_of
from epidsl.output.documents import Document, document
from epidsl.output.text.expression_text import ExpressionPrinter
from epidsl.output.text.families import Condenser, Parts, Statement
from epidsl.output.text.page import printable


def equations_text(model: Model, full: bool = False) -> str:
    """The flattened model, in the notation of a model file. Unless `full`, large families are made short."""
    condenser = Condenser(model, full)
    sections = {header: condenser.statements(found) for header, found in _sections(model).items()}
    printer = ExpressionPrinter(model, condenser.origins)
    blocks = []
    for header, statements in sections.items():
        lines = [_text(s.parts, printer) + (f"  # {s.remark}" if s.remark else "") for s in statements]
        blocks.append(f"{header}: {lines[0]}" if len(lines) == 1 else "\n  ".join([f"{header}:", *lines]))
    if condenser.has_omitted:
        blocks.append("# Add --full to see every member.")
    return printable("\n".join(blocks))


def equations_document(model: Model) -> Document:
    printer = ExpressionPrinter(model)
    return document(
        "valid",
        warnings=model.warnings,
        parameters=model.parameter_values,
        states=[state.name for state in model.states],
        controls=[control.name for control in model.controls],
        scenarios=[scenario.name for scenario in model.scenarios],
        equations={
            header: [_text(statement.parts[:-1], printer) for statement in statements]
            for header, statements in _sections(model).items()
        },
    )


def _text(parts: Parts, printer: ExpressionPrinter) -> str:
    return "".join(part if isinstance(part, str) else printer.doprint(part) for part in parts)


def _sections(model: Model) -> dict[str, list[Statement]]:
    """The last part of each statement is its description."""
    mark = "(+1)" if model.clock == "discrete" else "'"
    functions = [
        _about(f, "(", ", ".join(argument.name for argument in f.arguments), ") = ", f.expr)
        for f in model.functions
    ]
    sections = {
        "title": [_plain(f'"{model.title}"')] if model.title else [],
        "time": [_plain(f'{model.clock} "{model.time_unit}"' if model.time_unit else model.clock)],
        "sets": [_plain(f"{name} = {members_text(members)}") for name, members in model.sets.items()],
        "parameters": [_about(p, " = ", sympy.Float(p.value)) for p in model.parameters],
        "states": list(map(_state, model.states)),
        "controls": list(map(_control, model.controls)),
        "definitions": [*functions, *(_about(d, " = ", d.expr) for d in model.definitions)],
        "dynamics": [Statement(name, (f"{name}{mark} = ", law, "")) for name, law in model.laws.items()],
        "infected": [_plain(", ".join(_infected(model)))] if model.infected else [],
        **{header: [_plain(formula)] for header, formula in _aims(model)},
        "constraints": list(map(_constraint, model.constraints)),
        "calibrate": list(map(_calibration, model.calibrations)),
        "regimes": [_about(regime, ":", *_settings(regime.settings)) for regime in model.regimes],
        "switches": list(map(_switch, model.switches)),
        "uncertain": [
            _about(u, f" ~ {u.distribution}(", u.arguments[0], ", ", u.arguments[1], ")")
            for u in model.uncertain
        ],
        "reports": [_about(report, " = ", report.expr) for report in model.reports],
        "scenarios": [_plain(f"{s.name}:", *_settings(s.settings)) for s in model.scenarios],
        "guess": [_about(guess, " = ", guess.expr) for guess in model.guesses],
    }
    return {header: statements for header, statements in sections.items() if statements}


def _plain(*parts: str | sympy.Basic) -> Statement:
    return Statement("", (*parts, ""))


def _about(part: Named, *parts: str | sympy.Basic) -> Statement:
    return Statement(part.name, (part.name, *parts, f'  "{part.description}"' if part.description else ""))


def members_text(members: tuple[str, ...]) -> str:
    first = int(members[0]) if members[0].removeprefix("-").isdigit() else 0
    is_range = members == tuple(map(str, range(first, first + len(members))))
    return f"{first}..{members[-1]}" if is_range else ", ".join(members)


def _infected(model: Model) -> Iterable[str]:
    """A family goes by its name if all of it carries infection."""
    infected = set(model.infected)
    partly = {family_of(state.name) for state in model.states if state.name not in infected}
    return dict.fromkeys(name if family_of(name) in partly else family_of(name) for name in model.infected)


def _aims(model: Model) -> Iterator[tuple[str, str | sympy.Basic]]:
    if model.objective:
        yield model.objective.sense, model.objective.expr
    if model.discount:
        yield f"discount {model.discount.form}", model.discount.expr
    yield "horizon", model.horizon.expr if model.horizon.kind == "finite" else model.horizon.kind
    if model.terminal_value:
        yield "terminal value", model.terminal_value.expr


def _constraint(constraint: Constraint) -> Statement:
    label = f"{constraint.name}: " if constraint.name else ""
    chance = () if constraint.probability is None else (" with probability ", constraint.probability)
    parts = (label, constraint.left, f" {constraint.relation} ", constraint.right, *chance, "")
    return Statement(constraint.label, parts)


def _calibration(target: Calibration) -> Statement:
    which = "".join(
        f"{word} " for word in (target.agent, target.steady_state) if word not in ("planner", "any")
    )
    return _about(
        target, ": ", target.left, " == ", target.right, f" in {which}steady state" if which else ""
    )


def _switch(switch: Switch) -> Statement:
    timing = "at" if switch.kind == "date" else switch.kind
    resets = (" then", *_settings(switch.resets)) if switch.resets else ()
    return _plain(f"{switch.origin} -> {switch.target}: {timing} ", switch.expr, *resets)


def _settings(settings: Iterable[tuple[str, str | sympy.Expr]]) -> Parts:
    return tuple(part for name, value in settings for part in (",", f" {name} = ", value))[1:]


def _state(state: State) -> Statement:
    return _about(
        state, " = ", "steady" if state.initial is None else state.initial, *range_parts(state.bounds)
    )


def _control(control: Control) -> Statement:
    return _about(control, *range_parts(control.bounds), " constant" if control.constant else "")


def range_parts(bounds: Bounds) -> Parts:
    bounded_below, bounded_above = bounds.lower != -sympy.oo, bounds.upper != sympy.oo
    if not (bounded_below or bounded_above):
        return ()
    left = "[" if bounded_below and not bounds.lower_open else "("
    right = "]" if bounded_above and not bounds.upper_open else ")"
    return f" in {left}", bounds.lower, ", ", bounds.upper, right
