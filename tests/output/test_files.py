import errno
import os
import stat
from pathlib import Path

import pytest

import epidsl
from epidsl.output.files import output_path, write_file


@pytest.fixture
def model(tmp_path, monkeypatch, decay_text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "base.txt").write_text(decay_text)
    (tmp_path / "model.txt").write_text('extends: "base.txt"')
    (tmp_path / "link.csv").symlink_to("model.txt")
    return epidsl.load("model.txt")


@pytest.mark.parametrize(
    ("path", "complaint"),
    [
        ("./model.txt", "over the model file"),
        ("base.txt", "over the model file"),
        ("link.csv", "over the model file"),
        ("another.epi", "over the model file"),
        ("missing/out.csv", "there is no folder 'missing'"),
        ("model.txt/out.csv", "not a directory"),
        ("x" * 300, "too long"),
        (".", "is a folder"),
        ("results/", "is a folder"),
    ],
)
def test_paths_that_must_not_or_cannot_be_written_are_refused(model, path, complaint):
    with pytest.raises(epidsl.ModelError, match=complaint):
        output_path(path, model)


def test_testing_a_path_leaves_nothing_behind(model):
    before = set(os.listdir())
    output_path("out.csv", model)
    assert set(os.listdir()) == before


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(epidsl.ModelError, match="no space left"):
        write_file(path, b"new")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"out.csv": "old"}


def test_a_replaced_file_keeps_its_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write_file(link, b"new")
    assert link.is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"rows")
        assert reader.read() == b"rows"


def test_a_new_file_is_never_seen_empty_and_never_replaces_one(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "touch", lambda *_, **__: pytest.fail("an empty file was made"))
    write_file(tmp_path / "new.epi", b"mine", replace=False)
    with pytest.raises(epidsl.ModelError, match="already exists"):
        write_file(tmp_path / "new.epi", b"other", replace=False)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"mine"]
