"""Options that several commands share: each `add_...` declares some, and its neighbour acts on them."""

import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import epidsl
from epidsl.cli.process import best_so_far, write
from epidsl.cli.reply import DONE, NO_SOLUTION, Reply
from epidsl.language.inputs import InputFile
from epidsl.model.diagnostics import Diagnostic
from epidsl.output.errors import ARGUMENTS, bad_argument
from epidsl.output.files import output_path, plot_format

if TYPE_CHECKING:
    from epidsl import Model, Solution
    from epidsl.output.text.page import Page

# A comma starts another setting only where a name and `=` follow, which leaves `max(a, b)` whole.
_NEXT_SETTING = re.compile(r"[,;]\s*(?=[^\W\d]\w*(?:\[[^\]]*\])?\s*=(?!=))")
_WRITERS = {"csv": "to_csv", "plot": "plot", "plot_policy": "plot_policy", "save": "save"}


def add_model_options(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .epi file, or a bundled model's name")
    group = parser.add_argument_group("changes to the model")
    for flag, metavar, meaning in (
        ("--scenario", "NAME", "apply one of the model's scenarios, before any --set"),
        ("--set", "NAME=EXPR", "change a parameter or a state's initial value; may be repeated"),
        ("--fix", "CONTROL=EXPR", "make a control an expression of time and states; may be repeated"),
    ):
        group.add_argument(flag, metavar=metavar, action="append", default=[], help=meaning)
    group.add_argument(
        "--agent", choices=("planner", "private"), default="planner", help="who chooses (default: planner)"
    )


def chosen_model(options: Namespace) -> "Model":
    settings, policies = _assignments("--set", options.set), _assignments("--fix", options.fix)
    model = epidsl.load(options.model)
    for name in options.scenario:
        model = model.scenario(name)
    if settings:
        model = model.set(settings)
    return model.fix(policies) if policies else model


def add_tolerance(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--tol", type=float, help="relative error that the checks allow (default: 1e-5; looser on a grid)"
    )


def add_optimizer(parser: ArgumentParser) -> None:
    parser.add_argument("--optimizer", help="auto (the default), or ipopt for a second opinion")


def add_time_limit(parser: ArgumentParser, of: str = "the run") -> None:
    meaning = f"stop {of} after this long, with the best answer so far"
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=meaning)


def add_switches(parser: ArgumentParser) -> None:
    meaning = "follow the history in which a random switch to this regime happens then; may be repeated"
    parser.add_argument("--switch", metavar="REGIME=DATE", action="append", default=[], help=meaning)


def chosen_switches(options: Namespace) -> dict[str, list[float]]:
    dates: dict[str, list[float]] = {}
    for name, numbers in named_numbers("--switch", options.switch, "REGIME=DATE"):
        dates.setdefault(name, []).extend(numbers)
    return dates


def named_numbers(flag: str, texts: Iterable[str], form: str) -> Iterator[tuple[str, list[float]]]:
    """Each name, with as many numbers between colons as `form` has."""
    for item in (item for text in texts for item in _NEXT_SETTING.split(text)):
        name, _, value = map(str.strip, item.partition("="))
        try:
            numbers = [float(part) for part in value.split(":")]
        except ValueError:
            numbers = []
        if not name or len(numbers) != form.count(":") + 1:
            raise bad_argument(f"{flag} takes {form}, in plain numbers, not '{item}'")
        yield name, numbers


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user gave, leaving the defaults to the function that takes them."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def add_file_options(parser: ArgumentParser, *, saves: bool = True) -> None:
    group = parser.add_argument_group("files to write")
    group.add_argument("--csv", metavar="FILE", help="every path, with a row for each time")
    group.add_argument(
        "--plot", metavar="FILE", help="a picture of the controls and states (.png, .pdf, .svg)"
    )
    if saves:
        group.add_argument("--save", metavar="FILE", help="the solution and its model as JSON, to load later")


def add_start(parser: ArgumentParser) -> None:
    parser.add_argument("--start", metavar="FILE", help="a saved solution to try as one more start")


def check_files(options: Namespace, model: "Model", others: Iterable[InputFile] = ()) -> None:
    """Refuse now, rather than after a long solve, files that cannot be written or that are to be read."""
    from epidsl.api.runs import start_inputs

    inputs = [*others, *start_inputs(getattr(options, "start", None))]
    outputs = given(options, *_file_options(options)).values()
    paths = [output_path(path, model, inputs).resolve() for path in outputs]
    if len(set(paths)) < len(paths):
        raise bad_argument(f"{_flags(options)} name the same file")
    for option, path in given(options, *_file_options(options)).items():
        if option.startswith("plot"):
            plot_format(path)


def write_files(options: Namespace, solution: "Solution | None") -> list[Diagnostic]:
    """Returns a warning for each file that there was nothing to write in."""
    skipped = []
    for option, path in given(options, *_file_options(options)).items():
        if solution and (solution.paths or option == "save"):
            written = getattr(solution, _WRITERS[option])(path)
            if option == "save" and written:
                _list_data(path, written)
        else:
            message = f"'{path}' was not written: there are no paths"
            skipped.append(Diagnostic(message, ARGUMENTS, severity="warning"))
    return skipped


def solution_reply(options: Namespace, run: "Callable[[], Solution]") -> Reply:
    """Make the run, write the files that were asked for, and say how it went."""
    solution = best_so_far(run, lambda found: bool(found.paths))
    solution = replace(solution, warnings=(*solution.warnings, *write_files(options, solution)))

    def text() -> "Page":
        from epidsl.output.text.summary import summary_page

        return summary_page(solution)

    status = DONE if solution.status == "solved" else NO_SOLUTION
    return Reply(data=solution.to_dict, text=text, diagnostics=solution.warnings, exit_status=status)


def _list_data(saved: str, data_files: Iterable[str]) -> None:
    """Say on stderr whose values a saved result holds, so that it is not sent on unawares."""
    from epidsl.output.text.page import printable

    lines = (f"note: '{saved}' holds values from {file}" for file in data_files)
    write(printable("\n".join(lines)), sys.stderr)


def _file_options(options: Namespace) -> list[str]:
    return [option for option in _WRITERS if getattr(options, option, None) is not None]


def _flags(options: Namespace) -> str:
    """The file options that clash."""
    paths = {
        option: Path(getattr(options, option)).expanduser().resolve() for option in _file_options(options)
    }
    clashing = [option for option, path in paths.items() if list(paths.values()).count(path) > 1]
    return " and ".join("--" + option.replace("_", "-") for option in clashing)


def _assignments(flag: str, texts: Iterable[str]) -> dict[str, str]:
    assignments = {}
    for text in texts:
        for item in _NEXT_SETTING.split(text):
            name, _, value = map(str.strip, item.partition("="))
            if not (name and value):
                raise bad_argument(
                    f"{flag} takes NAME=EXPR, not '{item}'",
                    f'put it in quotes if it has spaces: {flag} "x = 1"',
                )
            assignments[name] = value
    return assignments
