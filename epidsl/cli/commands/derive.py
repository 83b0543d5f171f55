"""Derive the optimality conditions, as text or LaTeX."""

from argparse import ArgumentParser, Namespace

import epidsl
from epidsl.cli.options import add_model_options, chosen_model
from epidsl.cli.reply import Reply
from epidsl.output.documents import Document


def add_arguments(parser: ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--latex", action="store_true", help="print a LaTeX document")
    parser.add_argument("--expand", action="store_true", help="write definitions and functions out")
    parser.add_argument("--full", action="store_true", help="print every member of a large group")


def run(options: Namespace) -> Reply:
    model = chosen_model(options)
    derivation = epidsl.derive(model, agent=options.agent, expand=options.expand)

    def data() -> Document:
        return derivation.to_dict() | (
            {"latex": derivation.to_latex(full=options.full)} if options.latex else {}
        )

    text = derivation.to_latex if options.latex else derivation.to_text
    return Reply(data=data, text=lambda: text(full=options.full), diagnostics=model.warnings)
