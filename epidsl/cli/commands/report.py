"""Write one HTML page to share: diagram, equations, conditions, steady states, solution and checks."""

import os
from argparse import ArgumentParser, Namespace

import epidsl
from epidsl.cli import options as shared
from epidsl.cli.reply import DONE, NO_SOLUTION, Reply
from epidsl.output.errors import bad_argument


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_model_options(parser)
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the page to write (.html)")
    parser.add_argument("--method", help="auto (the default), collocation, bvp or grid")
    parser.add_argument("--until", type=float, metavar="T", help="when to stop, if no control is free")
    shared.add_tolerance(parser)
    shared.add_optimizer(parser)
    shared.add_time_limit(parser, "each solve")
    shared.add_switches(parser)
    shared.add_start(parser)
    shared.add_file_options(parser)


def run(options: Namespace) -> Reply:
    from epidsl.output.text.page import printable

    model = shared.chosen_model(options)
    shared.check_files(options, model)
    for option, path in shared.given(options, "csv", "save").items():
        if len({os.path.realpath(os.path.expanduser(file)) for file in (path, options.output)}) == 1:
            raise bad_argument(f"-o and --{option} name the same file")
    settings = shared.given(options, "agent", "method", "tol", "until", "start", "optimizer", "time_limit")
    report = epidsl.report(model, options.output, switches=shared.chosen_switches(options), **settings)
    report.warnings += tuple(shared.write_files(options, report.solution))
    return Reply(
        data=report.to_dict,
        text=lambda: printable(str(report)),
        diagnostics=report.warnings,
        exit_status=DONE if report.status == "solved" else NO_SOLUTION,
    )
