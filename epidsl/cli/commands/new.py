"""Start a model file of your own, as a copy of another."""

import os
import re
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

import epidsl
from epidsl.cli.reply import Reply
from epidsl.language.decode import read_text, split_lines
from epidsl.model.diagnostics import Source
from epidsl.output.documents import document
from epidsl.output.errors import bad_argument
from epidsl.output.files import write_file
from epidsl.resources import bundled_models, shipped

# Comments and other strings match too, so that nothing inside them is taken for a reference.
_FILE_REFERENCE = re.compile(
    r"""(?P<extends>\bextends\s*:(?:\s|\#.*\n)*) (?P<base>["“”][^"“”\n]*["“”]|\w+)
    | (?P<call>\b(?:series|read)\s*\(\s*) (?P<data>["“”][^"“”\n]*["“”])
    | \#.* | ["“”][^"“”\n]*["“”]""",
    re.IGNORECASE | re.VERBOSE,
)
_QUOTES = '"“”'


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the file to write; .epi is added if it is missing")
    parser.add_argument(
        "--from", dest="origin", metavar="MODEL", default="starter", help="what to copy (default: starter)"
    )


def run(options: Namespace) -> Reply:
    from epidsl.output.text.page import printable

    if os.path.basename(options.name).lower() in ("", ".", "..", ".epi"):
        raise bad_argument(f"'{options.name}' is not a file's name", "for example: epidsl new flu")
    target = Path(os.path.expanduser(options.name))
    if target.suffix.lower() != ".epi":
        target = target.with_name(f"{target.name}.epi")
    model = epidsl.load(options.origin)
    origin = Path(model.source.file)
    if not origin.is_file():
        raise bad_argument(f"cannot copy '{origin}': it is not a file")
    text = "\n".join(split_lines(read_text(origin, model.source), str(origin)))
    copies = _data_copies(model.data_files, origin, target)
    text = _with_references_moved(text, origin, target.parent, copies)
    files = {copy: file.read_bytes() for file, copy in copies.items() if f'"{copy.name}"' in text}
    files = {target: text.encode(), **files}
    if taken := [path for path in files if os.path.lexists(path)]:
        raise bad_argument(f"'{taken[0]}' already exists", "choose another name")
    for path, content in files.items():
        write_file(path, content, replace=False)

    verb = "solve" if model.objective else "check" if model.controls else "simulate"
    advice = f"Wrote {', '.join(map(str, files))}. Edit it, and run: epidsl {verb} {shlex.quote(str(target))}"
    return Reply(data=lambda: document("done", file=str(target)), text=lambda: printable(advice))


def _data_copies(data_files: tuple[str, ...], origin: Path, target: Path) -> dict[Path, Path]:
    """Bundled data are copied, since they are there to be replaced. The user's own stay where they are."""
    files = [Path(file).resolve() for file in data_files]
    return {
        file: target.with_name(f"{target.stem}_{file.name.removeprefix(f'{origin.stem}_')}")
        for file in files
        if file.is_relative_to(shipped("models"))
    }


def _with_references_moved(text: str, origin: Path, folder: Path, copies: dict[Path, Path]) -> str:
    """The text of `origin`, with the files that it names as a file in `folder` must name them."""
    from epidsl.language.data.files import data_path
    from epidsl.language.extending import find_model

    bundled = {path.resolve(): name for name, path in bundled_models().items()}

    def moved(match: re.Match[str]) -> str:
        name = (match["base"] or match["data"] or "").strip(_QUOTES)
        if not name or os.path.isabs(os.path.expanduser(name)):
            return match[0]
        if match["base"]:
            file = find_model(name, origin.parent, Source(str(origin)), other_than=origin.resolve()).resolve()
        else:
            file = data_path(name, origin.parent).resolve()
            file = copies.get(file, file).resolve()
        name = bundled.get(file) or Path(os.path.relpath(file, folder.resolve())).as_posix()
        return f'{match["extends"] or match["call"]}"{name}"'

    return _FILE_REFERENCE.sub(moved, text)
