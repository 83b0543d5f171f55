"""Set the planner beside private agents, a fixed policy, or another model or scenario."""

from argparse import ArgumentParser, Namespace

import epidsl
from epidsl.cli import options as shared
from epidsl.cli.reply import DONE, NO_SOLUTION, Reply
from epidsl.model.diagnostics import Diagnostic
from epidsl.output.errors import ARGUMENTS, bad_argument


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_model_options(parser)
    group = parser.add_argument_group(
        "the second side",
        "It is MODEL with the same --scenario and --set, and it alone takes --fix. "
        "If nothing sets it apart, it is the other agent.",
    )
    group.add_argument("--with", dest="other", metavar="MODEL", help="another model")
    for flag, metavar, meaning in (
        ("--with-scenario", "NAME", "its scenario, in place of --scenario"),
        ("--with-set", "NAME=EXPR", "a further setting of its own; may be repeated"),
    ):
        group.add_argument(flag, metavar=metavar, action="append", default=[], help=meaning)
    group.add_argument("--with-agent", choices=("planner", "private"), help="who chooses there")
    parser.add_argument(
        "--against", metavar="STATE", help="plot the policies against a state, and locate their crossings"
    )
    parser.add_argument(
        "--report",
        metavar="NAME=EXPR",
        action="append",
        default=[],
        help="a number from both sides, such as second(objective)/first(objective); may be repeated",
    )
    parser.add_argument("--method", help="auto (the default), collocation, bvp or grid")
    shared.add_tolerance(parser)
    shared.add_optimizer(parser)
    shared.add_time_limit(parser, "each side")
    shared.add_file_options(parser, saves=False)


def run(options: Namespace) -> Reply:
    from epidsl.output.results.comparison import summary_of

    model = shared.chosen_model(Namespace(**vars(options) | {"fix": []}))
    other = _second_model(options)
    for side in (model, other or model):
        shared.check_files(options, side)
    comparison = epidsl.compare(
        model,
        other,
        agent=options.agent,
        other_agent=options.with_agent,
        reports=_reports(options.report),
        **shared.given(options, "against", "method", "tol", "optimizer", "time_limit"),
    )
    for option, path in shared.given(options, "csv", "plot").items():
        if comparison.first.paths or comparison.second.paths:
            (comparison.to_csv if option == "csv" else comparison.plot)(path)
        else:
            message = f"'{path}' was not written: there are no paths"
            comparison.warnings += (Diagnostic(message, ARGUMENTS, severity="warning"),)
    return Reply(
        data=comparison.to_dict,
        text=lambda: summary_of(comparison),
        diagnostics=comparison.warnings,
        exit_status=DONE if comparison.status == "solved" else NO_SOLUTION,
    )


def _second_model(options: Namespace) -> "epidsl.Model | None":
    if options.other is None and not (options.with_scenario or options.with_set or options.fix):
        return None
    changed = {
        "model": options.model if options.other is None else options.other,
        "scenario": options.with_scenario or options.scenario,
        "set": options.set + options.with_set,
    }
    return shared.chosen_model(Namespace(**vars(options) | changed))


def _reports(texts: list[str]) -> dict[str, str]:
    reports = {}
    for text in texts:
        name, _, formula = map(str.strip, text.partition("="))
        if not (name and formula):
            hint = 'as in --report "ratio = second(objective)/first(objective)"'
            raise bad_argument(f"--report takes NAME=EXPR, not '{text}'", hint)
        if name in reports:
            raise bad_argument(f"the report '{name}' is given twice", "keep one")
        reports[name] = formula
    return reports
