"""Tables show the digits that a report's error estimate supports, and data keep them all."""

import math
import random
from dataclasses import replace
from decimal import Decimal

import pytest

import epidsl
from epidsl.output.text.estimates import difference_text, estimate_text
from epidsl.studies.sweeps import job


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.12345678, 1e-9, "0.123457"),
        (0.12345678, 0.0, "0.123457"),
        (-0.12345678, 3e-4, "-0.123"),
        (0.12345678, 6e-4, "0.12"),
        (0.99996, 3e-4, "1"),
        (1234567.8, 0.01, "1234568"),
        (1234567.8, 400, "1.235e+06"),
        (2e-13, 1e-9, "0 +/- 1e-09"),
        (0.43, 0.06, "0.43 +/- 0.06"),
        (1.0, 1.7e308, "0 +/- 2e+308"),
        (0.5, None, "not determined"),
        (None, None, "undefined"),
    ],
)
def test_the_digits(value, error, text):
    assert estimate_text(value, error) == text


def test_the_truth_is_within_a_unit_of_the_last_place():
    chance = random.Random(0)
    for _ in range(2000):
        truth = chance.uniform(-1, 1) * 10 ** chance.uniform(-8, 13)
        error = abs(truth) * 10 ** chance.uniform(-9, -1.5)
        shown = Decimal(estimate_text(truth + chance.choice([-1, 1]) * error, error))
        assert abs(float(shown) - truth) <= 10.0 ** shown.as_tuple().exponent


def test_a_solution_rounds_its_tables_and_nothing_else(make_solution, tmp_path):
    solution = make_solution(
        reports={"half_life": 6.931472, "loose": 0.7182818}, report_errors={"half_life": 2e-3, "loose": None}
    )
    solution.save(tmp_path / "saved.json")
    loaded = epidsl.load_solution(tmp_path / "saved.json")
    assert loaded.report_errors == loaded.to_dict()["report_errors"] == {"half_life": 2e-3, "loose": None}
    assert loaded.reports == solution.reports
    for table in (str(loaded), replace(loaded, paths={})._repr_html_()):
        assert "6.93" in table and "6.931" not in table
        assert "not determined" in table and "0.718" not in table


def test_a_difference_has_the_errors_of_both_sides(make_solution):
    first, second, loose = (
        make_solution(reports={"r": value}, report_errors={"r": error})
        for value, error in [(2.34567, 4e-3), (1.0, 4e-3), (1.0, None)]
    )
    assert difference_text(first, second, "r") == "1.3"
    assert difference_text(first, loose, "r") == "not determined"


def test_a_sweep_keeps_the_estimates_of_each_row(monkeypatch, tmp_path):
    simulate, errors = job.simulate_with_chances, {"end": 2e-4, "status": None}
    monkeypatch.setattr(
        job, "simulate_with_chances", lambda *a, **k: replace(simulate(*a, **k), report_errors=errors)
    )
    model = epidsl.parse(
        "parameters: a = 1\nstates: x = 1\ndynamics: x' = -a*x\nhorizon: 1\n"
        "reports: end = final(x); status = 2*final(x)\nuncertain: a ~ uniform(1, 1.000001)"
    )
    for resumed in (0, 1):
        found = epidsl.sweep(model, {"a": [1]}, workers=1, checkpoint=tmp_path / "points")
        assert found.resumed == resumed
        assert found.columns == ["a", "status", "end", "status_", "reason", "warnings"]
        assert found.to_dict()["report_errors"] == [{"end": 2e-4, "status_": None}]
        assert found["end"] == pytest.approx([math.exp(-1)], rel=1e-6)
        assert "0.368  not determined" in str(found)
    assert str(epidsl.sweep(model, samples=2, workers=1)).split().count("0.368") == 4
