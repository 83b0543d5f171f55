"""Sweeps and chances in the papers' models: what the figures of `epidsl replicate` leave unchecked."""

import pytest

import epidsl


def test_too_few_beds_is_an_infeasible_row():
    found = epidsl.sweep("capacity", {"K": [0.0001]}, workers=1)
    assert (found.status, found["status"]) == ("failed", ["infeasible"])
    assert "beds" in found["reason"][0]


def test_the_beds_suffice_as_often_as_the_chance_constraint_asks():
    reports = epidsl.solve("capacity_chance").reports
    assert reports["probability"] == pytest.approx(0.975, abs=3 * reports["probability_se"])


def test_one_branch_runs_through_corners_and_a_loss_of_stability():
    found = epidsl.sweep("waning", {"alpha": [8, 11.68, 15, 25, 37.5]}, steady=True, workers=1)
    endemic = [row for row in found.rows if row["kind"] == "endemic"]
    assert len({row["branch"] for row in endemic}) == 1
    assert [row["stability"] for row in endemic] == ["saddle", "saddle", "unstable", "saddle"]
