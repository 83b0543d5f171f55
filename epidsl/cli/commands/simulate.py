"""Run a model whose controls are all fixed."""

from argparse import ArgumentParser, Namespace
from functools import partial

import epidsl
from epidsl.cli import options as shared
from epidsl.cli.reply import Reply


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_model_options(parser)
    parser.add_argument(
        "--until", type=float, metavar="T", help="when to stop (default: the model's horizon)"
    )
    shared.add_tolerance(parser)
    shared.add_time_limit(parser)
    shared.add_switches(parser)
    shared.add_file_options(parser)


def run(options: Namespace) -> Reply:
    model = shared.chosen_model(options)
    shared.check_files(options, model)
    settings = shared.given(options, "until", "tol", "time_limit")
    return shared.solution_reply(
        options, partial(epidsl.simulate, model, switches=shared.chosen_switches(options), **settings)
    )
