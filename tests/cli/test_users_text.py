"""A user's text stays text in a terminal, a spreadsheet, LaTeX and a plot."""

import csv
from pathlib import Path

import matplotlib
import pytest

import epidsl

NASTY = r"=1+1 [red]$\frac{$ \input{x} %" + "\x1b]0;owned\x07\x9b"
MODEL = f"""
title: "{NASTY}"
time: continuous "{NASTY}"
sets: age = _young, _old
parameters: _k = 1 "{NASTY}"; unused = 1 "{NASTY}"
states: _x[age] = 1 "{NASTY}"
controls: _u in [-1, 1] "{NASTY}"
dynamics: _x[a]' = _u - _k*_x[a]
minimize: _u^2 + _x[_old]^2
horizon: 1
reports: _end = final(_x[_old]) "{NASTY}"
scenarios: _fast: _k = 2
"""
FILE = "a\x1b[2J$_$.epi"


@pytest.mark.parametrize(
    "arguments",
    [
        ["check", FILE],
        ["derive", FILE],
        ["derive", FILE, "--latex"],
        ["steady", FILE, "--fix", "_u=0"],
        ["check", FILE, "--set", "_k=\x1b[2J"],
        ["new", "b\x1b[2J", "--from", FILE],
        ["report", FILE, "--fix", "_u=0", "-o", "c\x1b[2J.html"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_no_control_character_reaches_a_terminal(command, arguments):
    Path(FILE).write_text(MODEL, encoding="utf-8")
    answer = command(*arguments)
    assert answer.status == (2 if "--set" in arguments else 0)
    assert (answer.out + answer.err).replace("\n", "").isprintable()
    if "--latex" in arguments:
        assert r"\input" not in answer.out and r"\frac{$" not in answer.out and "input" in answer.out


@pytest.mark.parametrize(
    ("arguments", "legend"),
    [
        (["simulate", "--fix", "_u=0"], "_x[_young]"),
        (["compare", "--fix", "_u=0"], "_u = 0"),
        (["sweep", "--fix", "_u=0", "--scenarios", "--workers", "1"], "_fast"),
    ],
    ids=["simulate", "compare", "sweep"],
)
def test_plots_and_tables_show_text_as_it_is(command, arguments, legend):
    Path(FILE).write_text(MODEL, encoding="utf-8")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        answer = command(arguments[0], FILE, *arguments[1:], "--plot", "plot.svg")
    assert answer.status == 0 and "[red]" in answer.out and answer.out.replace("\n", "").isprintable()
    picture = Path("plot.svg").read_text(encoding="utf-8")
    assert r"=1+1 [red]$\frac{$ \input{x} %" in picture and "\x1b" not in picture
    assert f">{legend}<" in picture.partition('id="legend_1"')[2]


def test_a_spreadsheet_gets_no_formula_and_keeps_its_numbers(tmp_path):
    sweep = epidsl.sweep(epidsl.parse(MODEL), {"_u": ["-t/2", "+t/2", -0.5]}, workers=1)
    sweep.rows[0]["reason"], sweep.rows[1]["reason"] = "\t=HYPERLINK(1)", "@SUM(1)"
    sweep.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [row["_u"] for row in rows] == ["'-t/2", "'+t/2", "-0.5"]
    assert [row["reason"] for row in rows] == ["' =HYPERLINK(1)", "'@SUM(1)", ""]
