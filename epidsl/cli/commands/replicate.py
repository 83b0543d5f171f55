"""Find the bundled papers' figures again, beside the published and the recomputed ones."""

from argparse import ArgumentParser, Namespace

from epidsl.cli import options as shared
from epidsl.cli.reply import DONE, NO_SOLUTION, Reply


def add_arguments(parser: ArgumentParser) -> None:
    meaning = "capacity, lockdown, logistic, sais or waning (default: all, which takes minutes)"
    parser.add_argument("paper", metavar="PAPER", nargs="?", help=meaning)
    parser.add_argument("-o", "--output", metavar="DIR", help="also draw the main figures into this folder")
    shared.add_optimizer(parser)
    shared.add_time_limit(parser, "each run")


def run(options: Namespace) -> Reply:
    from epidsl.replication.results import replication_page
    from epidsl.replication.running import replicate

    replication = replicate(
        options.paper, output=options.output, **shared.given(options, "optimizer", "time_limit")
    )
    return Reply(
        data=replication.to_dict,
        text=lambda: replication_page(replication),
        diagnostics=replication.warnings,
        exit_status=NO_SOLUTION if replication.misses else DONE,
    )
