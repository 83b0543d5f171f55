"""Each page's examples, in order and in a folder of their own.

An `epi` block is loaded, or saved as a file if its first line is `# NAME.epi`. `sh` and `python` blocks are
run, and a command must succeed unless it ends in `# exit status N`. A `text` block right after either shows
what it prints.
"""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

import epidsl
from epidsl.cli import options
from epidsl.cli.main import _parser, run
from epidsl.language.faults import Faults
from epidsl.language.parsing import parse_items
from epidsl.replication.papers import read_paper
from tests.docs.manual import PAGES, blocks

OTHER_PROGRAMS = ("pip", "pytest", "python", "bash", "dask", "pdflatex")

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
CHECK_ERROR = re.compile(r"(?<=error )\S+(?=, limit)")  # varies with the machine


def commands(script):
    """The arguments of each call of epidsl, and its exit status."""
    for line in script.replace("\\\n", " ").splitlines():
        status = re.search(r"# exit status (\d+)$", line)
        for command in line.split(" && "):
            words = shlex.split(command, comments=True)
            if words and words[0] not in OTHER_PROGRAMS:
                assert words[0] == "epidsl", line
                yield words[1 : words.index(">") if ">" in words else None], int(status[1]) if status else 0


def carry_out(arguments, status):
    chosen = _parser().parse_args(arguments)
    if "--scheduler" in arguments:  # there is no cluster here
        assert options.chosen_model(chosen).states
        return
    in_this_process = ["--workers", "1"] if chosen.command == "sweep" and not chosen.workers else []
    assert run([*arguments, *in_this_process]) == status, arguments
    for option in ("csv", "plot", "plot_policy", "save", "output"):
        assert Path(getattr(chosen, option, None) or ".").exists(), arguments


def first_table(folder):
    """A whole paper takes too long."""
    paper = read_paper(folder)
    targets = tuple(target for target in paper.targets if target.table == paper.targets[0].table)
    return replace(paper, targets=targets, pictures={})


def take_model(text):
    if name := re.match(r"# (\w+\.epi)\n", text):
        Path(name[1]).write_text(text, encoding="utf-8")
    elif re.search(r"^(compartments|states|extends):", text, re.MULTILINE):
        assert epidsl.parse(text).warnings == ()
    else:  # a few sections of a model
        faults = Faults()
        assert parse_items(text, "fragment", faults)
        faults.raise_any()


def same_line(shown, printed):
    shown, printed = (CHECK_ERROR.sub("", " ".join(line.split())) for line in (shown, printed))
    if NUMBER.sub("#", shown) != NUMBER.sub("#", printed):
        return False
    expected, found = ([float(number) for number in NUMBER.findall(line)] for line in (shown, printed))
    return found == pytest.approx(expected, rel=5e-3)


def missing_from(output, shown):
    """The first stretch of `shown` that `output` lacks. Lines of `...` part the stretches."""
    printed, start = [line for line in output.splitlines() if line.strip()], 0
    for stretch in re.split(r"^ *\.\.\.$", shown, flags=re.MULTILINE):
        lines = [line for line in stretch.splitlines() if line.strip()]
        for first in range(start, len(printed) - len(lines) + 1):
            if all(map(same_line, lines, printed[first:])):
                start = first + len(lines)
                break
        else:
            return stretch
    return None


@pytest.mark.parametrize("page", [page for page in PAGES if any(blocks(page))])
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("epidsl.replication.running.read_paper", first_table)
    names, output = {}, None
    for block in blocks(page):
        if block.label == "epi":
            take_model(block.text)
        elif block.label == "sh":
            for arguments, status in commands(block.text):
                carry_out(arguments, status)
        elif block.label == "python":
            exec(block.text, names)
        else:
            assert block.label == "text"
            if block.is_adjacent and output is not None:
                assert missing_from(output, block.text) is None, output
        printed = "".join(capsys.readouterr())
        output = printed if block.label in ("sh", "python") else None


@pytest.mark.parametrize(
    ("shown", "is_there"),
    [
        ("status solved\n\ncost 1.2345", True),
        ("status solved\n  ...\nok error 1e-12, limit 1e-05", True),
        ("status solved\nok error 3e-09, limit 1e-05", False),
        ("cost 1.2344\n...\nstatus solved", False),
        ("status failed", False),
        ("cost 1.25", False),
        ("ok error 3e-09, limit 0.001", False),
    ],
)
def test_output_that_has_changed_is_noticed(shown, is_there):
    output = "title\n  status  solved\n  cost    1.2344\n  ok  error 3e-09, limit 1e-05\n"
    assert (missing_from(output, shown) is None) == is_there
