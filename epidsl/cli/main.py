"""The `epidsl` command: from arguments to a reply, whatever goes wrong on the way."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any, NoReturn

from epidsl import __version__
from epidsl.cli import process
from epidsl.cli.commands import COMMANDS
from epidsl.cli.reply import Reply, fault, rejection
from epidsl.language.faults import nearest
from epidsl.model.diagnostics import ModelError
from epidsl.output.errors import bad_argument, require_choice


def main() -> NoReturn:
    """Run as a process of its own."""
    arguments = sys.argv[1:]
    process.prepare(as_json=_wants_json(arguments))
    process.finish(lambda: run(arguments))


def run(arguments: Sequence[str]) -> int:
    """Carry out one command and return its exit status."""
    as_json = _wants_json(arguments)
    try:
        options = _parser().parse_args(arguments)
        with redirect_stdout(sys.stderr):  # whatever a library prints is no part of the result
            reply: Reply = options.run(options)
        return reply.deliver(as_json)
    except SystemExit:  # argparse has answered --help or --version
        return 0
    except ModelError as error:
        return rejection(error).deliver(as_json)
    except process.OutputError:
        raise
    except Exception as error:
        if os.environ.get("EPIDSL_DEBUG"):
            sys.excepthook(type(error), error, error.__traceback__)
        return fault(error).deliver(as_json)


def _wants_json(arguments: Sequence[str]) -> bool:
    # Not left to argparse, since its own complaints must come as JSON too.
    return "--json" in arguments


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str, hint: str = "") -> NoReturn:
        raise bad_argument(message, hint or f"see `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in unknown if word.startswith("--")]:
            near = nearest(flags[0], self._option_string_actions, cutoff=0.7)
            self.error(f"`{self.prog}` has no option {flags[0]}", f"did you mean '{near}'?" if near else "")
        if unknown:
            self.error(f"unexpected argument '{unknown[0]}'")
        return options, unknown

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None:
            require_choice(action.dest, value, list(action.choices))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="epidsl",
        description="A modelling language for the economics of epidemics.",
        epilog="Try `epidsl solve lockdown`, or start your own model with `epidsl new NAME`.",
    )
    _add_common_options(parser)
    parser.set_defaults(run=_no_command)
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        _add_common_options(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def _add_common_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, on failure too")
    parser.add_argument("--version", action="version", version=f"epidsl {__version__}")


def _no_command(_: argparse.Namespace) -> NoReturn:
    raise bad_argument(f"name a command: {', '.join(COMMANDS)}", "see `epidsl --help`")
