"""Repeat a solve, a simulation or a search for steady states over settings, scenarios or samples."""

import hashlib
import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

import epidsl
from epidsl.cli import options as shared
from epidsl.cli.reply import DONE, NO_SOLUTION, Reply
from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.output.errors import ARGUMENTS, bad_argument
from epidsl.output.files import is_same_file

_DEFINING = (
    "over",
    "scenarios",
    "samples",
    "seed",
    "simulate",
    "steady",
    "until",
    "method",
    "agent",
    "tol",
    "optimizer",
)


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_model_options(parser)
    group = parser.add_argument_group("the points", "Every combination of these is a point.")
    group.add_argument(
        "--over",
        metavar="NAME=VALUES",
        action="append",
        default=[],
        help="values a,b,c or lo:hi:n of a parameter, an initial value or a control; may be repeated",
    )
    group.add_argument("--scenarios", action="store_true", help="the model as it is, and each scenario")
    group.add_argument("--samples", type=int, metavar="N", help="N draws of the uncertain parameters")
    group.add_argument("--seed", type=int, help="which draws (default: 0)")
    group = parser.add_argument_group("at each point", "By default a solve, if any control is free.")
    group.add_argument("--simulate", action="store_true", help="a simulation")
    group.add_argument("--steady", action="store_true", help="every steady state, with its stability")
    group.add_argument("--until", type=float, metavar="T", help="when a simulation stops")
    group.add_argument("--method", help="auto (the default), collocation, bvp or grid")
    shared.add_tolerance(parser)
    shared.add_optimizer(parser)
    shared.add_time_limit(parser, "each point")
    group = parser.add_argument_group("where it runs")
    group.add_argument("--workers", type=int, metavar="N", help="processes to use (default: one per core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    group.add_argument(
        "--worker-wait", type=float, metavar="SECONDS", help="how long it may have no worker (default: 60)"
    )
    group = parser.add_argument_group("files to write")
    group.add_argument("--csv", metavar="FILE", help="the table")
    group.add_argument("--plot", metavar="FILE", help="a picture of the results (.png, .pdf, .svg)")
    group.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="keep finished points here (default: in the cache folder, until the sweep is done)",
    )


def run(options: Namespace) -> Reply:
    from epidsl.output.results.sweep import summary_of
    from epidsl.studies.sweeps.axes import inputs_of_axes, read_axes
    from epidsl.studies.sweeps.checkpoint import discard_unless_useful

    model = shared.chosen_model(options)
    arguments = shared.given(options, *_DEFINING, "workers", "scheduler", "worker_wait", "time_limit")
    arguments["over"] = _over(options.over)
    shared.check_files(options, model, inputs_of_axes(read_axes(model, arguments["over"])))
    _check_checkpoint(options)
    temporary = None if options.checkpoint is not None else _cached_checkpoint(options, model.source.file)
    try:
        sweep = epidsl.sweep(model, checkpoint=temporary or options.checkpoint, **arguments)
    except ModelError:
        if temporary:
            discard_unless_useful(temporary)
        raise
    if temporary is None and options.checkpoint is None:
        message = "finished points were not saved on the way: the cache folder cannot be written"
        sweep.warnings += (Diagnostic(message, ARGUMENTS, "name a file with --checkpoint", "warning"),)
    for option, path in shared.given(options, "csv", "plot").items():
        (sweep.to_csv if option == "csv" else sweep.plot)(path)
    if temporary:
        temporary.unlink(missing_ok=True)
    return Reply(
        data=sweep.to_dict,
        text=lambda: summary_of(sweep),
        diagnostics=sweep.warnings,
        exit_status=NO_SOLUTION if sweep.status == "failed" else DONE,
    )


def _over(texts: list[str]) -> dict[str, str]:
    over = {}
    for text in texts:
        name, _, values = map(str.strip, text.partition("="))
        if not (name and values):
            raise bad_argument(
                f"--over takes NAME=VALUES, not '{text}'", "as in beta=0.2,0.3 or beta=0.1:0.5:9"
            )
        if name in over:
            raise bad_argument(f"--over gives '{name}' twice", f"list its values once, as in {name}=1,2,3")
        over[name] = values
    return over


def _check_checkpoint(options: Namespace) -> None:
    for option, path in shared.given(options, "csv", "plot").items() if options.checkpoint else ():
        if is_same_file(
            *(Path(os.path.realpath(os.path.expanduser(file))) for file in (path, options.checkpoint))
        ):
            raise bad_argument(f"--{option} and --checkpoint name the same file")


def _cached_checkpoint(options: Namespace, model_file: str) -> Path | None:
    """The same command finds the same file. Whether its rows still hold is for the checkpoint to judge."""
    command = os.path.realpath(model_file), shared.given(options, *_DEFINING, "scenario", "set", "fix")
    name = hashlib.sha256(ascii(command).encode()).hexdigest()[:20]
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epidsl" / "sweeps"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return folder / f"{name}.checkpoint" if os.access(folder, os.W_OK) else None
