import csv
import json
import math

import numpy as np
import pytest

from epidsl.model.diagnostics import Diagnostic, Source
from epidsl.numeric.runs.outcome import Check, Rival

NO_ANSWER = {"status": "infeasible", "objective": None, "t": np.empty(0), "paths": {}, "sampler": None}
UNDEFINED = {"t": np.arange(3.0), "paths": {"x": np.array([1, np.nan, np.inf]), "u": np.zeros(3)}}


def test_values_at_any_time_keep_the_shape_asked_for(make_solution):
    solution = make_solution()
    assert solution.at(0.123) == {"x": pytest.approx(2 * math.exp(-0.0123)), "u": 0}
    assert type(solution.at(20, "u")) is float
    assert solution.at([12, 20], "u") == pytest.approx([0.2, 0.5])
    assert solution.at(np.ones((2, 3)))["x"].shape == (2, 3)
    with pytest.raises(ValueError, match="finite"):
        solution.at(math.nan)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("X", "did you mean 'x'"),
        ("half_life", "solution.reports"),
        ("rate", "parameters"),
        ("t", "solution.t"),
    ],
)
def test_an_unknown_name_gets_a_hint(make_solution, name, hint):
    solution = make_solution()
    assert name not in solution
    for read in (lambda: solution[name], lambda: solution.at(1, name), lambda: solution.plot(names=[name])):
        with pytest.raises(KeyError, match=hint):
            read()


def test_reading_a_run_without_an_answer_gives_the_reason(make_solution, tmp_path):
    solution = make_solution(**NO_ANSWER, reason=Diagnostic("the cap cannot be met", Source("m.epi")))
    for read in (lambda: solution["x"], lambda: solution.at(0), lambda: solution.to_csv(tmp_path / "a.csv")):
        with pytest.raises(ValueError, match="infeasible.*the cap cannot be met"):
            read()
    assert solution.to_dict()["reason"]["message"] == "the cap cannot be met"
    assert solution.to_frame().empty


def test_the_frame_is_indexed_by_time(make_solution):
    frame = make_solution().to_frame()
    assert frame.index.name == "t"
    assert frame.loc[10.0, "x"] == pytest.approx(2 / math.e)


def test_json_is_strict_and_has_the_contracts_keys(make_solution):
    solution = make_solution(
        **UNDEFINED,
        objective=np.float64(-np.inf),
        checks={"mesh": Check("refining", math.nan, 1e-5)},
        other_optima=(Rival(2.0, "no effort"),),
        details={"intervals": np.int64(40)},
    )
    data = json.loads(solution.to_json(), parse_constant=pytest.fail)
    assert data == solution.to_dict()
    assert (data["format"], data["status"], data["method"], data["objective"]) == (
        1,
        "solved",
        "collocation",
        None,
    )
    assert (data["t"], data["paths"]["x"]) == ([0, 1, 2], [1, None, None])
    assert data["parameters"] == {"rate": 0.1}
    assert data["checks"]["mesh"] == {
        "passed": False,
        "error": None,
        "tolerance": 1e-5,
        "description": "refining",
    }
    assert data["other_optima"] == [{"objective": 2.0, "start": "no effort"}]


def test_csv_keeps_every_digit(make_solution, tmp_path):
    solution = make_solution()
    solution.to_csv(tmp_path / "paths.csv")
    header, *rows = csv.reader((tmp_path / "paths.csv").read_text().splitlines())
    assert header == ["t", "x", "u"]
    assert [float(row[1]) for row in rows] == solution["x"].tolist()


def test_csv_leaves_undefined_cells_empty(make_solution, tmp_path):
    make_solution(**UNDEFINED).to_csv(tmp_path / "paths.csv")
    assert (tmp_path / "paths.csv").read_text().splitlines()[2] == "1.0,,0.0"


def test_repr_is_one_short_line(make_solution):
    assert repr(make_solution()) == "<Solution of Decay: solved, objective 1.25>"
