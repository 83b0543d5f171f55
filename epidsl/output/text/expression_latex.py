"""Conditions are spelled as LaTeX math here."""

import re

from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.latex_text import escaped, word_latex
from epidsl.output.text.typesetting import MathPrinter

_OPERATORS = ("log", "exp", "sin", "cos", "tan", "tanh", "sinh", "cosh", "min", "max")


class LatexPrinter(MathPrinter):
    forms = {
        **{sign: f" {sign} " for sign in "+-<>"},
        "==": " = ",
        "!=": r" \ne ",
        "<=": r" \le ",
        ">=": r" \ge ",
        "negative": "-",
        "times": r" \times ",
        "dot": r" \cdot ",
        "slash": "/",
        "long slash": r" \mathbin{\big/} ",
        "comma": ", ",
        "tight comma": ",",
        "wide comma": r",\quad ",
        "thin space": r"\,",
        "and": r" \text{ and } ",
        "or": r" \text{ or } ",
        "not": r"\text{not } ",
        "if": r"\bigl[%s \text{ if } %s, \text{ else } %s\bigr]",
        "number": "%s",
        "infinity": r"\infty",
        "Hamiltonian": r"\mathcal{H}",
        "Lagrangian": r"\mathcal{L}",
        "subscript": "%s_{%s}",
        "periods ahead": "t+%s",
        "rate": r"\dot{%s}",
        "prime": "'",
        "slope in argument": "{%s}_{%s}",
        "partial derivative": r"\frac{\partial %s}{\partial %s}",
        "total derivative": r"\frac{d %s}{d %s}",
        "fraction": r"\frac{%s}{%s}",
        "root": r"\sqrt{%s}",
        "power": "%s^{%s}",
        "power of long brackets": r"\bigl(%s\bigr)^{%s}",
        "sum": r"\sum_{%s \in %s%s} ",
        "but": r",\, %s \ne %s",
        "omitted": r"\text{[%s more terms]}",
        "limit": r"\lim_{t\to\infty} ",
        "brackets": "%s%s%s",
        "unbroken brackets": "%s{%s}%s",
        "tall brackets": r"\mathopen{}\left%s%s\right%s",
        "long brackets": r"\bigl%s%s\bigr%s",
    }

    def prose(self, parts: Prose) -> str:
        return "".join(
            escaped(part) if isinstance(part, str) else f"${self.formula(part)}$" for part in parts
        )

    def word(self, word: str) -> str:
        return word_latex(word)

    def text(self, text: str) -> str:
        return rf"\text{{{escaped(text)}}}"

    def operator(self, name: str) -> str:
        return f"\\{name}" if name in _OPERATORS else rf"\operatorname{{{escaped(name)}}}"

    def visible_length(self, markup: str) -> int:
        return len(re.sub(r"\\math[a-z]+|(?<=\\.)[a-zA-Z]+|[\\{}_^ ]", "", markup))
