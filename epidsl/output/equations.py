"""A model as `check` shows it: variants merged, groups written out, and flows summed into laws of motion."""

from collections.abc import Iterable

import sympy

from epidsl.model.model import Model
from epidsl.model.parts import Bounds, Constraint, Control, Named, Parameter, State, Switch
from epidsl.output.documents import Document, document
from epidsl.output.expression_text import ExpressionPrinter
from epidsl.output.page import printable

Item = tuple[str, str]  # a declaration, and its description


def equations_text(model: Model) -> str:
    """The flattened model, in the notation of a model file."""
    blocks = []
    for header, items in _Listing(model).sections().items():
        lines = [f'{text}  "{description}"' if description else text for text, description in items]
        blocks.append(f"{header}: {lines[0]}" if len(lines) == 1 else "\n  ".join([f"{header}:", *lines]))
    return printable("\n".join(blocks))


def equations_document(model: Model) -> Document:
    sections = _Listing(model).sections()
    return document(
        "valid",
        warnings=model.warnings,
        parameters=model.parameter_values,
        states=[state.name for state in model.states],
        controls=[control.name for control in model.controls],
        scenarios=[scenario.name for scenario in model.scenarios],
        equations={header: [text for text, _ in items] for header, items in sections.items()},
    )


class _Listing:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.text = ExpressionPrinter(model).doprint

    def sections(self) -> dict[str, list[Item]]:
        model, text = self.model, self.text
        mark = "(+1)" if model.clock == "discrete" else "'"
        definitions = [
            *(
                (f"{f.name}({', '.join(map(text, f.arguments))}) = {text(f.expr)}", f.description)
                for f in model.functions
            ),
            *(self._equation(definition, definition.expr) for definition in model.definitions),
        ]
        scenarios = (
            f"{scenario.name}: " + ", ".join(f"{name} = {value}" for name, value in scenario.settings)
            for scenario in model.scenarios
        )
        sections = {
            "title": _plain([f'"{model.title}"'] if model.title else []),
            "time": _plain([f'{model.clock} "{model.time_unit}"' if model.time_unit else model.clock]),
            "parameters": [self._parameter(parameter) for parameter in model.parameters],
            "states": [self._state(state) for state in model.states],
            "controls": [self._control(control) for control in model.controls],
            "definitions": definitions,
            "dynamics": _plain(f"{name}{mark} = {text(law)}" for name, law in model.laws.items()),
            "infected": _plain([", ".join(model.infected)] if model.infected else []),
            **{header: _plain([formula]) for header, formula in self._aims().items()},
            "constraints": _plain(map(self._constraint, model.constraints)),
            "regimes": [
                (f"{r.name}: {self._settings(r.settings)}".strip(), r.description) for r in model.regimes
            ],
            "switches": _plain(map(self._switch, model.switches)),
            "uncertain": [
                (f"{u.name} ~ {u.distribution}({', '.join(map(text, u.arguments))})", u.description)
                for u in model.uncertain
            ],
            "reports": [self._equation(report, report.expr) for report in model.reports],
            "scenarios": _plain(scenarios),
            "guess": [self._equation(guess, guess.expr) for guess in model.guesses],
        }
        return {header: items for header, items in sections.items() if items}

    def _aims(self) -> dict[str, str]:
        model, aims = self.model, {}
        if model.objective:
            aims[str(model.objective.sense)] = self.text(model.objective.expr)
        if model.discount:
            aims[f"discount {model.discount.form}"] = self.text(model.discount.expr)
        aims["horizon"] = (
            self.text(model.horizon.expr) if model.horizon.kind == "finite" else model.horizon.kind
        )
        if model.terminal_value:
            aims["terminal value"] = self.text(model.terminal_value.expr)
        return aims

    def _constraint(self, constraint: Constraint) -> str:
        label = f"{constraint.name}: " if constraint.name else ""
        level = constraint.probability
        chance = "" if level is None else f" with probability {self.text(level)}"
        return (
            f"{label}{self.text(constraint.left)} {constraint.relation} {self.text(constraint.right)}{chance}"
        )

    def _switch(self, switch: Switch) -> str:
        timing = f"{'at' if switch.kind == 'date' else switch.kind} {self.text(switch.expr)}"
        resets = f" then {self._settings(switch.resets)}" if switch.resets else ""
        return f"{switch.origin} -> {switch.target}: {timing}{resets}"

    def _settings(self, settings: Iterable[tuple[str, sympy.Expr]]) -> str:
        return ", ".join(f"{name} = {self.text(expr)}" for name, expr in settings)

    def _equation(self, part: Named, expr: sympy.Expr) -> Item:
        return f"{part.name} = {self.text(expr)}", part.description

    def _parameter(self, parameter: Parameter) -> Item:
        return self._equation(parameter, sympy.Float(parameter.value))

    def _state(self, state: State) -> Item:
        initial = "steady" if state.initial is None else self.text(state.initial)
        return f"{state.name} = {initial}{self._range(state.bounds)}", state.description

    def _control(self, control: Control) -> Item:
        constant = " constant" if control.constant else ""
        return f"{control.name}{self._range(control.bounds)}{constant}", control.description

    def _range(self, bounds: Bounds) -> str:
        bounded_below, bounded_above = bounds.lower != -sympy.oo, bounds.upper != sympy.oo
        if not (bounded_below or bounded_above):
            return ""
        left = "[" if bounded_below and not bounds.lower_open else "("
        right = "]" if bounded_above and not bounds.upper_open else ")"
        return f" in {left}{self.text(bounds.lower)}, {self.text(bounds.upper)}{right}"


def _plain(texts: Iterable[str]) -> list[Item]:
    return [(text, "") for text in texts]
