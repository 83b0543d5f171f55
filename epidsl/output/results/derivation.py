"""What `derive` returns."""

import sympy

from epidsl.model.model import Agent, Model
from epidsl.output.documents import Document, document, json_text
from epidsl.output.text.appendix import Appendix
from epidsl.output.text.appendix_latex import appendix_latex, appendix_markdown
from epidsl.output.text.appendix_text import ConditionPrinter, appendix_text
from epidsl.output.text.expression_latex import LatexPrinter
from epidsl.symbolic.conditions import derive_conditions
from epidsl.symbolic.implications import implications


class Derivation:
    """A model's optimality conditions as sympy objects. Printing it gives them as text.

    Each mapping is keyed by the name of the state, control or constraint that the formula is about.
    """

    def __init__(self, model: Model, agent: Agent = "planner", expand: bool = False) -> None:
        conditions = derive_conditions(model, agent)
        appendix = self._appendix = Appendix(conditions, implications(conditions), expand)

        def formulas(key: str) -> dict[str, sympy.Basic]:
            return {line.name: line.formula for line in appendix.sections[key].lines}

        self.model, self.agent = model, agent
        self.hamiltonian: sympy.Expr = appendix.hamiltonian
        self.lagrangian: sympy.Expr = appendix.lagrangian
        self.laws = formulas("laws")
        self.first_order = formulas("first_order")
        self.divided = formulas("divided")
        self.slackness = formulas("slackness")
        self.costates = formulas("costates")
        self.value = formulas("value")
        self.transversality = formulas("transversality")
        self.weights = formulas("weights")
        self.euler = formulas("euler")
        self.closed_forms = formulas("closed_forms")
        self.switching = formulas("switching")
        self.definitions = formulas("definitions")
        self.concave: str = appendix.implied.concavity.verdict
        self.not_derived = tuple(gap.message.removeprefix("not derived: ") for gap in conditions.gaps)
        self.unsimplified = tuple(appendix.unsimplified)

    def to_text(self, *, full: bool = False) -> str:
        """What printing gives. With `full`, every member of a large group has its own lines."""
        return appendix_text(self._appendix.condensed(full))

    def to_latex(self, *, full: bool = False) -> str:
        """A whole document, for pdflatex."""
        return appendix_latex(self._appendix.condensed(full))

    def to_dict(self) -> Document:
        """What `epidsl derive --json` prints."""
        appendix = self._appendix
        text, latex = ConditionPrinter(appendix), LatexPrinter(appendix)
        sections: Document = {
            key: {
                line.name: {
                    "text": text.formula(line.formula),
                    "latex": latex.formula(line.formula),
                    "note": text.prose(line.note),
                }
                for line in section.lines
            }
            for key, section in appendix.sections.items()
        }
        for key, expr in (("hamiltonian", self.hamiltonian), ("lagrangian", self.lagrangian)):
            sections[key] = {"text": text.formula(expr), "latex": latex.formula(expr)}
        return document(
            "solved",
            agent=self.agent,
            **sections,
            concave=self.concave,
            not_derived=self.not_derived,
            unsimplified=self.unsimplified,
            warnings=self.model.warnings,
        )

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from epidsl.output.html.notebook import derivation_html

        return derivation_html(self._appendix.condensed())

    def _repr_markdown_(self) -> str:
        return appendix_markdown(self._appendix.condensed())
