"""Formulas are spelled as MathML here, which browsers set without a script."""

import re
import unicodedata

import sympy
from markupsafe import Markup, escape

from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.appendix_text import Subject
from epidsl.output.text.latex_text import GREEK
from epidsl.output.text.page import printable
from epidsl.output.text.typesetting import MathPrinter

# Browsers do not break a formula, so it is cut into several at these marks. The user's text is escaped, and
# cannot hold one.
_BREAK = "<wbr>"
_BREAKABLE = ("if", "brackets", "long brackets", "power of long brackets")
_VARIANTS = {"varepsilon": "ε", "epsilon": "ϵ", "varphi": "φ", "phi": "ϕ"}  # as LaTeX has them


class Typesetter:
    def __init__(self, subject: Subject) -> None:
        self._printer = _MathMLPrinter(subject)

    def formula(self, formula: sympy.Basic) -> Markup:
        return _in_pieces(self._printer.formula(formula))

    def name(self, name: str) -> Markup:
        return _in_pieces(self._printer.name(name))

    def prose(self, parts: Prose) -> Markup:
        return Markup().join(
            printable(part) if isinstance(part, str) else self.formula(part) for part in parts
        )


def _in_pieces(markup: str) -> Markup:
    pieces = filter(None, markup.split(_BREAK))
    return Markup(_BREAK.join(f'<math displaystyle="true">{piece}</math>' for piece in pieces))


def _infix(sign: str) -> str:
    return f'<mo form="infix">{escape(sign)}</mo>{_BREAK}'


def _tight(sign: str) -> str:
    return f'<mo stretchy="false" lspace="0" rspace="0">{sign}</mo>'


def _link(word: str) -> str:
    return f"<mtext>\xa0{word}\xa0</mtext>{_BREAK}"


def _pair(tag: str, first: str = "%s", second: str = "%s") -> str:
    return f"<{tag}><mrow>{first}</mrow><mrow>{second}</mrow></{tag}>"


def _under(sign: str, limits: str) -> str:
    return f'<munder><mo lspace="0" rspace="0.17em">{sign}</mo><mrow>{limits}</mrow></munder>'


_THIN_SPACE = '<mspace width="0.17em"></mspace>'
_BRACKETS = f"{_tight('%s')}%s{_tight('%s')}"
_SIGNS = {"+": "+", "-": "−", "<": "<", ">": ">", "==": "=", "!=": "≠", "<=": "≤", ">=": "≥"}
_SIGNS |= {"times": "×", "dot": "⋅", "comma": ",", "tight comma": ","}


class _MathMLPrinter(MathPrinter):
    forms = {
        **{name: _infix(sign) for name, sign in _SIGNS.items()},
        "negative": '<mo form="prefix">−</mo>',
        "slash": _tight("/"),
        "long slash": _tight("/"),
        "wide comma": f'{_infix(",")}<mspace width="1em"></mspace>',
        "thin space": _THIN_SPACE,
        "and": _link("and"),
        "or": _link("or"),
        "not": "<mtext>not\xa0</mtext>",
        "if": f"{_tight('[')}%s{_link('if')}%s{_infix(',')}{_link('else')}%s{_tight(']')}",
        "number": "<mn>%s</mn>",
        "infinity": "<mi>∞</mi>",
        "Hamiltonian": "<mi>ℋ</mi>",
        "Lagrangian": "<mi>ℒ</mi>",
        "subscript": _pair("msub"),
        "periods ahead": "<mi>t</mi><mo>+</mo>%s",
        "rate": '<mover accent="true">%s<mo class="dot" stretchy="false">.</mo></mover>',
        "rate of a word": _pair("mfrac", "<mi>d</mi>", "<mi>d</mi><mi>t</mi>") + "%s",
        "prime": "<mtext>′</mtext>",
        "slope in argument": _pair("msub"),
        "partial derivative": _pair("mfrac", "<mi>∂</mi>%s", "<mi>∂</mi>%s"),
        "total derivative": _pair("mfrac", "<mi>d</mi>%s", "<mi>d</mi>%s"),
        "fraction": _pair("mfrac"),
        "both scripts": "<msubsup>%s<mrow>%s</mrow></msubsup>",
        "root": "<msqrt>%s</msqrt>",
        "power": _pair("msup"),
        "power of long brackets": f"{_tight('(')}%s{_pair('msup', _tight(')'))}",
        "sum": _under("∑", "%s<mo>∈</mo>%s%s"),
        "but": f"<mo>,</mo>{_THIN_SPACE}%s<mo>≠</mo>%s",
        "omitted": "<mtext>[%s\xa0more\xa0terms]</mtext>",
        "limit": _under("lim", "<mi>t</mi><mo>→</mo><mi>∞</mi>"),
        "brackets": _BRACKETS,
        "unbroken brackets": _BRACKETS,
        "tall brackets": "<mrow><mo>%s</mo>%s<mo>%s</mo></mrow>",
        "long brackets": _BRACKETS,
    }

    def form(self, form: str, *parts: str) -> str:
        if form == "rate" and self.visible_length(parts[0]) > 1:  # a dot would be lost above a whole word
            form = "rate of a word"
        if form == "power" and parts[0].startswith("<msub>"):  # the exponent stands above the subscript
            form, parts = "both scripts", (parts[0].removeprefix("<msub>").removesuffix("</msub>"), parts[1])
        kept = len(parts) if form in _BREAKABLE else 0
        kept -= form == "power of long brackets"  # the exponent is one piece
        return super().form(form, *parts[:kept], *(part.replace(_BREAK, "") for part in parts[kept:]))

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        markup = super()._print(expr, **settings)
        return markup if markup.startswith("<") else self.text(markup)  # sympy's own words, such as nan

    def word(self, word: str) -> str:
        if word in GREEK:
            case, name = "SMALL" if word.islower() else "CAPITAL", word.upper().replace("LAMBDA", "LAMDA")
            return f"<mi>{_VARIANTS.get(word) or unicodedata.lookup(f'GREEK {case} LETTER {name}')}</mi>"
        if not (word.isascii() and word.isalnum()):
            return self.text(word)
        if word.isdigit():
            return self.form("number", word)
        return f"<mi>{word}</mi>" if len(word) == 1 else f'<mi class="word">{word}</mi>'

    def text(self, text: str) -> str:
        unbroken = printable(text).replace(" ", "\xa0")
        return f"<mtext>{escape(unbroken)}</mtext>"

    def operator(self, name: str) -> str:
        return f"<mi>{name}</mi>"

    def visible_length(self, markup: str) -> int:
        return len(re.sub("<[^>]*>", "", markup))
