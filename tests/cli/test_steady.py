import csv
from pathlib import Path

from pytest import approx


def test_json_has_the_documented_keys(command):
    data = command("steady", "waning", "--scenario", "Z", "--json").data
    assert (data["format"], data["status"], data["R0"]) == (1, "solved", approx(20 / 9.012))
    assert data["R0_formula"] == "alpha/(gamma + phi + b)"
    state = data["steady_states"][1]
    assert (state["stability"], state["values"]["theta"], state["binding"]) == ("saddle", 0, ["theta min"])
    assert state["eigenvalues"][0] == approx([-0.278709, 1.650524], rel=1e-4)


def test_the_table_says_what_was_left_out_and_how_it_searched(command):
    answer = command("steady", "lockdown")
    assert answer.status == 0
    for words in ("3.6 = beta/gamma", "1, of the optimal system", "R, D", "continuum", "Newton's method"):
        assert words in answer.out


def test_csv_and_a_finite_horizon(command):
    assert "horizon is finite" in command("steady", "model.epi", "--csv", "rest.csv").out
    (row,) = csv.DictReader(Path("rest.csv").read_text().splitlines())
    assert (row["stability"], float(row["x"])) == ("saddle", 0)


def test_private_agents_need_an_externality(command):
    answer = command("steady", "waning", "--agent", "private")
    assert answer.status == 2 and "no externality" in answer.err


def test_a_long_family_is_shown_by_its_ends_unless_full(command):
    Path("many.epi").write_text("sets: kind = 1..9\nstates: x[kind] = 1\ndynamics: x[k]' = k^2 - x[k]")
    short, full = (command("steady", "many.epi", *flag).out for flag in ([], ["--full"]))
    assert ["x[9]", "81"] in map(str.split, short.splitlines()) and "(6 more)" in short
    assert "x[5]" not in short and "--full" in short
    assert ["x[5]", "25"] in map(str.split, full.splitlines()) and "more)" not in full
