"""Find the optimal policy, and check it."""

from argparse import ArgumentParser, Namespace

import epidsl
from epidsl.cli import options as shared
from epidsl.cli.reply import Reply


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_model_options(parser)
    parser.add_argument("--method", help="auto (the default), collocation, bvp or grid")
    shared.add_tolerance(parser)
    parser.add_argument(
        "--intervals", type=int, metavar="N", help="a fixed uniform mesh, which is never refined"
    )
    shared.add_file_options(parser)


def run(options: Namespace) -> Reply:
    model = shared.chosen_model(options)
    shared.check_files(options, model)
    solution = epidsl.solve(model, **shared.given(options, "method", "agent", "tol", "intervals"))
    return shared.solution_reply(options, solution)
