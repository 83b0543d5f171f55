"""Start a model file of your own, as a copy of another."""

import os
import re
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

import epidsl
from epidsl.cli.reply import Reply
from epidsl.output.documents import document
from epidsl.output.errors import bad_argument
from epidsl.output.files import write_file
from epidsl.resources import bundled_models

# Comments and other strings match too, so that nothing inside them is taken for a reference.
_FILE_REFERENCE = re.compile(
    r"""(?P<lead>\bextends\s*:(?:\s|\#.*\n)*|\b(?:series|read)\s*\(\s*) ["“”] (?P<file>[^"“”\n]*) ["“”]
    | \#.* | ["“”][^"“”\n]*["“”]""",
    re.IGNORECASE | re.VERBOSE,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the file to write; .epi is added if it is missing")
    parser.add_argument(
        "--from", dest="origin", metavar="MODEL", default="starter", help="what to copy (default: starter)"
    )


def run(options: Namespace) -> Reply:
    if os.path.basename(options.name).lower() in ("", ".", "..", ".epi"):
        raise bad_argument(f"'{options.name}' is not a file's name", "for example: epidsl new flu")
    target = Path(os.path.expanduser(options.name))
    if target.suffix.lower() != ".epi":
        target = target.with_name(f"{target.name}.epi")
    model = epidsl.load(options.origin)
    origin = Path(model.source.file)
    text = _with_references_moved(origin.read_text(encoding="utf-8-sig"), origin.parent, target)
    write_file(target, text.encode(), replace=False)

    verb = "solve" if model.objective else "check" if model.controls else "simulate"
    advice = f"Wrote {target}. Edit it, and run: epidsl {verb} {shlex.quote(str(target))}"
    return Reply(data=lambda: document("done", file=str(target)), text=lambda: advice)


def _with_references_moved(text: str, folder: Path, target: Path) -> str:
    """`text`, written for `folder`, with the files that it names as `target` must name them."""
    bundled = {path.resolve(): name for name, path in bundled_models().items()}

    def moved(match: re.Match[str]) -> str:
        if not match["file"] or os.path.isabs(match["file"]) or not (folder / match["file"]).is_file():
            return match[0]
        file = (folder / match["file"]).resolve()
        name = bundled.get(file) or Path(os.path.relpath(file, target.parent.resolve())).as_posix()
        return f'{match["lead"]}"{name}"'

    return _FILE_REFERENCE.sub(moved, text)
