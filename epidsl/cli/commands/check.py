"""Find a model's errors and show its flattened equations."""

from argparse import ArgumentParser, Namespace

from epidsl.cli.options import add_model_options, chosen_model
from epidsl.cli.reply import Reply


def add_arguments(parser: ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--full", action="store_true", help="print every member of a large group")


def run(options: Namespace) -> Reply:
    from epidsl.output.text.equations import equations_document, equations_text

    model = chosen_model(options)
    return Reply(
        data=lambda: equations_document(model),
        text=lambda: equations_text(model, options.full),
        diagnostics=model.warnings,
    )
