"""The papers' data files are well formed. `epidsl replicate` itself runs them."""

import inspect
from argparse import ArgumentParser

import pytest

import epidsl
from epidsl.cli.commands import replicate
from epidsl.replication.papers import bundled_papers, read_paper
from epidsl.replication.running import tasks_of
from epidsl.replication.runs import FUNCTIONS, arguments_of

PAPERS = {name: read_paper(folder) for name, folder in bundled_papers().items()}


@pytest.fixture(params=PAPERS)
def paper(request):
    return PAPERS[request.param]


def test_the_help_names_the_five_papers():
    replicate.add_arguments(parser := ArgumentParser())
    assert list(PAPERS) == ["capacity", "lockdown", "logistic", "sais", "waning"]
    assert all(name in parser.format_help() for name in PAPERS)


def test_each_run_is_used_and_differs_from_the_others(paper):
    assert [task.name for task in tasks_of(paper, with_pictures=True)] == list(paper.runs)
    runs = list(paper.runs.values())
    assert [run for run in runs if runs.count(run) > 1] == []


def test_each_run_calls_one_function_on_a_model_beside_it(paper):
    for run in paper.runs.values():
        (function,) = (name for name in FUNCTIONS if name in run)
        assert (paper.folder / f"{run[function]}.epi").is_file()
        inspect.signature(getattr(epidsl, function)).bind("model", **arguments_of(run))


def test_pictures_show_known_runs_on_labelled_axes(paper):
    assert paper.pictures
    for picture in paper.pictures.values():
        if "map" in picture:
            assert paper.runs[picture["map"]]["method"] == "grid"
        for panel in ({**picture, **own} for own in picture.get("panels", ())):
            assert {source.partition("[")[0] for source in panel["lines"].values()} <= paper.runs.keys()
            assert panel["title"] and panel["x"]["range"][0] < panel["x"]["range"][1]
            assert all(panel[axis]["path"] and panel[axis]["label"] for axis in "xy")


def test_a_published_number_counts_as_reproduced_only_to_its_last_digit(paper):
    """Or to the tolerance beyond that, since the recomputed figure is itself known only so well."""
    for target in paper.targets:
        if target.published.replace(".", "").lstrip("-").isdigit():
            gap = abs(float(target.published) - target.recomputed)
            rounding = 0.5 * 10.0 ** -len(target.published.partition(".")[2])
            if not target.standing:
                assert gap <= rounding + target.tolerance, target
            elif target.reading != "fitted":
                assert gap > rounding, target


def test_whatever_is_not_reproduced_was_published_and_has_a_note(paper):
    assert all(target.published for target in paper.targets if target.standing)
    assert all(target.notes for target in paper.targets if target.standing == "not reproduced")


def test_every_scenario_of_the_lockdown_model_is_a_row_of_table_2():
    rows = [t.formula for t in PAPERS["lockdown"].targets if t.table == "Table 2: welfare loss (%)"]
    assert rows == [f"{scenario.name}{{welfare_loss}}" for scenario in epidsl.load("lockdown").scenarios]
