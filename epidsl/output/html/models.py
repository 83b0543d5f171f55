"""A model on a sheet: its diagrams, parameters, variables and equations, and its derived conditions."""

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import sympy
from markupsafe import Markup

from epidsl.model.expressions import TIME, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Flow, Parameter, Switch
from epidsl.output.html import graphs
from epidsl.output.html.diagram import MOST_ARROWS, MOST_BOXES, diagram
from epidsl.output.html.mathml import Typesetter
from epidsl.output.html.sheet import Sheet, Toned
from epidsl.output.text.appendix import Appendix
from epidsl.output.text.appendix_prose import OMITTED
from epidsl.output.text.equations import members_text, range_parts
from epidsl.output.text.families import Condenser, Origins, Statement, by_family
from epidsl.output.text.page import number_text
from epidsl.output.text.steady import add_steady_states
from epidsl.output.timeline import one_time_unit
from epidsl.symbolic.calculus import Calculus
from epidsl.symbolic.names import next_period, rate_of
from epidsl.symbolic.tidy import equation

if TYPE_CHECKING:
    from epidsl.output.results.steady import SteadyStates

_MOST_LISTED = 6  # members of a family of parameters; more are folded away
_OMITTED = "Some members of large groups. The command “epidsl derive --full” prints every one."
_BREAK = Markup("<br>")


class Notation:
    """Sets a model's own formulas, each large family once."""

    along_path: set[sympy.Symbol] = set()

    def __init__(self, model: Model) -> None:
        self.model, self.calculus, self._condenser = model, Calculus(model), Condenser(model)
        self.origins: Origins = self._condenser.origins

    def lines(self, statements: Sequence[Statement]) -> Iterator[tuple[Markup, str]]:
        """Each as a formula and a note. The last part of a statement is its description."""
        short = self._condenser.statements(statements)
        setter = Typesetter(self)  # after condensing, which names the indexed symbols
        for _, (*parts, description), remark in short:
            yield setter.prose(tuple(parts)), "; ".join(filter(None, (str(description), remark)))


def add_diagrams(sheet: Sheet, model: Model) -> None:
    notation = Notation(model)
    groups = " A stack of boxes is a group, with its number of members." if model.sets else ""
    if model.flows:
        infected = " A heavy border marks the compartments that carry infection." if model.infected else ""
        _add_graph(sheet, graphs.flow_graph(model), "Flows between compartments", infected + groups)
        rows = [_flow_row(notation, flows) for flows in graphs.flows_by_arrow(model).values()]
        per = one_time_unit(model) or ("period" if model.clock == "discrete" else "unit of time")
        header = ("", f"flow, and the total moved per {per}")
        sheet.table("", ((str(number), row) for number, row in enumerate(rows, 1)), header)
    else:
        note = " The model has no flows. An arrow leads to a state from what its law of motion reads."
        note += " Controls are round." if model.controls else ""
        _add_graph(sheet, graphs.influence_graph(model), "What moves each state", note + groups)
    if model.switches:
        graph = graphs.regime_graph(model)
        sheet.heading("Regimes")
        _add_graph(sheet, graph, "Switches between regimes", f" The model starts in {model.regimes[0].name}.")
        setter = Typesetter(notation)
        switches = [
            (str(graph.arrows.index((s.origin, s.target)) + 1), setter.prose(_switch(s)))
            for s in model.switches
        ]
        sheet.table("", switches, ("", "switch"))
        values = [
            (regime.name, setter.prose(_assignments(regime.settings)))
            for regime in model.regimes
            if regime.settings
        ]
        sheet.table("", values, ("regime", "sets"))


def add_parameters(sheet: Sheet, model: Model, calibrated: Collection[str] = ()) -> None:
    setter, by_name = Typesetter(Notation(model)), {part.name: part for part in model.parameters}
    uncertain = {part.name: part for part in model.uncertain}
    in_regimes = {name for regime in model.regimes for name, _ in regime.settings}
    targets = {part.name: part for part in model.calibrations}

    def row(part: Parameter) -> Sequence[object]:
        notes: list[str] = [setter.formula(part.expr)] if part.expr.free_symbols else []
        if target := targets.get(part.name):
            notes.append(setter.prose(("a first guess; calibrated to ", equation(target.left, target.right))))
        elif part.name in calibrated:
            notes.append("calibrated")
        if part.name in in_regimes:
            notes.append("in the first regime")
        if law := uncertain.get(part.name):
            notes.append(setter.prose((f"uncertain: {law.distribution}(", sympy.Tuple(*law.arguments), ")")))
        value = number_text(part.value)
        return setter.name(part.name), Toned(part.name, "code"), value, _BREAK.join(notes), part.description

    header, rows = ("symbol", "name", "value", "from", "meaning"), list[Sequence[object]]()
    families = {name: [by_name[m] for m in members] for name, members in by_family(by_name).items()}
    for name, members in families.items():
        if len(members) <= _MOST_LISTED:
            rows += map(row, members)
            continue
        values = [part.value for part in members]
        span = " to ".join(dict.fromkeys(map(number_text, (min(values), max(values)))))
        span += f" ({len(values)} values)"
        rows.append((setter.name(name), Toned(name, "code"), span, "", members[0].description))
    sheet.table("", rows, header)
    for name, members in families.items():
        if len(members) > _MOST_LISTED:
            listed = ((Toned(part.name, "code"), number_text(part.value)) for part in members)
            sheet.folded(f"The {len(members)} values of {name}").table("", listed)
    if not rows:
        sheet.line("The model has no parameters.", "dim")
    sheet.table("Sets", ((name, members_text(members)) for name, members in model.sets.items()))


def add_equations(sheet: Sheet, model: Model) -> None:
    notation = Notation(model)
    unit = f", and its unit is “{one_time_unit(model)}”" if model.time_unit else ""
    sheet.line(f"Time is {model.clock}{unit}.")
    for title, statements in _equations(model).items():
        if statements:
            sheet.heading(title)
        lines = list(notation.lines(statements))
        if title == "Initial values":
            run_in = (formula + f" ({note})" if note else formula for formula, note in lines)
            opening = Typesetter(notation).prose(("At ", equation(TIME, 0), ": "))
            lines = [(opening + Markup(";&ensp; ").join(run_in), "")]
        for formula, note in lines:
            sheet.formula(formula, note=note)


def add_conditions(sheet: Sheet, appendix: Appendix, leaving_out: Collection[str] = ()) -> None:
    setter = Typesetter(appendix)
    for paragraph in appendix.introduction:
        sheet.line(setter.prose(paragraph))
    for key, section in appendix.sections.items():
        if section.lines and key not in leaving_out:
            sheet.heading(section.title)
            if section.introduction:
                sheet.line(setter.prose(section.introduction))
            for line in section.lines:
                label = setter.name(line.name) + ":" if section.shows_names else ""
                sheet.formula(setter.formula(line.formula), label, setter.prose(line.note))
    for title, paragraphs in appendix.remarks().items():
        sheet.heading(title)
        for paragraph in paragraphs:
            sheet.line(_OMITTED if paragraph is OMITTED else setter.prose(paragraph))


def add_rest_points(sheet: Sheet, found: "SteadyStates") -> None:
    if found.R0 is not None:
        formula, value = found.R0_formula, sympy.Float(number_text(found.R0))
        right = value if formula is None or formula.is_Number else equation(formula, value)
        sheet.formula(Typesetter(Notation(found.model)).formula(equation(symbol("R0"), right)))
    add_steady_states(sheet, found, states_R0=False)


def _add_graph(sheet: Sheet, graph: graphs.Graph, title: str, note: str) -> None:
    if len(graph.boxes) > MOST_BOXES or len(graph.arrows) > MOST_ARROWS:
        sheet.line(f"{len(graph.boxes)} boxes and {len(graph.arrows)} arrows are too many to draw.", "dim")
    else:
        sheet.drawing(diagram(graph, title), f"{title}.{note}")


def _flow_row(notation: Notation, flows: list[Flow]) -> Markup:
    names = [f"{flow.origin or 'outside'} → {flow.target or 'outside'}" for flow in flows]
    statements = [
        Statement(name, (f"{name}: ", flow.expr, "")) for name, flow in zip(names, flows, strict=True)
    ]
    line = Markup('{} <span class="note">{}</span>')
    return _BREAK.join(line.format(*found) for found in notation.lines(statements))


def _switch(switch: Switch) -> tuple[str | sympy.Basic, ...]:
    timing = {"date": "at the date", "rate": "at the rate", "probability": "with probability"}[switch.kind]
    resets = (", then ", *_assignments(switch.resets)) if switch.resets else ()
    return f"{switch.origin} → {switch.target} {timing} ", switch.expr, *resets


def _assignments(pairs: Sequence[tuple[str, sympy.Expr]]) -> tuple[sympy.Basic, ...]:
    return (sympy.Tuple(*(equation(symbol(name), expr) for name, expr in pairs)),)


def _equations(model: Model) -> dict[str, list[Statement]]:
    later = next_period if model.clock == "discrete" else rate_of
    return {
        "Laws of motion": [
            Statement(state.name, (equation(later(state.symbol), model.laws[state.name]), state.description))
            for state in model.states
        ],
        "Initial values": [
            Statement(s.name, (s.symbol, " = ", "its steady value" if s.initial is None else s.initial, ""))
            for s in model.states
        ],
        "Controls": [
            Statement(
                c.name,
                (
                    c.symbol,
                    *range_parts(c.bounds),
                    ", constant over time" if c.constant else "",
                    c.description,
                ),
            )
            for c in model.controls
        ],
        "Definitions": [
            *(
                Statement(f.name, (equation(sympy.Function(f.name)(*f.arguments), f.expr), f.description))
                for f in model.functions
            ),
            *(
                Statement(
                    d.name, (equation(d.symbol, d.expr), _meaning(d.description, d.origin == "control"))
                )
                for d in model.definitions
            ),
        ],
        "Objective" if model.objective else "Horizon": [
            Statement("", (*parts, "")) for parts in _aims(model)
        ],
        "Constraints": [*_constraints(model)],
    }


def _meaning(description: str, is_fixed: bool) -> str:
    return "; ".join(filter(None, (description, "a control, fixed here" if is_fixed else "")))


def _aims(model: Model) -> Iterator[tuple[str | sympy.Basic, ...]]:
    if goal := model.objective:
        per = "" if goal.is_whole else " per period" if model.clock == "discrete" else " per unit of time"
        yield f"{goal.sense} ", goal.expr, per
    if model.discount:
        yield f"discount {model.discount.form} ", model.discount.expr
    if model.horizon.expr is not None:
        yield "until ", equation(TIME, model.horizon.expr)
    elif model.objective:
        yield (f"the horizon is {model.horizon.kind}",)
    if model.terminal_value:
        yield "terminal value ", model.terminal_value.expr


def _constraints(model: Model) -> Iterator[Statement]:
    for state in model.states:
        if not state.is_compartment and (bounds := range_parts(state.bounds)):
            yield Statement(state.name, (state.symbol, *bounds, ""))
    for c in model.constraints:
        chance = () if c.probability is None else (" with probability ", c.probability)
        relation = sympy.Rel(c.left, c.right, c.relation, evaluate=False)
        yield Statement(c.label, (relation, *chance, c.name))
