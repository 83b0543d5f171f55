"""A checkpoint never yields a wrong row, and never loses what its file held."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

import epidsl
from epidsl.studies.sweeps.checkpoint import Checkpoint
from epidsl.studies.sweeps.points import Point

FIRST_RELEASE = Path(__file__).parent / "first_release"
TEXT = """
parameters: a = 1; b[one] = read("b.csv")
sets: one = only
definitions: f(z) = a*z
states: x = 1
dynamics: x' = -f(x)*b[only]
horizon: 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def swept(values=(1, 2, 3), text=TEXT, b=1, **arguments):
        (tmp_path / "b.csv").write_text(f"member,b\nonly,{b}\n")
        found = epidsl.sweep(epidsl.parse(text), {"a": values}, workers=1, checkpoint="saved", **arguments)
        ends = [math.exp(-a * b * arguments.get("until", 1)) * (2 if "x = 2" in text else 1) for a in values]
        assert found["final(x)"] == pytest.approx(ends)
        return found

    return swept


def test_finished_points_are_not_computed_again(run):
    first = run()
    again = run()
    assert (first.resumed, again.resumed, again.rows) == (0, 3, first.rows)
    assert run((5, 3, 1)).resumed == 2


@pytest.mark.parametrize(
    "change", [{"text": TEXT.replace("x = 1", "x = 2")}, {"b": 2}, {"until": 2}, {"tol": 1e-6}, "version"]
)
def test_points_of_another_sweep_are_kept_but_not_used(run, change, monkeypatch):
    run([1])
    with monkeypatch.context() as patch:
        if change == "version":
            patch.setattr(epidsl, "__version__", "0.0.1")
        other = run([1], **({} if change == "version" else change))
    assert other.resumed == 0 and "not used" in other.warnings[0].message
    assert run([1]).resumed == 1


def test_a_comment_changes_nothing(run):
    run([1])
    assert run([1], text="# a note\n" + TEXT).resumed == 1


@pytest.mark.parametrize(("cut", "resumed"), [(10, 0), (60, 0), (-30, 2), (-1, 3)])
def test_a_torn_file_loses_only_its_last_line(run, tmp_path, cut, resumed):
    run()
    torn = (tmp_path / "saved").read_bytes()[:cut]
    (tmp_path / "saved").write_bytes(torn)
    assert (run().resumed, run().resumed) == (resumed, 3)
    assert (tmp_path / "saved").read_bytes().startswith(torn)


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_a_file_that_went_through_windows_is_resumed(run, tmp_path, mark):
    run()
    saved = tmp_path / "saved"
    saved.write_bytes(mark + saved.read_bytes().replace(b"\n", b"\r\n"))
    assert (run((1, 2, 3, 4)).resumed, run((1, 2, 3, 4)).resumed) == (3, 4)


def test_a_damaged_number_is_computed_again(run, tmp_path):
    run()
    saved = tmp_path / "saved"
    saved.write_bytes(saved.read_bytes().replace(b"0.36787", b"0.96787"))
    assert run().resumed == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"a,b\n1,2\n", "not a checkpoint"), (b"epidsl sweep checkpoint, format 2\n", "another release")],
)
def test_any_other_file_is_refused_and_left_alone(run, tmp_path, content, words):
    (tmp_path / "saved").write_bytes(content)
    with pytest.raises(epidsl.ModelError, match=words):
        run()
    assert (tmp_path / "saved").read_bytes() == content


def test_a_checkpoint_of_the_first_release_is_read_whole(tmp_path):
    """Release 0.1.0 (commit 275bd0b) wrote it, in a sweep of simulations and one of steady states."""
    old = (FIRST_RELEASE / "sweep.checkpoint").read_bytes()
    (saved := tmp_path / "saved").write_bytes(old)
    points = [Point(settings=(("a", value),)) for value in (1.0, 2.0, "oops", 3.0)]
    found = {}
    for sweep in re.findall(r'"sweep":"(\w+)"', old.decode()):
        with Checkpoint(saved, sweep) as checkpoint:
            found |= checkpoint.resume(points)
    first, second, invalid, at_rest = (found[point].rows[0] for point in points)
    assert (first.values["end"], second.values["end"]) == pytest.approx((math.exp(-1), math.exp(-2)))
    assert (invalid.status, at_rest.stability) == ("invalid", "stable")
    t, paths = found[points[1]].sketch.unpacked()
    assert paths["x"] == pytest.approx(np.exp(-2 * t), rel=1e-5)

    again = epidsl.sweep(FIRST_RELEASE / "decay.epi", {"a": [1, 4]}, workers=1, checkpoint=saved)
    assert again["end"] == pytest.approx([math.exp(-1), math.exp(-4)])
    assert saved.read_bytes().startswith(old)
