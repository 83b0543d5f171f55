"""Find every steady state, with its stability, and R0."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

import epidsl
from epidsl.cli.options import add_model_options, chosen_model
from epidsl.cli.reply import Reply
from epidsl.output.files import output_path

if TYPE_CHECKING:
    from epidsl.output.text.page import Page


def add_arguments(parser: ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--csv", metavar="FILE", help="write a row for each steady state")
    parser.add_argument("--full", action="store_true", help="print every member of a large group")


def run(options: Namespace) -> Reply:
    model = chosen_model(options)
    if options.csv is not None:
        output_path(options.csv, model)
    found = epidsl.steady_states(model, agent=options.agent)
    if options.csv is not None:
        found.to_csv(options.csv)

    def text() -> "Page":
        from epidsl.output.text.steady import steady_page

        return steady_page(found, [target.name for target in model.calibrations], options.full)

    return Reply(data=found.to_dict, text=text, diagnostics=found.model.warnings)
