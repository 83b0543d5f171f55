import os
from pathlib import Path

import pytest

import epidsl
from epidsl.resources import bundled_models


def same_model(copy, original):
    copy, original = epidsl.load(copy), epidsl.load(original)
    return (copy.laws, copy.parameter_values) == (original.laws, original.parameter_values)


def test_a_new_model_solves_as_it_is(command):
    assert command("new", "flu", "--json").data["file"] == "flu.epi"
    answer = command("solve", "flu.epi", "--json")
    assert (answer.data["status"], answer.data["warnings"]) == ("solved", [])


@pytest.mark.parametrize("name", ["model", "model.epi"])
def test_an_existing_file_is_never_overwritten(command, name):
    before = Path("model.epi").read_text()
    answer = command("new", name)
    assert answer.status == 2
    assert "already exists" in answer.err
    assert (os.listdir(), Path("model.epi").read_text()) == (["model.epi"], before)


@pytest.mark.parametrize("name", bundled_models())
def test_any_bundled_model_can_be_copied(command, name):
    assert command("new", "mine", "--from", name).status == 0
    assert same_model("mine.epi", name)
    assert "models/" not in Path("mine.epi").read_text()


def test_a_copy_in_another_folder_still_finds_its_base(command):
    Path("variant.epi").write_text(
        '# extends: "model.epi"\nExtends:\n  "model.epi"  # the base\nparameters: a = 2\n'
    )
    Path("my work").mkdir()
    assert command("new", "my work/model", "--from", "variant.epi").status == 0
    assert same_model("my work/model.epi", "variant.epi")
    assert (
        Path("my work/model.epi")
        .read_text()
        .startswith('# extends: "model.epi"\nExtends:\n  "../model.epi"  #')
    )


def test_a_windows_file_that_names_its_base_bare_is_copied(command):
    Path("variant.epi").write_bytes("extends: model\r\nparameters: a = 2  # α\r\n".encode("utf-16"))
    Path("work").mkdir()
    assert command("new", "work/mine", "--from", "variant.epi").status == 0
    assert same_model("work/mine.epi", "variant.epi")


@pytest.mark.parametrize("base", ['"sir"', "sir"])
def test_a_copy_may_take_the_name_of_its_bundled_base(command, base):
    Path("variant.epi").write_text(f"extends: {base}\nparameters: beta = 0.5\n")
    assert command("new", "sir", "--from", "variant.epi").status == 0
    assert same_model("sir.epi", "variant.epi")


@pytest.mark.parametrize("arguments", [("mine", "--from", "nowhere"), ("missing/mine",), ("",), ("folder/",)])
def test_a_refusal_leaves_nothing_behind(command, arguments):
    assert command("new", *arguments).status == 2
    assert os.listdir() == ["model.epi"]


def test_bundled_data_are_copied_and_own_data_are_not(command):
    assert command("new", "mine", "--from", "age_groups").status == 0
    Path("sub").mkdir()
    assert command("new", "sub/other", "--from", "mine.epi").status == 0
    files = [str(Path(name).resolve()) for name in ("mine_contacts.csv", "mine_people.csv")]
    assert list(epidsl.load("sub/other.epi").data_files) == files
