"""Formulas as MathML, which browsers set without a script.

They are read from the LaTeX that `LatexPrinter` writes, so the page shows what `derive --latex` does.
"""

import re
import unicodedata
from typing import NamedTuple

import sympy
from markupsafe import Markup

from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.appendix_text import Subject
from epidsl.output.text.expression_latex import LatexPrinter
from epidsl.output.text.page import printable

_TOKEN = re.compile(r"\\(text|operatorname|mathit|mathcal)\{([^{}]*)\}|\\[a-zA-Z]+|\\.|\d+(?:\.\d+)?|\S")
_INFIX = {"+": "+", "-": "−", "=": "=", "<": "<", ">": ">", ",": ","}
_INFIX |= {r"\le": "≤", r"\ge": "≥", r"\ne": "≠", r"\in": "∈", r"\to": "→", r"\cdot": "⋅", r"\times": "×"}
_LETTERS = {
    r"\infty": "∞",
    r"\partial": "∂",
    r"\varepsilon": "ε",
    r"\epsilon": "ϵ",
    r"\varphi": "φ",
    r"\phi": "ϕ",
}
_SPACES = {r"\,": "0.17em", r"\quad": "1em"}
_SIZES = (r"\bigl", r"\bigr", r"\big", r"\mathopen", r"\mathbin")
_SCRIPT_CAPITALS = {"H": "ℋ", "L": "ℒ"}
_EMPTY = Markup()
_IN_TIME = Markup("<mfrac><mi>d</mi><mrow><mi>d</mi><mi>t</mi></mrow></mfrac>")


class Typesetter:
    def __init__(self, subject: Subject) -> None:
        self._printer = LatexPrinter(subject, _coded)

    def formula(self, formula: sympy.Basic) -> Markup:
        return mathml(self._printer.formula(formula))

    def name(self, name: str) -> Markup:
        return mathml(self._printer.name(name))

    def prose(self, parts: Prose) -> Markup:
        return _EMPTY.join(printable(part) if isinstance(part, str) else self.formula(part) for part in parts)


def mathml(latex: str) -> Markup:
    """Browsers do not break a formula, so it is set in pieces that end after an operator."""
    pieces = [_EMPTY]
    for atom in _Reader(latex).row():
        pieces[-1] += atom.markup
        if atom.role == "infix":
            pieces.append(_EMPTY)
    return Markup("<wbr>").join(Markup('<math displaystyle="true">{}</math>').format(p) for p in pieces if p)


class _Atom(NamedTuple):
    markup: Markup
    role: str = "operand"  # or infix, opening, function, space, limits


class _Reader:
    def __init__(self, latex: str) -> None:
        self._tokens = list(_TOKEN.finditer(latex))[::-1]

    def row(self, until: str = "") -> list[_Atom]:
        atoms: list[_Atom] = []
        while self._tokens and self._next != until:
            before = next((atom.role for atom in reversed(atoms) if atom.role != "space"), "opening")
            atoms.append(self._scripted(self._atom(follows_operand=before == "operand")))
        return atoms

    @property
    def _next(self) -> str:
        return self._tokens[-1][0] if self._tokens else ""

    def _group(self, until: str) -> Markup:
        content = _EMPTY.join(atom.markup for atom in self.row(until))
        self._tokens.pop()
        return content

    def _scripted(self, base: _Atom) -> _Atom:
        while self._next in ("_", "^", "'"):
            scripts: dict[str, Markup] = {}
            while (mark := self._next) in ("_", "^") and mark not in scripts:
                self._tokens.pop()
                scripts[mark] = self._atom().markup
            if not scripts:
                self._tokens.pop()
                base = _Atom(_element("mrow", base.markup + _element("mtext", "′")))
                continue
            tag = "msubsup" if len(scripts) == 2 else "msub" if "_" in scripts else "msup"
            tag = "munder" if base.role == "limits" else tag
            content = base.markup + scripts.get("_", _EMPTY) + scripts.get("^", _EMPTY)
            base = _Atom(_element(tag, content), "function" if base.role == "limits" else base.role)
        return base

    def _atom(self, follows_operand: bool = False) -> _Atom:
        token = self._tokens.pop()
        word = token[0]
        if token[1]:
            return _worded(token[1], token[2])
        if word == "{":
            return _Atom(_element("mrow", self._group("}")))
        if word in _SIZES:
            return self._atom()
        if word == r"\left":
            opening, content = self._tokens.pop()[0], self._group(r"\right")
            fences = (_element("mo", mark) for mark in (opening, self._tokens.pop()[0]))
            return _Atom(_element("mrow", content.join(fences)))
        if word == r"\frac":
            return _Atom(_element("mfrac", self._atom().markup + self._atom().markup))
        if word == r"\sqrt":
            return _Atom(_element("msqrt", self._atom().markup))
        if word == r"\dot" and self._tokens[-2][1]:  # a dot would be lost above a whole word
            return _Atom(Markup("<mrow>{}{}</mrow>").format(_IN_TIME, self._atom().markup))
        if word == r"\dot":
            return _Atom(
                Markup('<mover accent="true">{}<mo class="dot" stretchy="false">.</mo></mover>').format(
                    self._atom().markup
                )
            )
        return _symbol(word, follows_operand)


def _symbol(word: str, follows_operand: bool) -> _Atom:
    if word in _INFIX:
        if word == "-" and not follows_operand:
            return _Atom(Markup('<mo form="prefix">−</mo>'), "opening")
        return _Atom(Markup('<mo form="infix">{}</mo>').format(_INFIX[word]), "infix")
    if word in _SPACES:
        return _Atom(Markup('<mspace width="{}"></mspace>').format(_SPACES[word]), "space")
    if word in "()[]|/":
        mark = Markup('<mo stretchy="false" lspace="0" rspace="0">{}</mo>').format(word)
        return _Atom(mark, "operand" if word in ")]" or (word == "|" and follows_operand) else "opening")
    if word in (r"\sum", r"\lim"):
        sign = "∑" if word == r"\sum" else "lim"
        return _Atom(Markup('<mo lspace="0" rspace="0.17em">{}</mo>').format(sign), "limits")
    if not word.startswith("\\"):
        return _Atom(_element("mn" if word[0].isdigit() else "mi", word))
    if letter := _LETTERS.get(word) or _greek(word[1:]):
        return _Atom(_element("mi", letter))
    return _Atom(_element("mi", word[1:]), "function")


def _greek(name: str) -> str:
    case = "SMALL" if name.islower() else "CAPITAL"
    try:
        return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return ""


def _worded(command: str, content: str) -> _Atom:
    text = printable(re.sub(r"#([0-9a-f]+);", lambda code: chr(int(code[1], 16)), content))
    if command == "mathcal":
        return _Atom(_element("mi", _SCRIPT_CAPITALS[text]))
    if command == "mathit":
        return _Atom(Markup('<mi class="word">{}</mi>').format(text))
    if command == "operatorname":
        return _Atom(_element("mi", text), "function")
    return _Atom(
        _element("mtext", text.replace(" ", "\xa0")), "infix" if content.endswith(" ") else "operand"
    )


def _coded(text: str) -> str:
    """So that nothing in a user's text can be read as LaTeX."""
    return "".join(char if char.isalnum() else f"#{ord(char):x};" for char in text)


def _element(tag: str, content: str) -> Markup:
    return Markup("<{0}>{1}</{0}>").format(tag, content)
