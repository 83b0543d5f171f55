"""Find the optimal policy, and check it."""

from argparse import ArgumentParser, Namespace
from functools import partial

import epidsl
from epidsl.cli import options as shared
from epidsl.cli.reply import Reply
from epidsl.output.errors import bad_argument


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_model_options(parser)
    parser.add_argument("--method", help="auto (the default), collocation, bvp or grid")
    shared.add_tolerance(parser)
    shared.add_optimizer(parser)
    shared.add_time_limit(parser)
    parser.add_argument(
        "--intervals", type=int, metavar="N", help="a fixed uniform mesh, which is never refined"
    )
    parser.add_argument(
        "--range",
        metavar="STATE=LOW:HIGH",
        action="append",
        default=[],
        help="the ends of a grid's axis; may be repeated",
    )
    shared.add_switches(parser)
    shared.add_start(parser)
    shared.add_file_options(parser)
    parser.add_argument(
        "--plot-policy", metavar="FILE", help="the policy and the value over the states, by the grid method"
    )


def run(options: Namespace) -> Reply:
    model = shared.chosen_model(options)
    shared.check_files(options, model)
    settings = shared.given(
        options, "method", "agent", "tol", "intervals", "start", "optimizer", "time_limit"
    )
    if options.plot_policy is not None:
        if settings.get("method", "auto") not in ("auto", "grid"):
            raise bad_argument("--plot-policy needs the grid method", "leave the method out")
        settings["method"] = "grid"
    ranges = {
        name: (low, high)
        for name, (low, high) in shared.named_numbers("--range", options.range, "STATE=LOW:HIGH")
    }
    solve = partial(epidsl.solve, model, ranges=ranges, switches=shared.chosen_switches(options), **settings)
    return shared.solution_reply(options, solve)
