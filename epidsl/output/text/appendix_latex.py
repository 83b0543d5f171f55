"""The conditions as a LaTeX document, and as Markdown with LaTeX math for a notebook."""

import re
import textwrap
from collections.abc import Iterator

from epidsl.model.parts import family_of
from epidsl.output.text.appendix import Appendix, Line
from epidsl.output.text.appendix_prose import Prose
from epidsl.output.text.expression_latex import LatexPrinter
from epidsl.output.text.latex_text import escaped

# A condition is a paragraph of inline math, since TeX breaks that across lines and pages by itself.
_PREAMBLE = r"""\documentclass[11pt]{article}
\usepackage[margin=2.5cm]{geometry}
\usepackage{amsmath}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\newcommand{\condition}[1]{{\leftskip=4em \lineskiplimit=3pt \lineskip=3pt \relpenalty=\binoppenalty
  \medmuskip=4mu \everymath{\displaystyle}\noindent\hspace*{-2.5em}#1\par}}
\begin{document}
\raggedright"""


def appendix_latex(appendix: Appendix) -> str:
    printer = LatexPrinter(appendix)
    blocks = [
        rf"\section*{{\raggedright {escaped(appendix.title)}}}",
        *map(printer.prose, appendix.introduction),
    ]
    for section in appendix.sections.values():
        if section.lines:
            lines = (_line(line, section.shows_names, printer) for line in section.lines)
            blocks += _section(section.title, printer.prose(section.introduction), lines)
    for title, paragraphs in appendix.remarks().items():
        blocks += [rf"\subsection*{{{escaped(title)}}}", *map(printer.prose, paragraphs)]
    model = appendix.model
    parts = (*model.states, *model.controls, *model.parameters)
    if described := dict.fromkeys((family_of(p.name), p.description) for p in parts if p.description):
        lines = (rf"${printer.name(name)}$\quad {escaped(description)}" for name, description in described)
        blocks += _section("Notation", "", lines)
    folded = (textwrap.fill(block, 110, break_long_words=False, break_on_hyphens=False) for block in blocks)
    return "\n\n".join([_PREAMBLE, *filter(None, folded), r"\end{document}"])


def appendix_markdown(appendix: Appendix) -> str:
    printer = LatexPrinter(appendix)

    def prose(parts: Prose) -> str:
        return "".join(
            _literal(part) if isinstance(part, str) else f"${printer.formula(part)}$" for part in parts
        )

    blocks = [f"### {_literal(appendix.title)}", *map(prose, appendix.introduction)]
    for section in appendix.sections.values():
        if section.lines:
            blocks += [f"#### {section.title}", prose(section.introduction)]
        for line in section.lines:
            blocks += [f"$${_math(line, section.shows_names, printer)}$$", prose(line.note)]
    for title, paragraphs in appendix.remarks().items():
        blocks += [f"#### {title}", *map(prose, paragraphs)]
    return "\n\n".join(filter(None, blocks))


def _section(title: str, introduction: str, lines: Iterator[str]) -> list[str]:
    return [rf"\subsection*{{{escaped(title)}}}", introduction, *(rf"\condition{{{line}}}" for line in lines)]


def _line(line: Line, shows_name: bool, printer: LatexPrinter) -> str:
    note = rf"\qquad {{\small ({printer.prose(line.note)})}}" if line.note else ""
    return f"${_math(line, shows_name, printer)}${note}"


def _math(line: Line, shows_name: bool, printer: LatexPrinter) -> str:
    return (rf"[{printer.name(line.name)}]\quad " if shows_name else "") + printer.formula(line.formula)


def _literal(text: str) -> str:
    """Markdown reads none of this as markup, HTML or math."""
    return re.sub(r"[\\`*_\[\]<>&$#|~!\n]", lambda char: f"<span>&#{ord(char[0])};</span>", text)
