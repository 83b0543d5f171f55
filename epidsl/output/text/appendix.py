"""A model's conditions laid out like a paper's appendix, ready for any format."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import sympy

from epidsl.model.expressions import TIME, Discounted, Final, Node, symbol
from epidsl.model.parts import Definition, UserFunction
from epidsl.output.text import appendix_prose as prose
from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.expression_text import ExpressionPrinter
from epidsl.output.text.families import Condenser, Origins, Statement
from epidsl.symbolic.calculus import ZERO, Partial, PartialFunction, depth, size, without_aggregates
from epidsl.symbolic.conditions import Conditions, ControlCondition, Costate
from epidsl.symbolic.implications import Implications
from epidsl.symbolic.names import FreshNames, next_period, rate_of
from epidsl.symbolic.problem import bound_multiplier_name, reachable_bounds
from epidsl.symbolic.tidy import balanced, equation, tidy

HAMILTONIAN, LAGRANGIAN = sympy.Dummy("Hamiltonian"), sympy.Dummy("Lagrangian")

# Written out, nested definitions can double in size at each level. Counted in symbols and numbers.
_LARGEST_WRITTEN_OUT = 3000
_DEEPEST_WRITTEN_OUT = 60  # sympy's printers take several of Python's 1,000 frames for each level


class Limit(Node):
    """The limit as time goes on."""

    keyword = "lim"

    @classmethod
    def eval(cls, expr: sympy.Expr) -> sympy.Expr | None:
        return expr if expr.is_Number else None


@dataclass(frozen=True)
class Line:
    name: str  # of the state, control or constraint that the line is about
    formula: sympy.Basic  # a sympy.Tuple where several things hold together
    note: Prose = ()


@dataclass(frozen=True)
class Section:
    title: str
    lines: tuple[Line, ...]
    introduction: Prose = ()
    shows_names: bool = False


class Appendix:
    """`sections` holds every section by its key, in reading order, the empty ones too."""

    def __init__(self, conditions: Conditions, implied: Implications, expand: bool) -> None:
        self.conditions, self.implied, self.expand = conditions, implied, expand
        self.model, self.calculus = conditions.original, implied.calculus
        self.is_discrete = self.model.clock == "discrete"
        self.origins: Origins = {}
        self._omissions: list[Prose] = []
        self.unsimplified = list(implied.unfinished)
        self._text = ExpressionPrinter(self.model).doprint
        self._bounds = self._control_bounds()

        limits = [(c.multiplier, c.excess) for c in conditions.path_constraints]
        limits += [
            pair for c in self.model.controls if not c.constant for pair in self._bounds[c.name].values()
        ]
        self.path_multipliers = {multiplier for multiplier, _ in limits}
        priced = sympy.Add(*(sympy.Mul(conditions.sign, mu, self._own(-excess)) for mu, excess in limits))
        self.hamiltonian = self._own(conditions.hamiltonian)
        self.lagrangian = self.hamiltonian + priced
        self.sections = self._sections(priced)
        self.sections["definitions"] = _section("Where", self._definitions())
        self.title = self.model.title or "Optimality conditions"
        self.introduction = prose.problem(conditions, self._own)
        self.concavity = prose.concavity(implied.concavity, conditions.sign)

    @property
    def along_path(self) -> set[sympy.Symbol]:
        """The symbols that the conditions add and that change over time."""
        discount = self.conditions.discount
        shadows = {costate.symbol for costate in self.conditions.adjoints}
        return self.path_multipliers | shadows | ({discount} if discount.is_Symbol else set())

    def condensed(self, full: bool = False) -> "Appendix":
        """For reading: unless `full`, each large family stands once, with its index."""
        condenser, short = Condenser(self.model, full), copy.copy(self)

        def lines(section: Section) -> Iterator[Line]:
            statements = (Statement(line.name, (line.formula, *line.note)) for line in section.lines)
            for name, (formula, *note), remark in condenser.statements(statements):
                yield Line(
                    name, formula, (*note, f"; {remark}" if note else remark) if remark else tuple(note)
                )

        short.sections = {
            key: replace(found, lines=tuple(lines(found))) for key, found in self.sections.items()
        }
        short.introduction = list(map(condenser.parts, self.introduction))
        short.origins = condenser.origins
        short._omissions = [prose.OMITTED] if condenser.has_omitted else []
        return short

    def remarks(self) -> dict[str, list[Prose]]:
        """The closing paragraphs, under their titles."""
        remarks: dict[str, list[Prose]] = {
            "Is the Hamiltonian " + ("concave?" if self.conditions.sign > 0 else "convex?"): [self.concavity],
            "These conditions are incomplete": [(gap.message,) for gap in self.conditions.gaps],
            "Left unsimplified": [(note,) for note in self.unsimplified],
            "Left out": self._omissions,
        }
        return {title: paragraphs for title, paragraphs in remarks.items() if paragraphs}

    def _sections(self, priced: sympy.Expr) -> dict[str, Section]:
        conditions, hamiltonian = self.conditions, equation(HAMILTONIAN, self.hamiltonian)
        lagrangian = [Line("", equation(LAGRANGIAN, HAMILTONIAN + priced))] if priced != 0 else []
        value = [conditions.value] if conditions.value else []
        return {
            "laws": _section("Laws of motion", self._laws()),
            "hamiltonian": _section("Hamiltonian, in current value", [Line("", hamiltonian)]),
            "lagrangian": _section("Lagrangian", lagrangian),
            "first_order": _section(
                "First-order conditions", map(self._first_order, conditions.controls), named=True
            ),
            "divided": _section(
                "Divided through by a compartment", self._divided(), prose.INTERIOR, named=True
            ),
            "slackness": _section("Constraints and complementary slackness", self._slackness()),
            "costates": _section(
                "Costate equations", map(self._law, conditions.costates), prose.jumps(conditions)
            ),
            "value": _section("Value equation", map(self._law, value), prose.value(conditions)),
            "transversality": _section(
                "Transversality conditions", self._transversality(), prose.end(self.model)
            ),
            "weights": _section("Weights, peaks and dates in the objective", self._weights()),
            "euler": _section("Euler equations", self._euler()),
            "closed_forms": _section("Controls in closed form", self._closed_forms(), prose.INTERIOR),
            "switching": _section("Switching functions", self._switching(), prose.LINEAR, named=True),
        }

    def _own(self, expr: sympy.Expr) -> sympy.Expr:
        """As it stands in the agent's problem: a private agent's aggregates still show."""
        if self.expand:
            if (written_out := self._written_out(expr)) is not None:
                expr = written_out
            elif prose.TOO_LONG not in self.unsimplified:
                self.unsimplified.append(prose.TOO_LONG)
        return expr if self.conditions.agent == "private" else without_aggregates(expr)

    def _written_out(self, expr: sympy.Expr) -> sympy.Expr | None:
        with suppress(RecursionError):
            found = self.calculus.written_out(expr)
            if size(found) <= _LARGEST_WRITTEN_OUT and depth(found) <= _DEEPEST_WRITTEN_OUT:
                return tidy(found)
        return None

    def _shown(self, expr: sympy.Expr) -> sympy.Expr:
        return without_aggregates(self._own(expr))

    def _control_bounds(self) -> dict[str, dict[str, tuple[sympy.Symbol, sympy.Expr]]]:
        """The multiplier and excess of each bound that can be reached, by control and side."""
        names = FreshNames(self.model, also=[c.multiplier.name for c in self.conditions.constraints])
        found: dict[str, dict[str, tuple[sympy.Symbol, sympy.Expr]]] = {}
        for control in self.model.controls:
            sides = reachable_bounds(control)
            found[control.name] = {
                side: (names.take(bound_multiplier_name(control.name, side)), excess)
                for side, excess in sides
            }
        return found

    def _laws(self) -> Iterator[Line]:
        later = next_period if self.is_discrete else rate_of
        for name, law in self.model.laws.items():
            yield Line(name, equation(later(symbol(name)), self._own(law)))

    def _first_order(self, condition: ControlCondition) -> Line:
        name, slope = condition.control.name, self._shown(condition.slope)
        if condition.control.constant:
            slope = (Discounted(slope) if slope != 0 else ZERO) + self._shown(condition.end_terms)
        for side, (multiplier, _) in self._bounds[name].items():
            slope += self.conditions.sign * multiplier * (1 if side == "min" else -1)
        return Line(
            name, balanced(slope), prose.NO_EFFECT if condition.slope == condition.end_terms == 0 else ()
        )

    def _divided(self) -> Iterator[Line]:
        for condition in self.conditions.controls:
            if condition.factor != 1:
                reduced = balanced(self._shown(condition.reduced))
                yield Line(condition.control.name, reduced, ("divided by ", condition.factor))

    def _slackness(self) -> Iterator[Line]:
        for control, sides in self._bounds.items():
            for side, (multiplier, excess) in sides.items():
                yield Line(f"{control} {side}", self._complementary(multiplier, excess))
        for constraint in self.conditions.constraints:
            if constraint.is_equality:
                note = ("with a multiplier ", constraint.multiplier, " of either sign")
                yield Line(constraint.label, balanced(self._shown(constraint.excess)), note)
            else:
                yield Line(constraint.label, self._complementary(constraint.multiplier, constraint.excess))

    def _complementary(self, multiplier: sympy.Symbol, excess: sympy.Expr) -> sympy.Tuple:
        room = self._shown(-excess)
        positive = (sympy.Ge(side, 0, evaluate=False) for side in (multiplier, room))
        return sympy.Tuple(*positive, equation(multiplier * room))

    def _law(self, costate: Costate) -> Line:
        left = costate.symbol if self.is_discrete else rate_of(costate.symbol)
        note = prose.idle(costate.symbol) if costate.symbol in self.conditions.always_zero else ()
        return Line(_name(costate), equation(left, self._shown(costate.law)), note)

    def _transversality(self) -> Iterator[Line]:
        conditions = self.conditions
        for costate in conditions.adjoints:
            terminal = self._shown(costate.terminal)
            if self.model.horizon.kind != "infinite":
                yield Line(_name(costate), equation(costate.symbol, terminal))
                continue
            stock = costate.state.symbol if costate.state and terminal == 0 else 1
            discount = self._shown(conditions.discount)
            target = Limit(tidy(discount * terminal))
            yield Line(_name(costate), equation(Limit(discount * costate.symbol * stock), target))
        for constraint in conditions.path_constraints:
            if constraint.end_multiplier is not None and not constraint.is_equality:
                yield Line(
                    constraint.label, self._complementary(constraint.end_multiplier, constraint.excess)
                )
        if conditions.free_end is not None:
            rest = self._shown(conditions.free_end) - without_aggregates(self.hamiltonian)
            yield Line("free end", equation(HAMILTONIAN + rest), ("as the end is free",))

    def _weights(self) -> Iterator[Line]:
        conditions = self.conditions
        for constant, expr in conditions.constants.items():
            yield Line(constant.name, equation(constant, self._shown(expr)))
        for extreme in conditions.extremes:
            constraint = extreme.constraint
            total = Discounted(constraint.multiplier)
            if constraint.end_multiplier is not None:
                total += Final(self._shown(conditions.discount) * constraint.end_multiplier)
            note = prose.MASS if constraint.on_states_only and not self.is_discrete else ()
            yield Line(constraint.multiplier.name, equation(total, self._shown(extreme.mass)), note)
        for jump in conditions.jumps:
            for costate, fall in jump.falls.items():
                note = ("is how far ", costate, " falls at ", equation(TIME, jump.date))
                yield Line(f"{costate} at {self._text(jump.date)}", self._shown(fall), note)

    def _euler(self) -> Iterator[Line]:
        for euler in self.implied.euler:
            sides = map(self._shown, euler.equation.args)
            if euler.is_impossible:
                yield Line(euler.name, sympy.Ne(*sides, evaluate=False), prose.no_arc(euler, self.conditions))
            else:
                yield Line(euler.name, equation(*sides), prose.validity(euler, self.model))

    def _closed_forms(self) -> Iterator[Line]:
        for form in self.implied.closed_forms:
            assumed = prose.listed(equation(*pair) for pair in form.assumes.items())
            note = ("for ", *assumed) if assumed else ()
            yield Line(form.control.name, equation(form.control, self._shown(form.expr)), note)

    def _switching(self) -> Iterator[Line]:
        bang_bang = {e.controls for e in self.implied.euler if e.is_impossible and not e.needs_slack}
        for condition in self.conditions.controls:
            if condition.is_linear and condition.slope != 0 and not condition.control.constant:
                may_be_singular = (condition.control.name,) not in bang_bang
                note = prose.switching(condition.control, self.conditions.sign, may_be_singular)
                yield Line(condition.control.name, self._shown(condition.slope), note)

    def _definitions(self) -> Iterator[Line]:
        formulas = [line.formula for section in self.sections.values() for line in section.lines]
        discount, rate = self.conditions.discount, self.model.discount_rate
        if discount.is_Symbol and any(formula.has(discount) for formula in formulas):
            law = self.model.discount_factor * discount if self.is_discrete else -rate * discount
            later = (next_period if self.is_discrete else rate_of)(discount)
            formulas.append(self._shown(law))
            yield Line(
                discount.name, equation(later, formulas[-1]), ("the discount so far, which starts at 1",)
            )
        formulas.append(self._own(rate))
        used = {getattr(node, "name", "") for node in self.calculus.nodes(formulas)}
        parts: list[UserFunction | Definition] = [*self.calculus.functions.values()]
        parts += self.calculus.definitions.values()
        for part in sorted((part for part in parts if part.name in used), key=_is_derivative):
            left = (
                sympy.Function(part.name)(*part.arguments) if isinstance(part, UserFunction) else part.symbol
            )
            shows_aggregates = self.conditions.agent == "private" and not _is_derivative(part)
            right = part.expr if shows_aggregates else without_aggregates(part.expr)
            yield Line(part.name, equation(left, right), (part.description,) if part.description else ())


def _is_derivative(part: UserFunction | Definition) -> bool:
    return isinstance(part, Partial | PartialFunction)


def _section(title: str, lines: Iterable[Line], introduction: Prose = (), *, named: bool = False) -> Section:
    return Section(title, tuple(lines), introduction, named)


def _name(costate: Costate) -> str:
    return costate.state.name if costate.state else costate.symbol.name
